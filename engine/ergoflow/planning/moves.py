"""The ways in which a plan can grow. Each returns None if the job holds that part fixed.

Every mesh keeps a run of neighbouring steps, and a coarser mesh has each step of a finer one. So
the meshes can always be compared on the same Brownian paths.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

from ergoflow.job.first_plan import as_given, least_samples
from ergoflow.job.job import Job
from ergoflow.job.plan import Level, Plan


@dataclass(frozen=True)
class Moves:
    """These are the moves that one job allows."""

    job: Job

    def _with(self, plan: Plan, levels: Collection[Level]) -> Plan:
        """Return the plan with these levels, and with their steps on all coarser meshes."""
        added = {(r, step) for mesh, step in levels for r in {*plan.meshes, mesh} if r <= mesh}
        samples = dict.fromkeys(sorted(added), least_samples(self.job)) | dict(plan.samples)
        grown = as_given(self.job, replace(plan, samples=samples))
        # The step is extrapolated on the finest mesh that has the smallest step, and takes three.
        base = base_mesh(grown)
        if base != grown.meshes[0] and len(grown.steps(base)) < min(3, len(grown.steps())):
            return self.finer_step(grown, grown.meshes[0]) or self._with_all_steps(grown, base)
        return grown

    def _with_all_steps(self, plan: Plan, refinements: int) -> Plan:
        return self._with(plan, [(refinements, step) for step in plan.steps()[-3:]])

    def finer_step(self, plan: Plan, refinements: int) -> Plan | None:
        """Add the next shorter step on a mesh."""
        finest = plan.steps(refinements)[-1]
        shorter = [step for step in plan.steps() if step < finest]
        if not shorter and self.job.given.step:
            return None
        return self._with(plan, [(refinements, shorter[0] if shorter else finest / 2)])

    def finer_mesh(self, plan: Plan, steps: Collection[float] = ()) -> Plan | None:
        """Add the next finer mesh: with these steps, or else with two of the last mesh's."""
        if self.job.given.refinements:
            return None
        finest = plan.meshes[-1]
        return self._with(plan, [(finest + 1, s) for s in steps or plan.steps(finest)[-3:][:2]])

    def with_a_limit(self, plan: Plan) -> Plan:
        """Add to a plan until it has three steps and three meshes, as far as the job allows."""
        while len(plan.steps()) < 3 and (finer := self.finer_step(plan, plan.meshes[0])):
            plan = finer
        while len(plan.meshes) < 3 and (finer := self.finer_mesh(plan)):
            plan = finer
        return plan

    def paired(self, plan: Plan) -> Plan:
        """Give each mesh the steps of all finer ones, as a plan that was made by hand may need."""
        return self._with(plan, plan.levels)

    def longer(self, plan: Plan, keep_burn_in: bool) -> Plan | None:
        """Double the end. The burn-in stays, or moves to the old end."""
        if self.job.given.end:
            return None
        stays = keep_burn_in or self.job.given.burn_in is not None
        return replace(plan, end=2 * plan.end, burn_in=plan.burn_in if stays else plan.end)

    def more_samples(self, plan: Plan, levels: Collection[Level], factor: int) -> Plan | None:
        """Multiply the samples of these levels."""
        if self.job.given.samples or not self.job.settings.flow.noisy:
            return None
        more = {level: factor * plan.samples[level] for level in levels}
        return as_given(self.job, replace(plan, samples={**plan.samples, **more}))

    def without(self, plan: Plan, failing: Collection[Level]) -> Plan | None:
        """Drop the levels that lost samples, and those with longer steps or on finer meshes.

        A mesh that has no step left gets the next shorter one.
        """
        if self.job.given.step:
            return None
        # With the samples given, every mesh has every step.
        failing = [(0 if self.job.given.samples else r, step) for r, step in failing]
        kept = {
            (r, step): count
            for (r, step), count in plan.samples.items()
            if not any(r >= mesh and step >= longest for mesh, longest in failing)
        }
        for r in plan.meshes:
            if all(mesh != r for mesh, _ in kept):
                step = min(longest for mesh, longest in failing if mesh <= r) / 2
                kept[r, step] = least_samples(self.job)
        return self.paired(replace(plan, samples=kept))


def base_mesh(plan: Plan) -> int:
    """Return the finest mesh that has the smallest step."""
    return max(r for r, step in plan.samples if step == plan.steps()[-1])


def union(plans: Collection[Plan]) -> Plan:
    """Return the plan that has all that any of these has."""
    longest = max(plans, key=lambda plan: (plan.end, plan.burn_in))
    levels = sorted({level for plan in plans for level in plan.samples})
    samples = {level: max(plan.samples.get(level, 0) for plan in plans) for level in levels}
    return replace(longest, samples=samples)
