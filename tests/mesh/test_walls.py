"""Seams, plates, periodic sides and corners: walls where none is meant, and the other way round."""

import numpy as np
import pytest

from ergoflow.mesh.gmsh import read_gmsh
from ergoflow.mesh.grid import slit
from ergoflow.mesh.simplicial import outward_normals
from geometries import CUBE, PLATE, SQUARE, job_on, meshed, pasted
from support import load, needs, quick, solve

pytestmark = needs("gmsh")
DIMENSIONS = pytest.mark.parametrize("dimension", [2, 3])


def along_x(dimension, speed=1):
    return [speed, 0, 0][:dimension]


def blocks(dimension, joined):
    """Two blocks under a third. Unless `joined`, each has its own copy of the line between them."""
    return f"""SetFactory("OpenCASCADE"); Mesh.MeshSizeMin = 0.4;
    For k In {{0:8}}
      Point(k + 1) = {{k % 3, Floor(k / 3), 0}};
    EndFor
    ends[] = {{1,2, 2,5, 5,4, 4,1, 2,3, 3,6, 6,5, 2,5, 6,9, 9,7, 7,4}};
    For k In {{0:10}}
      a = ends[2*k]; b = ends[2*k + 1]; Line(k + 1) = {{a, b}};
    EndFor
    Curve Loop(1) = {{1:4}}; Curve Loop(2) = {{5:7, {-2 if joined else -8}}};
    Curve Loop(3) = {{-3, -7, 9:11}};
    Plane Surface(1) = {{1}}; Plane Surface(2) = {{2}}; Plane Surface(3) = {{3}};
    Transfinite Curve{{2}} = 3; Transfinite Curve{{8}} = 4;
    """ + {
        2: 'Physical Surface(1) = {1:3}; Physical Curve("walls") = CombinedBoundary{Surface{:};};',
        3: """Extrude{0, 0, 1}{Surface{1:3}; Layers{2};}
        Physical Volume(1) = {1:3}; Physical Surface("walls") = CombinedBoundary{Volume{:};};""",
    }[dimension]


@DIMENSIONS
def test_a_seam_is_refused_until_it_is_listed(dimension):
    meshed(blocks(dimension, joined=True))
    assert "mesh.file" not in quick("check", job_on())
    meshed(blocks(dimension, joined=False))
    said = quick("check", job_on(), status=2)
    assert "sharing their nodes near (1, 0." in said
    assert "walls includes a seam" in quick("check", job_on(**pasted(said, "boundary")))


def test_a_thin_wall_needs_only_its_own_faces_listed():
    bare = blocks(2, joined=False).split("Physical Curve")[0]
    meshed(bare)
    assert "a physical group of its own" in quick("check", job_on(), status=2)
    meshed(bare + 'Physical Curve("one face") = {2}; Physical Curve(7) = {8};')
    lines = pasted(quick("check", job_on(), status=2), "boundary")
    assert lines == {"boundary__one face": [0, 0], "boundary__7": [0, 0]}
    assert "seam" not in quick("check", job_on(**lines))


@pytest.mark.parametrize("nodes", [(4, 7), (7, 4), (6, 9)], ids=["gaps", "overlaps", "both"])
def test_a_curved_seam_is_refused(nodes):
    arcs = "Point(10) = {0, 0.5, 0}; Circle(12) = {2, 10, 5}; Circle(13) = {2, 10, 5};"
    curved = blocks(2, joined=False).replace(
        "Curve Loop(1) = {1:4}", arcs + "Curve Loop(1) = {1, 12, 3, 4}"
    )
    curved = curved.replace("{5:7, -8}", "{5:7, -13}")
    meshed(curved + "Transfinite Curve{{12}} = {}; Transfinite Curve{{13}} = {};".format(*nodes))
    assert "sharing their nodes" in quick("check", job_on(), status=2)


@DIMENSIONS
def test_a_job_must_say_what_a_plate_is(dimension):
    meshed(PLATE[dimension])
    outer = {"boundary__outer": [0] * dimension}
    said = quick("check", job_on(**outer), status=2)
    assert pasted(said, "boundary") == {"boundary__plate": [0] * dimension}
    assert "warning" not in quick("check", job_on(**outer, boundary__plate=[0] * dimension))
    for regions in (True, ["fluid", "plate"]):
        assert "warning" not in quick("check", job_on(**outer, mesh__regions=regions))
    quick("check", job_on(**outer, mesh__regions=["fluid"]), status=2)


@DIMENSIONS
def test_periodic_pairs_last_through_refinement_and_slits(dimension):
    mesh = slit(read_gmsh(meshed(PLATE[dimension])).refined(), ["plate"])
    copies, originals = mesh.points[mesh.periodic].swapaxes(0, 1)
    np.testing.assert_allclose(copies, originals + along_x(dimension), atol=1e-9)
    walls = mesh.facets[mesh.boundary]
    assert len(copies) == (mesh.points[walls, 0] == 1).all(axis=1).sum()
    assert (mesh.find(mesh.periodic.reshape(-1, dimension)) >= 0).all()


@pytest.mark.parametrize("element", ["taylor-hood", "scott-vogelius"])
def test_a_listed_plate_takes_its_data(element):
    meshed(PLATE[2])
    sides = {"boundary__outer": [1, 0], "boundary__plate": [0, 0.25], "flow__initial": [1, 0]}
    case = solve(job_on(**sides, mesh__element=element, observe__probes=[[0.5, 0.5], [0.5, 0.1]]))
    on_plate, beside = case["paths/probe_velocity"][0, -1]
    np.testing.assert_allclose(on_plate, [0, 0.25], atol=1e-12)
    assert beside[0] > 1.5  # the fluid goes round


def test_a_plate_of_one_facet_takes_its_data():
    meshed(PLATE[2] + "Transfinite Curve{5} = 2;")  # so it has no vertex that a slit could double
    job = job_on(boundary__outer=[0, 0], boundary__plate=[0, 0.25], observe__probes=[[0.5, 0.5]])
    np.testing.assert_allclose(solve(job)["paths/probe_velocity"][0, -1], [[0, 0.25]], atol=1e-12)


def test_the_digest_tells_plates_apart():
    digests = set()
    for plate in ("{5}", "{5, 6}"):
        more = "Point(7) = {0.8, 0.8, 0}; Line(6) = {6, 7}; Curve{6} In Surface{1};"
        meshed(PLATE[2] + more + f'Physical Curve("fin") = {plate};')
        digests.add(
            load(job_on(boundary__outer=[0, 0], boundary__fin=[0, 0])).file_digests["mesh.file"]
        )
    assert len(digests) == 2


# Two channels, one above the other.
CHANNELS = {
    2: SQUARE
    + """Rectangle(2) = {0, 1, 0, 1, 1}; Coherence; Physical Surface(1) = {1, 2};
    Physical Curve("outer") = CombinedBoundary{Surface{:};}; Physical Curve("floor") = {3};""",
    3: CUBE
    + """Box(2) = {0, 1, 0, 1, 1, 1}; Coherence; Physical Volume(1) = {1, 2};
    Physical Surface("outer") = CombinedBoundary{Volume{:};}; Physical Surface("floor") = {4};""",
}


@DIMENSIONS
@pytest.mark.slow
def test_the_pressure_may_jump_across_a_wall(dimension, stepper):
    meshed(CHANNELS[dimension])
    # Opposite Poiseuille flows. The element holds both, and their pressures if those may differ.
    flow = along_x(dimension, "where(y < 1, y*(1 - y), (y - 1)*(y - 2))")
    sides = {"boundary__outer": flow, "boundary__floor": [0] * dimension}
    job = job_on(**sides, flow__initial=flow, solver__stepper=stepper)
    assert "into 2 parts, whose pressures are separate" in quick("check", job)
    np.testing.assert_allclose(solve(job)["paths/kinetic_energy"], 1 / 30, rtol=1e-9)


def test_parts_that_cannot_be_solved_are_refused():
    meshed(CHANNELS[2])
    job = job_on(boundary__outer=[0, 1], boundary__floor=[0, 0])
    assert "a part that the listed sides cut off" in quick("check", job, status=2)
    job = job_on(boundary__floor=[0, 0], mesh__element="scott-vogelius")
    assert "mesh each part by itself" in quick("check", job, status=2)
    job = job_on(boundary__floor=[0, 0], observe__forces=["floor"])
    assert "depends on the pressure in a part" in quick("check", job, status=2)
    job = job_on(boundary__floor=[0, 0], observe__torques={"floor": [7] * 2})
    assert "the torque on 'floor' depends on the pressure" in quick("check", job, status=2)
    # The formulas balance, but what their interpolant lets in has no way out of the part.
    job = job_on(
        boundary__outer=["where(x < 0.5, pi/2*abs(sin(4*pi*y)), 1)", 0], boundary__floor=[0, 0]
    )
    assert "cut off; refine the boundary" in quick("check", job, status=2)


def test_a_small_net_flux_is_refused_unless_it_comes_from_interpolation():
    def check(inflow, outflow, status):
        sides = {"boundary__left": [inflow, 0], "boundary__right": [outflow, 0]}
        return quick("check", job_on(None, mesh__cells=[8, 8], **sides), status=status)

    assert "must flow out" in check("y*(1 - y)", "1.002*y*(1 - y)", status=2)
    assert "spread evenly" in check("where(y < 0.33, 1, 0)", 0.33, status=0)


def boundary_of(job):
    return job.flow(job.settings.cases[0]).boundary


def box_data(dimension, **changes):
    unset = dict.fromkeys(["flow__initial", "flow__force", "flow__noise", "observe__probes"])
    return boundary_of(load(mesh__cells=[3] * dimension, **unset | changes))


@DIMENSIONS
@pytest.mark.parametrize("speed", [1, "sin(t)", "where(t > 1e7, 1, 0)"])
def test_unlisted_walls_hold_a_lid_as_listed_ones_do(dimension, speed):
    lid, zero = {"boundary__top": along_x(dimension, speed)}, [0] * dimension
    held = box_data(dimension, **lid)
    walls = ["left", "right", "bottom", "front", "back"][: 2 * dimension - 1]
    listed = box_data(dimension, **lid, **{f"boundary__{wall}": zero for wall in walls})
    leaky = box_data(dimension, **lid, flow__leaky_corners=True)
    np.testing.assert_array_equal(held.at(2e7), listed.at(2e7))
    assert leaky.at(2e7)[leaky.nodes["top"], 0].all()
    assert not held.at(2e7)[held.nodes["top"], 0].all()


def test_only_data_that_cross_another_side_leak():
    leaky = {"flow__leaky_corners": True}
    assert box_data(2, **leaky).leaks
    assert box_data(2, **leaky, boundary__top=["t", 0]).leaks
    walls = {"boundary__left": [0, 0], "boundary__right": [0, 0], "boundary__bottom": [0, 0]}
    assert box_data(2, **leaky, **walls | {"boundary__left": [0, "-y"]}).leaks
    assert not box_data(2, **leaky, **walls).leaks
    assert not box_data(2).leaks
    assert not box_data(2, **leaky, boundary__top=["sin(pi*x)", 0]).leaks
    assert not box_data(2, **leaky, mesh__periodic=["x"]).leaks
    assert not box_data(2, **leaky, mesh__element="crouzeix-raviart").leaks


SIDES = [("left", "right"), ("bottom", "top"), ("front", "back")]
MEETINGS = {
    "two lids": {"top": [1, 0, 0], "left": [0, -1, 0]},
    "two unequal lids": {"top": [1, 0, 0.5], "left": [0, 2, -1]},
    "oblique inflow": {"left": [1, 0.01, 0.02], "right": "outflow"},
    "listed walls": {"left": [1, 0, 0], "right": "outflow", "top": [0] * 3, "bottom": [0] * 3},
    "slip wall": {"left": [1, 0.5, 0], "right": "outflow", "top": ["free", 0, "free"]},
    "straight outlet": {"top": [0.5, -1, 0], "right": ["free", 0, 0]},
    "two inflows": {"left": ["1 + y", 0, 0], "top": [0, -3, 1], "right": "outflow"},
}


@pytest.mark.parametrize(
    ("dimension", "element"),
    [(2, "taylor-hood"), (3, "taylor-hood"), (2, "scott-vogelius"), (2, "crouzeix-raviart")],
)
@pytest.mark.parametrize("name", MEETINGS)
def test_each_side_has_its_own_normal_velocity(name, dimension, element):
    sides = {k: g if g == "outflow" else g[:dimension] for k, g in MEETINGS[name].items()}
    changes = {"boundary__top": None} | {f"boundary__{k}": g for k, g in sides.items()}
    data = box_data(dimension, **changes, mesh__element=element)
    points = data.grid.velocity_nodes.points
    for axis in range(dimension):
        for end, side in enumerate(SIDES[axis]):
            on_side, given = np.isclose(points[:, axis], end), sides.get(side, [0] * 3)
            if given != "outflow" and given[axis] != "free":
                wanted = 1 + points[on_side, 1] if given[axis] == "1 + y" else given[axis]
                np.testing.assert_allclose(data.values[on_side, axis], wanted, atol=1e-14)


def test_leaky_corners_take_the_slower_side_or_the_mean():
    for speed, corner in [(0.5, [0, -0.5]), (1, [0.5, -0.5]), (2, [1, 0])]:
        data = box_data(2, boundary__left=[0, -speed], flow__leaky_corners=True)
        assert data.values[np.intersect1d(*data.nodes.values())].tolist() == [corner]


@pytest.mark.parametrize("walls", [{}, {"boundary__top": [0, 0], "boundary__bottom": [0, 0]}])
def test_an_oblique_inflow_keeps_its_flux(walls):
    sides = {"boundary__left": [1, 0.01], "boundary__right": "outflow", **walls}
    case = solve(job_on(None, mesh__cells=[3, 3], **sides, observe__integrals={"flux": "u"}))
    np.testing.assert_allclose(case["paths/flux"][0, -1], 1, rtol=1e-8)


def test_an_edge_does_not_jump_when_one_side_overtakes_the_other():
    data = box_data(3, boundary__top=[1, 0, 0], boundary__front=["-t", 0, 0])
    np.testing.assert_allclose(data.at(1 - 1e-6), data.at(1 + 1e-6), atol=3e-6)


def test_a_corner_does_not_jump_when_the_inflow_turns():
    sides = {"boundary__top": None, "boundary__left": [1, "sin(t)"], "boundary__right": "outflow"}
    data = box_data(2, **sides)
    assert [data.at(t)[data.nodes["left"], 0].sum() for t in (0, 1)] == pytest.approx([7, 7])


def test_a_lid_yields_across_a_periodic_side_and_with_a_free_component():
    data = box_data(3, mesh__periodic=["z"], boundary__top=[1, "free", 1])
    x = data.grid.velocity_nodes.points[data.nodes["top"], 0]
    np.testing.assert_array_equal(data.values[data.nodes["top"]], np.outer(x % 1 > 0, [1, 0, 1]))


def fluxes(data):
    """Return the outflow through each facet of the boundary, for a quadratic velocity."""
    mesh, nodes = data.grid.mesh, data.grid.velocity_nodes
    cells, opposite = mesh.walls
    at_vertex, at_midpoint = {2: (1 / 6, 2 / 3), 3: (0, 1 / 3)}[mesh.dimension]
    weights = np.where(nodes.multi_index.max(axis=1) == 2, at_vertex, at_midpoint)
    weights = weights * (nodes.multi_index.T[opposite] == 0)
    normals = outward_normals(mesh, cells, opposite)
    return np.einsum("fn,fna,fa->f", weights, data.values[nodes.cells[cells]], normals)


def duct(*corners, walls="Line(1) = {1, 2}; Line(3) = {3, 4};"):
    """A duct with four corners, whose inlet runs from the last to the first."""
    points = "".join(f"Point({k}) = {{{x}, {y}, 0, 0.3}};" for k, (x, y) in enumerate(corners, 1))
    return f"""{points} {walls} Line(2) = {{2, 3}}; Line(4) = {{4, 1}};
    Curve Loop(1) = {{1:4}}; Plane Surface(1) = {{1}}; Physical Surface(1) = {{1}};
    Physical Curve("in") = {{4}}; Physical Curve("out") = {{2}};
    Physical Curve("walls") = {{1, 3}};"""


SLANTED = duct((0, 0), (2, 1), (2, 2), (0, 1))
ENDS = 'Physical Volume(1) = {1}; Physical Surface("in") = {3}; Physical Surface("out") = {2};'
OCC = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.4;'
PIPE = OCC + "Cylinder(1) = {0, 0, 0, 1, 0, 0, 1};" + ENDS
ARCS = "Circle(1) = {1, 5, 2}; Circle(3) = {3, 5, 4};"
# A geometry, the data on its side "in", and whether they run along the walls.
INLETS = {
    "slanted": (SLANTED, [0.8944, 0.4472], True),
    "askew": (SLANTED, [1, 0], False),
    "nozzle": (duct((0, 0), (2, 0.1), (2, 0.9), (0, 1)), [1, 0], False),
    "bend": (duct((0, 1), (1, 0), (2, 0), (0, 2), (0, 0), walls=ARCS), [1, 0], True),
    "pipe": (PIPE, [1, 0, 0], True),
    "spinning lid": (PIPE, [0, "-z", "y"], True),
    "cone": (OCC + "Cone(1) = {0, 0, 0, 1, 0, 0, 1, 0.4};" + ENDS, [1, 0, 0], False),
}


@pytest.mark.parametrize("refinements", [0, 1])
@pytest.mark.parametrize("name", INLETS)
def test_an_inlet_keeps_its_flux_and_the_walls_stay_tight(name, refinements):
    geometry, velocity, along = INLETS[name]
    meshed(geometry)
    job = job_on(boundary__in=velocity, boundary__out="outflow", mesh__refinements=refinements)
    data, leaky = boundary_of(load(job)), boundary_of(load(job, flow__leaky_corners=True))
    mesh = data.grid.mesh
    inlet, walls = mesh.covered(["in"])[mesh.walls], ~mesh.covered(["in", "out"])[mesh.walls]
    np.testing.assert_allclose(fluxes(data)[inlet], fluxes(leaky)[inlet], atol=1e-12)
    np.testing.assert_allclose(fluxes(data)[walls], 0, atol=1e-12)
    assert leaky.leaks != along


@pytest.mark.parametrize("kink", [0, 0.01])
def test_a_jet_from_a_flat_wall_keeps_its_flux(kink):
    meshed(f"""Point(1) = {{0, 0, 0, 0.3}}; Point(2) = {{1, 0, 0, 0.3}};
    Point(3) = {{1, 1, 0, 0.3}}; Point(4) = {{{kink}, 1, 0, 0.3}}; Point(5) = {{0, 0.4, 0, 0.3}};
    For k In {{1:5}}
      Line(k) = {{k, k % 5 + 1}};
    EndFor
    Curve Loop(1) = {{1:5}}; Plane Surface(1) = {{1}}; Physical Surface(1) = {{1}};
    Physical Curve("in") = {{5}}; Physical Curve("out") = {{2}};""")
    data = boundary_of(load(job_on(boundary__in=[1, 0], boundary__out="outflow")))
    assert fluxes(data).sum() == pytest.approx(-0.4, rel=1e-12 + kink**2)
    assert np.abs(data.values).max() == pytest.approx(1)


BENT = SQUARE + 'Physical Surface(1) = {1}; Physical Curve("walls") = {2, 3};'
TUBE = PIPE + 'Physical Surface("walls") = {1};'
DIVIDED = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Mesh.MeshSizeMin = 0.5;
Rectangle(2) = {0, 1, 0, 1, 1}; Coherence; Physical Surface("fluid") = {1, 2};
Physical Curve("plate") = Curve In BoundingBox{-1, 0.9, -1, 2, 1.1, 1};"""


@pytest.mark.parametrize(
    ("geometry", "side", "field", "status"),
    [
        (SLANTED, "walls", ["free", 0], 2),
        (SLANTED, "walls", [0, "free"], 2),
        (SLANTED, "walls", "outflow", 0),
        (SLANTED, "out", ["free", 0], 0),
        (BENT, "walls", ["free", 0], 2),
        (INLETS["bend"][0], "walls", ["free", 0], 2),
        (TUBE, "walls", [0, "free", "free"], 2),
        (TUBE, "walls", ["free", 0, 0], 2),
        (PLATE[2], "plate", "outflow", 2),
        (PLATE[2], "plate", [0, "free"], 0),
        (DIVIDED, "plate", ["free", 0], 2),
        (DIVIDED, "plate", [1, 0], 0),
    ],
    ids=lambda value: "" if "=" in str(value) else str(value),
)
def test_free_components_must_make_a_slip_wall_or_an_outlet(geometry, side, field, status):
    meshed(geometry.replace("Periodic Curve{2} = {4} Translate{1, 0, 0};", ""))
    said = quick("check", job_on(**{f"boundary__{side}": field}), status=status)
    assert (f"boundary.{side}: " in said) == bool(status)


ALL = 'Physical Volume(1) = {1}; Physical Surface("all") = {1:6};'
STRUCTURED = {
    "cube": CUBE + "Transfinite Curve{:} = 4; Transfinite Surface{:}; Transfinite Volume{1};" + ALL,
    "alternate": CUBE + "Transfinite Curve{:} = 3; Transfinite Surface{:} Alternate;" + ALL,
    "one layer": SQUARE
    + "Transfinite Curve{:} = 4; Transfinite Surface{1}; Extrude{0, 0, 1}{Surface{1}; Layers{1};}"
    + ALL,
}


@pytest.mark.parametrize("name", STRUCTURED)
def test_a_structured_cube_runs(name, stepper):
    meshed(STRUCTURED[name])
    uniform = {"flow__initial": [1, 0, 0], "boundary__all": [1, 0, 0]}
    job = job_on(**uniform, solver__stepper=stepper)
    assert "split at their centres" in quick("check", job)
    np.testing.assert_allclose(solve(job)["paths/kinetic_energy"], 0.5, rtol=1e-10)


def test_only_the_cells_that_need_it_are_split():
    meshed(STRUCTURED["cube"])
    assert "168 tetrahedra" in quick("check", job_on())  # 162, and two corners have become eight
    assert "168 tetrahedra" in quick("check", job_on(mesh__degree=4))
    assert "162 tetrahedra" in quick("check", job_on(mesh__element="mini"))
    for cells, size in (([2, 2, 1], [1, 1, 1]), ([3, 3, 3], [1, 1, 1e-4]), ([200, 1], [1, 1])):
        box = {"mesh__cells": cells, "mesh__size": size}
        assert "split" not in quick("check", job_on(None, **box))
