"""The cheapest plan for a bound, against what multilevel Monte Carlo gives in closed form."""

import math

import numpy as np
import pytest

import accurate
from ergoflow.job.plan import Plan
from ergoflow.job.rounds import Change
from ergoflow.planning.forecast import Error, Forecast, Move, cheapest
from ergoflow.planning.moves import Moves
from ergoflow.planning.prices import Prices
from support import load

LEVELS = [(0, 1 / 2), (0, 1 / 4), (0, 1 / 8)]
PLAN = Plan(1024, 512, dict.fromkeys(LEVELS, 16))


def tools(**changes):
    job = load(accurate.write(mesh__refinements=0, **changes))
    return Moves(job), Prices(job.settings, job.settings.cases[0], job.grids)


def test_samples_are_shared_out_by_giless_formula():
    moves, prices = tools(time__end=1024)
    variances = np.array([1, 0.1, 0.01])
    start = Forecast(PLAN, {}, dict(zip(LEVELS, variances, strict=True)), 0.0, False)
    found = cheapest(start, 0.005, moves, prices).plan.samples
    # The finest difference counts twice, since it also gives the extrapolation.
    variances, costs = variances * [1, 1, 2], np.array([1, 2, 4])
    best = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / 0.005**2
    counts = np.array([found[level] for level in LEVELS])
    assert math.sqrt((variances / counts).sum()) <= 0.005
    assert counts @ costs == pytest.approx(best @ costs, rel=0.1)


@pytest.mark.parametrize(("bias", "halvings"), [(0.0001, 0), (0.008, 1), (0.06, 2)])
def test_a_finer_step_is_taken_where_it_saves_more_samples_than_it_costs(bias, halvings):
    errors = {Move(Change.FINER_STEP, 0): Error(bias, 0.0, 1 / 4)}
    start = Forecast(PLAN, errors, dict(zip(LEVELS, [0.01, 1e-5, 1e-6], strict=True)), 0.0, False)
    found = cheapest(start, 0.01, *tools())
    assert len(found.plan.steps()) == 3 + halvings
    assert found.systematic + found.noise <= 0.01
    fixed = cheapest(start, 0.01, *tools(time__step=[1 / 2, 1 / 4, 1 / 8]))
    assert (fixed is None) == (bias > 0.01)
