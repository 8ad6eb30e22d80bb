"""Mesh files as Gmsh writes them, and as they go wrong."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest

from ergoflow.mesh.gmsh import read_gmsh
from ergoflow.mesh.simplicial import box_mesh, volumes
from geometries import CUBE, PLATE, SQUARE, job_on, meshed, pasted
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
@pytest.mark.slow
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
    meshed(CUBE + "Physical Surface(11) = {4}; Physical Volume(1) = {1};", "-bin")
    job = load(job_on(boundary__11=[1, 0, 0]))
    flow = job.flow(job.settings.cases[0])
    moving, (x, y, z) = flow.boundary.values[:, 0] == 1, flow.grid.velocity_nodes.points.T
    inside_the_rim = np.maximum(abs(x - 0.5), abs(z - 0.5)) < 0.499
    np.testing.assert_array_equal(moving, np.isclose(y, 1) & inside_the_rim)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (square(4)[:900], "cut|trunc"),
        (square(4, ["3 2 8 1 2 5 8 11"]), "quad"),
        (square(4, ["2 2 8 1 2 2 5"]), "degenerate|area|flat"),
        (square(4, ["2 2 8 1 2 5 9999"]), "9999"),
        (square(4).replace('"top"', '"lid"'), "lid"),
        ("Point(1) = {0, 0, 0};\n", "Gmsh|gmsh"),
        (square(4).replace("$Elements\n37", "$Elements\n36"), "more than it announces"),
    ],
    ids=["truncated", "quadrangle", "degenerate", "no node", "unknown name", "geometry", "surplus"],
)
def test_a_faulty_mesh_is_refused_with_its_cause(text, cause):
    Path("square.msh").write_text(text)
    said = quick("check", on_file("square.msh"), status=2)
    assert "job.toml" in said
    assert any(word in said for word in cause.split("|")), said


@needs("gmsh")
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    "options",
    [
        "-order 2",
        "-order 3 -format msh22 -bin -setnumber Mesh.SecondOrderIncomplete 1",
        "-part 3 -part_ghosts",
        "-part 3 -save_all -bin",
        "-part 2 -format msh22",
        "-save_parametric -format msh22",
        "-save_parametric -format msh22 -bin",
        "-save_parametric -bin",
    ],
)
def test_gmshs_options_leave_the_mesh_as_it_is(dimension, options):
    expected = read_gmsh(meshed(PLATE[dimension], *(o for o in options.split() if o == "-bin")))
    mesh = read_gmsh(meshed(PLATE[dimension], *options.split()))
    assert list(mesh.sides) == list(expected.sides) == ["2", "3", "outer", "plate"]
    for ours, theirs in zip(mesh.contents(mesh.sides), expected.contents(mesh.sides), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    np.testing.assert_array_equal(mesh.periodic, expected.periodic)
    assert not mesh.remarks


@pytest.mark.parametrize(("order", "size"), [("<", 4), (">", 4), (">", 8)])
def test_binary_files_of_other_machines(order, size):
    def section(name, *parts):
        body = b"".join(np.array(values, order + kind).tobytes() for kind, values in parts)
        return f"${name}\n".encode() + body + f"\n$End{name}\n".encode()

    count, corners = f"u{size}", [[0, 0, 0], [2, 0, 0], [0, 1, 0]]
    nodes = [(count, [1, 3, 1, 3]), ("i4", [2, 1, 0]), (count, [3, 1, 2, 3]), ("f8", corners)]
    cells = [(count, [1, 1, 1, 1]), ("i4", [2, 1, 2]), (count, [1, 1, 1, 2, 3])]
    head = section("MeshFormat", ("u1", list(f"4.1 1 {size}\n".encode())), ("i4", [1]))
    mesh = read_gmsh(head + section("Nodes", *nodes) + section("Elements", *cells))
    assert mesh.corners.tolist() == [[[0, 0], [2, 0], [0, 1]]]


def test_a_section_may_recur():
    *head, last, end = square(4).replace("$Elements\n37", "$Elements\n36").splitlines()
    mesh = read_gmsh("\n".join([*head, end, "$Elements", "1", last, end]).encode())
    assert len(mesh.cells) == 32


FLUID = 'Physical Surface("fluid", 9) = {1}; Physical Curve("lid") = {3};'
LOOSE = "Point(5) = {0.5, 0.2, 0}; Point(6) = {0.5, 0.8, 0}; Line(5) = {5, 6};"
SOLID = """Disk(2) = {0.5, 0.5, 0, 0.2}; BooleanFragments{Surface{1, 2}; Delete;}{}
Physical Surface("solid") = {2}; Physical Surface("fluid") = {3};"""
NAMED_2 = FLUID + 'Physical Curve("2", 7) = {1}; Physical Curve(2) = {4};'


@needs("gmsh")
@pytest.mark.parametrize(
    ("geometry", "options", "listed", "status", "words"),
    [
        (FLUID, "-save_all -format msh22", "lid", 2, "-save_all"),
        (FLUID, "", "fluid", 2, 'Physical Surface "fluid" is no side'),
        (FLUID, "", "9", 2, 'Physical Surface "fluid" is no side'),
        (FLUID + 'Physical Point("pin") = {1};', "", None, 0, '"pin" can take no boundary data'),
        (FLUID + LOOSE + 'Physical Curve("fin") = {5};', "", None, 2, '"fin" is not joined'),
        (FLUID + LOOSE + 'Physical Curve("fin") = {5};', "", "fin", 2, "In Surface"),
        (LOOSE, "", None, 0, "a curve is not joined"),
        (FLUID + LOOSE + "Curve{5} In Surface{1};", "", None, 0, "curve that is embedded"),
        (LOOSE + "Curve{5} In Surface{1};", "-format msh22", None, 0, "curve that is embedded"),
        (SOLID, "-save_all -format msh22", None, 2, "each group of cells is empty"),
        (NAMED_2, "", "2", 0, "boundary.2 means the group of that name"),
    ],
)
def test_no_part_of_a_file_is_dropped_silently(geometry, options, listed, status, words):
    meshed(SQUARE + geometry, *options.split())
    sides = {f"boundary__{listed}": [0, 0]} if listed else {}
    assert words in quick("check", job_on(**sides), status=status)


@needs("gmsh")
@pytest.mark.parametrize("version", ["msh41", "msh22"])
def test_one_file_of_a_split_mesh_is_refused(version):
    meshed(SQUARE + FLUID, "-part", 2, "-part_split", "-format", version)
    assert "-part_split" in quick("check", job_on("mesh_1.msh"), status=2)


@needs("gmsh")
@pytest.mark.parametrize("turn", ["{1, 0, 0}, {0, 0, 0}, Pi/2", "{1, 2, 3}, {5, 0, 0}, 2"])
def test_a_plane_mesh_in_another_plane_is_told_how_to_turn(turn):
    tilted = f"{SQUARE} Rotate {{{turn}}} {{ Surface{{1}}; }}"
    meshed(tilted)
    said = quick("check", job_on(), status=2)
    assert "gmsh -3" not in said
    mesh = read_gmsh(meshed(tilted + re.search(r"Rotate .*\}", said)[0]))
    assert volumes(mesh.corners).sum() == pytest.approx(1)


@needs("gmsh")
def test_the_surface_of_a_solid_is_asked_for_its_volume():
    meshed(CUBE + "Physical Surface(1) = {1:6};")
    assert "gmsh -3" in quick("check", job_on(), status=2)


# A solid block beside the fluid. One group has the outer walls of both, and one all cells.
BESIDE = {
    2: SQUARE
    + """Rectangle(2) = {1, 0, 0, 0.5, 1}; Coherence; Physical Surface("all") = {1, 2};
    Physical Surface("fluid") = {1}; Physical Surface("solid", 70) = {2};
    Physical Curve("outer") = CombinedBoundary{Surface{:};}; Physical Curve("face") = {2};
    Physical Curve("far") = Curve In BoundingBox{1.4, -1, -1, 2, 2, 2};""",
    3: CUBE
    + """Box(2) = {1, 0, 0, 0.5, 1, 1}; Coherence; Physical Volume("all") = {1, 2};
    Physical Volume("fluid") = {1}; Physical Volume("solid", 70) = {2};
    Physical Surface("outer") = CombinedBoundary{Volume{:};}; Physical Surface("face") = {2};
    Physical Surface("far") = Surface In BoundingBox{1.4, -1, -1, 2, 2, 2};""",
}


@needs("gmsh")
@pytest.mark.parametrize(("dimension", "version"), [(2, "msh41"), (2, "msh22"), (3, "msh41")])
def test_only_the_named_regions_hold_fluid(dimension, version):
    content = meshed(BESIDE[dimension], "-format", version)
    for regions, volume in ((["fluid"], 1), (["70"], 0.5), (["fluid", "solid"], 1.5), (True, 1.5)):
        domain = load(job_on(mesh__regions=regions)).domain
        assert volumes(domain.corners).sum() == pytest.approx(volume)
    fluid = read_gmsh(content, ["fluid"])
    assert fluid.covered(["outer", "face"])[fluid.boundary].all()

    said = quick("check", job_on(), status=2)
    assert "mesh.regions" in said
    job = job_on(**pasted(said, "mesh"), boundary__outer=[0] * dimension)
    assert load(job).settings.mesh.regions == ["fluid"]
    assert "warning" not in quick("check", job)
    for changes, cause in (
        ({"mesh__regions": ["fluids"]}, "did you mean fluid"),
        ({"mesh__regions": ["face"]}, "no group of cells"),
        ({"mesh__regions": ["fluid"], "boundary__far": [0] * dimension}, "the fluid's cells"),
    ):
        assert cause in quick("check", job_on(**changes), status=2)


@pytest.mark.parametrize(("encoding", "status"), [("utf-8-sig", 0), ("utf-16", 2), ("cp1252", 2)])
def test_a_file_from_a_windows_editor_is_read_or_asked_for_in_utf_8(encoding, status):
    text = square(4).replace('"top"', '"Tür"')
    Path("mesh.msh").write_text(text, encoding=encoding, newline="\r\n")
    said = quick("check", job_on(**{"boundary__Tür": [1, 0]}), status=status)
    assert ("as UTF-8" in said) == bool(status)


@needs("gmsh")
def test_a_name_is_not_mixed_with_an_equal_tag():
    mesh = read_gmsh(meshed(SQUARE + NAMED_2))
    for key in ("2", "7"):
        assert (mesh.points[mesh.sides[key], 1] == 0).all()


def test_the_digest_of_a_mesh_is_that_of_format_1():
    Path("square.msh").write_text(square(4))
    digest = load(on_file("square.msh")).file_digests["mesh.file"]
    assert digest == "1a05614f0e49df40c2f65a82856df546f1cd0a783b63b783176e40b15ce002b6"
