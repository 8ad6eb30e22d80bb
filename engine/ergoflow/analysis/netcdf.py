"""Export to netCDF4, in the groups of the results file."""

import os
from pathlib import Path

import h5py

from ergoflow.analysis.labelled import labelled
from ergoflow.errors import InputError, writing


def _is_results(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r", locking=False) as file:
        return "checkpoint" in file


def write_netcdf(source: Path, path: Path) -> None:
    tree = labelled(source)
    tree.attrs["format"] = "ergoflow export"
    del tree.attrs["checksum"]
    for node in tree.subtree:
        # netCDF has no booleans.
        node.attrs = {k: int(v) if isinstance(v, bool) else v for k, v in node.attrs.items()}
    temporary = path.with_name(path.name + ".tmp")
    with writing(path):
        if path.exists() and (not path.is_file() or _is_results(path)):
            raise InputError(path, "the export would replace results or a folder; choose another")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            # HDF5 can crash on a full disk, so ask for the space first, with plenty to spare.
            with temporary.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, 2 * source.stat().st_size)
            tree.to_netcdf(temporary, engine="netcdf4")
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
