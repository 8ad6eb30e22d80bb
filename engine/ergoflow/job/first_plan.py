"""Make the plan with which a run with [accuracy] begins, or goes on from a stored one.

The first round is a pilot: one step on the coarsest mesh, for long enough to see the flow settle.
Whatever the job gives of a plan is in it from the start.
"""

import itertools
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from ergoflow.errors import InputError
from ergoflow.job.job import Job
from ergoflow.job.jumps import Discontinuities
from ergoflow.job.plan import DEGREE_KEYS, PLAN_KEYS, Level, Plan, PlanKeys, samples_by_level
from ergoflow.job.reading import settings_from, with_overrides
from ergoflow.job.schema import Settings
from ergoflow.job.tables import MAX_STEPS
from ergoflow.job.time_scales import TimeScales
from ergoflow.job.values import as_list

LEAST_SAMPLES = 16  # at any level, so that its variance is known; a batched step takes so many
WINDOW = 10  # relaxation times, in which a path's memory can still be measured
MIXED_STEPS = 128  # noise that needs more steps for each relaxation time mostly shortens that time
SWINGS = 48  # of the steps that follow data in time, which are four periods of a sine
# A step is one of these times a power of two: the first with which the data jump between steps.
UNITS = (1, 1 / 5, 1 / 25, 1 / 125, math.pi, 1 / 3, 1 / 15, 1 / math.pi)
# Until the plan is made, these stand in for it, so that the rest of the job can be checked.
STAND_INS: dict[str, Any] = {
    "time.step": 1,
    "time.end": 1,
    "time.burn_in": 0,
    "ensemble.samples": 1,
}
STAND_INS |= {"observe.snapshots": [], "observe.convergence": False}


def unplanned(path: Path, stated: dict[str, Any]) -> Job:
    """Return a job with [accuracy], with stand-ins for its plan."""
    settings = settings_from(with_overrides(stated, STAND_INS, path), path)
    job = Job(path, settings, stated, planned=STAND_INS)
    given = job.given
    if settings.plan:
        raise job.error("plan", "it does not go with [accuracy], which plans each point itself")
    for name in ("refinements", "step"):
        if len(getattr(given, name) or ()) == 2:
            cause = "[accuracy] needs three values for a limit; give one, three or more, or none"
            raise job.error(PLAN_KEYS[name], cause)
    if given.samples and given.samples != [given.samples[0][:1]] and not given.step:
        cause = "a count for each step needs time.step; give one count, or leave it to [accuracy]"
        raise job.error("ensemble.samples", cause)
    if given.samples and len(given.samples) > 1 and not given.refinements:
        raise job.error("ensemble.samples", "a row for each mesh needs mesh.refinements")
    increments = settings.ensemble.wiener_increments
    others = {"flow.initial": settings.flow.earlier, "ensemble.wiener_increments": increments}
    for key in (key for key, value in others.items() if value):
        cause = "another file then fixes the steps and the samples, so leave [accuracy] out"
        raise job.error(key, cause)
    return job


def planned(job: Job, stored: Settings | None) -> Job:
    """Return the job with each point's stored plan, or else with its first one."""
    known = {frozenset(point): plan for point, plan in (stored.plans if stored else {}).items()}
    cases = {case.point: case for case in reversed(job.settings.cases)}  # on the coarsest mesh
    plans = {}
    for point in job.settings.plans:
        plan = known.get(frozenset(point)) or _checked_pilot(TimeScales(job, cases[point]))
        plans[point] = as_given(job, plan)
    follows = stored and degree_is_free(job) and stored.mesh.element == job.settings.mesh.element
    return job.with_plans(plans, stored.mesh.degree if stored and follows else None)


def degree_is_free(job: Job) -> bool:
    """Whether the job leaves it to [accuracy] to choose the element's degree."""
    return not (job.given.refinements or any(map(job.states, DEGREE_KEYS)))


def _checked_pilot(scales: TimeScales) -> Plan:
    """Return the pilot, or refuse a flow whose time scales lie too far apart for any run."""
    plan, job = first_pilot(scales), scales.job
    step = plan.steps()[0]
    if job.given.step or plan.end / step <= MAX_STEPS:
        return plan
    if math.isinf(scales.signal.settled):
        cause = "the flow's data never stop changing, so it has no stationary mean"
        cure = "give time.step, time.end and ensemble.samples in place of [accuracy]"
    else:
        cause = (
            f"the flow seems to need time steps of {step:.2g} up to t = {plan.end:.2g}, which are "
            f"over the limit of {MAX_STEPS:,}"
        )
        cure = "check the sizes of its data and its noise, or give time.step"
    raise job.error("accuracy", f"{cause}; {cure}")


def without_plan(settings: Settings, given: PlanKeys, free_degree: bool) -> dict[str, Any]:
    """Return the tables of some settings, less whatever their [accuracy] is to choose."""
    tables = settings.to_tables()
    if not settings.accuracy:
        return tables
    tables.pop("plan", None)
    for name, value in given:
        table = tables[PLAN_KEYS[name].partition(".")[0]]
        del table[name]
        table |= {} if value is None else {name: value}
    if free_degree:
        del tables["mesh"]["degree"], tables["solver"]["quadrature_degree"]
    return tables


def first_pilot(scales: TimeScales) -> Plan:
    """Return the first pilot. It is cut short where strong noise may make its length needless."""
    if not scales.may_be_mixed:
        return pilot(scales)
    return pilot(replace(scales, forgetting=MIXED_STEPS * scales.longest_step))


def pilot(scales: TimeScales, least_end: float = 0.0) -> Plan:
    """Return a plan of one step on the coarsest mesh, which suits these time scales."""
    job, given, theta = scales.job, scales.job.given, scales.relaxation_time
    assert job.settings.accuracy
    late = scales.signal.settled if math.isfinite(scales.signal.settled) else 0.0
    # After this burn-in, what is left of the start takes about a tenth of the tolerance.
    # Without noise even a little of it shows, so that the mean would not be called stationary.
    # That is also so where control variates take out nearly all of an additive noise.
    flow, is_controlled = job.settings.flow, job.settings.ensemble.control_variates
    least = 5 if flow.transported or flow.amplified or (flow.noisy and not is_controlled) else 7
    burn_in = late + theta * max(least, math.log(4 / job.settings.accuracy.tolerance))
    burn_in = max(burn_in, least_end / 2) if given.burn_in is None else given.burn_in
    swings = SWINGS * scales.signal.step if math.isfinite(scales.signal.step) else 0.0
    window = max(WINDOW * theta, late, swings, max(least_end, _last_snapshot(job)) - burn_in)
    wanted, plans = min(scales.longest_step, window / 2 / WINDOW), []
    for unit in UNITS:
        step = max(given.step) if given.step else unit * 2.0 ** round(math.log2(wanted / unit))
        if given.end:
            halvings = math.ceil(math.log2(max(given.end / wanted, 32)))
            step = step if given.step else given.end / 2**halvings
            start, end = given.end / 2, given.end
        else:
            # Round times are multiples of later, longer stretches and steps.
            tick = step * 2 ** max(math.floor(math.log2(window / step / 16)), 0)
            start = tick * math.ceil(burn_in / tick)
            end = start + tick * max(math.ceil(window / tick), 16)
        samples = {(scales.case.refinements, step): 2 * least_samples(job)}
        plans.append(Plan(end, start if given.burn_in is None else given.burn_in, samples))
        case = replace(scales.case, step=step, steps=round(end / step), burn_in=round(start / step))
        if not Discontinuities(job.settings, case, job.domain).within_steps:
            return plans[-1]
    return plans[0]


def _last_snapshot(job: Job) -> float:
    """Return the latest of the job's snapshots, which the stand-ins have hidden, or 0."""
    times = as_list(job.stated_value("observe.snapshots"))
    try:
        ends = (PlanKeys(end=time).end for time in times if time)
        return max(filter(None, ends), default=0.0)
    except ValueError:  # The check of the whole job will say what is wrong.
        return 0.0


def least_samples(job: Job) -> int:
    """Return the fewest samples that a level gets, unless the job gives their number."""
    return LEAST_SAMPLES if job.settings.flow.noisy else 1


def as_given(job: Job, plan: Plan) -> Plan:
    """Return the plan with all that the job gives in place of its own, and its levels in order.

    A level's samples are the first of a coarser level's, so that they can be paired. Therefore no
    level may have more than a longer step on its mesh, or than its step on a coarser mesh.
    """
    given, least = job.given, least_samples(job)
    meshes, steps = sorted(given.refinements or plan.meshes), given.step or plan.steps()
    if len(steps) < 2 and not given.step and job.stated_value("observe.convergence"):
        steps = [*steps, steps[0] / 2]
    if given.samples:
        try:
            samples = samples_by_level(given.samples, given.refinements or meshes, steps)
        except InputError as error:
            raise job.error("ensemble.samples", error.args[1]) from None
    else:
        samples = {(r, s): n for (r, s), n in plan.samples.items() if r in meshes and s in steps}
        for step in set(steps).difference(step for _, step in samples):
            samples[meshes[0], step] = least
        for coarse, fine in itertools.pairwise(meshes):
            if all(r != fine for r, _ in samples):
                samples[fine, max(step for r, step in samples if r == coarse)] = least
        samples = nested(samples) if job.settings.flow.noisy else dict.fromkeys(samples, 1)
    burn_in = plan.burn_in if given.burn_in is None else given.burn_in
    end = given.end or plan.end
    return Plan(end, end / 2 if given.burn_in is None and burn_in >= end else burn_in, samples)


def is_coarser(level: Level, other: Level) -> bool:
    """Whether a level must have all the samples of another, as it does if it is the same."""
    return level[0] <= other[0] and level[1] >= other[1]


def nested(samples: dict[Level, int]) -> dict[Level, int]:
    """Raise each count to that of every finer level."""
    return {
        level: max(n for other, n in samples.items() if is_coarser(level, other))
        for level in samples
    }
