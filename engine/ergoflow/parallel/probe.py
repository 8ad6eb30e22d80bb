"""The program that `ergoflow doctor` starts on every rank, to try MPI and the file system.

The root prints the findings as a line of JSON.
"""

import json
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ergoflow.errors import InputError
from ergoflow.parallel.collective import LARGE, write_finished_file
from ergoflow.parallel.world import aborting
from ergoflow.store.output import ResultsWriter
from ergoflow.store.tree import ArrayTree


def _is_locked(path: Path) -> bool:
    with suppress(InputError), ResultsWriter(path):
        return False
    return True


def probe(comm: MPI.Intracomm, folder: Path) -> dict[str, object]:
    """Find which hosts see an empty folder, and whether locks and MPI-IO work in it."""
    hosts = comm.allgather(MPI.Get_processor_name())
    seeing = comm.allgather(folder.is_dir())
    blind = sorted({host for host, sees in zip(hosts, seeing, strict=True) if not sees})
    findings: dict[str, object] = {"ranks": comm.size, "hosts": sorted(set(hosts)), "blind": blind}
    if blind or comm.size == 1:
        return findings
    path, tree = folder / "probe.h5", ArrayTree()
    tree.add("/numbers", np.arange(LARGE), "numbers")
    if comm.rank:
        comm.Barrier()
        comm.gather(comm.rank < comm.size - 1 or _is_locked(path))
        write_finished_file(comm, None, None)
        return findings
    with ResultsWriter(path) as output:
        comm.Barrier()
        findings["locks"] = all(comm.gather(True) or [])
        findings["mpi_io_error"] = write_finished_file(comm, output, tree)
    return findings


if __name__ == "__main__":
    with aborting(MPI.COMM_WORLD):
        found = probe(MPI.COMM_WORLD, Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        sys.stdout.write(json.dumps(found) + "\n")  # mpiexec may send half a line astray
