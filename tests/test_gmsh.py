"""Mesh files as Gmsh writes them, and as they go wrong."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from ergoflow.mesh.box import box_mesh
from support import EXPERIMENTS, load, needs, quick, shell, solve, write_job

SHORT = {"fluid__p": 3, "time__step": 2**-7, "time__end": 2**-5, "time__burn_in": 0}
SHORT |= {"ensemble__samples": 2, "solver__tolerance": 1e-12}


def square(cells=12, extra=()):
    """The built-in mesh in format 2.2: shuffled, with gaps, an unused node and a physical point."""
    mesh, generator = box_mesh([cells] * 2, [1.0, 1.0]), np.random.default_rng(0)
    tags = 3 * generator.permutation(len(mesh.points)) + 2
    nodes = [f"{tag} {x!r} {y!r} 0" for tag, (x, y) in zip(tags, mesh.points.tolist(), strict=True)]
    top = sorted(np.flatnonzero(mesh.points[:, 1] == 1), key=lambda node: mesh.points[node, 0])
    elements = [f"15 2 9 1 {tags[0]}", *extra]
    elements += [f"1 2 7 1 {tags[a]} {tags[b]}" for a, b in itertools.pairwise(top)]
    for cell in generator.permutation(mesh.cells):
        elements.append("2 2 8 1 {} {} {}".format(*tags[generator.permutation(cell)]))
    sections = {
        "PhysicalNames": ['1 7 "top"', '2 8 "fluid"'],
        "Nodes": [*generator.permutation(nodes), "1 5 5 0"],
        "Elements": [f"{k + 1} {element}" for k, element in enumerate(elements)],
    }
    return "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(
        f"${name}\n{len(lines)}\n" + "\n".join(lines) + f"\n$End{name}\n"
        for name, lines in sections.items()
    )


def on_file(name, **changes):
    return write_job(mesh__cells=None, mesh__file=name, **changes)


@needs("gmsh")
def test_the_papers_mesh_in_every_format_gives_the_built_in_paths():
    expected = solve(EXPERIMENTS[2], **SHORT)
    Path("source.msh").write_bytes(square().replace("\n", "\r\n").encode())
    names = ["source.msh"]
    for version in ("msh22", "msh41"):
        for binary in ([], ["-bin"]):
            names.append(f"{version}{''.join(binary)}.msh")
            shell("gmsh", "source.msh", "-save", "-format", version, *binary, "-o", names[-1])
    built_in = 'shape = "rectangle"\ncells = [12, 12]'
    for name in names:
        Path("job.toml").write_text(
            EXPERIMENTS[2].read_text().replace(built_in, f'file = "{name}"')
        )
        assert load("job.toml").settings.mesh.file == name
        case = solve("job.toml", **SHORT)
        for path in ("paths/kinetic_energy", "paths/probe_velocity", "paths/dissipation"):
            np.testing.assert_allclose(case[path], expected[path], rtol=1e-9, atol=1e-12)


@needs("gmsh")
def test_tetrahedra_with_a_lid_by_its_tag():
    Path("cube.geo").write_text(
        'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.MeshSizeMax = 0.5;\n'
        "Physical Surface(11) = {4}; Physical Volume(1) = {1};\n"
    )
    shell("gmsh", "-3", "-bin", "cube.geo")
    nothing = dict.fromkeys(["flow__initial", "flow__force", "flow__noise", "observe__probes"])
    job = load(on_file("cube.msh", **nothing, boundary__top=None, boundary__11=[1, 0, 0]))
    moving = job.boundary.values[:, 0] == 1
    np.testing.assert_array_equal(moving, np.isclose(job.velocity_nodes.points[:, 1], 1))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (square(4)[:900], "cut|trunc"),
        (square(4, ["3 2 8 1 2 5 8 11"]), "quad"),
        (square(4, ["2 2 8 1 2 2 5"]), "degenerate|area|flat"),
        (square(4, ["2 2 8 1 2 5 9999"]), "9999"),
        (square(4).replace('"top"', '"lid"'), "lid"),
        ("Point(1) = {0, 0, 0};\n", "Gmsh|gmsh"),
    ],
    ids=["truncated", "quadrangle", "degenerate", "no node", "unknown name", "geometry"],
)
def test_a_faulty_mesh_is_refused_with_its_cause(text, cause):
    Path("square.msh").write_text(text)
    said = quick("check", on_file("square.msh"), status=2)
    assert "job.toml" in said
    assert any(word in said for word in cause.split("|")), said
