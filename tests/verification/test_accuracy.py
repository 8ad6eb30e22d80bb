"""A number is right to the tolerance, or the run says so, whatever the options and the compiler."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import ergoflow
from support import SWIRL, assert_same, cases, command, energy_balance, load, solve, write_job

SHORT = {"time__end": 0.0625, "time__burn_in": 0, "ensemble__samples": 2}


@pytest.mark.filterwarnings("ignore:.*solver.petsc")
@pytest.mark.parametrize(
    "options",
    [
        {"snes_type": "ksponly"},
        {"snes_lag_preconditioner": -2, "snes_lag_preconditioner_persists": True},
        {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True},
        {"snes_linesearch_type": "basic", "snes_linesearch_damping": 0.5},
        {"snes_convergence_test": "skip", "snes_max_it": 1},
        {"ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 0.5},
    ],
    ids=lambda options: next(iter(options)),
)
def test_no_option_of_petsc_weakens_the_tolerance(options):
    solve(output="plain.h5", **SHORT, fluid__p=[2, 3])
    solve(output="optioned.h5", **SHORT, fluid__p=[2, 3], solver__petsc=options)
    assert_same("optioned.h5", "plain.h5", tolerance=1e-6)


def test_options_without_effect_are_named():
    options = {"snes_rtol": 1e-3, "ksp_rtol": 1e-3, "snes_typo": 1, "snes_max_it": 30}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ergoflow.run(load(**SHORT, solver__petsc=options), "results.h5")
    said = " ".join(str(warning.message) for warning in caught)
    assert [name for name in options if f"{name} has no effect" in said] == list(options)[:3]


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split"])
def test_noise_of_any_strength_keeps_the_energy_identity_or_loses_the_sample(scheme, stepper):
    finished = []
    for strength in (1e2, 1e7, 1e10, 1e13):
        job = load(
            **SHORT,
            fluid__p=2,
            flow__force=None,
            flow__noise=[[f"{strength} * ({component})" for component in SWIRL]],
            boundary__top=None,
            time__scheme=scheme,
            solver__stepper=stepper,
        )
        with warnings.catch_warnings(action="ignore"):
            finished.append(not ergoflow.run(job, "results.h5", overwrite=True).lost_samples)
        (case,) = cases("results.h5").values()
        start = case["paths/kinetic_energy"][:, :1]
        assert (np.abs(energy_balance(case) / start - 1) <= 1e-6).all(), strength
    assert finished[0]


def test_a_retried_step_leaves_no_trace_in_the_next_case():
    retried = SHORT | {"solver__petsc": {"snes_max_it": 1}}
    both, alone = solve(**retried, fluid__p=[1.5, 4]), solve(**retried, fluid__p=4)
    assert all(case["@retried_steps"] > 0 for case in both.values())
    np.testing.assert_array_equal(
        both["p4_n4"]["paths/probe_velocity"], alone["paths/probe_velocity"]
    )


def test_freeing_the_factors_of_a_large_system_changes_no_bit(monkeypatch):
    from ergoflow.solvers import saddle
    from ergoflow.solvers.snes import solver

    monkeypatch.setattr(saddle, "SMALL_MATRIX", 0)  # so that both attempts use MUMPS
    hard = SHORT | {"fluid__p": 8, "time__end": 0.125}
    case = solve(output="kept.h5", **hard)
    assert 0 < case["@retried_steps"] < 16  # the two attempts take turns
    monkeypatch.setattr(solver, "LARGE_SYSTEM", 0)
    solve(output="freed.h5", **hard)
    assert_same("freed.h5", "kept.h5")


@pytest.mark.parametrize("p", [2, 3])
def test_a_small_matrix_needs_no_pivoting_on_a_domain_of_nanometres(p, monkeypatch):
    from ergoflow.solvers import saddle

    side = 1e-7  # the mass matrix then has entries of 1e-17, as the stress has with this viscosity
    tiny = SHORT | {
        "mesh__size": [side, side],
        "fluid__p": p,
        "fluid__viscosity": side**2,
        "flow__initial": None,
        "flow__force": None,
        "flow__noise": [[f"{side} * sin(pi*y / {side})", "0"]],
        "boundary__top": [f"{side}", "0"],
        "observe__probes": [[side / 2, 0.75 * side]],
    }
    case = solve(**tiny)
    monkeypatch.setattr(saddle, "SMALL_MATRIX", 0)
    by_mumps = solve(**tiny)
    assert case["@retried_steps"] == 0
    energy, expected = (one["paths/kinetic_energy"] for one in (case, by_mumps))
    assert expected.min() > 0
    np.testing.assert_allclose(energy, expected, rtol=1e-6)


@pytest.mark.slow
def test_a_compiler_that_reorders_arithmetic_is_overruled_or_refused():
    def compiler(name, line):
        Path(name).write_text(f"#!/bin/sh\nexec {shutil.which('gcc')} {line}\n")
        Path(name).chmod(0o755)
        return str(Path(name).resolve())

    job = write_job(**SHORT, fluid__p=1.7, solver__stepper="batched")
    solve(job)  # the strict compiler's kernels are in the cache from here on
    by_default = compiler("gcc-lax", '-funsafe-math-optimizations "$@"')
    command("run", job, OMPI_CC=by_default)
    assert_same("job.h5", "results.h5", tolerance=1e-9)
    stubborn = compiler("gcc-stubborn", '"$@" -funsafe-math-optimizations')
    assert "reorders arithmetic" in command("run", job, "-o", "b.h5", status=1, OMPI_CC=stubborn)
