"""Limits and their bounds, on exact ladders and on made-up samples."""

import math

import numpy as np
import pytest

from ergoflow.analysis.estimates import PerSample
from ergoflow.analysis.extrapolation import NoLimitReason
from ergoflow.analysis.limits import Orders, finest_level, limit
from support import reference

EXACT = reference("limits.json")


def limit_of(means, own=0.0, shared=0.0, samples=64, seed=0, in_step=2, leaks=False):
    """Return the limit of made-up samples about `means`, which go by refinement and step.

    Each case has noise of its `own`, and noise that is `shared` by all, as on one Brownian path.
    The orders are those of the default scheme and element.
    """
    chance = np.random.default_rng(seed)
    counts = samples if isinstance(samples, dict) else dict.fromkeys(means, samples)
    common, levels = shared * chance.standard_normal(max(counts.values())), {}
    for case, mean in means.items():
        noise = common[: counts[case]] + own * chance.standard_normal(counts[case])
        levels[case] = PerSample(np.arange(counts[case]), mean + noise)
    return limit(levels, Orders(in_step, 4, leaks=leaks), levels[finest_level(levels)].scale)


def in_step(values, exponents=None):
    exponents = exponents or range(len(values))
    return {(0, 2.0**-k): value for k, value in zip(exponents, values, strict=True)}


def in_mesh(values):
    return {(r, 2.0**-k): value for r, value in enumerate(values) for k in range(3)}


def exact(flow, cells, name="kinetic_energy"):
    return next(r[name] for r in EXACT["limit"] if (r["flow"], r["cells"]) == (flow, cells))


@pytest.mark.parametrize("exponents", [(0, 1, 2), (0, 1, 2, 3, 4), (0, 2, 3), (0, 1, 4)])
@pytest.mark.parametrize("order", [0.75, 1, 2])
def test_a_power_law_gives_its_order_and_its_limit(exponents, order):
    found = limit_of(in_step([30 + 2 ** (-order * k) for k in exponents], exponents))
    assert found.step_order == pytest.approx(order, abs=1e-3)
    assert found.estimate.value == pytest.approx(30, abs=1e-3)
    assert math.isnan(found.mesh_error)


@pytest.mark.parametrize("flow", ["exp1", "exp2"])
@pytest.mark.parametrize("finest", [10, 11, 12])
def test_bounds_hold_on_the_split_schemes_exact_ladders(flow, finest):
    rows = [r for r in EXACT["split"] if r["flow"] == flow and -r["log2_step"] <= finest]
    found = limit_of({(0, 2.0 ** r["log2_step"]): r["kinetic_energy"] for r in rows})
    truth = exact(flow, 12)
    assert abs(found.estimate.value - truth) < found.bound < rows[-1]["kinetic_energy"] - truth


@pytest.mark.parametrize(("name", "truth"), [("kinetic_energy", 0.00758), ("dissipation", 2.502)])
def test_bounds_hold_while_the_order_in_h_still_rises(name, truth):
    found = limit_of(in_mesh([exact("exp1", cells, name) for cells in (6, 12, 24)]))
    last_change = abs(exact("exp1", 24, name) - exact("exp1", 12, name))
    assert abs(found.estimate.value - truth) < found.mesh_error == found.bound < last_change


@pytest.mark.parametrize("own", [0, 0.1, 1, 3])
@pytest.mark.parametrize("seed", range(5))
def test_a_logarithm_gets_no_limit_however_noisy(own, seed):
    found = limit_of(in_mesh([5.55, 7.23, 8.93]), own, shared=1, seed=seed)
    assert found.reason
    assert math.isnan(found.estimate.value) and math.isnan(found.bound)


def test_a_difference_that_is_small_by_accident_does_not_shrink_the_bound():
    h = np.array([1, 1 / 2, 1 / 4])
    values = 1 - 0.05 * h + 0.067 * h**2
    found = limit_of(in_mesh(values))
    assert abs(values[2] - values[1]) < 1e-4 < abs(found.estimate.value - 1) < found.bound < 0.02


def test_differences_that_show_no_order_may_fall_with_one_half_under_crank_nicolson():
    means = in_step([1 + 0.03 * 2 ** (-k / 2) for k in range(3)])
    found = [limit_of(means, own=0.01, seed=seed, in_step=1) for seed in range(60)]
    assert np.mean([abs(one.value - 1) < one.bound for one in found]) >= 0.85  # no limit is a miss


def test_a_leak_gets_a_limit_only_where_its_own_order_shows():
    masked, plain = (
        limit_of(in_mesh([1 - 0.05 * h + c * h**2 for h in (1, 1 / 2, 1 / 4)]), leaks=True)
        for c in (0.08, 0.003)
    )
    assert masked.reason == NoLimitReason.LEAK
    assert abs(plain.estimate.value - 1) < plain.bound < 0.02


@pytest.mark.parametrize(
    ("means", "own", "reason"),
    [
        (in_step([1]), 0, NoLimitReason.TOO_FEW),
        (in_step([1.1, 1]), 0, NoLimitReason.TOO_FEW),
        (in_mesh([1.1, 1]), 0, NoLimitReason.TOO_FEW),
        (in_step([1.3, 1, 1.1]), 0, NoLimitReason.STALLED),
        (in_step([0.0756, 0.0455, 0.0286]), 0, NoLimitReason.TOO_FAR),  # the paper's steps
        (in_step([1, 1, 1]), 3, NoLimitReason.NOISY),
    ],
)
def test_without_an_order_there_is_no_limit_but_a_reason(means, own, reason):
    found = limit_of(means, own, samples=16)
    assert found.reason == reason
    assert np.isnan([found.estimate.value, found.step_error, found.mesh_error, found.bound]).all()


def rising(refinement, step):
    """Return a mean whose limit is 1, and whose error in τ grows on finer meshes."""
    return 1 - 0.2 * 4.0**-refinement + (0.1 + 0.05 * (1 - 2.0**-refinement)) * step**1.5


SPARSE = {(r, 2.0**-k): n for r, n in enumerate((256, 64, 16)) for k in range(5 - r - (r > 1))}
LADDERS = {
    "clear": (in_step([1 + 0.3 * 3.0**-k for k in range(4)]), 0.03, 64),
    "lost in the noise": (in_step([1.004, 1.002, 1.001]), 0.03, 64),
    "fewer on finer meshes": ({case: rising(*case) for case in SPARSE}, 0.005, SPARSE),
}


@pytest.mark.parametrize("name", LADDERS)
def test_bounds_cover_the_truth_and_are_not_needlessly_wide(name):
    means, own, samples = LADDERS[name]
    found = [limit_of(means, own, 0.1, samples, seed=seed) for seed in range(60)]
    errors, bounds = np.array([(abs(f.estimate.value - 1), f.bound) for f in found]).T
    assert np.mean(errors < bounds) >= 0.9  # no limit counts as a miss
    assert np.nanmedian(bounds) < 5 * np.sqrt(np.nanmean(errors**2))


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_the_bound_covers_a_mesh_correction_at_a_coarse_step(steps):
    cases = [(r, 2.0**-k) for r in range(3) for k in range(1, 1 + (steps if r else 6))]
    found = limit_of({case: rising(*case) for case in cases})
    assert abs(found.estimate.value - 1) < found.bound
    alone = limit_of(in_step([rising(0, 2**-k) for k in range(1, 7)]))
    assert found.step_error > (10 if steps < 3 else 2) * alone.step_error


def test_further_samples_on_cheap_cases_lessen_the_sampling_error():
    means = in_step([1.16, 1.04, 1.01])
    counts = dict(zip(means, (1024, 64, 16), strict=True))
    errors = [limit_of(means, 0.003, 0.1, n).estimate.error for n in (16, counts)]
    assert errors[1] < errors[0] / 4
