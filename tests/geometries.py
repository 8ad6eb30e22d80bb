"""Small geometries for Gmsh, and jobs on their meshes."""

import functools
import re
import tempfile
import tomllib
from pathlib import Path

from support import shell, write_job

SQUARE = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Mesh.MeshSizeMin = 0.25;\n'
CUBE = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.MeshSizeMin = 0.5;\n'
# By the dimension: the square or cube with a plate around its centre, across the x axis.
PLATE = {
    2: SQUARE
    + """Point(5) = {0.5, 0.2, 0}; Point(6) = {0.5, 0.8, 0}; Line(5) = {5, 6};
    Curve{5} In Surface{1}; Physical Surface("fluid") = {1}; Physical Curve("outer") = {1:4};
    Periodic Curve{2} = {4} Translate{1, 0, 0}; Physical Curve("plate") = {5};
    """,
    3: CUBE
    + """Rectangle(7) = {0.2, 0.2, 0.5, 0.6, 0.6};
    Rotate{{0, 1, 0}, {0.5, 0.5, 0.5}, Pi/2}{Surface{7};}
    Surface{7} In Volume{1}; Physical Volume("fluid") = {1}; Physical Surface("outer") = {1:6};
    Periodic Surface{2} = {1} Translate{1, 0, 0}; Physical Surface("plate") = {7};
    """,
}


def meshed(geometry, *options):
    """Writes mesh.msh, and gives its bytes."""
    files = _saved_by_gmsh(geometry, options)
    for name, content in files.items():
        Path(name).write_bytes(content)
    return files.get("mesh.msh")


@functools.cache
def _saved_by_gmsh(geometry, options):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mesh.geo").write_text(geometry + "\n")
        shell("gmsh", "-3", Path(folder, "mesh.geo"), *options)
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def pasted(message, table):
    """The lines that a message tells us to add under a table, as changes to a job."""
    advice = re.search(rf"(?:add|as in) ([^;]*?) under \[{table}\]", message)[1]
    lines = tomllib.loads(advice.replace("] and ", "]\n"))
    return {f"{table}__{key}": value for key, value in lines.items()}


def job_on(name="mesh.msh", **changes):
    """One step of a Newtonian fluid on a mesh file, driven by nothing but the changes."""
    unset = ["mesh__cells", "flow__initial", "flow__force", "flow__noise", "boundary__top"]
    plain = dict.fromkeys([*unset, "observe__probes", "time__burn_in"])
    plain |= {"fluid__p": 2, "time__step": 0.25, "ensemble__samples": 1}
    return write_job(**plain | changes, mesh__file=name)


def solids(size, shapes):
    """A geometry of OpenCASCADE's shapes, with cells of one size."""
    sizes = f"Mesh.MeshSizeMin = {size}; Mesh.MeshSizeMax = {size};"
    return f'SetFactory("OpenCASCADE"); {sizes} {shapes}'


def between(dimension, size):
    """The fluid between two circles or spheres, of radius ½ and 1. Only "inner" has a group."""
    shape, fluid, wall = (
        ("Disk", "Surface", "Curve") if dimension == 2 else ("Sphere", "Volume", "Surface")
    )
    return solids(
        size,
        f"""{shape}(1) = {{0, 0, 0, 1}}; {shape}(2) = {{0, 0, 0, 0.5}};
        BooleanDifference(3) = {{{fluid}{{1}}; Delete;}}{{{fluid}{{2}}; Delete;}};
        Physical {fluid}("fluid") = {{3}};
        Physical {wall}("inner") = {wall} In BoundingBox{{-0.6, -0.6, -0.6, 0.6, 0.6, 0.6}};""",
    )
