"""Write numbers and names as they should read in a sentence, a title or a table.

The terminal, the frames and the page all use these functions, so they round and name alike.
"""

import math
import re
from collections.abc import Iterable, Mapping

from ergoflow.analysis.answers import Statistic
from ergoflow.analysis.convergence import Verdict
from ergoflow.analysis.limits import Limit
from ergoflow.ensemble.block import Shard
from ergoflow.job.formula import COORDINATES
from ergoflow.store.results import Results, Scalar

MOST_LISTED = 8  # in a sentence
MOST_ENTRIES = 12  # a quantity with more scalars is left out of summaries and of charts of a sweep
STRONG_ERRORS = {  # their labels, by their names in the results file
    "final_l2": "velocity at the end",
    "max_l2": "velocity at worst",
    "natural": "natural distance",
    "pressure_l2": "integrated pressure",
}
VERDICTS = {
    Verdict.NOISE: "lost in the sampling noise",
    Verdict.TOO_FEW: "too few step sizes to tell whether they are in the asymptotic range",
    Verdict.NOT_ASYMPTOTIC: "not yet in the asymptotic range",
    Verdict.ASYMPTOTIC: "consistent with one order",
}


def plus_minus(value: float, error: float) -> str:
    """Write the error with two digits, and the value with as many as that warrants."""
    if not math.isfinite(value):
        return "–"
    if not error > 1e-9 * abs(value):
        return f"{value:.6g}"
    # These are the powers of ten of the last digit to show, and of the leading one.
    last = math.floor(math.log10(error)) - 1
    lead = math.floor(math.log10(max(abs(value), error)))
    if -4 <= lead < 6:
        return f"{value:.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}"
    digits, unit = lead - last, 10.0**lead
    return f"({value / unit:.{digits}f} ± {error / unit:.{digits}f})e{lead}"


def step_text(step: float) -> str:
    """Write a step as a power of two if it is one."""
    exponent = math.log2(step)
    if not exponent.is_integer():
        return f"{step:.4g}"
    return "2" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def spaced(name: str) -> str:
    """Write a name such as kinetic_energy with spaces."""
    return name.replace("_", " ")


def described(scalar: Scalar) -> str:
    """Write a scalar in words, such as "boundary force (side top, x)"."""
    labels = [(axis.removeprefix("torque_"), k) for axis, k in scalar.labels.items()]
    places = [COORDINATES[k] if axis == "component" else f"{axis} {k}" for axis, k in labels]
    return spaced(scalar.quantity) + (f" ({', '.join(places)})" if places else "")


def values_text(values: Mapping[str, float]) -> str:
    """Write a place in the sweep, such as "p = 2, τ = 2⁻⁹"."""
    return ", ".join(
        f"τ = {step_text(value)}" if name == "step" else f"{name} = {value:.10g}"
        for name, value in values.items()
    )


def listed(parts: Iterable[str], separator: str = ", ") -> str:
    """Write parts as "a, b and c". Each comes once, and a long list ends in "and 5 more"."""
    *others, last = dict.fromkeys(parts) or [""]
    if len(others) >= MOST_LISTED:
        others, last = others[: MOST_LISTED - 1], f"{len(others) + 2 - MOST_LISTED} more"
    return f"{separator.join(others)} and {last}" if others else last


def percent(share: float) -> str:
    """Write a share as a percentage with two digits."""
    return f"{float(f'{100 * share:.2g}'):g}%"


def core_time(seconds: float) -> str:
    """Write a cost with two digits, in the unit that suits it."""
    units = ("hours", 3600), ("minutes", 60), ("seconds", 1)
    unit, length = next((u for u in units if seconds >= 2 * u[1]), units[-1])
    return f"{max(2, float(f'{seconds / length:.2g}')):,.0f} core-{unit}"


def on_one_mesh(refinements: int, value: float, bound: float) -> str:
    """Write a limit in the time step alone, with the mesh that it belongs to."""
    mesh = f"refinement {refinements}" if refinements else "the first mesh"
    return f"{plus_minus(value, bound)} on {mesh} alone"


def in_step_alone(limit: Limit) -> list[str]:
    """Give the limit in τ on one mesh as a sentence, if only the limit in h is lacking."""
    if (known := limit.in_step_alone) is None:
        return []
    return [f"At zero time step it is {on_one_mesh(limit.base, known.value, known.bound)}."]


def statistic_text(statistic: Statistic) -> str:
    """Write a statistic in words, such as "95% quantile"."""
    return spaced(statistic) if isinstance(statistic, str) else f"{100 * statistic:g}% quantile"


def without_stationary(text: str) -> str:
    """Reword a caption for a run that has not settled, whose statistics are not stationary."""
    return re.sub(
        r"\b[Ss]tationary\b", lambda word: "Late-time" if word[0].istitle() else "late-time", text
    )


def state_of(results: Results) -> str:
    """Say how far a run has come, and whether these are all of its shards."""
    done = sum(case.work.steps_done for case in results.cases)
    wanted = sum(case.work.steps_wanted for case in results.cases)
    share = f"{100 * done // wanted}% of its time steps done"
    state = "finished" if results.has_all_samples else f"unfinished, {share}"
    if len(results.files) > 1:
        return f"{state}, in {len(results.files)} shards"
    if results.shard != Shard():
        return f"shard {results.shard} alone, {state}"
    return f"a partial merge, {state}" if results.partial_merge else state
