"""What a job may change when it makes a stored run longer, and what the user is told of that.

With a later end come another burn-in, further snapshots, and longer tables and given increments.
`RunState.grow` then takes each sample on from its last state. Samples that cannot go on start
again, and the run says so first. Its file is replaced by checkpoints without the old statistics,
so a copy stays beside it, in case the new end was a slip.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from ergoflow.ensemble.last_states import Obstacle
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.size import STATES_BYTES
from ergoflow.errors import counted
from ergoflow.job.formula import with_numbers
from ergoflow.job.identity import differences, identity, shown
from ergoflow.job.increments import KEY as INCREMENTS
from ergoflow.job.job import Job
from ergoflow.job.plan import PLAN_KEYS
from ergoflow.job.schema import Settings

CAUSES = {
    Obstacle.BURN_IN: "time.burn_in has moved; with {burn_in:.12g}, or {end:.12g} or more, they "
    "would go on",
    Obstacle.SHORTER: "time.end has moved back",
    Obstacle.SNAPSHOT: "observe.snapshots has a new time before the old end",
    Obstacle.HALVES: "the middle of the new window was not recorded; they would go on if the "
    "window doubled, or if it began and ended at times that observe.every keeps",
    Obstacle.OLD_FORMAT: "the release that began the run kept no last states",
    Obstacle.OTHER_STEPS: "observe.convergence needs them beside a step size that they lack",
    Obstacle.NOT_KEPT: f"their last states did not fit into {STATES_BYTES // 10**6} MB; "
    "a run with ensemble.keep_states = true has more room",
}


def is_longer(settings: Settings, stored: Settings) -> bool:
    """Return whether some case ends later than it does in the stored run, and none sooner."""
    ends = {case.key: case.steps for case in stored.cases}
    gains = [case.steps - ends[case.key] for case in settings.cases if case.key in ends]
    return any(gains) and min(gains) >= 0


def with_longer_tables(earlier: Settings, later: Settings) -> Settings:
    """Return the earlier settings with those of the later [tables] that have only gained rows."""
    longer = {
        f"tables.{name}": table.rows
        for name, table in later.tables.items()
        if (before := earlier.tables.get(name))
        and before != table
        and table.rows[: len(before.values)] == before.rows
    }
    return earlier.with_values(longer) if longer else earlier


def keys_that_follow_the_end(settings: Settings, stored: Settings) -> set[str]:
    """Return the keys in which these settings may differ from a stored run's, by being longer."""
    if not is_longer(settings, stored):
        return set()
    has_snapshots = set(settings.observe.snapshots) >= set(stored.observe.snapshots)
    return {"time.end", "time.burn_in"} | ({"observe.snapshots"} if has_snapshots else set())


def refused_changes(job: Job, stored: RunState) -> dict[str, tuple[str, str]]:
    """Return the `differences` of a job from a stored run, other than those of a run that grows."""
    settings, before = job.resolved, stored.settings
    if allowed := keys_that_follow_the_end(settings, before):
        before = with_longer_tables(before, settings)
        old, new = (min(s.cases, key=lambda case: case.step) for s in (before, settings))
        if job.increments and old.step == new.step:
            digest, count = stored.file_digests.get(INCREMENTS), old.steps * before.scheme.substeps
            allowed |= {INCREMENTS} if job.increments.begins_with(digest, count) else set()
    ours, theirs = identity(settings, job.file_digests), identity(before, stored.file_digests)
    changed = differences(ours, theirs, settings.lists)
    if settings.plan or before.plan:
        changed = {key: values for key, values in changed.items() if key not in PLAN_KEYS.values()}
        changed |= _refused_plans(settings, before)
    return {key: values for key, values in changed.items() if key not in allowed}


def _refused_plans(settings: Settings, stored: Settings) -> dict[str, tuple[str, str]]:
    """Return the same for the plans of the points, where they have their own."""
    plans, found = {frozenset(point): plan for point, plan in settings.plans.items()}, {}
    for point, before in stored.plans.items():
        now = plans.get(frozenset(point), before)
        refused = {
            "refinements": not set(now.meshes) >= set(before.meshes),
            "step": not set(now.steps()) >= set(before.steps()),
            "end": now.end < before.end,
            "burn_in": now.end == before.end and now.burn_in != before.burn_in,
        }
        for name in filter(refused.get, refused):
            where = with_numbers(stored.swept, dict(point))
            ours, theirs = (shown(plan.to_table()[name]) for plan in (now, before))
            found[PLAN_KEYS[name]] = ours + where, theirs
    return found


def restarts(stored: RunState, settings: Settings, path: Path) -> Iterator[str]:
    """Yield a warning for each reason why some samples must start again under longer settings."""
    outlooks, names = stored.outlook(settings), defaultdict[Obstacle, list[str]](list)
    for name, outlook in outlooks.items():
        if outlook.obstacle:
            names[outlook.obstacle].append(name)
    before = {case.key: case for case in stored.settings.cases}
    begun = sum(outlook.again + outlook.going_on for outlook in outlooks.values())
    for obstacle, some in names.items():
        again, first = sum(outlooks[name].again for name in some), settings.case(some[0])
        plan = stored.settings.plans[before[first.key].point]
        cause = CAUSES[obstacle].format(burn_in=plan.burn_in, end=plan.end)
        paths = f"{again:,} of its {begun:,} paths, in {counted(len(some), 'case')},"
        yield f"{path}: {paths} are computed again from the start, since {cause}"


def end_of(settings: Settings) -> float:
    """Return the latest time that a run reaches, by which its copy is named."""
    return max(plan.end for plan in settings.plans.values())
