"""Hold a job's boundary data against its mesh. Each check raises, or gives its warnings."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import tomli_w

from ergoflow.errors import InputError, suggestion
from ergoflow.job.boundary import PARALLEL, net_flux
from ergoflow.job.flow import Flow
from ergoflow.job.formula import FREE, Formula
from ergoflow.job.job import periodic_line
from ergoflow.job.tables import MeshTable
from ergoflow.mesh import periodic
from ergoflow.mesh.grid import Grid, slit
from ergoflow.mesh.simplicial import Mesh, outward_normals, unit_normals
from ergoflow.mesh.soundness import seams, show_point

Listed = Mapping[str, Sequence[Formula] | str]  # a job's [boundary]
JOINING = "join the geometry with Gmsh's Coherence or BooleanFragments"


def _fault_of_side(domain: Mesh, side: str) -> str | None:
    if side in domain.unusable:
        return domain.unusable[side]
    if not domain.sides:
        return "the mesh file has no physical groups on its boundary"
    if side not in domain.sides:
        return f"the mesh has no such side; {suggestion(side, domain.sides)}"
    if (domain.covered([side]) & domain.joined).any():
        return "mesh.periodic joins this side to its pair, so it is no boundary"
    return None


def _inside(mesh: Mesh, sides: Collection[str]) -> np.ndarray:
    """[cell, corner]: the facets of these sides that have fluid on both faces."""
    inside = mesh.covered(sides)
    inside[mesh.boundary] = False
    return inside


def _free_axes(mesh: Mesh, field: Sequence[Formula] | str) -> np.ndarray:
    if isinstance(field, str):
        return np.ones(mesh.dimension, dtype=bool)
    return np.array([component == FREE for component in field])


def _passes(mesh: Mesh, side: str, field: Sequence[Formula] | str) -> np.ndarray:
    """[cell, corner]: the facets of a side that its free components let the fluid through."""
    facets = mesh.covered([side])
    normals = unit_normals(mesh, *facets.nonzero())
    facets[facets.nonzero()] = np.abs(normals * _free_axes(mesh, field)).max(axis=1) > PARALLEL
    return facets


def check_force(source: Path, domain: Mesh, side: str, listed: Listed) -> None:
    if cause := _fault_of_side(domain, side):
        raise InputError(source, "observe.forces", f"{side!r}: {cause}")
    if (_inside(domain, [side]) & ~domain.covered(listed)).any():
        cause = f"the fluid passes through {side!r}; for a wall there, list it under [boundary]"
        raise InputError(source, "observe.forces", cause)
    mesh = slit(domain, listed)
    if not mesh.parts.any():
        return
    # A closed part's pressure has a free constant, which pushes on any side that is not closed.
    cells, opposite = mesh.covered([side]).nonzero()
    normals = outward_normals(mesh, cells, opposite)
    outlets = np.any([_passes(mesh, *entry).any(axis=1) for entry in listed.items()], axis=0)
    for part in np.setdiff1d(mesh.parts[cells], mesh.parts[outlets]):
        if np.abs(normals[mesh.parts[cells] == part].sum(axis=0)).max() > 1e-9 * abs(normals).sum():
            cause = (
                f"the force on {side!r} depends on the pressure in a part that the listed sides "
                "cut off, which nothing determines; mesh each part by itself"
            )
            raise InputError(source, "observe.forces", cause)


def check_sides(source: Path, domain: Mesh, listed: Listed) -> list[str]:
    """Hold the mesh as the user gave it against [boundary]. This precedes any grid."""
    for side, field in listed.items():
        if cause := _fault_of_side(domain, side) or _fault_of_free(domain, side, field):
            raise InputError(source, f"boundary.{side}", cause)
    for key, fault in (
        ("mesh.periodic", _unlisted_pair),
        ("mesh.file", _unlisted_seam),
        ("boundary", _unlisted_plate),
    ):
        if cause := fault(domain, listed):
            raise InputError(source, key, cause)
    return [f"mesh.file: {remark}" for remark in (*domain.remarks, *_listed_seams(domain, listed))]


def _where(mesh: Mesh, facets: np.ndarray) -> str:
    """The centre of the first facet of a mask over [cell, corner]."""
    return show_point(mesh.points[mesh.facets[facets][0]].mean(axis=0))


def _fault_of_free(domain: Mesh, side: str, field: Sequence[Formula] | str) -> str | None:
    """Why a side's free components make it neither a slip wall nor an outlet, if that is so."""
    passes, facets = _passes(domain, side, field), domain.covered([side])
    if not passes.any():
        return None
    if (inside := passes & _inside(domain, [side])).any():
        return (
            f"this side lies inside the fluid, as at {_where(domain, inside)}, which would drain "
            "into it; give the velocity across it"
        )
    if _free_axes(domain, field).all():
        return None
    across = np.abs(unit_normals(domain, *facets.nonzero())) > PARALLEL
    if across.any(axis=0).sum() == 1:
        return None
    return (
        f"free components follow the axes, and this side is slanted, curved or bent, so fluid "
        f"would cross it at {_where(domain, passes)}; a slip wall or a straight outlet must be "
        'parallel to the axes and have a group of its own, while "outflow" suits any outlet'
    )


def _how_to_list(mesh: Mesh, facets: np.ndarray, listed: Listed) -> str:
    """What makes walls of the facets of a mask, and leaves the listed sides as they are."""
    taken, left, lines = mesh.covered(listed) | mesh.joined, facets.copy(), []
    # Small groups go first, and a group's name before its tag.
    for name in sorted(mesh.sides, key=lambda name: (len(mesh.sides[name]), name.isdigit())):
        covered = mesh.covered([name])
        if (covered & left).any() and not (covered & taken).any():
            left &= ~covered
            lines.append(tomli_w.dumps({name: 0}).replace("= 0\n", f"= {[0] * mesh.dimension}"))
    if left.any():
        return "give it a physical group of its own, and list that under [boundary]"
    return f"add {' and '.join(lines)} under [boundary]"


def _unlisted_pair(domain: Mesh, listed: Listed) -> str | None:
    if domain.periodic is None or domain.wraps:
        return None
    covered = domain.covered(listed)
    said = np.any([covered.flat[domain.find(domain.periodic[:, k])] for k in (0, 1)], axis=0)
    if said.all():
        return None
    pairs = domain.periodic[~said]
    facets = domain.marked(pairs.reshape(-1, domain.dimension))
    cures = [f"for a wall, {_how_to_list(domain, facets, listed)}"]
    axes, lost = set(periodic.axes_of(domain, pairs)), periodic.possibly_lost_pairs(domain)[0]
    if -1 not in axes and axes.isdisjoint(periodic.axes_of(domain, domain.periodic[said])):
        lines = " or ".join(dict.fromkeys(map(periodic_line, (axes, axes.union(lost)))))
        cures.insert(0, f"to join the two, add {lines} under [mesh]")
    elif not (said.any() or periodic.is_rotated(domain, pairs).any()):
        cures.insert(0, "to join the two, add periodic = true under [mesh]")
    return (
        f"the mesh file pairs the side at {_where(domain, facets)} with another, and the job does "
        f"not say what it is; {'; '.join(cures)}"
    )


def _unlisted_seam(domain: Mesh, listed: Listed) -> str | None:
    # Two meshes of one curved seam leave gaps between them.
    facets = seams(domain, reach=0.1) & ~domain.covered(listed)
    if not facets.any():
        return None
    return (
        f"cells meet without sharing their nodes near {_where(domain, facets)}; if the fluid "
        f"should cross this seam, {JOINING}; if it is a thin wall, "
        f"{_how_to_list(domain, facets, listed)}"
    )


def _listed_seams(domain: Mesh, listed: Listed) -> Iterator[str]:
    """A group of all outer walls takes in a seam unasked. One of the seam alone is meant."""
    touching = seams(domain, reach=1e-6)
    for side in listed:
        covered = domain.covered([side])
        if (covered & touching).any() and (covered & ~touching).any():
            yield (
                f"boundary.{side} includes a seam near {_where(domain, covered & touching)}, where "
                f"cells meet without sharing their nodes; if the fluid should cross it, {JOINING}"
            )


def _unlisted_plate(domain: Mesh, listed: Listed) -> str | None:
    facets = _inside(domain, domain.sides) & ~domain.covered([*listed, *domain.passable])
    if not facets.any():
        return None
    return (
        f"a group of the mesh file lies inside the fluid, as at {_where(domain, facets)}, and is "
        f"not listed; for a wall, {_how_to_list(domain, facets, listed)}; if the fluid passes "
        "through, write regions = true under [mesh], or add the group to the list of regions"
    )


def too_coarse(table: MeshTable) -> tuple[str, str]:
    """The key and the cause of the refusal."""
    return "mesh.file" if table.file else "mesh.cells", (
        f"the mesh is too coarse for {table.element}: its inner velocities do not "
        "determine the pressure; refine it, above all where cells have no inner vertex"
    )


def check_grid(source: Path, grid: Grid, table: MeshTable) -> list[str]:
    """One refinement of the mesh, with its element."""
    mesh, warnings = grid.mesh, []
    if (parts := mesh.parts.max() + 1) > 1:
        cut = f"the listed sides cut the fluid into {parts} parts, whose pressures are separate"
        if not grid.element.pressure.continuous:
            cause = f"{cut}, which {table.element} cannot solve; mesh each part by itself"
            raise InputError(source, "boundary", cause)
        warnings.append(f"boundary: {cut}; a difference of pressure between two means nothing")
    if grid.too_few_velocities or grid.undetermined.any():
        raise InputError(source, *too_coarse(table))
    if grid.split_cells:
        warnings.append(
            f"mesh: {grid.split_cells:,} cell(s) with all corners on the boundary are split at "
            "their centres, since no velocity would determine their pressure"
        )
    return warnings


def check_boundary(flow: Flow, times: Sequence[float]) -> list[str]:
    """One flow's boundary data at some times, and the formulas that they come from."""
    boundary = flow.boundary
    times = times if boundary.unsteady else [0.0]
    for time in sorted({0.0, *times}):
        flow.boundary_at(time)
    remarks = [remark for time in times for remark in _check_flux(flow, time)]
    return [max(remarks)[1]] if remarks else []


def _check_flux(flow: Flow, time: float) -> Iterator[tuple[float, str]]:
    """Refuse a net flux that refinement would not remove. Remarks come with the flux's size."""
    fluxes = net_flux(flow.boundary, time)
    region = "the domain" if len(fluxes) == 1 else "a part that the listed sides cut off"
    when = f" at t = {time:g}" if flow.boundary.unsteady else ""

    def described(share: float) -> str:
        way = "out of" if share > 0 else "into"
        return f"a net flux of {100 * abs(share):.3g}% of ∫|g| {way} {region}{when}"

    for stated, discrete, error in fluxes:
        # The quadrature of data that jump is no better than their interpolant.
        if abs(stated) > 1e-4 + 2 * error or min(abs(stated), abs(discrete)) > 0.01:
            cause = f"the data have {described(stated)}, but what flows in must flow out"
            raise InputError(flow.source, "boundary", f'{cause}; balance them, or use "outflow"')
        # Only a domain of one part can spread the interpolant's flux.
        flux = f"on this mesh the data have {described(discrete)}"
        if abs(discrete) > (0.1 if len(fluxes) == 1 else 0.001):
            raise InputError(flow.source, "boundary", f"{flux}; refine the boundary")
        if abs(discrete) > 0.001:
            remedy = "it comes from interpolating them, and is spread evenly"
            yield abs(discrete), f"boundary: {flux}; {remedy}"
