"""The shortest jobs get the right numbers, and are told what they solve."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import ergoflow
from ergoflow.solvers.costs import chosen_stepper
from support import (
    EXPERIMENTS,
    SWIRL,
    assert_same,
    command,
    load,
    quick,
    reference,
    solve,
    stopping_after,
    write_job,
)

DEFAULTS = dict.fromkeys(["time__scheme", "time__burn_in", "solver__stepper"])
# Water in a cavity of 20 µm, whose flow settles in a millisecond, taken in steps of seconds.
MICROCAVITY = {
    "mesh": {"cells": [6, 6], "size": [2e-5, 2e-5]},
    "fluid": {"p": 2, "viscosity": 2e-6},
    "boundary": {"top": ["1e-3*16*(x/2e-5)**2*(1-x/2e-5)**2", 0]},
    "time": {"step": 4, "end": 32},
    "ensemble": {"samples": 1},
}


def stationary_energy(case):
    return case["time_averages/stationary/kinetic_energy"].mean()


def test_the_burn_in_is_half_of_the_run():
    """A shear wave relaxes to the energy 1/4 at the rate 2π², so the first half is far off."""
    shear = {"mesh": {"cells": [2, 16], "periodic": True}, "fluid": {"p": 2}}
    shear |= {"flow": {"force": ["2*pi**2 * sin(2*pi*y)", 0]}, "ensemble": {"samples": 1}}
    case = solve(shear | {"time": {"step": 2**-6, "end": 1}})
    assert case["@burn_in_step"] == 32
    assert stationary_energy(case) == pytest.approx(0.25, rel=1e-3)
    assert case["time_averages/whole/kinetic_energy"][0] < 0.24


def test_a_run_of_one_step_needs_no_burn_in():
    assert load(**DEFAULTS, time__end=2**-6).settings.cases[0].burn_in == 0


@pytest.mark.parametrize("scheme", ["auto", "implicit-euler"])
def test_a_sudden_start_does_not_ring(stepper, scheme):
    """The steady flow is the midpoint of any long step of Crank–Nicolson, which rings about it."""
    ringing = solve(MICROCAVITY, time__scheme="crank-nicolson", solver__stepper=stepper)
    steady = ringing["paths/midpoint_energy"][0, -1]
    assert stationary_energy(ringing) > 1.5 * steady
    case = solve(MICROCAVITY, time__scheme=scheme, solver__stepper=stepper)
    assert stationary_energy(case) / steady == pytest.approx(1, rel=1e-4)


def test_implicit_euler_damps_a_later_jolt():
    jolt = {"boundary__top": [f"(t > 10) * {MICROCAVITY['boundary']['top'][0]}", 0]}
    energy = solve(MICROCAVITY, **jolt, time__scheme="implicit-euler")["paths/kinetic_energy"][0]
    assert not energy[:3].any() and energy[3] > 0
    np.testing.assert_allclose(energy[3:], energy[-1], rtol=1e-4)


def test_implicit_euler_keeps_the_noise_in_stratonovich_form(stepper):
    """Under du = c u ∘ dW a uniform flow is exp(cW) u⁰. Itô's form would have exp(−c²t/2) too."""
    tables = {"mesh": {"cells": [2, 2], "periodic": True}, "fluid": {"p": 2}}
    tables |= {"flow": {"initial": [1, 0], "multiplicative_noise": 1}, "ensemble": {"samples": 2}}
    tables |= {"time": {"step": 2**-7, "end": 1, "scheme": "implicit-euler"}}
    case = solve(tables, solver__stepper=stepper)
    exact = np.exp(2 * case["paths/wiener_increment"].sum(axis=(1, 2))) / 2
    np.testing.assert_allclose(case["paths/kinetic_energy"][:, -1], exact, rtol=0.01)


@pytest.mark.slow
def test_under_transport_noise_the_default_is_near_the_limit():
    """At this step, Crank–Nicolson's energy is about twice the limit in τ."""
    tables = tomllib.loads(EXPERIMENTS[1].read_text())
    tables |= {"fluid": {"p": 2}, "time": {"step": 2**-11, "end": 0.375}, "solver": {}}
    case = solve(tables, ensemble__samples=16)
    limits = {(row["flow"], row["cells"]): row for row in reference("limits.json")["limit"]}
    # The split scheme's own error is 9.6% here, and the standard error is about 2%.
    assert stationary_energy(case) == pytest.approx(limits["exp1", 12]["kinetic_energy"], rel=0.17)


def test_noise_that_passes_through_a_slip_wall_gives_no_bursts_of_energy():
    """With the split scheme, one of these paths reaches eighty times the usual energy."""
    flow = {"flow__force": ["10*y", 0], "flow__noise": [["0.5 - y", "x - 0.5"]], "fluid__p": 2}
    flow |= {"flow__initial": None, "boundary__top": ["free", 0], "mesh__cells": [12, 12]}
    flow |= {"time__step": 2**-7, "ensemble__samples": 8, "solver__stepper": None}
    energy = solve(**flow, time__scheme=None)["paths/kinetic_energy"]
    assert energy.max() < 1.5 * np.median(energy[:, -1])
    assert "passes through a free side" in quick("check", write_job(**flow, time__scheme="split"))


@pytest.mark.parametrize(
    ("changes", "scheme"),
    [
        ({}, "split"),
        ({"flow__noise": None, "flow__additive_noise": [SWIRL]}, "crank-nicolson"),
        ({"flow__noise": None}, "crank-nicolson"),
        ({"boundary__top": ["free", 0]}, "split"),  # whose noise runs along that side
        ({"boundary__right": "outflow"}, "crank-nicolson"),
        ({"ensemble__wiener_increments": "dW.npy"}, "crank-nicolson"),
    ],
)
def test_the_scheme_follows_the_noise(changes, scheme):
    np.save("dW.npy", np.zeros((6, 16, 2)))
    time = load(**DEFAULTS, **changes).settings.time
    assert (time.scheme, time.damped_start) == (scheme, True)
    assert not load(**DEFAULTS | changes | {"time__scheme": scheme}).settings.time.damped_start


@pytest.mark.parametrize(
    ("changes", "stepper"),
    [
        ({}, "batched"),
        ({"mesh__element": "crouzeix-raviart"}, "snes"),
        ({"solver__petsc": {"mat_mumps_icntl_14": 200}}, "snes"),
    ],
)
def test_the_stepper_is_the_faster_one_that_can_run_the_case(changes, stepper):
    """Each stepper has bits of its own."""
    changes |= {"ensemble__samples": 2, "time__end": 2**-4}
    solve(**DEFAULTS, **changes)
    assert f"solver    {stepper}," in quick("check", "job.toml")
    solve("job.toml", "named.h5", solver__stepper=stepper)
    assert_same("results.h5", "named.h5")


def test_the_stepper_is_chosen_for_each_mesh():
    box = {"mesh": {"cells": [2, 2, 2], "refinements": [0, 3]}, "fluid": {"p": 3}}
    box |= {"boundary": {"top": [1, 0, 0]}, "time": {"step": 1, "end": 2}}
    job = load(box, ensemble__samples=1)
    assert [chosen_stepper(job, case) for case in job.settings.cases] == ["batched", "snes"]


@pytest.mark.slow
def test_a_group_of_ranks_takes_on_a_block_that_the_batched_stepper_began():
    solve(**DEFAULTS, ensemble__samples=3, time__end=2**-3)
    with stopping_after(8 + 3):
        assert not ergoflow.run(load("job.toml"), "job.h5").complete
    said = command("run", "job.toml", "-n", 2, "--ranks-per-trajectory", 2)
    assert "solver    snes" in said
    assert_same("job.h5", "results.h5", 1e-6)


@pytest.mark.slow
def test_a_compiler_that_cannot_build_the_batched_kernels_leaves_snes():
    compiler = Path("old-gcc")
    compiler.write_text(
        '#!/bin/sh\ncase "$*" in *solvers/batched*-shared*)\n'
        '  echo "implicit declaration of __builtin_convertvector" >&2; exit 1;; esac\n'
        f'exec {shutil.which("gcc")} -DOLD_GCC "$@"\n'
    )
    compiler.chmod(0o755)
    solve(**DEFAULTS | {"solver__stepper": "snes"}, ensemble__samples=2, time__end=2**-4)
    old = {"OMPI_CC": str(compiler.absolute())}
    said = command("run", "job.toml", "--set", "solver.stepper=auto", **old)
    assert "snes is taken" in said and "__builtin_convertvector" in said
    assert_same("job.h5", "results.h5")
    said = command(
        "run", "job.toml", "--set", "solver.stepper=batched", "-o", "b.h5", status=1, **old
    )
    assert 'stepper = "snes"' in said


def test_check_and_a_run_say_what_is_solved():
    job = write_job(**DEFAULTS, time__end=2**-5, ensemble__samples=1)
    for said in (quick("check", job), command("run", job)):
        for words in ("κ = 0.1", "ν = 1;", "ν is fluid.viscosity", "μ is half", "seed 1"):
            assert words in said
        assert "without convection" in said
        assert "the split scheme with a damped start" in said
        assert "means from t = 0.015625" in said
    newtonian = write_job(fluid__p=2, fluid__viscosity=0.02, fluid__convection=True)
    said = quick("check", newtonian)
    assert "μ is half of it, 0.01" in said and "Navier–Stokes" in said and "(u·∇)u" in said


def test_all_missing_keys_are_named_at_once():
    Path("job.toml").write_text("[time]\nend = 1\n")
    said = quick("check", "job.toml", status=2)
    assert "job.toml: mesh.cells, fluid.p, time.step, ensemble.samples: missing" in said
