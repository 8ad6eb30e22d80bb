"""Writes the finished file through MPI-IO, with a slab of each large array from each rank.

If that fails in any way, or if there is no other rank, the root writes the file alone.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from ergoflow.parallel.world import aborting, run_collectively
from ergoflow.store.output import ResultsWriter
from ergoflow.store.tree import LIBVER, ArrayTree

MOST_WRITERS = 16  # more would only wait for each other at every dataset
LARGE = 2**16  # bytes; the root writes smaller arrays by itself
ROUND = 2**27  # elements scattered at a time, within MPI's 32-bit counts


@contextmanager
def _collecting_errors(errors: list[str]) -> Iterator[None]:
    """Add an error to the list and go on, since the other ranks wait for this one."""
    try:
        yield
    except Exception as error:  # h5py raises HDF5's errors as half a dozen types
        errors.append(" ".join(str(error).split()))


def _slabs(
    comm: MPI.Comm, dataset: h5py.Dataset, array: np.ndarray | None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Scatter the root's array, and yield this rank's rows with their place in the dataset."""
    if dataset.nbytes < LARGE:
        if array is not None:
            yield slice(None), array
        return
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
        yield slice(start, start + count), slab


def _write_slabs(comm: MPI.Intracomm, path: Path | None, tree: ArrayTree | None) -> list[str]:
    """Write a file on all ranks, and return the errors that any of them has met."""
    path, skeleton = comm.bcast((path, tree and replace(tree, arrays={})))  # without the numbers
    # Open MPI hangs in opening a file that only some ranks can reach.
    if not all(comm.allgather(path and os.access(path.parent, os.W_OK))):
        return ["not every rank can write to the folder"]
    errors: list[str] = []
    with (
        _collecting_errors(errors),
        h5py.File(path, "w", driver="mpio", comm=comm, libver=LIBVER) as file,
        aborting(comm),  # closing is collective, so no rank may get there early
    ):
        for name, dataset in skeleton.create(file).items():
            for rows, slab in _slabs(comm, dataset, tree.arrays[name] if tree else None):
                # An independent write, since a collective one hangs if one rank's part fails.
                with _collecting_errors(errors):
                    if slab.size:
                        dataset.write_direct(slab, dest_sel=rows)
    return comm.allreduce(errors)


def write_finished_file(
    comm: MPI.Intracomm, output: ResultsWriter | None, tree: ArrayTree | None, alone: bool = False
) -> str | None:
    """Write the tree to the output, and on the root return the error of MPI-IO, if there was one.

    Every rank calls this, and only the root passes an output and a tree. `alone` skips MPI-IO.
    """
    errors: list[str] = []
    parallel = h5py.get_config().mpi and comm.size > 1 and not alone
    if parallel and output and tree:
        with _collecting_errors(errors):
            output.check_space(tree)
    if parallel and not comm.bcast(errors):
        if writers := comm.Split(0 if comm.rank < MOST_WRITERS else MPI.UNDEFINED):
            path = output.temporary if output else None
            errors = _write_slabs(MPI.Intracomm(writers), path, tree)
        if output and tree and not errors:
            with _collecting_errors(errors):
                output.adopt(tree)
    run_collectively(
        comm, lambda: output.write(tree) if output and tree and (errors or not parallel) else None
    )
    return errors[0] if output and errors else None
