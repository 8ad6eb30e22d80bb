"""Hold a job's boundary data against its mesh. Each check raises, or gives its warnings."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from ergoflow.errors import InputError, suggestion
from ergoflow.job.boundary import Sides, boundary_nodes, net_flux
from ergoflow.job.flow import Flow
from ergoflow.job.schema import MeshTable
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.simplicial import Mesh


def check_sides(source: Path, domain: Mesh, listed: Collection[str]) -> list[str]:
    """The mesh as the user gave it, and the names under [boundary]. It precedes any grid."""
    for side in listed:
        key = f"boundary.{side}"
        if not domain.sides:
            raise InputError(source, key, "the mesh file has no physical groups on its boundary")
        if side not in domain.sides:
            cause = f"the mesh has no such side; {suggestion(side, domain.sides)}"
            raise InputError(source, key, cause)
        if domain.side(side).sum() < len(np.unique(domain.sides[side], axis=0)):
            cause = "this group does not lie wholly on the boundary of the domain"
            raise InputError(source, key, cause)
    return []


def too_coarse(table: MeshTable) -> tuple[str, str]:
    """The key and the cause of the refusal."""
    return "mesh.file" if table.file else "mesh.cells", (
        f"the mesh is too coarse for {table.element}: its inner velocities do not "
        "determine the pressure; refine it, above all where cells have no inner vertex"
    )


def check_grid(source: Path, grid: Grid, table: MeshTable) -> list[str]:
    """One refinement of the mesh, with its element."""
    inner = len(grid.velocity_nodes) - len(boundary_nodes(grid.mesh, grid.velocity_nodes))
    if inner * grid.dimension < len(grid.pressure_nodes):
        raise InputError(source, *too_coarse(table))
    return []


def check_boundary(flow: Flow, sides: Sides) -> list[str]:
    """One flow's boundary data, and the formulas that they come from."""
    mesh, nodes = flow.grid.mesh, flow.grid.velocity_nodes
    for side, field in sides.items():
        flow.values(f"boundary.{side}", field, nodes.points[boundary_nodes(mesh, nodes, side)])
    stated, discrete = net_flux(mesh, nodes, sides, flow.boundary)
    way = "out of" if discrete > 0 else "into"
    flux = f"a net flux of {abs(discrete):.1%} of ∫|g| {way} the domain"
    if min(abs(stated), abs(discrete)) > 0.01:
        cause = f"the data have {flux}, but what flows in must flow out"
        raise InputError(flow.source, "boundary", cause)
    if abs(discrete) > 0.1:
        cause = f"on this mesh the data have {flux}; refine the boundary"
        raise InputError(flow.source, "boundary", cause)
    if abs(discrete) > 0.001:
        return [f"boundary: on this mesh the data have {flux}; it is spread evenly"]
    return []
