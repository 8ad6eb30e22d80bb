"""Flows along curved walls: their limits, their probes and particles, and their stored runs."""

import json
import shutil

import numpy as np
import pytest

import ergoflow
from ergoflow.errors import InputError
from geometries import between, job_on, meshed, solids
from support import DATA, command, load, needs, quick, read, results_of, solve

pytestmark = needs("gmsh")
# One long step of implicit Euler gives the steady flow.
STEADY = {"time__scheme": "implicit-euler", "time__step": 1e6, "time__end": 1e6, "time__burn_in": 0}
COUETTE = STEADY | {"fluid__viscosity": 2, "boundary__inner": ["-y", "x"]}
ENERGY, TORQUE = np.pi * (np.log(2) - 33 / 64) / 9, 4 * np.pi / 3


def last_values(cases, quantity):
    return np.array([case[f"paths/{quantity}"][0, -1] for case in cases.values()])


def extrapolated(values):
    """The limit of values whose errors are of order 2."""
    return (4 * values[-1] - values[-2]) / 3


@pytest.mark.parametrize("order", [1, 2])
def test_couette_flow_converges_to_the_exact_one(order):
    meshed(between(2, 0.3), "-order", order)
    angles = np.array([0.1, 2, 4])
    on_walls = [r * np.array([np.cos(a), np.sin(a)]) for r in (0.5, 1) for a in angles]
    probes = np.round(on_walls, 4)
    observed = {"observe__probes": probes.tolist(), "observe__torques": {"inner": [0, 0]}}
    job = job_on(**COUETTE, **observed, mesh__refinements=[0, 1, 2])
    assert "warning" not in quick("check", job)
    cases = solve(job)

    # The inner wall turns at the rate 1, so its torque is the dissipation.
    exact_values = {"kinetic_energy": ENERGY, "dissipation": TORQUE, "boundary_torque": -TORQUE}
    for quantity, exact in exact_values.items():
        values = last_values(cases, quantity).ravel()
        # A term of order 3 is still felt on these meshes.
        assert (values[1] - exact) / (values[2] - exact) == pytest.approx(4, rel=0.15)
        assert extrapolated(values) == pytest.approx(exact, rel=1e-3)
    walls_velocity = probes[:, ::-1] * [-1, 1] * np.repeat([1, 0], 3)[:, None]
    errors = np.abs(last_values(cases, "probe_velocity") - walls_velocity).max(axis=(1, 2))
    assert errors[2] < min(0.003, errors[0] / 8)
    assert not results_of().polygonal
    assert 0 < results_of().wall_error < 1e-5


def test_a_probe_behind_the_wall_is_refused():
    meshed(between(2, 0.3))
    for probe in ([0, 1.01], [0, 0.45]):
        assert "outside the mesh" in quick("check", job_on(observe__probes=[probe]), status=2)


@pytest.mark.parametrize(
    ("options", "changes"), [([], {"mesh__curved": False}), (["-format", "msh22"], {})]
)
def test_a_run_says_that_it_keeps_the_polygon(options, changes):
    meshed(between(2, 0.3), *options)
    job = job_on(**COUETTE, **changes, mesh__refinements=1, observe__probes=[[0, 1]])
    assert ("-order 2" in quick("check", job)) == bool(options)
    solve(job)
    np.testing.assert_array_equal(
        read("results.h5")["mesh/points"], load(job).domain.refined().points
    )
    assert results_of().polygonal
    assert results_of().wall_error == 0


def test_a_run_of_format_2_keeps_its_polygon_and_says_so():
    for path in (DATA / "format-2").glob("disc.*"):
        shutil.copy(path, ".")
    assert results_of("disc.h5").polygonal
    assert not results_of(DATA / "format-2" / "channel.h5").polygonal
    assert ergoflow.run(load("disc.toml", mesh__refinements=[1, 2]), "disc.h5").complete
    polygon = load("disc.toml").domain.refined().refined()
    np.testing.assert_array_equal(read("disc.h5")["meshes/refinements2/points"], polygon.points)
    assert results_of("disc.h5").polygonal


@pytest.mark.slow
def test_a_group_of_ranks_follows_the_same_wall():
    meshed(between(2, 0.3))
    observed = {"observe__probes": [[0.6, 0.8], [0.3, 0.4]], "observe__probe_pressure": True}
    job = job_on(**COUETTE, **observed, mesh__refinements=1, solver__tolerance=1e-12)
    solve(job)
    command("run", job, "-o", "group.h5", "-n", 2, "--ranks-per-trajectory", 2)
    ours, theirs = read("results.h5"), read("group.h5")
    for name in ours:
        if name.endswith(("paths/probe_velocity", "paths/probe_pressure", "mesh/points")):
            np.testing.assert_allclose(theirs[name], ours[name], atol=1e-8)


def test_the_walls_error_accounts_for_what_is_left_in_the_limit():
    # The stream function is (1 − x² − (y/b)²)², and the force has its bi-Laplacian as its curl.
    b = 0.6
    curl, energy = 24 + 16 / b**2 + 24 / b**4, np.pi * b * (1 + 1 / b**2) / 3
    meshed(solids(0.45, f"Disk(1) = {{0, 0, 0, 1, {b}}};"))
    force = [f"{-curl / 2} * y", f"{curl / 2} * x"]
    job = job_on(**STEADY, fluid__viscosity=2, flow__force=force, mesh__refinements=[2, 3])
    left = abs(extrapolated(last_values(solve(job), "kinetic_energy")) / energy - 1)
    assert 1 / 8 < left / results_of().wall_error < 8


def test_a_run_does_not_go_on_along_another_wall():
    def ellipse(order):
        meshed(solids(0.4, "Disk(1) = {0, 0, 0, 1, 0.6};"), "-order", order)
        return job_on(**STEADY, flow__force=["-y", "x"], mesh__refinements=1)

    solve(ellipse(1))
    assert json.loads(read("results.h5")["@file_digests"]) == load(ellipse(1)).file_digests
    with pytest.raises(InputError, match=r"mesh\.file"):
        ergoflow.run(load(ellipse(2)), "results.h5")
    polygons = [load(ellipse(order), mesh__curved=False).file_digests for order in (1, 2)]
    assert polygons[0] == polygons[1]


@pytest.mark.parametrize(
    ("dimension", "size", "changes"),
    [
        (2, 0.3, {"mesh__refinements": 1}),
        (2, 0.45, {"mesh__refinements": 1, "mesh__curved": False}),
        (3, 0.5, {}),
    ],
)
def test_no_particle_leaves_through_a_wall_that_slides(dimension, size, changes):
    meshed(between(dimension, size))
    directions = np.random.default_rng(0).normal(size=(100, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    positions = np.concatenate([radius * directions for radius in (0.5, 1)])
    changes = changes | {"boundary__inner": ["-y", "x", 0][:dimension], "time__end": 1}
    case = solve(job_on(**changes, observe__particles={"positions": positions.tolist()}))
    assert not case["paths/particle_outflow"].any()
    assert case["paths/particle_dispersion"][0, -1] > 0.02


def test_particles_leave_through_a_curved_wall_that_sucks():
    meshed(between(2, 0.3) + 'Physical Curve("outer") = {1};')
    sink = ["-(x + y) / (x*x + y*y)", "(x - y) / (x*x + y*y)"]
    flow = {"flow__initial": sink, "boundary__inner": sink, "boundary__outer": sink}
    case = solve(job_on(**flow, time__end=0.5, observe__particles={"count": 50}))
    assert case["paths/particle_outflow"][0, -1] == 50  # r² falls at the rate 2
