"""The domain of a job whose mesh is a Gmsh file."""

from pathlib import Path

from ergoflow.errors import InputError
from ergoflow.job.tables import MeshTable
from ergoflow.mesh.gmsh import read_gmsh
from ergoflow.mesh.periodic import wrapped
from ergoflow.mesh.simplicial import Mesh
from ergoflow.mesh.soundness import MeshError


def read_domain(source: Path, table: MeshTable, content: bytes) -> Mesh:
    """The mesh that a Gmsh file's content and a job's [mesh] give. `source` is the job file."""
    key = "mesh.file"
    try:
        mesh, key = read_gmsh(content), "mesh.periodic"
        return wrapped(mesh) if table.periodic else mesh
    except MeshError as error:
        raise InputError(source, key, f"{table.file}: {error}") from None
