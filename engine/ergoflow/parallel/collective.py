"""Write the finished file through MPI-IO, each rank a slab of the large arrays."""

from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from ergoflow.parallel.failure import aborting
from ergoflow.store.tree import LIBVER, Outline, Tree

LARGE = 2**16  # bytes; the root writes smaller arrays by itself
ROUND = 2**27  # elements scattered at a time, within MPI's 32-bit counts


def _write_slabs(comm: MPI.Comm, dataset: h5py.Dataset, array: np.ndarray | None) -> None:
    row = dataset.size // len(dataset)
    rows_per_round = max(1, ROUND // row)
    for first in range(0, len(dataset), rows_per_round):
        rows = min(rows_per_round, len(dataset) - first)
        bounds = rows * np.arange(comm.size + 1) // comm.size
        start, count = first + bounds[comm.rank], np.diff(bounds)[comm.rank]
        slab = np.empty((count, *dataset.shape[1:]), dataset.dtype)
        comm.Scatterv(
            None if array is None else [array[first : first + rows], np.diff(bounds) * row], slab
        )

        # h5py's indexing skips an empty slab, and its rank would then miss the collective call.
        in_file = dataset.id.get_space()
        in_file.select_hyperslab((start, *[0] * (slab.ndim - 1)), slab.shape)
        transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
        transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
        dataset.id.write(h5py.h5s.create_simple(slab.shape), in_file, slab, dxpl=transfer)


def write_collectively(comm: MPI.Intracomm, path: Path | None, tree: Tree | None) -> None:
    """Every rank calls this, and only the root passes a path and a tree."""
    outline: Outline
    path, outline = comm.bcast((path, tree and tree.outline))
    # Closing is collective too, so a rank that fails must abort before it gets there.
    with h5py.File(path, "w", driver="mpio", comm=comm, libver=LIBVER) as file, aborting(comm):
        for name, dataset in outline.create(file).items():
            array = tree.arrays[name] if tree else None
            if dataset.nbytes >= LARGE:
                _write_slabs(comm, dataset, array)
            elif array is not None and array.size:
                dataset.write_direct(array)
