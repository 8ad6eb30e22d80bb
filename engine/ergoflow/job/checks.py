"""Check a job's formulas, points and files against its mesh, before anything is solved.

A fault raises an `InputError` that names its key. What is allowed, but probably not meant, is added
to the job's warnings.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ergoflow.errors import InputError, counted
from ergoflow.job import mesh_checks
from ergoflow.job.boundary import boundary_nodes
from ergoflow.job.flow import Field, Flow
from ergoflow.job.formula import (
    COORDINATES,
    VELOCITIES,
    Formula,
    field_at,
    operations_of,
    variables_of,
    with_numbers,
)
from ergoflow.job.instants import at_time, depends_on_time, wiener_modes
from ergoflow.job.job import Job
from ergoflow.job.mean_flow import MeanFlow
from ergoflow.job.schema import Case
from ergoflow.job.tables import MAX_MODES
from ergoflow.job.transport_noise import wave_vectors
from ergoflow.job.values import FLUID
from ergoflow.mesh.locating import Locator, evenly_spread, pairs_apart
from ergoflow.mesh.soundness import show_point

MAX_ROWS_IN_LAW = 100  # a law is compiled, with a branch for each row
MOST_ARGUMENTS = 2**21  # a table's argument is tried at no more pairs of a point and a time
# A viscosity law is tried at these shear rates. None is a round number, where it may have a kink.
SHEARS = np.logspace(-140, 9, 1491) * 1.0123
SLOW = 1e-9  # below this shear rate a law may overflow, and its last sound value is then used
# A random force whose shortest wave has fewer nodes than the first is refused. With fewer than
# the second, the mesh misses over a hundredth of that wave's power.
LEAST_NODES_IN_WAVE, ENOUGH_NODES_IN_WAVE = 3, 4


def check_meshes(job: Job) -> None:
    """Check what a flow needs before it can be built: the dimension, the sides and each grid."""
    settings = job.settings
    for key, field in settings.vector_fields.items():
        _check_length(job, key, field)
    for key, formulas in (settings.flow_formulas | _integrals(job)).items():
        for name in sorted(variables_of(formulas).difference(settings.parameters)):
            if job.dimension == 2 and ("z" in name or "w" in name):
                raise job.error(key, f"it uses {name}, but the mesh has 2 dimensions")
    _modes(job)
    if settings.observe.spectrum and not (settings.mesh.cells and _is_torus(job)):
        cause = "it needs a rectangle or box that is periodic along every axis"
        raise job.error("observe.spectrum", f"{cause}; give mesh.cells, and mesh.periodic = true")
    job.warnings += mesh_checks.check_sides(job.path, job.domain, settings.boundary)
    for refinements in reversed(settings.meshes):
        job.warnings += mesh_checks.check_grid(job.path, job.grid(refinements), settings.mesh)


def check_data(job: Job) -> None:
    """Check all the rest, on meshes that have passed `check_meshes`."""
    _points(job)
    _lookups(job)
    _law(job)
    _quadrature(job)
    _band(job)
    _flows(job)
    _increments(job)
    _integrands(job)
    _reactions(job)
    job.warnings = list(dict.fromkeys([*job.warnings, *_warnings(job)]))


def _integrals(job: Job) -> dict[str, list[Formula]]:
    """Return the integrands by their keys, as `Settings.flow_formulas` has the other formulas."""
    return {f"observe.integrals.{name}": [f] for name, f in job.settings.observe.integrals.items()}


def _check_length(job: Job, key: str, vector: Sequence[object]) -> None:
    if len(vector) != job.dimension:
        hint = "; is a comma a decimal comma?" if len(vector) > job.dimension else ""
        given = counted(len(vector), "component")
        cause = f"{given}, but the mesh has {job.dimension} dimensions{hint}"
        raise job.error(key, cause)


def _is_torus(job: Job) -> bool:
    """Whether the domain has no wall, as all of its sides are joined."""
    return not len(job.domain.walls[0])


def _modes(job: Job) -> None:
    """Check the number of modes, and that each W[k] of a formula is the process of one."""
    settings = job.settings
    bands = settings.flow.bands.items()
    counts = {f"{key}.wavenumbers": band.modes(job.dimension) for key, band in bands}
    for key in (key for key, count in counts.items() if not count):
        raise job.error(key, "no whole vector has a length between the two")
    if (modes := settings.flow.modes(job.dimension)) > MAX_MODES:
        key = max(counts, key=counts.__getitem__, default="flow")
        raise job.error(key, f"there are {modes:,} modes of noise; the limit is {MAX_MODES:,}")
    for key, formulas in (settings.flow_formulas | _integrals(job)).items():
        for name in (name for name, k in wiener_modes(formulas).items() if k >= modes):
            cause = f"it uses {name}, but the noise has {counted(modes, 'mode')}, counted from 0"
            cure = "a mode of flow.additive_noise that is zero gives a W and nothing else"
            raise job.error(key, f"{cause}; {cure}")
    if settings.flow.earlier and settings.observe.second_start and settings.wiener_sides:
        cause = f"after another run it cannot meet {settings.wiener_sides[0]}, which moves with W"
        raise job.error("observe.second_start", cause)


def _band(job: Job) -> None:
    """Check that every mesh resolves the waves of the random force, and that it has their power."""
    if not (band := job.settings.flow.random_force):
        return
    key, grid = "flow.random_force.wavenumbers", job.grid(min(job.settings.meshes))
    cell = np.ptp(grid.mesh.corners, axis=1).max(axis=0) / np.ptp(grid.mesh.points, axis=0)
    waves_a_cell = np.linalg.norm(wave_vectors(band.wavenumbers, job.dimension) * cell, axis=1)
    nodes = round(grid.element.velocity.degree / waves_a_cell.max(), 6)
    fault = f"the shortest wave has only {nodes:.2g} nodes of the coarsest mesh"
    cure = f"lower the band, or take cells {8 / nodes:.2g} times smaller, which gives it 8"
    if nodes < LEAST_NODES_IN_WAVE:
        raise job.error(key, f"{fault}, which cannot resolve it; {cure}")
    if nodes < ENOUGH_NODES_IN_WAVE:
        job.warnings.append(f"{key}: {fault}, which misses some of its power; {cure}")
    if not _is_torus(job):
        job.warnings.append("flow.random_force: near walls, the flow gets less than this power")


def _points(job: Job) -> None:
    """Check that probes, particles and the pairs of the structure functions lie in the fluid."""
    observe, locator = job.settings.observe, Locator(job.domain)
    particles = observe.particles
    for key, points in (
        ("observe.probes", observe.probes),
        ("observe.particles.positions", particles.positions if particles else None),
    ):
        for point in points or ():
            _check_length(job, key, point)
        for point in np.array(points)[locator(np.array(points))[0] < 0] if points else ():
            if not (job.wall and job.wall.reaches(point)):
                raise job.error(key, f"{show_point(point)} is outside the mesh")
    if particles and particles.count and not len(evenly_spread(locator, particles.count)):
        cause = "the fluid fills too little of the box around it; give positions"
        raise job.error("observe.particles.count", cause)
    for separation in observe.separations or ():
        if not pairs_apart(locator, separation):
            cause = f"the fluid has too few points that lie {separation:g} apart along an axis"
            raise job.error("observe.separations", cause)


def _lookups(job: Job) -> None:
    """Check that no formula in space and time takes a table beyond its rows."""
    settings = job.settings
    for key, formulas in (settings.flow_formulas | _integrals(job)).items():
        by_end = sorted(settings.cases, key=lambda case: case.end)  # the longest of a kind counts
        uses = itertools.product([f for f in formulas if f.lookups], by_end)
        for (formula, r), case in {(f.bound(c.values), c.refinements): c for f, c in uses}.items():
            grid = job.grid(r)
            points = grid.velocity_nodes.points
            for side in settings.boundary:
                if key in (f"boundary.{side}", f"boundary.{side}.pressure"):
                    points = points[boundary_nodes(grid.mesh, grid.velocity_nodes, side)]
            if variables_of(argument for _, argument in formula.lookups).isdisjoint(COORDINATES):
                points = points[:1]
            # Data are taken at the ends and the middle of each step.
            halves = 2 * max(case.steps for case in settings.cases)
            times = np.linspace(0, case.end, 1 + min(halves, 1 + MOST_ARGUMENTS // len(points)))
            values = dict(zip(COORDINATES, points.T, strict=False)) | {"t": times[:, None]}
            if cause := formula.fault_of_lookups(values):
                raise job.error(key, cause + with_numbers(variables_of(formulas), case.values))


def _law(job: Job) -> None:
    if law := job.settings.fluid.law:
        for bound, case in {law.bound(case.values): case for case in job.settings.cases}.items():
            if fault := _fault_of_law(bound):
                raise job.error("fluid.law", fault + with_numbers(law.variables, case.values))


def _quadrature(job: Job) -> None:
    least = 2 * (job.grid(job.settings.meshes[0]).velocity_nodes.degree - 1)
    if job.quadrature_degree < least:
        cause = f"{job.quadrature_degree} is too low to integrate even a Newtonian stress"
        raise job.error("solver.quadrature_degree", f"{cause}; this element needs {least} or more")


def _flows(job: Job) -> None:
    """Check that each flow's data are finite, and that no net flux enters a closed domain."""
    by_end = sorted(job.settings.cases, key=lambda case: case.end)
    checked = set()
    for flow, case in {job.flow(case): case for case in by_end}.items():
        # Irrational shares of the run, so that data in time are not zero at all of them.
        times = (case.end * (np.arange(1, 9) * 0.5**0.5 % 1)).tolist()
        try:
            if (flow.boundary, case.end) not in checked:
                job.warnings += mesh_checks.check_boundary(flow, times)
                checked.add((flow.boundary, case.end))
            _check_finite(job, case, times)
        except InputError as error:
            *place, cause = error.args
            swept = set(job.settings.swept).difference(FLUID)
            raise InputError(*place, cause + with_numbers(swept, case.values)) from None
        if case.refinements == min(job.settings.meshes):
            job.warnings += _unresisted_drives(job, case)


def _check_finite(job: Job, case: Case, times: Sequence[float]) -> None:
    """Evaluate the sides' pressures, and what acts inside at the nodes and the cells' centres."""
    flow = job.flow(case)
    centres, start = flow.grid.mesh.corners.mean(axis=1), case.first * case.step
    points = np.concatenate([flow.grid.velocity_nodes.points, centres])
    for key, formulas in job.settings.flow_formulas.items():
        field = [formula.bound(case.values) for formula in formulas]
        if not key.startswith("boundary."):
            for time in times if depends_on_time(field) else [0.0]:
                flow.values(key, _in_a_trial_flow(flow, field, points, time), points, time)
        if key.startswith(("flow.ito_noise", "observe.exact")):  # these are taken at the start too
            flow.values(key, _in_a_trial_flow(flow, field, centres, start), centres, start)
    if (least := flow.drag.at(points).min()) < 0:
        raise job.error("fluid.drag", f"it falls to {least:.3g}, but must not be negative")
    for time in [0.0, *times] if flow.pressures else ():
        flow.pressure_term(time)


def _in_a_trial_flow(flow: Flow, field: Field, points: np.ndarray, time: float) -> Field:
    """Put a velocity into Itô noise, and if possible one that makes it finite at the points.

    The flow is not known yet, so this tries a slow one, a fast one, and last the initial one.
    """
    initial = [component.tree for component in flow.initial] or [0.0] * 3
    for velocity in (1e-3, 2e-3, 4e-3), (1.0, 2.0, 4.0), initial:
        trial = [h.bound(dict(zip(VELOCITIES, velocity, strict=False))) for h in field]
        if trial == field or np.isfinite(field_at(at_time(trial, time), points)).all():
            break
    return trial


def _increments(job: Job) -> None:
    """Check that the given increments have the shape that the job needs, and are finite."""
    increments, settings, key = job.increments, job.settings, "ensemble.wiener_increments"
    if increments is None:
        return
    samples = max(case.samples for case in settings.cases)
    steps, scheme = max(case.steps for case in settings.cases), settings.scheme
    wanted = samples, steps * scheme.substeps, settings.flow.modes(job.dimension)
    if increments.shape[1:] != wanted[1:] or increments.shape[0] < samples:
        cause = f"its shape is {increments.shape}, but [samples, steps, modes] is {wanted}"
        hint = f"{scheme.title} takes {counted(scheme.substeps, 'increment')} in each time step"
        raise job.error(key, f"{cause}; {hint}")
    if not all(increments.finite[:samples]):
        cause = f"an increment of sample {increments.finite.index(False)} is not finite"
        raise job.error(key, cause)


def _integrands(job: Job) -> None:
    """Check that each of the user's integrands can be finite on the mesh."""
    case = job.settings.cases[0]
    corners = job.grid(case.refinements).mesh.corners
    centres = dict(zip(COORDINATES, corners.mean(axis=1).T, strict=False))
    for name, integrand in job.settings.observe.integrals.items():
        integrand = integrand.bound(case.values)
        # The flow is not known yet, so refuse only what no trial flow makes finite.
        count = len(integrand.variables)
        trials = np.outer([1e-3, 1, 1e3, -1e-3, -1, -1e3], np.sqrt(2 + np.arange(count)))
        flows = (dict(zip(sorted(integrand.variables), trial, strict=False)) for trial in trials)
        if not any(np.isfinite(integrand(flow | centres)).all() for flow in flows):
            cause = f"{integrand.text!r:.70} is not finite on the mesh"
            raise job.error(f"observe.integrals.{name}", cause)


def _reactions(job: Job) -> None:
    """Check that the forces and torques that the job records are defined."""
    observe, listed = job.settings.observe, job.settings.boundary
    for side in observe.forces:
        if cause := mesh_checks.fault_of_reaction(job.domain, side, listed):
            raise job.error("observe.forces", cause)
    for side, pivot in (observe.torques or {}).items():
        _check_length(job, f"observe.torques.{side}", pivot)
        if cause := mesh_checks.fault_of_reaction(job.domain, side, listed, pivot):
            raise job.error("observe.torques", cause)


def _warnings(job: Job) -> Iterator[str]:
    """Yield what is solved correctly, but is probably not what the user meant."""
    settings, flow, particles = job.settings, job.settings.flow, job.settings.observe.particles
    if not (flow.initial or flow.force or flow.stirred or settings.boundary):
        yield "flow: without an initial field, a force or boundary data, the fluid stays at rest"
    entries = itertools.chain(*settings.flow_formulas.values(), *settings.lists.values())
    others = settings.fluid.law, *settings.observe.integrals.values()
    formulas = [entry for entry in (*entries, *others) if isinstance(entry, Formula)]
    for name in sorted(settings.parameters.keys() - variables_of(formulas)):
        yield f"parameters.{name}: no formula uses it"
    for name in sorted(settings.tables.keys() - {t.name for f in formulas for t, _ in f.lookups}):
        yield f"tables.{name}: no formula uses it"
    if particles and particles.with_noise and not flow.transported:
        yield "observe.particles.with_noise: only transport noise moves particles"
    if settings.mesh.curved and max(settings.meshes) and job.polygonal:
        yield (
            "mesh.file: it does not tell the wall's bends from its corners, so refinement keeps "
            "its polygon; save the mesh with gmsh -order 2"
        )
    coarsest = max(case.step for case in settings.cases)
    for time in settings.observe.snapshots:
        if abs(time / coarsest - round(time / coarsest)) > 1e-6:
            yield f"observe.snapshots: {time:g} is between steps; the nearest step is taken"


def _at(law: Formula, shear: np.ndarray) -> np.ndarray:
    return np.broadcast_to(law({"shear": shear}), shear.shape)


def least_shear(law: Formula) -> float:
    """Return the shear rate below which rounding spoils a law, as where it tends to 0/0."""
    before, viscosity, after = (_at(law, SHEARS * (1 + h)) for h in (-1e-6, 0, 1e-6))
    with np.errstate(all="ignore"):
        rough = np.abs(before - 2 * viscosity + after) > 1e-9 * np.abs(viscosity)
        lost = ~(np.abs(np.log(viscosity)) < 500)
    spoilt = np.flatnonzero((rough & (SHEARS < 1)) | (lost & (SHEARS < SLOW)))
    return float(SHEARS[spoilt.max(initial=-1) + 1])


def _fault_of_law(law: Formula) -> str | None:
    """Return why a formula in `shear` alone is not the viscosity of a fluid, if that is so."""
    for table, _ in law.lookups:
        if len(table.values) > MAX_ROWS_IN_LAW:
            return f"a table in a law may have {MAX_ROWS_IN_LAW} rows, and {table.name} has more"
    if fault := law.fault_of_lookups({"shear": SHEARS}):
        return f"a law needs a value at every shear, and {fault}"
    shear = SHEARS[least_shear(law) <= SHEARS]
    for (operation, *operands), used in operations_of(law.tree):
        if operation == "**" and operands[1] != 2:
            base = _at(Formula(("where", used, operands[0], 0.0), ""), shear)
            if (base < 0).any():
                return f"a power's base is negative at shear = {shear[base < 0][0]:.3g}"
    viscosity = _at(law, shear)
    if (bad := ~((viscosity > 0) & np.isfinite(viscosity))).any():
        k = np.flatnonzero(bad)[np.abs(np.log(shear[bad])).argmin()]
        return f"it is {viscosity[k]:.3g} at shear = {shear[k]:.3g}, but must be positive"
    stress = viscosity * shear
    if (falls := stress[1:] < stress[:-1] * (1 - 1e-7)).any():
        return (
            f"the stress, law × shear, falls at shear = {shear[falls.argmax()]:.3g}; it must grow"
        )
    if stress[0] > np.interp(max(SLOW, 10 * shear[0]), shear, stress) / 2:
        return (
            "the stress, law × shear, does not vanish at rest; for a yield stress, write "
            "(1 - exp(-m*shear)) / shear in place of 1 / shear"
        )
    return None


def _unresisted_drives(job: Job, case: Case) -> Iterator[str]:
    """Yield a warning for each force or noise that pushes along an axis that no wall resists."""
    for key, axis in MeanFlow(job.settings, case, job.flow(case).grid.mesh).unresisted:
        yield (
            f"{key}: it drives a mean flow along {axis}, which no wall resists, so there is no "
            "stationary state"
        )
