"""Forgetting, increments in space and particles, against exact results."""

from unittest import mock

import firedrake as fd
import meshio
import numpy as np
import pytest
from scipy.spatial import KDTree

import ergoflow
from ergoflow.analysis.estimates import mean_of
from ergoflow.analysis.mixing import DISTANCE, forgetting, lyapunov_exponent
from ergoflow.mesh.locating import Locator, Walker, pairs_apart
from ergoflow.mesh.simplicial import box_mesh
from ergoflow.report import cautions
from ergoflow.store.results import ENERGY
from reports import report_file, table, visible_text
from support import (
    JOBS,
    SWIRL,
    assert_same,
    load,
    quick,
    results_of,
    solve,
    stopping_after,
    write_job,
)

SIDES = ("left", "right", "bottom", "top", "front", "back")
BATCHED = {"solver__stepper": "batched"}
CALM = dict.fromkeys(["flow__force", "flow__noise", "flow__initial", "boundary__top"])
CALM |= {"ensemble__samples": 1, "fluid__p": 2, "observe__probes": None, "time__burn_in": 0}
TORUS = CALM | BATCHED | {"mesh__periodic": True}
SHORT = {"time__end": 6 / 64, "time__burn_in": 2 / 64}
EVERYTHING = SHORT | {
    "observe__second_start": ["y", "0"],
    "observe__separations": [0.3, 0.1],
    "observe__particles": {"count": 30, "with_noise": True},
    "observe__snapshots": [0, 3 / 64],
}


def first_case():
    return results_of().cases[0]


def mixing_cautions():
    results = results_of()
    return " ".join([*cautions.of_the_particles(results), *cautions.of_forgetting(results)])


def steady(*field):
    """Return a job whose flow is a linear field, which every element solves exactly."""
    sides = {f"boundary__{side}": list(field) for side in SIDES[: 2 * len(field)]}
    return (
        CALM | sides | {"flow__initial": list(field), "mesh__cells": [6 - len(field)] * len(field)}
    )


def at_points(job, field, points):
    """Evaluate a nodal velocity at points, after checking that each is found in its cell."""
    cells, barycentric = Locator(job.grid(0).mesh)(points)
    np.testing.assert_allclose(
        (barycentric[:, None] @ job.grid(0).mesh.corners[cells])[:, 0], points, 0, 1e-12
    )
    assert barycentric.min() > -1e-9
    nodes = job.grid(0).velocity_nodes
    return np.einsum("pn,pnc->pc", nodes.basis(barycentric), field[nodes.cells[cells]])


@pytest.mark.parametrize(("scheme", "stepper"), [("crank-nicolson", "snes"), ("split", "batched")])
def test_the_distance_never_grows_and_is_that_of_two_runs(scheme, stepper):
    changes = {"time__scheme": scheme, "solver__stepper": stepper, "ensemble__samples": 2}
    changes |= SHORT | {"fluid__viscosity": 0.1, "observe__integrals": {"square": "u**2 + v**2"}}
    distance = solve(**changes, observe__second_start=["y", "0"])["paths/start_distance"]
    assert (np.diff(distance) < 0).all()
    assert np.ptp(distance[:, -1]) > 1e-3 * distance[0, -1]
    # For p = 2, the difference of two solutions is one without force or lid.
    changes["fluid__p"] = 2
    distance = solve(**changes, observe__second_start=["y", "0"])["paths/start_distance"]
    changes |= {"flow__force": None, "boundary__top": None}
    difference = solve(**changes, flow__initial=[f"{SWIRL[0]} - y", SWIRL[1]])
    np.testing.assert_allclose(distance, difference["paths/square"], rtol=1e-6)


def test_a_newtonian_fluid_forgets_at_the_first_stokes_eigenvalue():
    changes = CALM | BATCHED | {"mesh__cells": [12, 12], "flow__force": ["1000*y", 0]}
    solve(**changes, time__step=2**-10, time__end=0.25, observe__second_start=SWIRL)
    found, distance = forgetting(first_case(), 1e-8), first_case().series[DISTANCE].paths[0]
    assert found.rate.value == pytest.approx(-52.3447, rel=1e-3)
    goal = 1e-6 * 2 * mean_of(first_case(), ENERGY).value
    n = round(found.burn_in * 2**10)
    assert distance[n] <= goal < distance[n - 1]


def test_an_unstable_flow_has_a_positive_rate_and_the_report_says_so():
    # Kolmogorov's flow, far above its critical Reynolds number, in a box with room for long waves.
    changes = TORUS | {"mesh__cells": [6, 6], "mesh__size": [2, 1], "fluid__convection": True}
    changes |= {"fluid__p": 3, "fluid__kappa": 1e4, "fluid__viscosity": 2e-4}
    changes |= {"flow__initial": ["sin(2*pi*y)", "0"], "flow__force": ["0.395*sin(2*pi*y)", "0"]}
    changes |= {"observe__second_start": ["sin(2*pi*y)", "1e-4*sin(pi*x)"]}
    solve(**changes, time__step=2**-3, time__end=4)
    assert forgetting(first_case(), 1e-8).rate.value > 1
    assert "rate of forgetting is positive" in mixing_cautions()


def test_structure_functions_of_a_linear_flow():
    r, q = np.array([0.05, 0.4, 1]), np.arange(1, 7)
    changes = steady("2*x + 3*y", "5*x - 2*y") | {"mesh__size": [1, 0.5]}
    case = solve(**changes, observe__separations=r.tolist())
    # The last separation fits along x alone.
    expected = (2 * r[:, None]) ** q * np.where(r[:, None] > 0.5, 1, (1 + (-1) ** q) / 2)
    np.testing.assert_allclose(case["paths/structure_function"][0, -1], expected, 1e-7, 1e-9)
    counts, edges = (
        case[f"histograms/integer/structure_function/1/{k}"] for k in ("counts", "edges")
    )
    assert counts[0] == counts[-1] == counts.sum() / 2 == 16 * 377
    assert edges[0] < -0.8 < edges[1] < edges[-2] < 0.8 < edges[-1]


@pytest.mark.parametrize("periodic", [None, ["x"]])
def test_structure_functions_agree_with_a_replayed_sample(periodic):
    changes = {"mesh__periodic": periodic, "ensemble__samples": 2} | SHORT | BATCHED
    # Where walls hold the lid's corners, high orders come from spots too small for so few points.
    case, r = solve(**changes, observe__separations=0.3, flow__leaky_corners=True), 0.3
    *_, (_, u, _) = ergoflow.replay("results.h5", "p3_n6", 1)
    job, space = load("job.toml"), u.function_space()
    # Firedrake numbers the nodes in its own way.
    nodes = fd.Function(space).interpolate(fd.SpatialCoordinate(space.mesh())).dat.data_ro
    u = u.dat.data_ro[KDTree(nodes).query(job.grid(0).velocity_nodes.points)[1]]

    def moments(pairs):
        increments = [(at_points(job, u, b) - at_points(job, u, a))[:, e] for e, (a, b) in pairs]
        return (np.ravel(increments)[:, None] ** np.arange(1, 7)).mean(axis=0)

    ours = case["paths/structure_function"][1, -1, 0]
    np.testing.assert_allclose(
        ours, moments(pairs_apart(Locator(job.grid(0).mesh), r).items()), 1e-9
    )
    # The points stand for all of the fluid: a finer grid of them gives the same.
    grid = (np.indices((120, 120)).reshape(2, -1).T + 0.5) / 120
    x, y = grid * [1 if periodic else 1 - r, 1], grid * [1, 1 - r]
    finer = moments([(0, (x, np.add(x, [r, 0]) % 1)), (1, (y, np.add(y, [0, r])))])
    np.testing.assert_allclose(ours[1::2], finer[1::2], rtol=0.02)


def test_a_rigid_rotation_keeps_the_radius_and_stretches_nothing():
    starts = [[0.5, 0.5], [0.75, 0.5], [0.3, 0.1]]
    changes = steady("2*pi*(0.5 - y)", "2*pi*(x - 0.5)") | {"time__step": 0.25, "time__end": 1.25}
    case = solve(**changes, observe__particles={"positions": starts})
    x, y = np.transpose(starts) - 0.5
    ends = case["paths/particle_position"][0, -1] - 0.5
    np.testing.assert_allclose(np.hypot(*ends.T), np.hypot(x, y), atol=1e-5)
    np.testing.assert_allclose(ends.T, [-y, x], atol=1e-4)
    np.testing.assert_allclose(case["paths/particle_stretching"], 0, atol=3e-5)
    assert case["paths/particle_dispersion"][0, -1] == pytest.approx(2 * np.mean(x**2 + y**2), 1e-3)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_pure_strain_stretches_at_its_rate_and_counts_those_that_leave(dimension):
    changes = steady(*["1.5*(x - 0.5)", "1.5*(0.5 - y)", "0"][:dimension])
    changes |= {"time__step": 0.125, "time__end": 0.5, "mesh__cells": [2] * dimension}
    case = solve(**changes, observe__particles={"count": 50})
    np.testing.assert_allclose(case["paths/particle_stretching"][0], 1.5 * case["time"], 1e-4)
    assert lyapunov_exponent(first_case())[0].value == pytest.approx(1.5, rel=1e-4)
    x = 0.5 + (case["particle_start"][:, 0] - 0.5) * np.exp(0.75)
    assert case["paths/particle_outflow"][0, -1] == (np.abs(x - 0.5) > 0.5).sum() > 20
    np.testing.assert_allclose(case["paths/particle_position"][0, -1, :, 0], x.clip(0, 1), 0, 1e-4)
    assert "left by an outflow" in mixing_cautions()


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split"])
def test_constant_noise_shifts_the_particles_on_a_torus(scheme):
    changes = TORUS | {"flow__noise": [[3, 4]], "ensemble__samples": 4, "time__scheme": scheme}
    changes |= SHORT
    case = solve(**changes, observe__particles={"count": 5, "with_noise": True})
    W = case["paths/wiener_increment"][..., 0].cumsum(axis=1)
    # So the mean is |σ|² t.
    np.testing.assert_allclose(case["paths/particle_dispersion"][:, 1:], 25 * W**2, 1e-9, 1e-12)
    ends = (case["particle_start"] - W[:, -1, None, None] * [3, 4]) % 1
    np.testing.assert_allclose(case["paths/particle_position"][:, -1], ends, atol=1e-9)


def test_particles_ignore_the_noise_by_default_and_follow_the_fluid_alone():
    case = solve(**TORUS | SHORT | {"flow__noise": [[3, 4]]}, observe__particles={"count": 5})
    assert not case["paths/particle_dispersion"].any()


def test_segregation_falls_to_nothing_in_a_shear_flow():
    changes = CALM | {"mesh__periodic": ["x"], "boundary__top": [1, 0], "flow__initial": ["y", 0]}
    case = solve(**changes, time__step=1, time__end=24, observe__particles={"count": 1000})
    segregation = case["paths/particle_segregation"][0]
    assert segregation[0] == 1
    assert 0.6 < segregation[1] < 0.9
    assert abs(segregation[-8:].mean()) < 0.05


# Taylor–Hood's velocity has a stream function only as its divergence vanishes with the cells' size.
@pytest.mark.parametrize(("element", "cells"), [("scott-vogelius", 8), ("taylor-hood", 32)])
def test_particles_keep_their_stream_function_for_ten_turns_of_the_cavity(element, cells):
    changes = CALM | {f"boundary__{side}": [0, 0] for side in SIDES[:3]} | {"boundary__top": [1, 0]}
    changes |= {"mesh__element": element, "mesh__cells": [cells] * 2}
    changes |= {"time__step": 1, "time__end": 60} | BATCHED
    starts = [[0.5, y] for y in (0.7, 0.6, 0.5)]
    # With such a viscosity, each step's midpoint is the steady flow.
    changes |= {"fluid__viscosity": 1e6, "observe__snapshots": list(range(61))}
    case = solve(**changes, observe__particles={"positions": starts})
    job, u = load("job.toml"), case["fields/snapshots/velocity/mean"][-2:].mean(axis=0)

    def stream(x, y):
        heights = (np.arange(1000) + 0.5) / 1000 * y
        return y * at_points(job, u, np.column_stack([np.full(1000, x), heights]))[:, 0].mean()

    paths = case["paths/particle_position"][0]
    turns = np.unwrap(np.arctan2(paths[..., 1] - 0.765, paths[..., 0] - 0.5), axis=0)
    assert np.ptp(turns[:, -1]) > 20 * np.pi  # the outermost is the slowest
    psi = np.array([[stream(*point) for point in points] for points in paths[::4]])
    assert np.abs(psi - psi[0]).max() < 1e-3 * abs(stream(0.5, 0.765))


def test_no_particle_is_lost_at_a_wall_or_an_obstacle():
    changes = {"time__step": 2**-6, "time__end": 2**-4, "time__burn_in": 0, "fluid__p": 2}
    changes |= {"ensemble__samples": 2, "observe__snapshots": []}
    # This noise drives them at the obstacle and the walls, and the ends are closed.
    changes |= {"flow__noise": [[2, 1]], "boundary": {}}
    case = solve(
        JOBS / "obstacle.toml", **changes, observe__particles={"count": 300, "with_noise": True}
    )
    ends = case["paths/particle_position"][:, -1].reshape(-1, 2)
    assert Locator(load(JOBS / "obstacle.toml").grid(0).mesh)(ends)[0].min() >= 0
    assert not case["paths/particle_outflow"].any()
    assert case["paths/particle_dispersion"][:, -1].min() > 1e-3


def test_a_walk_looks_at_no_more_cells_on_a_larger_mesh():
    looks = []
    for cells in (8, 64):
        mesh, random = box_mesh([cells] * 2, [cells] * 2), np.random.default_rng(0)
        walker, (starts, ends) = Walker(mesh), random.uniform(3, 5, (2, 50, 2))
        start = walker.places(Locator(mesh)(starts)[0], starts.T)
        with mock.patch.object(walker, "places", wraps=walker.places) as places:
            found = walker.walk(start, ends.T.copy()).places.cells
        np.testing.assert_array_equal(found, Locator(mesh)(ends)[0])
        looks.append(sum(len(call.args[0]) for call in places.call_args_list))
    assert 0 < looks[0] == looks[1] < 20 * 50


def test_particles_that_cannot_be_followed_lose_their_sample():
    changes = steady("1e6*(0.5 - y)", "1e6*(x - 0.5)") | {"observe__particles": {"count": 3}}
    with pytest.warns(UserWarning, match="LOST"):
        assert ergoflow.run(load(**changes), "results.h5").lost_samples


@pytest.mark.slow
def test_restarts_shards_and_other_blocks_change_nothing():
    """test_crouzeix_raviart.py runs the same observers on a group of ranks."""
    changes = EVERYTHING | BATCHED | {"ensemble__samples": 2}
    solve(**changes)
    job = load(**changes)
    with stopping_after(4):
        assert not ergoflow.run(job, "attempts.h5").complete
    assert ergoflow.run(job, "attempts.h5").complete
    assert_same("attempts.h5", "results.h5")
    # A sample's numbers do not depend on its lane, or on the others in its block.
    assert ergoflow.run(load(**changes | {"ensemble__samples": 1}), "parts.h5").complete
    assert ergoflow.run(job, "parts.h5").complete
    assert_same("parts.h5", "results.h5")
    for k in (0, 1):
        assert ergoflow.run(job, f"shard-{k}.h5", shard=(k, 2)).complete
    quick("merge", "shard-0.h5", "shard-1.h5", "-o", "merged.h5")
    assert_same("merged.h5", "results.h5")


def test_the_report_and_the_exports_have_every_measure_of_mixing():
    case = solve(**EVERYTHING | BATCHED)
    names = "start_distance", "structure_function", "particle_segregation"
    assert "Raise time.burn_in to" in quick("report", "results.h5", "--only", *names)
    assert "Lyapunov exponent" in visible_text()
    for name in ("particles", "structure-functions", "spatial-increment-density"):
        assert report_file(f"{name}.png").exists()
    S = case["time_averages/stationary/structure_function"].mean(axis=0)[1]
    assert float(table("structure-functions")[0]["flatness"]) == pytest.approx(S[3] / S[1] ** 2)
    quick("export", "results.h5", "--vtk", "vtk", "--netcdf", "results.nc")
    cloud = meshio.read("vtk/p3_n6/particles-2.vtu")
    ours = cloud.points[cloud.point_data["sample"] == 4, :2]
    np.testing.assert_array_equal(ours, case["paths/particle_position"][4, 2])
    positions = ergoflow.open_results("results.h5")["cases/p3_n6/paths/particle_position"]
    assert positions.dims == ("sample", "snapshot_time", "particle", "component")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"observe.second_start": ["y"]}, "1 component"),
        ({"observe.second_start": ["1/x", 0]}, "not finite"),
        ({"observe.separations": [0.1, 1.5]}, "1.5 apart"),
        ({"observe.separations": [0.1, 0.1]}, "twice"),
        ({"observe.particles": 400}, "count = 400"),
        ({"observe.particles": {"with_noise": True}}, "count or positions"),
        ({"observe.particles": {"cuont": 4}}, "count"),
        ({"observe.particles": {"positions": [[0.5, 1e300]]}}, "outside the mesh"),
        ({"observe.particles": {"positions": [[0.5, 0.5, 0.5]]}}, "3 component"),
        ({"observe.integrals": {"order": "u"}, "observe.separations": 0.1}, "use this name"),
    ],
)
def test_a_bad_key_is_named_with_its_cause(changes, cause):
    said = quick("check", write_job(**changes), status=2)
    assert next(iter(changes)) in said
    assert cause in said
