"""A problem of the bank, how it is solved, and how its limits are held against the truth."""

import math
import subprocess
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import ergoflow
from ergoflow.analysis.answers import answers
from ergoflow.analysis.estimates import mean_of
from ergoflow.store.extracting import read_results

SCHEMES = ("crank-nicolson", "split", "implicit-euler")


@dataclass(frozen=True)
class Problem:
    job: dict  # by dotted keys
    truths: dict  # by a scalar's name and a statistic, such as ("kinetic_energy", "mean")
    geometry: str = ""  # for Gmsh, unless the job has a rectangle


def log_uniform(chance, low, high):
    return math.exp(chance.uniform(math.log(low), math.log(high)))


def one_of(chance, *choices):
    return choices[chance.integers(len(choices))]


def plan(chance, end, steps, samples):
    """Return the keys for three steps and three meshes, with fewer samples on the finest mesh.

    `steps` is the number of the longest step in the run. The burn-in is the default.
    """
    fewer = min(samples, max(samples // 2, 8))
    return {
        "mesh.refinements": [0, 1, 2],
        "time.end": end,
        "time.step": [end / (steps * k) for k in (1, 2, 4)],
        "ensemble.samples": [[samples] * 3, [samples] * 3, [fewer, fewer, 0]],
        "ensemble.seed": int(chance.integers(1, 2**31)),
    }


def solve(problem, output=None):
    """Run a problem as a user would, and return its `Results`, which `output` keeps if given."""
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        job, output = dict(problem.job), output or Path(scratch, "results.h5")
        if problem.geometry:
            Path(scratch, "domain.geo").write_text(problem.geometry)
            gmsh = ["gmsh", "-2", "domain.geo"]
            subprocess.run(gmsh, cwd=scratch, capture_output=True, check=True)
            job["mesh.file"] = str(Path(scratch, "domain.msh"))
        if not ergoflow.run(ergoflow.load_job({}, job), output, overwrite=True).complete:
            raise KeyboardInterrupt  # since a run takes the signal itself, and returns
        return read_results([output])[0]


@dataclass(frozen=True)
class Trial:
    """A trial is one limit beside its truth. Its numbers are shares of the quantity's scale."""

    name: str
    statistic: str | float
    error: float  # NaN if there is no limit, as is the bound
    bound: float
    finest_error: float  # of the plain mean on the finest mesh; NaN for other statistics
    reason: str  # why there is no limit

    @property
    def kind(self):
        """Return the quantity without its probe or component, such as "probe_velocity"."""
        return self.name.partition("[")[0].rstrip("0123456789")

    @property
    def missed(self):
        return self.error > self.bound


def trials(truths, results):
    """Return a trial for each of the truths."""
    scalars = {scalar.name: scalar for scalar in results.scalars_with_limits()}
    finest = max(results.cases, key=lambda one: (one.case.refinements, -one.case.step))
    found = []
    for (name, statistic), truth in truths.items():
        (answer,) = answers(results, [scalars[name]], statistic)
        plain = mean_of(finest, scalars[name]).value if statistic == "mean" else math.nan
        errors = abs(answer.limit.value - truth), answer.limit.bound, abs(plain - truth)
        reason = answer.limit.reason.name if answer.limit.reason else ""
        found.append(Trial(name, statistic, *(error / answer.scale for error in errors), reason))
    return found
