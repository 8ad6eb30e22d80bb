"""Small jobs, and ways to run them. Every test starts in an empty folder of its own."""

import collections
import contextlib
import io
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
import tomli_w

import ergoflow
from ergoflow.ensemble.statistics import EFFORTS
from ergoflow.store.extracting import read_results

CHECKOUT = Path(__file__).resolve().parents[1]
DATA, JOBS = CHECKOUT / "tests" / "data", CHECKOUT / "jobs"
EXPERIMENTS = {1: JOBS / "exp1-forced.toml", 2: JOBS / "exp2-cavity.toml"}
ERGOFLOW = [sys.executable, "-P", "-m", "ergoflow"]
LOCAL_MPI = {
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_btl": "self,sm",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}

SWIRL = ["sin(pi*x)**2 * sin(2*pi*y)", "-sin(2*pi*x) * sin(pi*y)**2"]
SHEAR = ["sin(pi*y)", "0"]
SMALL = {
    "mesh.cells": [4, 4],
    "fluid.p": 3,
    "flow.initial": SWIRL,
    "flow.force": ["10*sin(2*pi*y)", "5*x"],
    "flow.noise": [SWIRL, SHEAR],
    "boundary.top": ["1", "0"],
    "time.step": "2**-6",
    "time.end": 0.25,
    "time.burn_in": 0.125,
    "time.scheme": "crank-nicolson",
    "ensemble.samples": 6,
    "observe.probes": [[0.5, 0.75]],
    "solver.stepper": "snes",
}


def reference(name):
    return json.loads((DATA / name).read_text())


def dotted(changes):
    return {key.replace("__", "."): value for key, value in changes.items()}


def law(formula):
    """The changes that give the small job's fluid another law."""
    return {"fluid__p": None, "fluid__law": formula}


def write_job(path="job.toml", **changes):
    """The small job, with table__key=value for each change. None takes a key out."""
    tables = {}
    for key, value in (SMALL | dotted(changes)).items():
        table, name = key.split(".")
        if value is not None:
            tables.setdefault(table, {})[name] = value
    Path(path).write_text(tomli_w.dumps(tables))
    return Path(path)


def load(job=None, **changes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if job is None:
            return ergoflow.load_job(write_job(**changes))
        return ergoflow.load_job(job, dotted(changes))


def read(path):
    """Every dataset by its path, and every attribute as path@name."""
    content = {}

    def visit(name, item):
        content.update({f"{name}@{key}": value for key, value in item.attrs.items()})
        if isinstance(item, h5py.Dataset):
            content[name] = item[()]

    with h5py.File(path) as file:
        visit("", file)
        file.visititems(visit)
    return {name: value for name, value in content.items() if not name.endswith("_LIST")}


def cases(path):
    """For each case, what `read` gives below it."""
    split = {}
    for name, value in read(path).items():
        if name.startswith("cases/"):
            case, _, rest = name.removeprefix("cases/").replace("@", "/@", 1).partition("/")
            split.setdefault(case, {})[rest.replace("/@", "@")] = value
    return split


def results_of(path="results.h5"):
    """The `Results` of one file."""
    (results,) = read_results([Path(path)])
    return results


def energy_balance(case):
    """Each path's energy after each step, plus all that it has dissipated until then."""
    dissipated = case["@step"] * case["paths/dissipation"].cumsum(axis=1)
    return case["paths/kinetic_energy"][:, 1:] + dissipated


def solve(job=None, output="results.h5", **changes):
    """Run in this process. Gives the one case, or all of them by name."""
    status = ergoflow.run(load(job, **changes), output, overwrite=True)
    assert status.complete and not status.lost_samples
    results = cases(output)
    return results if len(results) > 1 else results.popitem()[1]


def assert_same(path, other, tolerance=None, lacking=(), summed_anew=False):
    """Two results have equal paths and counts, and sums that are equal to rounding.

    With a tolerance, paths and sums need only be that close. The histograms and the solver's
    counts of its work are then left out, since the least change can move them by one.
    Either may be without the datasets whose paths start with one of `lacking`.
    With `summed_anew`, the stretches and the window's halves too may differ by rounding.
    """
    ours, theirs = cases(path), cases(other)
    assert ours.keys() == theirs.keys()
    for case, arrays in ours.items():
        unshared = arrays.keys() ^ theirs[case].keys()
        # Format 1 has fewer attributes.
        assert not [name for name in unshared if "@" not in name and not name.startswith(lacking)]
        for name in arrays.keys() - unshared:
            value, expected, label = arrays[name], theirs[case][name], f"{case}/{name}"
            if name.startswith("mesh_errors/") and name.startswith(lacking) and "@" not in name:
                # Only the samples that have a last state have these.
                both = np.isin(*(one["mesh_errors/sample"] for one in (theirs[case], arrays)))
                expected = expected[both]
            if tolerance and name.startswith(("histograms", *(f"@{n}" for n in EFFORTS))):
                continue
            rounded = tolerance or name.startswith(("moments", "fields"))
            rounded = rounded or (summed_anew and ("stretches/" in name or "_half/" in name))
            if not (rounded and np.asarray(value).dtype.kind == "f"):
                np.testing.assert_array_equal(value, expected, err_msg=label)
                continue
            if name.endswith(("skewness", "kurtosis")):
                value, expected = (_times_spread(one, name) for one in (arrays, theirs[case]))
                scale = theirs[case][name.rpartition("/")[0] + "/mean"]
            else:
                scale = expected
            size = max(np.abs(np.nan_to_num([scale, expected])).max(initial=0), 1e-12)
            slack = (tolerance or 1e-10) * size
            np.testing.assert_allclose(value, expected, 0, slack, err_msg=label)


def _times_spread(arrays, name):
    """A skewness or kurtosis times the standard deviation.

    Its error is that of the samples divided by their spread, so this has the samples' own error.
    """
    spread = np.sqrt(arrays[name.rpartition("/")[0] + "/variance"])
    return np.where(spread > 0, np.nan_to_num(arrays[name]) * spread, 0)


def environment(**more):
    # Explicit, because MPI puts variables into this process that would confuse another mpiexec.
    return os.environ | LOCAL_MPI | more


def shell(*command, status=0, timeout=180, **more):
    # Unlike subprocess's own timeout, this one lets mpiexec end its ranks.
    result = subprocess.run(
        ["timeout", "--kill-after=10", str(timeout), *map(str, command)],
        capture_output=True,
        text=True,
        env=environment(**more),
        stdin=subprocess.DEVNULL,
        check=False,
    )
    said = result.stdout + result.stderr
    assert result.returncode == status, said
    assert "Traceback" not in said
    return said


def command(*arguments, **options):
    """Run ergoflow as a user does, and give all that it said."""
    return shell(*ERGOFLOW, *arguments, **options)


def quick(*arguments, status=0):
    """The same in this process, for the commands that start no ranks."""
    from ergoflow.cli.app import command_line
    from ergoflow.parallel.launcher import Stop

    stream = io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True)
    with contextlib.redirect_stdout(stream), contextlib.redirect_stderr(stream):
        code = command_line(list(map(str, arguments)), Stop())
    said = stream.buffer.getvalue().decode()
    assert code == status, said
    return said


def wait_until(condition, timeout=180, every=0.1):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(every)


def steps_saved(path):
    return int(quick("status", "--steps", path)) if Path(path).exists() else 0


def processes_in(folder):
    """The other processes that work in a folder."""
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (entry / "cwd").readlink() == Path(folder).resolve():
                found.append(int(entry.name))
    return [pid for pid in found if pid != os.getpid()]


def needs(*programs):
    """Skips, except in CI, where a missing part must fail."""
    missing = [program for program in programs if not shutil.which(program)]
    if "unshare" in programs and not missing:
        refused = subprocess.run(["unshare", "-rnm", "true"], capture_output=True, check=False)
        missing = ["the right to make namespaces"] if refused.returncode else []
    return pytest.mark.skipif(
        bool(missing) and not os.environ.get("CI"), reason=f"needs {', '.join(missing)}"
    )


@contextlib.contextmanager
def counting_steps():
    """Counts the steps of each case's samples and noise-free run, in the runs of this process."""
    from ergoflow.ensemble.trajectory import Trajectory

    advance, steps = Trajectory.advance, collections.Counter()

    def counted(self):
        steps[self.case.name] += len(self.block.samples)
        return advance(self)

    with mock.patch.object(Trajectory, "advance", counted):
        yield steps


def in_attempts(job, output, steps, **options):
    """Run to the end, but stop after every so many steps. Gives the number of attempts."""
    for attempt in itertools.count(1):
        with stopping_after(steps):
            if ergoflow.run(job, output, **options).complete:
                return attempt


@contextlib.contextmanager
def stopping_after(steps):
    """Signals this process once a run in it has taken so many steps."""
    from ergoflow.ensemble.trajectory import Trajectory

    advance, count = Trajectory.advance, itertools.count(1)

    def counted(self):
        if next(count) == steps:
            signal.raise_signal(signal.SIGUSR1)
        return advance(self)

    with mock.patch.object(Trajectory, "advance", counted):
        yield
