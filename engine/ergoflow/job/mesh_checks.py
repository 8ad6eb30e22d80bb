"""Hold a job's boundary data against its mesh. Each check raises, or gives its warnings."""

from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import tomli_w

from ergoflow.errors import InputError, suggestion
from ergoflow.job.boundary import Sides, boundary_nodes, leaks, net_flux
from ergoflow.job.flow import Flow
from ergoflow.job.schema import MeshTable
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.simplicial import Mesh
from ergoflow.mesh.soundness import seams, show_point


def check_sides(source: Path, domain: Mesh, listed: Collection[str]) -> list[str]:
    """The mesh as the user gave it, and the names under [boundary]. It precedes any grid."""
    for side in listed:
        key = f"boundary.{side}"
        if side in domain.unusable:
            raise InputError(source, key, domain.unusable[side])
        if not domain.sides:
            raise InputError(source, key, "the mesh file has no physical groups on its boundary")
        if side not in domain.sides:
            cause = f"the mesh has no such side; {suggestion(side, domain.sides)}"
            raise InputError(source, key, cause)
    remarks = [*domain.remarks, *_unmeant_walls(domain, listed)]
    return [f"mesh.file: {remark}" for remark in remarks] + _open_plates(domain, listed)


def _where(mesh: Mesh, facets: np.ndarray) -> str:
    """The centre of the first facet of a mask over [cell, corner]."""
    return show_point(mesh.points[mesh.facets[facets][0]].mean(axis=0))


def _zero_lines(mesh: Mesh, names: Collection[str]) -> str:
    """What makes these sides walls in a job file. A group's name stands for its tag too."""
    distinct = {mesh.sides[name].tobytes(): name for name in names}.values()
    lines = (tomli_w.dumps({name: 0}).removesuffix("0\n") for name in distinct)
    return " and ".join(f"{line}{[0] * mesh.dimension}" for line in lines) + " under [boundary]"


def _unmeant_walls(domain: Mesh, listed: Collection[str]) -> Iterator[str]:
    covered = domain.covered(listed)
    if domain.periodic is not None:
        walls = domain.marked(domain.periodic.reshape(-1, domain.dimension)) & ~covered
        if walls.any():
            yield (
                f"the sides that the file pairs as periodic, as at {_where(domain, walls)}, are "
                "no-slip walls here; list them under [boundary] if they are meant to be"
            )
    # Two meshes of one curved seam leave gaps. A listed wall may be a thin body, unless it touches.
    walls = np.zeros_like(covered)
    walls[domain.boundary] = seams(domain, np.where(covered[domain.boundary], 1e-6, 0.1))
    if walls.any():
        yield (
            f"cells meet without sharing their nodes near {_where(domain, walls)}, so this seam is "
            "a wall; if the fluid should cross it, join the geometry with Coherence or "
            "BooleanFragments"
        )


def _open_plates(domain: Mesh, listed: Collection[str]) -> list[str]:
    passable = ~domain.covered(listed)
    passable[domain.boundary] = False
    plates = [name for name, rows in domain.sides.items() if passable.flat[domain.find(rows)].any()]
    if not plates:
        return []
    return [
        "boundary: the fluid passes through what is not listed inside it, as at "
        f"{_where(domain, passable & domain.covered(plates))}; for a wall there, list "
        f"{_zero_lines(domain, plates)}"
    ]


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


def check_boundary(flow: Flow, sides: Sides) -> list[str]:
    """One flow's boundary data, and the formulas that they come from."""
    mesh, nodes = flow.grid.mesh, flow.grid.velocity_nodes
    for side, field in sides.items():
        flow.values(f"boundary.{side}", field, nodes.points[boundary_nodes(mesh, nodes, side)])
    return [*_check_flux(flow, sides), *_check_leaks(flow, sides)]


def _check_flux(flow: Flow, sides: Sides) -> Iterator[str]:
    fluxes = net_flux(flow.grid.mesh, flow.grid.velocity_nodes, sides, flow.boundary)
    for stated, discrete in fluxes:
        way = "out of" if discrete > 0 else "into"
        region = "the domain" if len(fluxes) == 1 else "a part that the listed sides cut off"
        flux = f"a net flux of {abs(discrete):.1%} of ∫|g| {way} {region}"
        if min(abs(stated), abs(discrete)) > 0.01:
            cause = f"the data have {flux}, but what flows in must flow out"
            raise InputError(flow.source, "boundary", cause)
        if abs(discrete) > 0.1:
            cause = f"on this mesh the data have {flux}; refine the boundary"
            raise InputError(flow.source, "boundary", cause)
        if abs(discrete) > 0.001:
            remedy = "it is spread evenly" if len(fluxes) == 1 else "it crosses the wall at a point"
            yield f"boundary: on this mesh the data have {flux}; {remedy}"


def _check_leaks(flow: Flow, sides: Sides) -> Iterator[str]:
    mesh = flow.grid.mesh
    leaking = leaks(mesh, flow.grid.velocity_nodes, sides, flow.boundary)
    if not leaking.any():
        return
    listed = mesh.covered(sides)
    places = {name: mesh.find(facets) for name, facets in mesh.sides.items()}
    # A group that overlaps a listed side would stop that side too.
    walls = [n for n, at in places.items() if leaking.flat[at].any() and not listed.flat[at].any()]
    remedy = f"list {_zero_lines(mesh, walls)}"
    if (leaking & ~mesh.covered(walls)).any():
        remedy = "give those walls a physical group of their own, and list it as zero"
    yield (
        "boundary: a listed side owns its corners, so fluid leaks through the unlisted walls next "
        f"to it, an error of first order in the cell size; to close them, {remedy}"
    )
