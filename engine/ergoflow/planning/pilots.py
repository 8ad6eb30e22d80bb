"""Replace a pilot whose time scales prove far off.

A *pilot* is the first plan, with one step on the coarsest mesh. job/first_plan.py makes it from
estimates, and its results then show how fast the flow really moves and forgets.
"""

from collections.abc import Iterable
from dataclasses import replace

from ergoflow.analysis.estimates import mean_of
from ergoflow.analysis.scales import DISSIPATION
from ergoflow.analysis.window import relaxation_time
from ergoflow.ensemble.brownian import time_unit
from ergoflow.job.first_plan import as_given, pilot
from ergoflow.job.job import Job
from ergoflow.job.plan import Plan
from ergoflow.job.time_scales import TimeScales
from ergoflow.store.results import ENERGY, CaseResults, Scalar

MISJUDGED = 2  # a settled pilot is run again if it could be so many times shorter


def measured_scales(job: Job, results: CaseResults) -> TimeScales:
    """Return the time scales, with the motion that a case shows if it has any samples."""
    scales = TimeScales(job, results.case)
    means = [abs(mean_of(results, scalar).value) for scalar in (ENERGY, DISSIPATION)]
    return replace(scales, measured=scales.motion_of(*means)) if sum(means) >= 0 else scales


def with_longer_steps(scales: TimeScales, present: Plan, results: CaseResults) -> Plan | None:
    """Return a longer pilot for a flow that has not settled, if that allows far longer steps.

    It then costs less to begin anew than to lengthen the present one.
    """
    plan = pilot(scales, least_end=4 * present.end)
    is_better = plan.steps()[0] >= 4 * present.steps()[0]
    return _unless_slow(scales.job, plan, present, results) if is_better else None


def of_the_right_length(
    scales: TimeScales, present: Plan, results: CaseResults, scalars: Iterable[Scalar]
) -> Plan | None:
    """Return another pilot for a flow that has settled, if these scalars show a wrong length."""
    # The first pilot may have been cut so short that a mode which the noise leaves unmixed hides.
    too_short = scales.may_be_mixed and present.end < 2 * scales.relaxation_time
    if scales.may_be_mixed:
        scales = replace(scales, forgetting=max(relaxation_time(results, one) for one in scalars))
    plan = pilot(scales)
    is_better = too_short or MISJUDGED * plan.end <= present.end
    return _unless_slow(scales.job, plan, present, results) if is_better else None


def _unless_slow(job: Job, plan: Plan, present: Plan, results: CaseResults) -> Plan | None:
    """Return the plan, unless its noise would be slow to draw in the run's unit of time."""
    is_slow = results.noisy and time_unit(plan.steps()[0]) > time_unit(present.steps()[0])
    return None if is_slow else as_given(job, plan)
