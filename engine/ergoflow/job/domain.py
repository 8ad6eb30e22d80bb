"""The domain of a job whose mesh is a Gmsh file."""

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.formula import COORDINATES
from ergoflow.job.tables import MeshTable
from ergoflow.mesh import periodic
from ergoflow.mesh.gmsh import read_gmsh
from ergoflow.mesh.simplicial import Mesh
from ergoflow.mesh.soundness import MeshError, RegionError, show_point


def read_domain(source: Path, table: MeshTable, content: bytes) -> Mesh:
    """The mesh that a Gmsh file's content and a job's [mesh] give. `source` is the job file."""
    key = "mesh.file"
    try:
        mesh, key = read_gmsh(content, table.regions), "mesh.periodic"
        if isinstance(table.periodic, list):
            return _along(mesh, table.periodic)
        return _as_paired(mesh) if table.periodic else mesh
    except MeshError as error:
        key = "mesh.regions" if isinstance(error, RegionError) else key
        raise InputError(source, key, f"{table.file}: {error}") from None


def periodic_line(axes: Iterable[int]) -> str:
    """The line of [mesh] that joins the sides across these axes."""
    return f"periodic = {json.dumps([COORDINATES[axis] for axis in sorted(axes)])}"


def _along(mesh: Mesh, names: list[str]) -> Mesh:
    axes = [COORDINATES.index(name) for name in names]
    if max(axes) >= mesh.dimension:
        raise MeshError(f"{names[-1]} is no axis of a mesh in {mesh.dimension} dimensions")
    return periodic.wrapped_along(mesh, axes)


def _as_paired(mesh: Mesh) -> Mesh:
    """The mesh with all of the file's pairs joined, if the file leaves no doubt about them."""
    if mesh.periodic is None:
        raise MeshError(
            f"the file pairs no sides; name the axes, as in {periodic_line([0])}, or use Gmsh's "
            "Periodic Curve or Periodic Surface and save as 4.1"
        )
    joined, (lost, facets) = periodic.wrapped(mesh), periodic.lost_pairs(mesh)
    if not len(facets):
        return joined
    kept, cures = set(np.unique(periodic.axes_of(mesh, mesh.periodic))), []
    if -1 not in kept:
        if lost:
            cures.append(f"write {periodic_line(kept.union(lost))} to join them")
        if kept.isdisjoint(lost):
            cures.append(f"write {periodic_line(kept)} if they are walls")
    raise MeshError(
        "format 2.2 drops periodic pairs that have no physical group, so the file does not tell "
        f"whether sides such as that at {show_point(mesh.points[facets[0]].mean(axis=0))} are "
        f"walls; {', or '.join([*cures, 'save the mesh as 4.1'])}"
    )
