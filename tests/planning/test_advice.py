"""Advice names the cases to add, and prices them by their steps, without start-up."""

import re
import time
from dataclasses import replace
from unittest import mock

import pytest

from ergoflow.analysis.answers import answers
from ergoflow.ensemble import brownian, size
from ergoflow.planning.advice import Action, Advice, PlannedCase, core_seconds, next_advice
from ergoflow.report.summary import limits_frame
from ergoflow.solvers.schemes import ImplicitStepper
from ergoflow.store.results import ENERGY
from support import results_of, solve

SETTLED = {"time__step": 2**-6, "time__end": 1, "time__burn_in": 0.5}


def small_run(**changes):
    solve(
        **SETTLED, fluid__p=2, flow__noise=[["0.01 * sin(pi*y)", 0]], ensemble__samples=4, **changes
    )
    return results_of()


def having_taken(run, seconds):
    """Return the run as if its steps had taken so long, and its start-up very much longer."""
    (case,) = run.cases
    timed = replace(case, work=replace(case.work, seconds=seconds))
    return replace(run, cases=[timed], core_seconds=1e6)


def test_advice_gives_its_cases_and_the_cost_of_their_steps():
    run = having_taken(small_run(), 40)
    (advice,) = next_advice(run, answers(run, [ENERGY]))
    assert advice.action == Action.FINER_STEPS
    assert advice.cases == (PlannedCase(0, 2**-7, 4), PlannedCase(0, 2**-8, 4))
    # A path took 10 seconds. With the noise-free run there are five, of 2 and 4 times the steps.
    assert advice.core_seconds == pytest.approx(5 * (2 + 4) * 10)
    more = Advice(Action.MORE_SAMPLES, (PlannedCase(0, 2**-6, 16),))
    assert core_seconds(run, more) == pytest.approx(12 * 10)
    longer = Advice(Action.LONGER_WINDOW, (PlannedCase(0, 2**-6, 4),), (("time.end", 2),))
    assert core_seconds(run, longer) == pytest.approx(5 * 10)  # they go on from the old end
    finer = replace(longer, cases=(*longer.cases, PlannedCase(0, 2**-7, 4)))
    assert core_seconds(run, finer) == pytest.approx(5 * 10 + 5 * 2 * 2 * 10)
    with mock.patch.object(size, "MAX_STATES_BYTES", 0):  # only the noise-free run goes on
        assert core_seconds(run, longer) == pytest.approx(4 * 2 * 10 + 10)
    # A mesh that is far too large to build has a cost too, of at least its share of unknowns.
    assert core_seconds(run, Advice(Action.FINER_MESHES, (PlannedCase(12, 2**-6, 4),))) > 4**12 * 10
    assert 0 < core_seconds(having_taken(run, 0), more) < 12 * 10  # An old file has no times.

    # PETSc's options make "auto" take snes, whose cost grows with every sample. The batched
    # stepper would take 12 samples in the time of 4.
    solver = run.settings.solver.model_copy(update={"stepper": "auto", "petsc": {"snes_rtol": 0}})
    auto = replace(run, settings=run.settings.model_copy(update={"solver": solver}))
    assert core_seconds(auto, more) == pytest.approx(12 * 10)


def with_a_delay(monkeypatch, owner, name):
    """Return a small run, in which the first call of a function seems to take ten minutes."""
    process_time, function, delay = time.process_time, getattr(owner, name), {}

    def slow_at_first(*arguments):
        delay["seconds"] = 600
        return function(*arguments)

    monkeypatch.setattr(owner, name, slow_at_first)
    monkeypatch.setattr(time, "process_time", lambda: process_time() + delay.get("seconds", 0))
    run = replace(small_run(), core_seconds=600)
    assert delay
    return run


def test_the_time_to_draw_the_noise_counts_though_few_steps_spend_it(monkeypatch):
    assert with_a_delay(monkeypatch, brownian, "normals").cases[0].work.seconds > 599


def test_a_slow_first_step_does_not_inflate_the_advised_cost(monkeypatch):
    """It may compile its kernels."""
    run = with_a_delay(monkeypatch, ImplicitStepper, "step")
    assert 0 < run.cases[0].work.seconds < 300
    assert re.search(r"about \d+ core-seconds", limits_frame(run).remark[0])
