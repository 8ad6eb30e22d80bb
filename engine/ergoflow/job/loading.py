"""Load a job, and hold its data against its mesh before anything is solved."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ergoflow.job import mesh_checks
from ergoflow.job.batched import check_batched
from ergoflow.job.formula import COORDINATES, VELOCITIES, Formula, field_at
from ergoflow.job.job import Job
from ergoflow.job.reading import read_settings
from ergoflow.mesh.simplicial import locate
from ergoflow.mesh.soundness import show_point

MAX_RESULTS_BYTES = 32 * 10**9


def load(path: Path, overrides: Mapping[str, Any]) -> Job:
    job = Job(path, read_settings(path, overrides))
    for check in (_components, _sides, _size, _probes, _data, _increments, _integrands):
        check(job)
    check_batched(job.flow(job.settings.cases[-1]), job.settings)
    job.warnings.extend(_warnings(job))
    return job


def too_coarse(job: Job) -> tuple[str, str]:
    return mesh_checks.too_coarse(job.settings.mesh)


def finite_field(job: Job, key: str, field: Sequence[Formula], points: np.ndarray) -> np.ndarray:
    return job.flow(job.settings.cases[0]).values(key, field, points)


def _volume_fields(job: Job) -> list[tuple[str, list[Formula]]]:
    flow = job.settings.flow
    given = [("flow.initial", flow.initial), ("flow.force", flow.force)]
    modes = [(f"flow.noise[{k}]", mode) for k, mode in enumerate(flow.noise)]
    return [(key, field) for key, field in given if field] + modes


def _check_length(job: Job, key: str, vector: Sequence[object]) -> None:
    if len(vector) != job.dimension:
        hint = "; is a comma a decimal comma?" if len(vector) > job.dimension else ""
        cause = f"{len(vector)} component(s), but the mesh has {job.dimension} dimensions{hint}"
        raise job.error(key, cause)


def _check_variables(job: Job, key: str, formula: Formula) -> None:
    third = {COORDINATES[2], VELOCITIES[2]}
    for name in sorted(formula.variables):
        if job.dimension == 2 and third & set(name):
            raise job.error(key, f"{formula.text!r:.70} uses {name}, but the mesh has 2 dimensions")


def _components(job: Job) -> None:
    sides = [(f"boundary.{side}", field) for side, field in job.settings.boundary.items()]
    for key, field in _volume_fields(job) + sides:
        _check_length(job, key, field)
        for component in field:
            _check_variables(job, key, component)


def _sides(job: Job) -> None:
    sides = job.settings.boundary
    job.warnings += mesh_checks.check_sides(job.path, job.domain, sides)
    job.warnings += mesh_checks.check_grid(job.path, job.grid, job.settings.mesh)
    job.warnings += mesh_checks.check_boundary(job.flow(job.settings.cases[0]), sides)


def _size(job: Job) -> None:
    observe, cases = job.settings.observe, job.settings.cases
    series = 4 + len(observe.integrals) + len(observe.probes) * job.dimension
    kept = series + len(job.settings.flow.noise)
    field = len(job.velocity_nodes) * job.dimension + len(job.pressure_nodes)
    numbers = {
        "time.step": sum(12 * series * case.steps for case in cases),
        "ensemble.samples": sum(4 * series * case.samples for case in cases),
        "observe.keep_paths": sum(
            min(observe.keep_paths, c.samples) * kept * c.steps for c in cases
        ),
        "observe.snapshots": sum(6 * field * (len(case.snapshots) + 2) for case in cases),
    }
    size = 8 * sum(numbers.values())
    if size > MAX_RESULTS_BYTES:
        cause = f"the results would take {size / 1e9:,.0f} GB; the limit is "
        raise job.error(
            max(numbers, key=numbers.__getitem__), f"{cause}{MAX_RESULTS_BYTES / 1e9:g} GB"
        )


def _probes(job: Job) -> None:
    for probe in job.settings.observe.probes:
        _check_length(job, "observe.probes", probe)
    points = np.array(job.settings.observe.probes)
    for point, barycentric in zip(points, locate(job.domain.corners, points)[1], strict=True):
        if not barycentric.min() >= -1e-9:
            raise job.error("observe.probes", f"{show_point(point)} is outside the mesh")


def _data(job: Job) -> None:
    points = np.concatenate([job.velocity_nodes.points, job.mesh.corners.mean(axis=1)])
    for key, field in _volume_fields(job):
        finite_field(job, key, field, points)


def _increments(job: Job) -> None:
    increments, key = job.wiener_increments(), "ensemble.wiener_increments"
    if increments is None:
        return
    cases = job.settings.cases
    parts = 2 if job.settings.time.scheme == "split" else 1
    wanted = (cases[0].samples, parts * cases[-1].steps, len(job.settings.flow.noise))
    if increments.shape[1:] != wanted[1:] or len(increments) < wanted[0]:
        cause = f"its shape is {increments.shape}, but [samples, steps, modes] is {wanted}"
        raise job.error(key, cause)
    if increments.dtype.kind not in "fiu":
        raise job.error(key, f"it holds {increments.dtype}, not real numbers")
    for sample in range(wanted[0]):
        if not np.isfinite(increments[sample]).all():
            raise job.error(key, f"an increment of sample {sample} is not finite")


def _integrands(job: Job) -> None:
    centres = dict(zip(COORDINATES, job.mesh.corners.mean(axis=1).T, strict=False))
    for name, integrand in job.settings.observe.integrals.items():
        key = f"observe.integrals.{name}"
        _check_variables(job, key, integrand)
        # The flow is not known yet, so refuse only what no trial flow makes finite.
        trials = np.outer([1e-3, 1, 1e3, -1e-3, -1, -1e3], np.sqrt(np.arange(2, 17)))
        flows = (dict(zip(sorted(integrand.variables), trial, strict=False)) for trial in trials)
        if not any(np.isfinite(integrand(flow | centres)).all() for flow in flows):
            raise job.error(key, f"{integrand.text!r:.70} is not finite on the mesh")


def _is_solenoidal(job: Job, field: Sequence[Formula]) -> bool:
    corners = job.mesh.corners[:: 1 + len(job.mesh.cells) // 5000]
    # Off the centres, which could all lie on a line of symmetry.
    weights = np.sqrt(np.arange(2, job.dimension + 3))
    points = weights / weights.sum() @ corners
    h = 1e-4 * np.ptp(corners, axis=1).min(axis=1, keepdims=True)
    axes = np.eye(job.dimension)
    gradient = np.array(
        [(field_at(field, points + h * e) - field_at(field, points - h * e)) / h for e in axes]
    )
    rounding = 1e-12 * np.abs(field_at(field, points) / h).sum()
    return np.abs(np.einsum("aca->c", gradient)).sum() <= 1e-5 * np.abs(gradient).sum() + rounding


def _warnings(job: Job) -> Iterator[str]:
    settings = job.settings
    if not (settings.flow.initial or settings.flow.force or settings.boundary):
        yield "flow: without an initial field, a force or boundary data, the fluid stays at rest"
    for k, mode in enumerate(settings.flow.noise):
        if not _is_solenoidal(job, mode):
            yield (
                f"flow.noise[{k}]: div σ is not zero; the scheme keeps its energy identity, "
                "but no longer models transport by σ"
            )
    if settings.fluid.p[0] < 1.1 or settings.fluid.p[-1] > 6:
        yield "fluid.p: the solvers are tested for p from 1.1 to 6"
    coarsest = max(settings.time.step)
    for time in settings.observe.snapshots:
        if abs(time / coarsest - round(time / coarsest)) > 1e-6:
            yield f"observe.snapshots: {time:g} is between steps; the nearest step is taken"
    if job.quadrature_degree < 2 * (job.velocity_nodes.degree - 1):
        yield "solver.quadrature_degree: it is too low to integrate even a Newtonian stress exactly"
