"""What a run with [accuracy] costs beside the cheapest fixed plan that reaches its tolerance.

That plan is found by hindsight. The run's last plan is enlarged, and computed for several ends and
burn-ins. Levels and samples are then taken away or put back, for as long as the bound of what is
left meets the tolerance and its price falls. Last, both are timed in turns.
"""

import itertools
import json
import math
import time
from dataclasses import replace
from pathlib import Path

import bank
import reporting
from accuracy import stated
from bank.problem import solve
from ergoflow.analysis.answers import Judge
from ergoflow.job.plan import PLAN_KEYS, Plan
from ergoflow.planning.prices import Prices
from ergoflow.store.results import SweepPoint

FAMILIES = (
    *("manufactured, Taylor–Hood", "curved walls", "a re-entrant corner", "periodic forcing"),
    *("two time scales", "additive noise", "multiplicative noise, light tails"),
    *("short runs under noise", "weak transport noise", "strong transport noise"),
)
ENDS = (1, 0.7, 0.5, 0.35)  # as shares of the run's own
LEAST_SAMPLES = 8


def by_hand(problem, plan):
    """Return the problem with a fixed plan in place of its [accuracy]."""
    job = {key: value for key, value in problem.job.items() if not key.startswith("accuracy")}
    return replace(problem, job=job | {PLAN_KEYS[k]: v for k, v in plan.to_table().items()})


def enlarged(plan, share, noisy):
    """Return a plan with more samples and a longer step, another end, and an early burn-in."""
    longest = 2 * plan.steps()[0]
    samples = {(r, 2 * plan.steps(r)[0]): plan.samples[r, plan.steps(r)[0]] for r in plan.meshes}
    samples |= plan.samples
    if noisy:
        samples = {level: math.ceil(1.3 * count / share) for level, count in samples.items()}
    steps = max(round(share * plan.end / longest), 4)
    return Plan(
        steps * longest, math.ceil(steps * min(plan.burn_in / plan.end, 0.25)) * longest, samples
    )


def first_samples(case, scalars, count):
    """Return a case's results as its first samples alone would have given them."""
    series = dict(case.series)
    for scalar in scalars:
        whole = series[scalar]
        means, variances = whole.stretches.means[:count], whole.stretches.variances[:count]
        series[scalar] = replace(
            whole,
            averages={window: values[:count] for window, values in whole.averages.items()},
            stretches=replace(whole.stretches, means=means, variances=variances),
        )
    return replace(case, samples=case.samples[:count], series=series)


def smaller(samples, most):
    """Yield each table that lacks a level, a step or a mesh, or moves samples between levels."""
    for part in (*samples, *{step for _, step in samples}, *{r for r, _ in samples}):
        yield {level: n for level, n in samples.items() if part not in (level, *level)}
    for level, factor in itertools.product(samples, (0.5, 0.8)):
        fewer = samples | {
            level: max(int(factor * samples[level]), min(LEAST_SAMPLES, most[level]))
        }
        yield fewer
        yield from (
            fewer | {at: min(most[at], int(1.5 * n))} for at, n in samples.items() if at != level
        )


def cheapest_within(results, name, allowed, least_meshes):
    """Return the price and the plan of the cheapest part of a run with such a bound, if any."""
    (scalar,) = (one for one in results.scalars_with_limits() if one.name == name)
    cases = {r.case.level: r for r in results.cases}
    grids = {r.case.refinements: r.grid for r in results.cases}
    prices, (whole,) = (
        Prices(results.settings, results.cases[0].case, grids),
        results.settings.plans.values(),
    )
    plan = replace(whole, burn_in=results.cases[0].burn_in)

    def price(samples):
        return prices.seconds(replace(plan, samples=samples))

    def reaches(samples):
        levels = replace(plan, samples=samples).levels
        rises = any(a[0] == b[0] and samples[a] < samples[b] for a, b in itertools.pairwise(levels))
        if rises or len({r for r, _ in levels}) < least_meshes:
            return False
        point = SweepPoint(
            [first_samples(cases[at], cases[at].series, samples[at]) for at in levels]
        )
        return Judge(results, point).answer(scalar, "mean").limit.bound <= allowed

    best, found = None, dict(plan.samples) if reaches(plan.samples) else None
    while found:
        best = found
        cheaper = [one for one in smaller(best, whole.samples) if one and price(one) < price(best)]
        found = next(filter(reaches, sorted(cheaper, key=price)), None)
    return best and (price(best), replace(plan, samples=best))


def by_hindsight(problem):
    """Return the cheapest fixed plan that is found to reach a problem's tolerance."""
    results = solve(problem)
    (answer,), (own,) = results.rounds.last_judged.standings, results.settings.plans.values()
    allowed = problem.job["accuracy.tolerance"] * answer.bound / answer.share
    runs = [solve(by_hand(problem, enlarged(own, s, results.cases[0].noisy))) for s in ENDS]
    # A later burn-in needs no run of its own, as long as every step has it.
    later = (run.after(share * run.cases[0].case.end) for run in runs for share in (0.4, 0.5))
    windows = [run for run in later if len({r.burn_in for r in run.cases}) == 1]
    meshes = min(len(own.meshes), 3)
    found = (
        cheapest_within(run, answer.quantity, allowed, meshes) for run in [results, *runs, *windows]
    )
    return min(filter(None, found), key=lambda pair: pair[0])[1]


def seconds(problem):
    started = time.process_time()
    solve(problem)
    return time.process_time() - started


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--seed", type=int, default=200)
    parser.add_argument("--turns", type=int, default=2, help="0 only finds the plans")
    parser.add_argument("--kept", type=Path, default=Path("study/hindsight"), help="for the plans")
    options, rows = reporting.parse(parser), []
    options.kept.mkdir(parents=True, exist_ok=True)
    for family in FAMILIES:
        problem = stated(family, options.seed)
        kept = options.kept / (bank.file_stem(family, options.seed) + ".json")
        if not kept.exists():
            kept.write_text(json.dumps(by_hand(problem, by_hindsight(problem)).job))
        fixed = replace(problem, job=json.loads(kept.read_text()))
        if turns := [(seconds(problem), seconds(fixed)) for _ in range(options.turns)]:
            ours, theirs = map(min, zip(*turns, strict=True))
            rows.append({"problem": family, "with a tolerance, s": ours, "by hindsight, s": theirs})
            rows[-1]["ratio"] = ours / theirs
    if rows:
        reporting.write(options.folder, "hindsight", rows)


if __name__ == "__main__":
    main()
