"""Hold a job's data against its mesh before anything is solved.

Hold a user's viscosity, a formula in `shear`, against what a fluid must do.

Warnings for flows whose sides are periodic or free, where no wall holds the fluid.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job import mesh_checks
from ergoflow.job.case import FLUID
from ergoflow.job.flow import Field, Flow
from ergoflow.job.formula import COORDINATES, VELOCITIES, Formula, Tree, depends_on_time, field_at
from ergoflow.job.job import Job
from ergoflow.job.tables import MAX_MODES
from ergoflow.mesh.locating import Locator, evenly_spread, pairs_apart
from ergoflow.mesh.simplicial import volumes
from ergoflow.mesh.soundness import show_point


def check_meshes(job: Job) -> None:
    _components(job)
    _grids(job)


def check_data(job: Job) -> None:
    for check in (
        _probes,
        _separations,
        _particles,
        _forces,
        _law,
        _quadrature,
        _flows,
        _increments,
        _integrands,
    ):
        check(job)
    job.warnings = list(dict.fromkeys([*job.warnings, *_warnings(job)]))


def _check_length(job: Job, key: str, vector: Sequence[object]) -> None:
    if len(vector) != job.dimension:
        hint = "; is a comma a decimal comma?" if len(vector) > job.dimension else ""
        cause = f"{len(vector)} component(s), but the mesh has {job.dimension} dimensions{hint}"
        raise job.error(key, cause)


def _check_variables(job: Job, key: str, formula: Formula) -> None:
    third = {COORDINATES[2], VELOCITIES[2]}
    for name in sorted(formula.variables.difference(job.settings.parameters)):
        if job.dimension == 2 and third & set(name):
            raise job.error(key, f"{formula.text!r:.70} uses {name}, but the mesh has 2 dimensions")


def _components(job: Job) -> None:
    for key, field in job.settings.vector_fields.items():
        _check_length(job, key, field)
        for component in field:
            _check_variables(job, key, component)
    for k, factor in enumerate(job.settings.flow.multiplicative_noise):
        _check_variables(job, f"flow.multiplicative_noise[{k}]", factor)
    if (modes := job.settings.flow.modes(job.dimension)) > MAX_MODES:
        key = "flow.kraichnan.wavenumbers" if job.settings.flow.kraichnan else "flow"
        raise job.error(key, f"there are {modes:,} modes of noise; the limit is {MAX_MODES:,}")


def _grids(job: Job) -> None:
    job.warnings += mesh_checks.check_sides(job.path, job.domain, job.settings.boundary)
    for refinements in sorted(job.settings.mesh.refinements, reverse=True):
        job.warnings += mesh_checks.check_grid(job.path, job.grid(refinements), job.settings.mesh)


def _probes(job: Job) -> None:
    for probe in job.settings.observe.probes:
        _check_length(job, "observe.probes", probe)
    if len(points := np.array(job.settings.observe.probes)):
        for point in points[Locator(job.domain)(points)[0] < 0]:
            raise job.error("observe.probes", f"{show_point(point)} is outside the mesh")


def _separations(job: Job) -> None:
    if separations := job.settings.observe.separations:
        locator = Locator(job.domain)
        for separation in separations:
            if not pairs_apart(locator, separation):
                cause = f"the fluid has too few points that lie {separation:g} apart along an axis"
                raise job.error("observe.separations", cause)


def _particles(job: Job) -> None:
    if not (particles := job.settings.observe.particles):
        return
    locator, key = Locator(job.domain), "observe.particles.positions"
    if particles.count and not len(evenly_spread(locator, particles.count)):
        cause = "the fluid fills too little of the box around it; give positions"
        raise job.error("observe.particles.count", cause)
    if particles.positions:
        for position in particles.positions:
            _check_length(job, key, position)
        points = np.array(particles.positions)
        for point in points[locator(points)[0] < 0]:
            raise job.error(key, f"{show_point(point)} is outside the mesh")
    if particles.with_noise and not (job.settings.flow.noise or job.settings.flow.kraichnan):
        job.warnings.append("observe.particles.with_noise: only transport noise moves particles")


def _forces(job: Job) -> None:
    for side in job.settings.observe.forces:
        mesh_checks.check_force(job.path, job.domain, side, job.settings.boundary)


def _law(job: Job) -> None:
    if law := job.settings.fluid.law:
        for bound, case in {law.bound(case.values): case for case in job.settings.cases}.items():
            try:
                check_law(bound)
            except ValueError as error:
                names = sorted(law.variables.intersection(case.values))
                where = ", ".join(f"{name} = {case.values[name]:g}" for name in names)
                raise job.error(
                    "fluid.law", f"{error} (with {where})" if where else str(error)
                ) from None


def _quadrature(job: Job) -> None:
    least = 2 * (job.grid(min(job.settings.mesh.refinements)).velocity_nodes.degree - 1)
    if job.quadrature_degree < least:
        cause = f"{job.quadrature_degree} is too low to integrate even a Newtonian stress"
        raise job.error("solver.quadrature_degree", f"{cause}; this element needs {least} or more")


def _flows(job: Job) -> None:
    # Irrational shares of the run, so that data in time are not zero at all of them.
    times = (job.settings.time.end * (np.arange(1, 9) * 0.5**0.5 % 1)).tolist()
    for flow, case in {job.flow(case): case for case in job.settings.cases}.items():
        try:
            job.warnings += mesh_checks.check_boundary(flow, times)
            _check_fields(flow, times)
            job.warnings += _unresisted_drives(flow)
        except InputError as error:
            swept = [name for name in job.settings.swept if name not in FLUID]
            where = ", ".join(f"{name} = {case.values[name]:g}" for name in swept)
            *place, cause = error.args
            raise InputError(*place, f"{cause} (with {where})" if where else cause) from None


def _check_fields(flow: Flow, times: Sequence[float]) -> None:
    mesh = flow.grid.mesh
    points = np.concatenate([flow.grid.velocity_nodes.points, mesh.corners.mean(axis=1)])
    flow.values("flow.initial", flow.initial, points)
    flow.values("observe.second_start", flow.second_start, points)
    for time in times if flow.unsteady else [0.0]:
        flow.values("flow.force", flow.force, points, time)
    for k, mode in enumerate(flow.additive_noise):
        flow.values(f"flow.additive_noise[{k}]", mode, points)
    for k, factor in enumerate(flow.multiplicative_noise):
        flow.values(f"flow.multiplicative_noise[{k}]", [factor], points)
    for k, mode in enumerate(flow.noise):
        flow.values(f"flow.noise[{k}]", mode, points)


def _increments(job: Job) -> None:
    increments, settings, key = job.increments, job.settings, "ensemble.wiener_increments"
    if increments is None:
        return
    samples = max(case.samples for case in settings.cases)
    steps = max(case.steps for case in settings.cases) * settings.scheme.substeps
    wanted = samples, steps, settings.flow.modes(job.dimension)
    if increments.shape[1:] != wanted[1:] or increments.shape[0] < samples:
        axis = "steps" if settings.scheme.substeps == 1 else "half steps"
        cause = f"its shape is {increments.shape}, but [samples, {axis}, modes] is {wanted}"
        raise job.error(key, cause)
    if not all(increments.finite[:samples]):
        cause = f"an increment of sample {increments.finite.index(False)} is not finite"
        raise job.error(key, cause)


def _integrands(job: Job) -> None:
    centres = dict(
        zip(
            COORDINATES,
            job.grid(min(job.settings.mesh.refinements)).mesh.corners.mean(axis=1).T,
            strict=False,
        )
    )
    for name, integrand in job.settings.observe.integrals.items():
        key = f"observe.integrals.{name}"
        _check_variables(job, key, integrand)
        integrand = integrand.bound(job.settings.cases[0].values)
        # The flow is not known yet, so refuse only what no trial flow makes finite.
        trials = np.outer([1e-3, 1, 1e3, -1e-3, -1, -1e3], np.sqrt(np.arange(2, 18)))
        flows = (dict(zip(sorted(integrand.variables), trial, strict=False)) for trial in trials)
        if not any(np.isfinite(integrand(flow | centres)).all() for flow in flows):
            raise job.error(key, f"{integrand.text!r:.70} is not finite on the mesh")


def _warnings(job: Job) -> Iterator[str]:
    settings = job.settings
    flow = settings.flow
    if not (flow.initial or flow.force or flow.additive_noise or settings.boundary):
        yield "flow: without an initial field, a force or boundary data, the fluid stays at rest"
    formulas: list[object] = [
        *itertools.chain(*settings.flow_formulas.values()),
        settings.fluid.law,
    ]
    formulas += [entry for entries in settings.lists.values() for entry in entries]
    formulas += settings.observe.integrals.values()
    used = {name for f in formulas if isinstance(f, Formula) for name in f.variables}
    for name in settings.parameters:
        if name not in used:
            yield f"parameters.{name}: no formula uses it"
    if not settings.fluid.law and not all(1.1 <= case.values["p"] <= 6 for case in settings.cases):
        yield "fluid.p: the solvers are tested for p from 1.1 to 6"
    if settings.mesh.file and max(settings.mesh.refinements):
        yield "mesh.refinements: new vertices lie on the file's edges, so no wall gets rounder"
    coarsest = max(settings.time.step)
    for time in settings.observe.snapshots:
        if abs(time / coarsest - round(time / coarsest)) > 1e-6:
            yield f"observe.snapshots: {time:g} is between steps; the nearest step is taken"


FUNCTIONS = ("exp", "log", "sqrt", "min", "max")
# Ten to a decade, and none a round number, at which a law may have a kink.
SHEARS = np.logspace(-140, 9, 1491) * 1.0123
SLOW = 1e-9  # below this shear, a formula may give up: its last value is taken


def _operations(tree: Tree) -> Iterator[tuple[Any, ...]]:
    if isinstance(tree, tuple):
        yield tree
        for operand in tree[1:]:
            yield from _operations(operand)


def _at(law: Formula, shear: np.ndarray) -> np.ndarray:
    return np.broadcast_to(law({"shear": shear}), shear.shape)


def least_shear(law: Formula) -> float:
    """Below it, rounding spoils the formula, as where Papanastasiou's tends to 0/0."""
    before, viscosity, after = (_at(law, SHEARS * (1 + h)) for h in (-1e-6, 0, 1e-6))
    with np.errstate(all="ignore"):
        rough = np.abs(before - 2 * viscosity + after) > 1e-9 * np.abs(viscosity)
        lost = ~(np.abs(np.log(viscosity)) < 500)
    spoilt = np.flatnonzero((rough & (SHEARS < 1)) | (lost & (SHEARS < SLOW)))
    return float(SHEARS[spoilt.max(initial=-1) + 1])


def check_law(law: Formula) -> None:
    """For a law whose parameters have their values. Raises ValueError with the cause."""
    shear = SHEARS[least_shear(law) <= SHEARS]
    for operation, *operands in _operations(law.tree):
        if operation not in ("+", "-", "*", "/", "**", *FUNCTIONS):
            raise ValueError(f"a law may use {', '.join(FUNCTIONS)}, but not {operation}")
        if operation == "**" and operands[1] != 2:
            base = _at(Formula(operands[0], ""), shear)
            if (base < 0).any():
                raise ValueError(f"a power's base is negative at shear = {shear[base < 0][0]:.3g}")
    viscosity = _at(law, shear)
    if (bad := ~((viscosity > 0) & np.isfinite(viscosity))).any():
        k = np.flatnonzero(bad)[np.abs(np.log(shear[bad])).argmin()]
        raise ValueError(
            f"it is {viscosity[k]:.3g} at shear = {shear[k]:.3g}, but must be positive"
        )
    stress = viscosity * shear
    if (falls := stress[1:] < stress[:-1] * (1 - 1e-7)).any():
        where = shear[falls.argmax()]
        raise ValueError(f"the stress, law × shear, falls at shear = {where:.3g}; it must grow")
    if stress[0] > np.interp(max(SLOW, 10 * shear[0]), shear, stress) / 2:
        raise ValueError(
            "the stress, law × shear, does not vanish at rest; for a yield stress, write "
            "(1 - exp(-m*shear)) / shear in place of 1 / shear"
        )


def _net(flow: Flow, field: Field) -> np.ndarray:
    """The integral of each component, as a share of that of the field's size."""
    corners = flow.grid.mesh.corners
    # Several points to a cell, so that no mode is aliased to a constant.
    spread = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), 8)
    points = np.concatenate([np.roll(spread, k, axis=1) for k in range(corners.shape[1])])
    values = field_at(field, points @ corners) * volumes(corners)[:, None, None]
    return values.sum(axis=(0, 1)) / (np.linalg.norm(values, axis=2).sum() or 1)


def _unresisted_drives(flow: Flow) -> Iterator[str]:
    loose = ~flow.boundary.fixed.any(axis=0)
    drives = {f"flow.additive_noise[{k}]": mode for k, mode in enumerate(flow.additive_noise)}
    if not depends_on_time(flow.force):
        drives["flow.force"] = flow.force
    for key, field in drives.items() if loose.any() else ():
        for axis in np.flatnonzero(loose & (np.abs(_net(flow, field)) > 2e-3)):
            yield (
                f"{key}: it has a net part along {COORDINATES[axis]}, which no wall resists; the "
                "mean flow grows without bound, so there is no stationary state"
            )
