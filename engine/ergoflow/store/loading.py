"""Load a job, and find its faults before anything is solved.

This is in store/ because a job can depend on results files. A later leg starts where an earlier
run ended (legs.py), and a job that continues a run keeps that run's values for the keys which it
leaves out (resuming.py). Those modules are imported only when needed, since HDF5 is slow to load.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ergoflow.ensemble.quantities import Quantities
from ergoflow.ensemble.size import check_size
from ergoflow.errors import suggestion
from ergoflow.job.checks import check_data, check_meshes
from ergoflow.job.first_plan import planned, unplanned
from ergoflow.job.job import Job
from ergoflow.job.plan import PLAN_KEYS
from ergoflow.job.reading import read_tables, settings_from, with_overrides
from ergoflow.job.schema import Settings
from ergoflow.job.schemes import CRANK_NICOLSON
from ergoflow.job.transport_noise import crosses_a_free_side
from ergoflow.solvers.costs import check_batched
from ergoflow.store.results import scalars_of

# What messages call a job that is given as a dict. Its files are in the working folder.
DICT = Path("<dict>")


def load(
    source: Path | Mapping[str, Any], overrides: Mapping[str, Any], stored: Settings | None = None
) -> Job:
    """Read and check a job file, or its tables. `stored` is the run that it continues, if any."""
    path, tables = (source, read_tables(source)) if isinstance(source, Path) else (DICT, source)
    stated = with_overrides(tables, overrides, path)
    if "accuracy" in stated:
        job = unplanned(path, stated)
        check_meshes(job)  # since the plan takes its time scales from the mesh and the data
        job = planned(job, stored)
    else:
        job = Job(path, settings_from(stated, path), stated)
        for name, key in PLAN_KEYS.items():
            if key in overrides and any(name in own.model_fields_set for own in job.settings.plan):
                raise job.error(key, "[[plan]] tables give some points their own; change it there")
    if job.settings.flow.earlier:
        from ergoflow.store.legs import as_later_leg

        job = as_later_leg(job, stored)
    job = _with_a_stable_scheme(job)
    if stored:
        from ergoflow.store.resuming import with_stored_values

        job = with_stored_values(job, stored)
    return checked(job)


def _with_a_stable_scheme(job: Job) -> Job:
    """Keep "auto" from splitting off transport noise that passes through a free side.

    Nothing is given there, so without the viscosity that noise alone amplifies u like
    exp(|σ·n ΔW| / h). The split scheme then needs τ of the size of h², and Crank–Nicolson does not.
    """
    settings = job.settings
    if not (settings.scheme.splits and settings.free_sides and settings.flow.transported):
        return job
    check_meshes(job)
    flows = (job.flow(case) for case in settings.cases if case.refinements == min(settings.meshes))
    if not any(crosses_a_free_side(flow.boundary, flow.noise) for flow in flows):
        return job
    if "split" not in str(job.stated_value("time.scheme")).lower():
        damped = settings.time.damped_start
        return job.with_values({"time.scheme": CRANK_NICOLSON.name, "time.damped_start": damped})
    job.warnings.append(
        "time.scheme: the transport noise passes through a free side, where the split scheme needs "
        'very short time steps on fine meshes; take "auto"'
    )
    return job


def continuing(job: Job, stored: Settings | None, warn: Callable[[str], None]) -> Job:
    """Return a loaded job as `load` would have given it, had it known of the `stored` run."""
    if stored:
        from ergoflow.store.resuming import with_stored_values

        job = planned(job, stored) if job.settings.accuracy else job
        if (continued := with_stored_values(job, stored)) is not job:
            warn(f"{job.path}: {continued.warnings[0]}")
            return checked(continued)
    return job


def checked(job: Job) -> Job:
    """Return the job, once its mesh and its data have passed every check."""
    check_meshes(job)
    _check_names(job)
    check_size(job)
    check_data(job)
    if job.settings.flow.earlier:
        from ergoflow.store.legs import check_later_leg

        check_later_leg(job)
    if job.settings.solver.stepper == "batched":
        finest = max(job.settings.cases, key=lambda case: case.refinements)
        check_batched(job.flow(finest), job.settings)
    return job


def _check_names(job: Job) -> None:
    """Refuse an integral whose name is taken, and a tolerance for what the job does not measure."""
    settings, case = job.settings, job.settings.cases[0]
    quantities = Quantities(settings, case, job.grid(case.refinements))
    for name in settings.observe.integrals:
        if quantities.names.count(name) > 1:
            cause = "the results use this name in this job; choose another"
            raise job.error(f"observe.integrals.{name}", cause)
    if not (accuracy := settings.accuracy):
        return
    means = [quantity for quantity in quantities.stored.values() if quantity.has_limit]
    names = [quantity.name for quantity in means]
    names += [one.name for quantity in means if quantity.axes for one in scalars_of(quantity)]
    known = accuracy.asking_for(*names)
    if unknown := [name for name in accuracy.quantities if name not in known]:
        hint = suggestion(unknown[0], names[:50])
        cause = f"the job measures no stationary mean {unknown[0]!r:.70}; {hint}"
        cause += ". For a force, a probe or an integral, first name it under [observe]"
        raise job.error("accuracy.quantities", cause)
