"""Check that a job says what each side of its mesh is, and that its boundary data fit there.

Where the mesh file leaves doubt, as at a seam or a periodic pair, nothing is guessed: the job is
refused, with the line to add. A check that passes returns its warnings.
"""

import itertools
import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import tomli_w

from ergoflow.errors import InputError, suggestion
from ergoflow.job.boundary import PARALLEL, net_flux, rotations
from ergoflow.job.flow import Flow
from ergoflow.job.formula import COORDINATES, FREE
from ergoflow.job.tables import MeshTable
from ergoflow.job.values import SideData
from ergoflow.mesh import periodic
from ergoflow.mesh.gmsh import read_gmsh
from ergoflow.mesh.grid import Grid, slit
from ergoflow.mesh.simplicial import Mesh, components, outward_normals, unit_normals
from ergoflow.mesh.soundness import MeshError, RegionError, seams, show_facet

Listed = Mapping[str, SideData]  # a job's [boundary]
JOINING = "join the geometry with Gmsh's Coherence or BooleanFragments"


def read_domain(source: Path, table: MeshTable, content: bytes) -> Mesh:
    """Return the mesh that a Gmsh file's content and a job's [mesh] give. `source` is the job."""
    key = "mesh.file"
    try:
        mesh = read_gmsh(content, table.regions)
        key = "mesh.periodic"
        return _with_joined_sides(mesh, table.periodic) if table.periodic else mesh
    except MeshError as error:
        key = "mesh.regions" if isinstance(error, RegionError) else key
        raise InputError(source, key, f"{table.file}: {error}") from None


def _periodic_line(axes: Iterable[int]) -> str:
    """Return the line of [mesh] that joins the sides across these axes."""
    return f"periodic = {json.dumps([COORDINATES[axis] for axis in sorted(axes)])}"


def _with_joined_sides(mesh: Mesh, names: list[str] | bool) -> Mesh:
    """Join the sides across the named axes, or else all that the file pairs beyond doubt."""
    if isinstance(names, list):
        if names[-1] not in COORDINATES[: mesh.dimension]:
            raise MeshError(f"{names[-1]} is no axis of a mesh in {mesh.dimension} dimensions")
        return periodic.wrapped_along(mesh, [COORDINATES.index(name) for name in names])
    if mesh.periodic is None:
        raise MeshError(
            f"the file pairs no sides; name the axes, as in {_periodic_line([0])}, or use Gmsh's "
            "Periodic Curve or Periodic Surface and save as 4.1"
        )
    joined, (lost, facets) = periodic.wrapped(mesh), periodic.possibly_lost_pairs(mesh)
    if not len(facets):
        return joined
    kept, cures = set(periodic.axes_of(mesh, mesh.periodic)), []
    along_axes = -1 not in kept
    if along_axes and lost:
        cures.append(f"write {_periodic_line(kept.union(lost))} to join them")
    if along_axes and kept.isdisjoint(lost):
        cures.append(f"write {_periodic_line(kept)} if they are walls")
    raise MeshError(
        "format 2.2 drops periodic pairs that have no physical group, so the file does not tell "
        f"whether sides such as that at {show_facet(mesh, facets)} are walls; "
        + ", or ".join([*cures, "save the mesh as 4.1"])
    )


def _fault_of_side(domain: Mesh, side: str) -> str | None:
    """Return why a name is no side that a job can use, if that is so."""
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
    """Return the mask of the facets of these sides that have fluid on both faces."""
    inside = mesh.covered(sides)
    inside[mesh.boundary] = False
    return inside


def _free_axes(mesh: Mesh, field: SideData) -> np.ndarray:
    if not isinstance(field, list):
        return np.ones(mesh.dimension, dtype=bool)
    return np.array([component == FREE for component in field])


def _passes(mesh: Mesh, side: str, field: SideData) -> np.ndarray:
    """Return the mask of a side's facets through which its free components let the fluid."""
    facets = mesh.covered([side])
    normals = unit_normals(mesh, *facets.nonzero())
    facets[facets.nonzero()] = np.abs(normals * _free_axes(mesh, field)).max(axis=1) > PARALLEL
    return facets


def fault_of_reaction(
    domain: Mesh, side: str, listed: Listed, pivot: Sequence[float] | None = None
) -> str | None:
    """Return why the force on a side is not defined, or with a pivot its torque, if that is so."""
    if cause := _fault_of_side(domain, side):
        return f"{side!r}: {cause}"
    if (_inside(domain, [side]) & ~domain.covered(listed)).any():
        return f"the fluid passes through {side!r}; for a wall there, list it under [boundary]"
    mesh = slit(domain, listed)
    if not mesh.parts.any():
        return None
    # A closed part's pressure has a free constant, which pushes on any side that is not closed.
    cells, opposite = mesh.covered([side]).nonzero()
    pushes = outward_normals(mesh, cells, opposite)
    rounding = 1e-9 * abs(pushes).sum()
    if pivot:
        arms = mesh.points[mesh.facets[cells, opposite]].mean(axis=1) - pivot
        pushes, rounding = (rotations(arms) * pushes).sum(axis=2).T, rounding * abs(arms).max()
    outlets = np.any([_passes(mesh, *entry).any(axis=1) for entry in listed.items()], axis=0)
    for part in np.setdiff1d(mesh.parts[cells], mesh.parts[outlets]):
        if np.abs(pushes[mesh.parts[cells] == part].sum(axis=0)).max() > rounding:
            return (
                f"the {'torque' if pivot else 'force'} on {side!r} depends on the pressure in a "
                "part that the listed sides cut off, which nothing determines; mesh each part by "
                "itself"
            )
    return None


def check_sides(source: Path, domain: Mesh, listed: Listed) -> list[str]:
    """Check [boundary] against the mesh as the user gave it. No grid is built before this."""
    for side, field in listed.items():
        if cause := _fault_of_side(domain, side) or _fault_of_free(domain, side, field):
            raise InputError(source, f"boundary.{side}", cause)
    for side, field in listed.items():
        if _free_axes(domain, field).any() and _cuts_apart(domain, side, listed):
            cause = (
                "this side cuts the fluid into parts, and the fluid cannot slip along such a side; "
                "mesh each part by itself, or give the whole velocity"
            )
            raise InputError(source, f"boundary.{side}", cause)
    for side, other in itertools.permutations(listed, 2):
        if (
            isinstance(listed[side], dict)
            and (domain.covered([side]) & domain.covered([other])).any()
        ):
            cause = f"it shares facets with boundary.{other}; a pressure needs a group of its own"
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
    """Return the centre of the first facet of a mask, as text."""
    return show_facet(mesh, mesh.facets[facets])


def _fault_of_free(domain: Mesh, side: str, field: SideData) -> str | None:
    """Return why a side with free components is neither a slip wall nor an outlet, if so."""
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


def _cuts_apart(domain: Mesh, side: str, listed: Listed) -> bool:
    """Whether a side lies between two parts. `slit` ties those at a vertex, which cannot slip."""
    if not _inside(domain, [side]).any():
        return False
    (one, other), corners = domain.neighbours, domain.dimension + 1
    is_open, is_own = ~domain.covered(listed).ravel()[one], domain.covered([side]).ravel()[one]
    parts = components(len(domain.cells), one[is_open] // corners, other[is_open] // corners)
    return bool((parts[one[is_own] // corners] != parts[other[is_own] // corners]).any())


def _how_to_list(mesh: Mesh, facets: np.ndarray, listed: Listed) -> str:
    """Return the advice that makes walls of these facets, and leaves the listed sides alone."""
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
    """Return the refusal of a periodic pair of the file that the job neither joins nor lists."""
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
        lines = " or ".join(dict.fromkeys(map(_periodic_line, (axes, axes.union(lost)))))
        cures.insert(0, f"to join the two, add {lines} under [mesh]")
    elif not (said.any() or periodic.is_rotated(domain, pairs).any()):
        cures.insert(0, "to join the two, add periodic = true under [mesh]")
    return (
        f"the mesh file pairs the side at {_where(domain, facets)} with another, and the job does "
        f"not say what it is; {'; '.join(cures)}"
    )


def _unlisted_seam(domain: Mesh, listed: Listed) -> str | None:
    """Return the refusal of cells that touch without sharing nodes, unless they are listed."""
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
    """Warn of a listed group that has a seam among other walls, where it may be an oversight."""
    touching = seams(domain, reach=1e-6)
    for side in listed:
        covered = domain.covered([side])
        if (covered & touching).any() and (covered & ~touching).any():
            yield (
                f"boundary.{side} includes a seam near {_where(domain, covered & touching)}, where "
                f"cells meet without sharing their nodes; if the fluid should cross it, {JOINING}"
            )


def _unlisted_plate(domain: Mesh, listed: Listed) -> str | None:
    """Return the refusal of a group inside the fluid that is neither listed nor open."""
    facets = _inside(domain, domain.sides) & ~domain.covered([*listed, *domain.passable])
    if not facets.any():
        return None
    return (
        f"a group of the mesh file lies inside the fluid, as at {_where(domain, facets)}, and is "
        f"not listed; for a wall, {_how_to_list(domain, facets, listed)}; if the fluid passes "
        "through, write regions = true under [mesh], or add the group to the list of regions"
    )


def too_coarse(table: MeshTable) -> tuple[str, str]:
    """Return the key and the cause with which a mesh is refused as too coarse."""
    return "mesh.file" if table.file else "mesh.cells", (
        f"the mesh is too coarse for {table.element}: its inner velocities do not "
        "determine the pressure; refine it, above all where cells have no inner vertex"
    )


def check_grid(source: Path, grid: Grid, table: MeshTable) -> list[str]:
    """Check that the element determines the pressure on one refinement of the mesh."""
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
            f"mesh: cells with all corners on the boundary ({grid.split_cells:,}) are split at "
            "their centres, since no velocity would determine their pressure"
        )
    return warnings


def check_boundary(flow: Flow, times: Sequence[float]) -> list[str]:
    """Check that boundary data are finite at these times, and that what flows in flows out.

    A net flux that only comes from interpolating the data vanishes under refinement, so a small one
    is allowed, and the largest gets a warning.
    """
    boundary, largest, warnings = flow.boundary, 0.001, []
    flow.boundary_at(0.0)
    for time in times if boundary.unsteady else [0.0]:
        flow.boundary_at(time)
        fluxes = net_flux(boundary, time)
        where = "the domain" if len(fluxes) == 1 else "a part that the listed sides cut off"
        where += f" at t = {time:g}" if boundary.unsteady else ""
        for stated, discrete, error in fluxes:
            # The quadrature of data that jump is no better than their interpolant.
            if abs(stated) > 1e-4 + 2 * error or min(abs(stated), abs(discrete)) > 0.01:
                cause = f"the data have {_flux(stated)} {where}, but what flows in must flow out"
                raise InputError(
                    flow.source, "boundary", f'{cause}; balance them, or use "outflow"'
                )
            flux = f"on this mesh the data have {_flux(discrete)} {where}"
            # Only a domain of one part can spread the interpolant's flux.
            if abs(discrete) > (0.1 if len(fluxes) == 1 else 0.001):
                raise InputError(flow.source, "boundary", f"{flux}; refine the boundary")
            if abs(discrete) > largest:
                largest = abs(discrete)
                warnings = [
                    f"boundary: {flux}; it comes from interpolating them, and is spread evenly"
                ]
    return warnings


def _flux(share: float) -> str:
    return f"a net flux of {100 * abs(share):.3g}% of ∫|g| {'out of' if share > 0 else 'into'}"
