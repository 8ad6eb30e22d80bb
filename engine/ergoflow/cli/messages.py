"""What the commands print.

Say in a few lines what a job solves, with every number that it takes by default.
"""

import sys
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from typing import TYPE_CHECKING, Any, TextIO

from ergoflow.job.formula import Formula
from ergoflow.job.job import Job
from ergoflow.job.schema import Settings
from ergoflow.solvers.costs import chosen_stepper

if TYPE_CHECKING:
    from ergoflow.ensemble.run_state import RunState
    from ergoflow.job.job import Job
    from ergoflow.store.results import Results


class Status(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    LOST_SAMPLES = 3
    STOPPED = 75


def say(text: str) -> None:
    print(f"ergoflow: {text}", file=sys.stderr, flush=True)


def warn(text: str) -> None:
    say(f"warning: {text}")


def print_table(rows: Sequence[Sequence[object]]) -> None:
    """Plain, so that it reads the same in a log. The first row is the header."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip(), flush=True)


def clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def introduce(job: "Job", ranks_per_trajectory: int = 1, to: TextIO | None = None) -> None:
    """Say what a job solves, by default among the messages, and give its warnings."""
    from ergoflow.cli.messages import statement

    print(*statement(job, ranks_per_trajectory), sep="\n", file=to or sys.stderr, flush=True)
    for warning in job.warnings:
        warn(f"{job.path}: {warning}")


def print_estimates(results: "Results | RunState") -> None:
    """Print the means and their limits, and warn of what a reader must know about them."""
    from ergoflow.report.summary import for_the_terminal
    from ergoflow.store.results import Results

    results = results if isinstance(results, Results) else Results.of(results)
    (cases, *others), cautions = for_the_terminal(results)
    print_table(cases)
    for table in others:
        print()
        print_table(table)
    for caution in cautions:
        warn(caution)
    if results.lost_samples:
        warn(
            f"{results.lost_samples} trajectories are LOST to failed solves. The statistics leave "
            "them out, and so may be biased; failures/ in each case lists the samples"
        )


LONGEST = 100  # characters of a list or a field; the job file has the rest


def _text(value: object) -> str:
    """A number, a formula or a list of them, on one line."""
    if isinstance(value, list):
        text = ", ".join(map(_text, value))
        return f"[{text}]" if len(text) <= LONGEST else f"[{text[:LONGEST]}…]"
    if isinstance(value, Formula):
        return " ".join(value.text.split())
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _values(entries: Iterable[object]) -> str:
    """A key that may be swept: its lone value, or its list."""
    first, *others = entries
    return _text([first, *others] if others else first)


def _equation(settings: Settings) -> str:
    flow = settings.flow
    left = "du + (u·∇)u dt" if settings.fluid.convection else "du"
    terms = {
        "[div S − ∇ζ + F] dt" if flow.force else "[div S − ∇ζ] dt": True,
        "Σ (σ·∇)u ∘ dW": flow.transported,
        "Σ g dW": flow.additive_noise,
        "Σ c u ∘ dW": flow.multiplicative_noise,
    }
    right = " + ".join(term for term, is_there in terms.items() if is_there)
    kind = "Navier–Stokes flow" if settings.fluid.convection else "Stokes flow, without convection"
    return f"{left} = {right}, div u = 0: {kind}; the density is 1"


def _fluid(settings: Settings) -> str:
    fluid = settings.fluid
    if fluid.law:
        return f"S = 2μ εu, with μ = {_text(fluid.law)} and shear = √2 |εu|"
    halves = (v / 2 if isinstance(v, float) else f"({_text(v)})/2" for v in fluid.viscosity)
    viscosity = f"viscosity = {_values(fluid.viscosity)}"
    if fluid.p == [2]:
        newtonian = f"Newtonian, and μ is half of it, {_values(halves)}"
        return f"S = viscosity · εu, with {viscosity}: {newtonian}"
    return (
        f"S = viscosity · (κ + |εu|²)^((p − 2)/2) εu, with p = {_values(fluid.p)}, "
        f"κ = {_values(fluid.kappa)} and {viscosity}; μ is half of the factor before εu"
    )


def _noise(settings: Settings, dimension: int) -> str:
    flow = settings.flow
    if not flow.noisy:
        return "none"
    modes: dict[str, list[Any]] = {
        "σ": flow.noise,
        "g": flow.additive_noise,
        "c": flow.multiplicative_noise,
    }
    parts = [f"{symbol} = {_values(fields)}" for symbol, fields in modes.items() if fields]
    if flow.kraichnan:
        numbers = ", ".join(f"{key} {_text(value)}" for key, value in flow.kraichnan)
        parts.append(f"Kraichnan's σ with {numbers}")
    source = settings.ensemble.wiener_increments or f"seed {settings.ensemble.seed}"
    return f"{flow.modes(dimension):,} mode(s), from {source}: {'; '.join(parts)}"


def _boundary(job: Job) -> str:
    settings, domain = job.settings, job.domain
    parts = [f"{side} = {_text(data)}" for side, data in settings.boundary.items()]
    if axes := settings.mesh.periodic:
        parts.append(
            "periodic where the file pairs sides"
            if axes is True
            else f"periodic in {_values(axes)}"
        )
    if (~domain.covered(settings.boundary))[domain.walls].any():
        walls = "no-slip walls elsewhere" if parts else "no-slip walls"
        parts.append(f"{walls}, which leak at corners" if settings.flow.leaky_corners else walls)
    return "; ".join(parts)


def _time(settings: Settings) -> str:
    flow, time, scheme = settings.flow, settings.time, settings.scheme
    start = f"u = {_text(flow.initial_field)}" if flow.initial_field else "rest"
    start = f"the end of {flow.earlier.results}" if flow.earlier else start
    damped = time.damped_start and not (scheme.always_damped or flow.earlier)
    method = f"{scheme.title} with a damped start" if damped else scheme.title
    span = f"to t = {time.end:g}, with means from t = {time.burn_in:g}"
    return f"{method}, {span}; from {start}"


def statement(job: Job, ranks_per_trajectory: int = 1) -> Iterator[str]:
    """The lines that `check` prints, and a run as it starts."""
    settings = job.resolved
    steppers = {chosen_stepper(job, ladder[0], ranks_per_trajectory) for ladder in settings.ladders}
    parameters = (f"{name} = {_values(values)}" for name, values in settings.parameters.items())
    lines = {
        "equation": _equation(settings),
        "fluid": _fluid(settings),
        "force": f"F = {_text(settings.flow.force)}" if settings.flow.force else "",
        "noise": _noise(settings, job.dimension),
        "boundary": _boundary(job),
        "with": ", ".join(parameters),
        "time": _time(settings),
        "solver": f"{settings.mesh.element} of degree {settings.mesh.degree}, stepper "
        f"{' and '.join(sorted(steppers))}, tolerance {settings.solver.tolerance:g}",
    }
    return (f"{name:8}  {text}" for name, text in lines.items() if text)
