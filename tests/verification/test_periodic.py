"""Periodic sides, and the exact results that hold on a torus."""

import numpy as np
import pytest

from geometries import CUBE, PLATE, SQUARE, job_on, meshed, pasted
from support import assert_same, command, load, needs, quick, solve, write_job

WAVES = ["sin(2*pi*y) + cos(2*pi*(x + y))", "sin(2*pi*x) - cos(2*pi*(x + y))"]
TORUS = {
    "mesh__periodic": ["x", "y"],
    "flow__initial": WAVES,
    "flow__force": None,
    "boundary__top": None,
    "flow__noise": None,
    "time__end": 2**-4,
    "time__burn_in": 0,
    "ensemble__samples": 1,
}


def rolled(job, field, shift):
    """The field at x + shift, where that is a node again."""
    points = job.grid(0).velocity_nodes.points
    gaps = (points[:, None] + shift - points + 0.5) % 1 - 0.5
    return field[np.abs(gaps).sum(axis=2).argmin(axis=1)]


def last(case, name="mean"):
    return case[f"fields/snapshots/velocity/{name}"][-1]


def stirred(shift, dimension):
    """A flow on the torus that is moved by `shift` along each axis."""
    x, y, z = (f"2*pi*({axis} + {shift})" for axis in "xyz")
    initial = [f"sin({y})*(2 + cos({x}))", f"cos({x} + {y})", f"sin({z} + {x})"]
    return TORUS | {
        "mesh__cells": [4, 4] if dimension == 2 else [2, 2, 2],
        "mesh__periodic": True,
        "fluid__viscosity": 0.01,
        "flow__initial": initial[:dimension],
        "flow__noise": [[f"sin({y})", f"cos({x})", "1"][:dimension]],
        "flow__additive_noise": [[f"cos({y})", "0", "0"][:dimension]],
        "observe__probes": [],
    }


@pytest.mark.parametrize(
    ("dimension", "element", "scheme"),
    [(2, "taylor-hood", "split"), (2, "scott-vogelius", "split"), (3, "mini", "crank-nicolson")],
)
@pytest.mark.slow
def test_a_torus_has_no_seam(dimension, element, scheme):
    same = {"mesh__element": element, "time__scheme": scheme}
    here = last(solve(**stirred(0, dimension), **same))
    moved = stirred(0.5, dimension) | same | {"solver__stepper": "batched"}
    there = solve(**moved)
    assert there["@retried_steps"] == 0
    assert np.abs(last(there) - here).max() > 0.1
    np.testing.assert_allclose(last(there), rolled(load(**moved), here, 0.5), atol=1e-6)


@pytest.mark.slow
def test_a_group_shares_a_torus():
    job = write_job(**stirred(0, 2), time__scheme="split")
    command("run", job, "-n", 2, "--ranks-per-trajectory", 2)
    solve(job)
    assert_same("job.h5", "results.h5", tolerance=1e-7)


def test_constant_noise_only_moves_the_flow():
    np.save("dW.npy", np.reshape([0.2, -0.1, 0.05, 0.1, -0.1, 0.05, 0.1, -0.05], (1, 8, 1)))
    changes = TORUS | {"flow__noise": [["1", "0.5"]], "ensemble__wiener_increments": "dW.npy"}
    changes |= {"fluid__viscosity": 0.01, "time__scheme": "split", "solver__stepper": "batched"}
    errors = []
    for cells in (8, 16):
        changes["mesh__cells"] = [cells, cells]
        case = solve(**changes)
        expected = rolled(load(**changes), last(case, "deterministic"), np.array([0.25, 0.125]))
        errors.append(np.abs(last(case) - expected).max() / np.abs(expected).max())
    assert errors[1] < min(0.01, errors[0] / 2.5)


def test_kraichnan_noise_acts_on_the_mean_as_a_viscosity():
    # One sample for each mode gives the mean to second order in ΔW: its first order is orthogonal.
    modes, tau, mu, diffusivity = 12, 2**-16, 0.01, 0.2
    dW = np.zeros((modes, 2, modes))
    dW[:, 0] = np.sqrt(modes * tau) * np.eye(modes)
    np.save("dW.npy", dW)
    changes = TORUS | {"mesh__cells": [24, 24], "fluid__p": 2, "fluid__viscosity": 2 * mu}
    changes |= {"flow__initial": ["sin(2*pi*y)", "0"], "ensemble__samples": modes}
    case = solve(
        **changes | {"time__step": tau, "time__end": tau, "time__scheme": "split"},
        flow__kraichnan={"wavenumbers": [4.1, 4.3], "slope": 1, "diffusivity": diffusivity},
        ensemble__wiener_increments="dW.npy",
        observe__integrals={"amplitude": "2*u*sin(2*pi*y)"},
        solver__stepper="batched",
    )
    before, after = case["paths/amplitude"].mean(axis=0)
    rate = np.log(before / after) / tau / (2 * np.pi) ** 2
    assert rate == pytest.approx(mu + diffusivity / 4, rel=0.1)


@pytest.mark.parametrize("dimension", [2, 3])
def test_kraichnan_modes_are_isotropic_and_have_their_spectrum(dimension):
    from ergoflow.job.formula import field_at
    from ergoflow.job.transport_noise import kraichnan_modes, wave_vectors

    point = np.array([0.3, 0.7, 0.2][:dimension])
    modes = kraichnan_modes([1, 6], 1.67, 0.01, np.ones(dimension))
    sigma = np.array([field_at(mode, point) for mode in modes])
    np.testing.assert_allclose(sigma.T @ sigma / 2, 0.01 * np.eye(dimension), atol=1e-15)
    k = np.repeat(wave_vectors([1, 6], dimension), 2 * (dimension - 1), axis=0)
    np.testing.assert_allclose((sigma * k).sum(axis=1), 0, atol=1e-15)
    size, energy = np.linalg.norm(k, axis=1), (sigma**2).sum(axis=1)
    shells = [energy[np.abs(size - middle) < 1].sum() for middle in (2.5, 5)]
    assert np.log2(shells[0] / shells[1]) == pytest.approx(1.67, abs=0.35)


@needs("gmsh")
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_files_pairs_carry_poiseuille_flow(dimension):
    meshed(PLATE[dimension] + ('Physical Surface("ends") = {5, 6};' if dimension == 3 else ""))
    along = ["y*(1 - y)", "0", "0"][:dimension]
    slip = {"boundary__ends": ["free", "free", 0]} if dimension == 3 else {}
    driven = {"flow__initial": along, "flow__force": [1, 0, 0][:dimension]}
    job = job_on(mesh__periodic=True, mesh__regions=True, **driven, **slip)
    y = load(job).grid(0).velocity_nodes.points[:, 1]
    np.testing.assert_allclose(last(solve(job))[:, 0], y * (1 - y), atol=1e-8)
    assert "periodic" in quick(
        "check", job, "--set", "boundary.outer=" + str([0] * dimension), status=2
    )


@needs("gmsh")
def test_pairs_that_are_missing_or_turned_are_refused():
    for pairs, cause in (
        ("", "pairs no sides"),
        ("Periodic Curve{4} = {-1} Rotate{{0, 0, 1}, {0, 0, 0}, Pi/2};", "rotation"),
    ):
        meshed(SQUARE + pairs)
        said = quick("check", job_on(mesh__periodic=True), status=2)
        assert "mesh.periodic" in said
        assert cause in said


ALONG_X = "Periodic Curve{2} = {4} Translate{1, 0, 0};"
DOUBLY = SQUARE + ALONG_X + "Periodic Curve{3} = {1} Translate{0, 1, 0}; Physical Surface(1) = {1};"
ENDS = 'Physical Curve("ends") = {2, 4};'
OBLIQUE = (
    """Point(1) = {0, 0, 0, 0.4}; Point(2) = {1, 0, 0, 0.4}; Point(3) = {1.3, 1, 0, 0.4};
Point(4) = {0.3, 1, 0, 0.4}; Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1}; Physical Surface(1) = {1};
Periodic Curve{3} = {1} Translate{0.3, 1, 0};"""
    + ALONG_X
)


@needs("gmsh")
@pytest.mark.parametrize("geometry", [DOUBLY, OBLIQUE], ids=["square", "oblique"])
def test_a_job_must_say_what_a_files_pairs_are(geometry):
    meshed(geometry + ENDS + 'Physical Curve("floor") = {1}; Physical Curve("lid") = {3};')
    said = quick("check", job_on(), status=2)
    assert not len(load(job_on(**pasted(said, "mesh"))).domain.walls[0])
    assert not load(job_on(**pasted(said, "boundary"))).domain.wraps
    # A pair of which one side is listed is no longer in doubt.
    lid = {"boundary__lid": [1, 0]}
    assert pasted(quick("check", job_on(**lid), status=2), "mesh") == {"mesh__periodic": ["x"]}
    assert "warning" not in quick("check", job_on(**lid, mesh__periodic=["x"]))


@needs("gmsh")
def test_pairs_that_format_2_has_dropped_are_asked_for_and_found():
    meshed(DOUBLY + ENDS)
    whole = load(job_on(mesh__periodic=True))
    assert load(job_on(mesh__periodic=["x", "y"])).file_digests == whole.file_digests
    meshed(DOUBLY + ENDS, "-format", "msh22")
    assert 'periodic = ["x", "y"]' in quick("check", job_on(mesh__periodic=True), status=2)
    case = solve(job_on(mesh__periodic=["x", "y"], flow__initial=[1, 0]))
    np.testing.assert_allclose(case["paths/kinetic_energy"], 0.5, rtol=1e-10)

    meshed(OBLIQUE + ENDS, "-format", "msh22")
    assert "save the mesh as 4.1" in quick("check", job_on(mesh__periodic=True), status=2)
    meshed(
        DOUBLY + 'Physical Curve("ends") = {2, 4}; Physical Curve("y") = {1, 3};',
        "-format",
        "msh22",
    )
    assert not len(load(job_on(mesh__periodic=True)).domain.walls[0])


@needs("gmsh")
def test_a_cube_is_paired_by_its_coordinates_where_they_match():
    meshed(CUBE + "Transfinite Curve{:} = 3; Transfinite Surface{:}; Transfinite Volume{1};")
    stream = {"flow__initial": [1, 2, 3], "mesh__element": "mini"}
    case = solve(job_on(mesh__periodic=["x", "y", "z"], **stream))
    np.testing.assert_allclose(case["paths/kinetic_energy"], 7, rtol=1e-10)

    meshed(SQUARE + "Transfinite Curve{2} = 4;")
    assert "no matching nodes across x" in quick("check", job_on(mesh__periodic="x"), status=2)
    assert "z is no axis" in quick("check", job_on(mesh__periodic="z"), status=2)


def test_a_net_force_on_a_torus_gets_a_warning():
    assert "warning" not in quick("check", write_job(**TORUS | {"flow__force": WAVES}))
    pushed = TORUS | {"flow__force": ["0.1 + sin(2*pi*y)", "0"]}
    assert "no stationary state" in quick("check", write_job(**pushed))
    assert "warning" not in quick("check", write_job(**pushed | {"mesh__periodic": "x"}))
    slipping = {
        "mesh__periodic": "x",
        "boundary__top": ["free", 0],
        "boundary__bottom": ["free", 0],
    }
    assert "mean flow along x" in quick("check", write_job(**pushed | slipping))
