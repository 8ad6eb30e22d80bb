"""The reconstruction of curved walls, and refinement along them, against the exact shapes."""

from dataclasses import replace

import numpy as np
import pytest

from ergoflow.mesh import curving
from ergoflow.mesh.curving import refined_along
from ergoflow.mesh.gmsh import read_gmsh
from ergoflow.mesh.locating import Locator
from ergoflow.mesh.outline import Outline
from ergoflow.mesh.periodic import wrapped_along
from ergoflow.mesh.simplicial import UNKNOWN, volumes
from ergoflow.mesh.soundness import MeshError, check_cells
from ergoflow.mesh.wall import Wall
from geometries import PLATE, between, meshed, solids
from support import needs

pytestmark = needs("gmsh")
SURFACE, VOLUME = "Physical Surface(1) = {Surface{:}};", "Physical Volume(1) = {Volume{:}};"
OLD_FORMAT = "-format msh22"


def wall_of(geometry, options=""):
    return Wall(Outline(read_gmsh(meshed(geometry, *options.split()), True)))


def on_boundary(mesh):
    return mesh.points[np.unique(mesh.facets[mesh.boundary])]


def radii(points):
    return np.linalg.norm(points, axis=-1)


def off_shell(points):
    return np.abs(np.abs(radii(points) - 0.75) - 0.25)


@pytest.mark.parametrize(
    "options",
    [
        "",
        "-order 2",
        "-order 5",
        "-part 3",
        f"-order 4 {OLD_FORMAT} -setnumber Mesh.SecondOrderIncomplete 1",
        "-order 2 -setnumber Mesh.SecondOrderLinear 1",
    ],
)
@pytest.mark.parametrize(("dimension", "size", "tolerance"), [(2, 0.3, 1e-7), (3, 0.27, 1e-4)])
def test_new_vertices_lie_on_circles_and_spheres(dimension, size, tolerance, options):
    wall = wall_of(between(dimension, size), options)
    assert wall.outline.curved and wall.outline.shown
    assert off_shell(on_boundary(wall.mesh.refined())).max() > 0.015
    assert off_shell(on_boundary(refined_along(wall, 4 - dimension))).max() < tolerance
    assert 0 < wall.error < max(tolerance, 2e-6)


def test_the_volume_converges_with_order_2():
    wall = wall_of(between(2, 0.3))
    errors = [volumes(refined_along(wall, k).corners).sum() - 0.75 * np.pi for k in (2, 3, 4)]
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.02)


def off_ellipse(points):
    scaled = points / [1, 0.6]
    return (radii(scaled) - 1) * radii(scaled) / radii(scaled / [1, 0.6])


def off_torus(points):
    return np.hypot(radii(points[:, :2]) - 1, points[:, 2]) - 0.4


def off_cone(points):
    x, z = radii(points[:, :2]), points[:, 2]
    return np.max([x - 1 + z / 2, -z, z - 0.4], axis=0)


# The shape, the distance from its wall, its cells' size, and its least radius of curvature.
SHAPES = {
    "ellipse": ("Disk(1) = {0, 0, 0, 1, 0.6};" + SURFACE, off_ellipse, 0.25, 0.36),
    "torus": ("Torus(1) = {0, 0, 0, 1, 0.4};" + VOLUME, off_torus, 0.27, 0.4),
    # It has no vertices but those on its rims, and half of its height counts as its radius.
    "cone": ("Cone(1) = {0, 0, 0, 0, 0, 0.4, 1, 0.8};" + VOLUME, off_cone, 0.6, 0.2),
}


@pytest.mark.parametrize("options", ["", "-order 2", "-order 3"])
@pytest.mark.parametrize("name", SHAPES)
def test_the_estimate_has_the_size_of_the_true_error(name, options):
    shape, distance, size, radius = SHAPES[name]
    wall = wall_of(solids(size, shape), options)
    polygon, curved = wall.mesh.refined().refined(), refined_along(wall, 2)
    before, after = (np.abs(distance(on_boundary(mesh))).mean() for mesh in (polygon, curved))
    assert after < before / 20
    assert 0.5 < wall.error / (after / radius) < 10


def test_the_error_is_relative_to_a_narrow_gap():
    def error(gap):
        shapes = f"""Rectangle(1) = {{-2, {-0.6 - gap}, 0, 4, {1.2 + 2 * gap}}};
        Disk(2) = {{0, 0, 0, 1, 0.6}};
        BooleanDifference{{Surface{{1}}; Delete;}}{{Surface{{2}}; Delete;}}"""
        return wall_of(solids(0.25, shapes + SURFACE)).error

    assert error(0.01) > 3 * error(1) > 0


def polygon(*corners):
    count = len(corners)
    points = "".join(f"Point({k}) = {{{x}, {y}, 0}};" for k, (x, y) in enumerate(corners, 1))
    lines = "".join(f"Line({k}) = {{{k}, {k % count + 1}}};" for k in range(1, count + 1))
    return f"{points} {lines} Curve Loop(1) = {{1:{count}}}; Plane Surface(1) = {{1}};"


TWELVE_SIDES = polygon(*((np.cos(a), np.sin(a)) for a in np.arange(12) * np.pi / 6))
PRISM = TWELVE_SIDES + "Extrude{0, 0, 1}{Surface{1}; Layers{1};}"


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        (solids(1, TWELVE_SIDES + SURFACE), ""),
        (solids(1, TWELVE_SIDES + SURFACE), f"-order 2 {OLD_FORMAT} -save_all"),
        (solids(0.3, TWELVE_SIDES + SURFACE), OLD_FORMAT),
        (solids(1, PRISM + VOLUME), ""),
        (solids(1, PRISM + VOLUME), "-part 2"),
        (PLATE[3], OLD_FORMAT),
    ],
    ids=range(6),
)
def test_polygons_are_not_taken_for_curves(geometry, options):
    wall = wall_of(geometry, options)
    assert not wall.outline.curved
    assert wall.error == 0


def test_a_converted_polygon_in_one_entity_stays_a_polygon():
    mesh = read_gmsh(meshed(solids(0.2, TWELVE_SIDES + SURFACE)))
    data = mesh.wall_data
    merged = replace(data, entities=0 * data.entities, dimensions=0 * data.dimensions + UNKNOWN)
    assert not Outline(replace(mesh, wall_data=merged)).curved


def test_a_vertex_at_an_inflection_does_not_make_a_straight_side():
    # The wall y = 1 + x³/3 has four edges, and the two in the middle lie on one line.
    geometry = """Point(1) = {-1, 2/3, 0}; Point(2) = {-1/3, 4/3, 0}; Point(3) = {1/3, 2/3, 0};
    Point(4) = {1, 4/3, 0}; Point(5) = {1, 0, 0}; Point(6) = {-1, 0, 0}; Bezier(1) = {1:4};
    Line(2) = {4, 5}; Line(3) = {5, 6}; Line(4) = {6, 1}; Curve Loop(1) = {1:4};
    Plane Surface(1) = {1}; Transfinite Curve{1} = 5;"""
    wall = wall_of(geometry + SURFACE)
    errors = []
    for mesh in (wall.mesh.refined(), refined_along(wall, 1)):
        x, y = on_boundary(mesh).T
        errors.append(np.abs(y - 1 - x**3 / 3)[(np.abs(x) < 0.5) & (y > 0.5)].max())
    assert errors[1] < errors[0] / 3


def test_corners_and_straight_sides_stay_beside_curves():
    # An arc meets the floor at 37°, which is no more than the turns of a coarse circle.
    shapes = """Rectangle(1) = {-1, 0, 0, 2, 1}; Disk(2) = {0, -0.8, 0, 1};
    BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"""
    points = on_boundary(refined_along(wall_of(solids(0.45, shapes + SURFACE)), 2))
    x, y = points.T
    on_arc = (np.abs(x) < 0.599) & (y < 0.5)
    np.testing.assert_allclose(radii(points[on_arc] + [0, 0.8]), 1, atol=1e-7)
    assert np.abs([y, y - 1, np.abs(x) - 1]).min(axis=0)[~on_arc].max() < 1e-12


@pytest.mark.parametrize(
    ("geometry", "options", "shown"),
    [
        (between(2, 0.3), OLD_FORMAT, False),  # the outer circle has no group
        (between(2, 0.3) + "Physical Curve(9) = {1};", OLD_FORMAT, True),
        (between(2, 0.3) + "Transfinite Curve{2} = 5;", "", False),  # the inner one is a square
        (between(2, 0.3) + "Transfinite Curve{2} = 5;", "-order 2", True),
        (solids(0.4, "Cone(1) = {0, 0, 0, 0, 0, 2, 1, 0};" + VOLUME), "", True),
    ],
    ids=range(5),
)
def test_a_wall_is_shown_only_if_the_file_tells_corners_from_bends(geometry, options, shown):
    wall = wall_of(geometry, options)
    assert wall.outline.curved
    assert wall.outline.shown == shown


CURVED_PLATES = {
    2: """Rectangle(1) = {-1, -1, 0, 2, 2}; Circle(5) = {0, 0, 0, 0.5, 0, 2};
    Curve{5} In Surface{1}; Physical Curve("plate") = {5};"""
    + SURFACE,
    3: """Box(1) = {-1, -1, -1, 2, 2, 2}; Disk(7) = {0, 0, 0, 0.5};
    Surface{7} In Volume{1}; Physical Surface("plate") = {7};"""
    + VOLUME,
}


def test_a_plate_may_be_curved():
    mesh = refined_along(wall_of(solids(0.3, CURVED_PLATES[2])), 2)
    np.testing.assert_allclose(radii(mesh.points[mesh.sides["plate"]]), 0.5, atol=1e-7)


def test_a_flat_plate_gets_its_round_rim():
    wall = wall_of(solids(0.45, CURVED_PLATES[3]))
    rims = []
    for mesh in (wall.mesh, refined_along(wall, 1)):
        points = mesh.points[np.unique(mesh.sides["plate"])]
        assert not points[:, 2].any()
        rims.append((np.abs(radii(points) - 0.5) < 1e-6).sum())
    assert rims[1] == 2 * rims[0] > 0


def layers(grading, dimension):
    """A quarter of the ring between the radii ½ and 1, with three long edges along each arc."""
    ring = f"""Point(1) = {{0, 0, 0}}; Point(2) = {{0.5, 0, 0}}; Point(3) = {{1, 0, 0}};
    Point(4) = {{0, 1, 0}}; Point(5) = {{0, 0.5, 0}};
    Line(1) = {{2, 3}}; Circle(2) = {{3, 1, 4}}; Line(3) = {{5, 4}}; Circle(4) = {{5, 1, 2}};
    Curve Loop(1) = {{1, 2, -3, 4}}; Plane Surface(1) = {{1}}; Transfinite Curve{{2, 4}} = 4;
    Transfinite Curve{{1, 3}} = {grading}; Transfinite Surface{{1}} Alternate;"""
    return ring + (
        SURFACE if dimension == 2 else "Extrude{0, 0, 1}{Surface{1}; Layers{2};}" + VOLUME
    )


@pytest.mark.parametrize(
    ("grading", "dimension"),
    [("14 Using Progression 2", 2), ("100", 2), ("14 Using Bump 0.002", 3)],
)
def test_thin_layers_move_with_the_wall(grading, dimension, monkeypatch):
    wall = wall_of(layers(grading, dimension))
    mesh = refined_along(wall, 5 - dimension)
    check_cells(mesh)
    # Folded cells would count twice. The rest is the polygon's error.
    assert volumes(mesh.corners).sum() == pytest.approx(3 * np.pi / 16, rel=4.0**dimension * 6e-5)
    points = on_boundary(mesh)
    off_planes = np.abs([*points.T, points[:, -1] - (dimension == 3)]).min(axis=0)
    assert off_shell(points[off_planes > 1e-12, :2]).max() < 5e-4

    monkeypatch.setattr(curving, "_smoothest", lambda mesh, moves, *_: moves)
    with pytest.raises(MeshError, match="would fold over"):
        refined_along(wall, 1)


WAVY_PAIR = """Point(1) = {0, 0, 0}; Point(2) = {0.2, 0.4, 0}; Point(3) = {0, 1, 0};
Point(4) = {1, 0, 0}; Point(5) = {1.2, 0.4, 0}; Point(6) = {1, 1, 0}; Mesh.MeshSizeMax = 0.2;
Spline(1) = {1:3}; Spline(2) = {4:6}; Line(3) = {1, 4}; Line(4) = {3, 6};
Curve Loop(1) = {3, 2, -4, -1}; Plane Surface(1) = {1}; Periodic Curve{2} = {1} Translate{1, 0, 0};
"""


@pytest.mark.parametrize(
    ("geometry", "shift"),
    [(WAVY_PAIR + SURFACE, [1, 0]), (layers("8 Using Progression 2", 3), [0, 0, 1])],
    ids=["curved sides", "thin layers"],
)
def test_periodic_sides_stay_paired(geometry, shift):
    wall = Wall(Outline(wrapped_along(read_gmsh(meshed(geometry)), [shift.index(1)])))
    assert wall.outline.curved and wall.outline.shown
    mesh = refined_along(wall, 2)
    copies, originals = mesh.points[mesh.periodic].swapaxes(0, 1)
    assert len(copies) == len(wall.mesh.periodic) * 4 ** (mesh.dimension - 1)
    np.testing.assert_allclose(copies, originals + shift, atol=1e-9)


@pytest.mark.parametrize(("dimension", "options"), [(2, ""), (2, OLD_FORMAT), (3, "")])
def test_the_wall_encloses_the_fluid_and_little_more(dimension, options):
    wall = wall_of(between(dimension, 0.27), options)
    directions = np.random.default_rng(0).normal(size=(40, dimension))
    directions /= radii(directions)[:, None]
    locator = Locator(wall.mesh)
    for radius in (0.1, 0.44, 0.995, 1, 1.008, 1e300):
        points = radius * directions
        reached = {wall.reaches(point) for point in points[locator(points)[0] < 0]}
        assert reached == {0.5 <= radius <= 1}

    assert (locator(directions)[0] < 0).all()
    nearest = locator.nearest(directions)
    assert (locator(nearest)[0] >= 0).all()
    assert radii(nearest - directions).max() < 0.025  # as far as the wall bulges
