"""Hold a job's boundary data against its mesh. Each check raises, or gives its warnings."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np
import tomli_w

from ergoflow.errors import InputError, suggestion
from ergoflow.job.boundary import net_flux
from ergoflow.job.flow import Flow
from ergoflow.job.tables import MeshTable
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.simplicial import Mesh
from ergoflow.mesh.soundness import seams, show_point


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


def check_force(source: Path, domain: Mesh, side: str, listed: Collection[str]) -> None:
    if cause := _fault_of_side(domain, side):
        raise InputError(source, "observe.forces", f"{side!r}: {cause}")
    inside = domain.covered([side]) & ~domain.covered(listed)
    inside[domain.boundary] = False
    if inside.any():
        cause = f"the fluid passes through {side!r}; for a wall there, list it under [boundary]"
        raise InputError(source, "observe.forces", cause)


def check_sides(source: Path, domain: Mesh, listed: Collection[str]) -> list[str]:
    """The mesh as the user gave it, and the names under [boundary]. It precedes any grid."""
    for side in listed:
        if cause := _fault_of_side(domain, side):
            raise InputError(source, f"boundary.{side}", cause)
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
    if domain.periodic is not None and not domain.wraps:
        walls = domain.marked(domain.periodic.reshape(-1, domain.dimension)) & ~covered
        if walls.any():
            yield (
                f"the sides that the file pairs as periodic, as at {_where(domain, walls)}, are "
                "no-slip walls here; set mesh.periodic = true, or list them under [boundary]"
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


def check_boundary(flow: Flow, times: Sequence[float]) -> list[str]:
    """One flow's boundary data at some times, and the formulas that they come from."""
    boundary = flow.boundary
    times = times if boundary.unsteady else [0.0]
    for time in sorted({0.0, *times}):
        flow.boundary_at(time)
    worst = max(times, key=lambda time: np.abs(net_flux(boundary, time)).max())
    return list(_check_flux(flow, worst))


def _check_flux(flow: Flow, time: float) -> Iterator[str]:
    fluxes = net_flux(flow.boundary, time)
    for stated, discrete in fluxes:
        way = "out of" if discrete > 0 else "into"
        region = "the domain" if len(fluxes) == 1 else "a part that the listed sides cut off"
        flux = f"a net flux of {abs(discrete):.1%} of ∫|g| {way} {region}"
        flux += f" at t = {time:g}" * flow.boundary.unsteady
        if min(abs(stated), abs(discrete)) > 0.01:
            cause = f"the data have {flux}, but what flows in must flow out"
            raise InputError(flow.source, "boundary", cause)
        if abs(discrete) > 0.1:
            cause = f"on this mesh the data have {flux}; refine the boundary"
            raise InputError(flow.source, "boundary", cause)
        if abs(discrete) > 0.001:
            remedy = "it is spread evenly" if len(fluxes) == 1 else "it crosses the wall at a point"
            yield f"boundary: on this mesh the data have {flux}; {remedy}"
