"""Drag, the random force and the energy spectrum."""

import numpy as np
import pytest

import ergoflow
from support import cases, load, quick, solve

TORUS = {
    **dict.fromkeys(["flow__initial", "flow__force", "flow__noise", "boundary__top"]),
    "mesh__cells": [8, 8],
    "mesh__periodic": True,
    "fluid__p": 2,
    "time__burn_in": 0,
    "observe__probes": None,
    "ensemble__samples": 1,
}
ONE_STEP = {"time__end": 2**-6, "observe__spectrum": True}
BAND = {"wavenumbers": [1, 1.5], "power": 0.3}


@pytest.mark.parametrize(
    "fluid",
    [
        {"fluid__p": 2},
        pytest.param({"fluid__p": 1.5, "fluid__convection": True}, marks=pytest.mark.slow),
        pytest.param({"fluid__p": 3}, marks=pytest.mark.slow),
    ],
    ids=["Stokes", "thinning", "thickening"],
)
def test_stress_and_drag_take_out_the_power(fluid):
    drag, volume = 1.5, 2
    flow = {
        "mesh__size": [2, 1],
        "fluid__viscosity": 0.03,
        "fluid__drag": drag,
        "mesh__cells": [6, 6],
    }
    run = {"time__step": 2**-7, "time__end": 3.5, "time__burn_in": 1, "ensemble__samples": 96}
    case = solve(**TORUS | flow | fluid | run, flow__random_force=BAND, solver__stepper="batched")
    stress, energy = (
        case[f"time_averages/stationary/{q}"] for q in ("dissipation", "kinetic_energy")
    )
    taken = (stress + 2 * drag * energy) / volume
    error = taken.std(ddof=1) / np.sqrt(len(taken))
    assert abs(taken.mean() - BAND["power"]) < 3 * error < 0.1 * BAND["power"]
    assert 0.1 < stress.mean() / volume / BAND["power"] < 0.9  # so both count


@pytest.mark.parametrize("cells", [[6, 6], [6, 6, 6]])
def test_the_modes_of_a_random_force_have_its_power_everywhere(cells):
    from ergoflow.job.formula import field_at

    listed = [1] * len(cells)
    changes = {"mesh__cells": cells, "flow__random_force": BAND, "flow__additive_noise": [listed]}
    job = load(**TORUS | changes)
    first, *waves = job.flow(job.settings.cases[0]).additive_noise
    points = np.random.default_rng(0).uniform(size=(5, len(cells)))
    squares = sum((field_at(wave, points) ** 2).sum(axis=1) for wave in waves)
    np.testing.assert_allclose(squares / 2, BAND["power"])
    assert (field_at(first, points) == 1).all()
    assert len(waves) + 1 == job.settings.flow.modes(len(cells)) == {2: 9, 3: 37}[len(cells)]


def test_drag_is_swept_as_a_number_and_a_parameter_of_its_name_hides_it(stepper):
    """A uniform flow feels the drag alone, and each step multiplies it by (2 − τd)/(2 + τd)."""
    flow = TORUS | {"mesh__cells": [2, 2], "flow__initial": [1, 0], "solver__stepper": stepper}
    solve(**flow, fluid__drag=3)
    ergoflow.run(load(**flow, fluid__drag=[3, 0]), "results.h5")
    named = solve(**flow, fluid__drag="drag / 2", parameters__drag=[0, 6], output="named.h5")
    for drag, (name, case), other in zip(
        (0, 3), cases("results.h5").items(), named.values(), strict=True
    ):
        assert (name, case["@drag"], other["@drag"]) == (f"p2_drag{drag}_n16", drag, 2 * drag)
        expected = ((128 - drag) / (128 + drag)) ** (2 * np.arange(17)) / 2
        for one in (case, other):
            np.testing.assert_allclose(one["paths/kinetic_energy"][0], expected, rtol=1e-9)


def test_a_single_wave_lies_in_its_shell():
    """The wave is (2, 1), so its shell is 2. A finer mesh misses less of it."""
    wave = "cos(2*pi*(x + y) + 0.3)"  # on a rectangle of the size 2 × 1
    changes = {
        "mesh__size": [2, 1],
        "mesh__refinements": [0, 1],
        "flow__initial": [f"3 + {wave}", f"-{wave}"],
    }
    by_mesh = solve(**TORUS | ONE_STEP | changes)
    for case, shells, missed in zip(by_mesh.values(), (9, 17), (2e-3, 4e-5), strict=True):
        spectrum = case["paths/energy_spectrum"][0]
        np.testing.assert_array_equal(case["wavenumber"], np.arange(shells))
        np.testing.assert_allclose(
            spectrum.sum(axis=1), case["paths/kinetic_energy"][0], rtol=1e-13
        )
        np.testing.assert_allclose(spectrum[0], np.r_[9, 0, 1, [0] * (shells - 3)], atol=missed)
    frame = ergoflow.estimates("results.h5")
    assert frame.quantity.str.startswith("energy_spectrum").sum() == 9 + 17


@pytest.mark.parametrize(
    ("element", "cells"),
    [
        ("taylor-hood", [4, 3]),
        ("mini", [5, 6]),
        ("scott-vogelius", [3, 3]),
        ("crouzeix-raviart", [6, 6]),
        ("taylor-hood", [2, 3, 2]),
    ],
)
def test_the_transform_is_the_fourier_integral_of_the_field(element, cells):
    from scipy import fft

    from ergoflow.mesh.simplicial import gauss_rule, volumes
    from ergoflow.observers.spectrum import _transform

    size = np.array([2, 1, 3][: len(cells)])
    grid = load(
        **TORUS | {"mesh__cells": cells}, mesh__element=element, mesh__size=size.tolist()
    ).grid(0)
    nodes, corners = grid.velocity_nodes, grid.mesh.corners
    field = np.random.default_rng(0).normal(size=len(nodes))[grid.velocity_masters]
    by_kind, transform, shells = _transform(grid, tuple(cells))
    ours = (
        shells
        @ np.abs(transform @ fft.fftn(field[by_kind], axes=range(1, by_kind.ndim)).ravel()) ** 2
    )

    rule, weights = gauss_rule(len(cells), 12)
    weighted = (
        field[nodes.cells] @ nodes.basis(rule).T * weights * volumes(corners)[:, None]
    ).ravel()
    k = np.indices([3] * len(cells)).reshape(len(cells), -1).T - 1
    integrals = (
        np.exp(-2j * np.pi * k @ (rule @ corners / size).reshape(-1, len(cells)).T) @ weighted
    )
    plain = np.bincount(np.rint(np.linalg.norm(k, axis=1)).astype(int), np.abs(integrals) ** 2)
    np.testing.assert_allclose(ours[:2], plain[:2] / 2 / size.prod(), rtol=1e-8)


def test_the_report_says_when_the_mesh_is_too_coarse():
    flow = {
        "flow__initial": ["sin(2*pi*k*y)", 0],
        "parameters__k": [1, 5],
        "fluid__viscosity": 0.01,
    }
    solve(**TORUS | ONE_STEP | flow)
    for said in (
        quick("status", "results.h5"),
        quick("report", "results.h5", "--only", "energy_spectrum"),
    ):
        assert "the mesh is too coarse in p2_k5_n1:" in said


@pytest.mark.parametrize(("waves", "too_coarse"), [(1, False), (3, True)])
def test_a_long_rectangle_is_too_coarse_only_if_its_square_is(waves, too_coarse):
    """One wave across four cells has eight nodes, and three waves have fewer than three each."""
    flow = {"mesh__cells": [16, 4], "mesh__size": [4, 1], "fluid__viscosity": 0.01}
    solve(**TORUS | ONE_STEP | flow | {"flow__initial": [f"sin({2 * waves}*pi*y)", 0]})
    assert ("the mesh is too coarse" in quick("status", "results.h5")) == too_coarse
