"""The entry point of the `ergoflow` command, which does what must precede the slow imports."""

import atexit
import gc
import os
import sys
from contextlib import suppress

from ergoflow.errors import RunError
from ergoflow.parallel.launcher import Stop, forget_step_of_shell, is_alone
from ergoflow.requirements import check_libraries


def main() -> None:
    stop, arguments = Stop(), sys.argv[1:]
    del sys.argv[1:]  # Firedrake would hand them to PETSc as its options
    if arguments[:1] == ["run"]:
        stop.listen()  # before the slow imports, during which SIGUSR1 would kill the run
        # Firedrake does without its plotting if that cannot be imported, and is a quarter quicker.
        sys.modules["firedrake.pyplot"] = None  # type: ignore[assignment]
    forget_step_of_shell()
    # MPI and parallel h5py load UCX, whose hooks are slow to set, and serve only a fast network.
    # Under SLURM, the ranks that `run -n` starts may have one.
    runs_locally = arguments[:1] == ["run"] and is_alone() and "SLURM_JOB_ID" not in os.environ
    if runs_locally or arguments[:1] in (["status"], ["check"], ["report"], ["export"]):
        os.environ.setdefault("UCX_MEM_EVENTS", "no")
    if arguments[:1] in (["status"], ["check"]) and "--estimate" not in arguments:
        # These would spend a tenth of their time on searching the imported modules for garbage.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    for threads in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(threads, "1")
    with suppress(ImportError):
        import mpi4py

        # Importing h5py would start MPI, which only the commands that solve need.
        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True

    try:
        check_libraries()  # before an old typer can fail
    except RunError as error:
        sys.exit(f"ergoflow: {error}")

    from ergoflow.cli.app import command_line

    sys.exit(command_line(arguments, stop))


if __name__ == "__main__":
    main()
