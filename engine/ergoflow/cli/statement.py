"""Says in a few lines what a job solves, with every number that it takes by default."""

from collections.abc import Iterable
from typing import TextIO

from ergoflow.cli.messages import warn
from ergoflow.errors import counted
from ergoflow.job.job import Job
from ergoflow.job.plan import PLAN_KEYS
from ergoflow.job.schema import Settings
from ergoflow.report import data
from ergoflow.report.equation import as_text, momentum, stress
from ergoflow.report.words import listed
from ergoflow.solvers.costs import chosen_stepper


def _joined(entries: Iterable[tuple[str, str]], sign: str = ": ") -> str:
    return "; ".join(f"{name}{sign}{value}" for name, value in entries)


def _equation(settings: Settings) -> str:
    kind = "Navier–Stokes flow" if settings.fluid.convection else "Stokes flow, without convection"
    return f"{as_text(momentum(settings))}, div u = 0: {kind}; the density is 1"


def _fluid(settings: Settings) -> str:
    """Write the fluid's law and numbers, and what they make of the dynamic viscosity μ."""
    fluid, law = settings.fluid, as_text(stress(settings))
    line = f"{law}; {_joined(data.fluid(settings), ' = ')}"
    if fluid.law:
        return line
    halves = (f"{v / 2:.10g}" if isinstance(v, float) else f"({v.text})/2" for v in fluid.viscosity)
    half = f"it, {listed(halves)}" if fluid.p == [2] else "the factor before εu"
    return f"{line}; ν is fluid.viscosity, and μ is half of {half}"


def _symbols(settings: Settings) -> str:
    flow = settings.flow
    known = "ζ is the pressure, εu the symmetric gradient and μ the dynamic viscosity"
    has_circle = flow.transported or flow.multiplicative_noise
    known += "; ∘ dW is Stratonovich's integral" if has_circle else ""
    return f"{known}; h dW is Itô's integral" if flow.ito_noise else known


def _noise(settings: Settings, dimension: int) -> str:
    flow = settings.flow
    if not flow.noisy:
        return "none"
    source = settings.ensemble.wiener_increments or f"seed {settings.ensemble.seed}"
    modes = counted(flow.modes(dimension), "mode")
    return f"{modes}, from {source}; {_joined(data.noise(settings, dimension))}"


def _accuracy(job: Job) -> str:
    if not (accuracy := job.settings.accuracy):
        return ""
    chosen = [key for key in PLAN_KEYS.values() if not job.states(key)]
    budget = f", in at most {accuracy.budget} of core time" if accuracy.budget else ""
    wanted = f"{', '.join(accuracy.quantities)} to {100 * accuracy.tolerance:.6g}%{budget}"
    return f"{wanted}; ergoflow chooses {', '.join(chosen) or 'nothing'}"


def _time(job: Job) -> str:
    settings = job.settings
    time, method = settings.time, settings.scheme.title
    method += " with a damped start" if data.has_damped_start(settings) else ""
    span = f"to t = {time.end:g}, with means from t = {time.burn_in:g}"
    if settings.accuracy and not job.states("time.end"):
        span = "for as long as the tolerance needs"
    elif len({(plan.end, plan.burn_in) for plan in settings.plans.values()}) > 1:
        span = "to the end that each point's plan gives"
    return f"{method}, {span}; from {data.start(settings)}"


def print_statement(job: Job, file: TextIO, ranks_per_trajectory: int = 1) -> None:
    """Print what a job solves, and then give its warnings."""
    settings = job.resolved
    steppers = {chosen_stepper(job, ladder[0], ranks_per_trajectory) for ladder in settings.ladders}
    parameters = ((name, data.values(values)) for name, values in settings.parameters.items())
    lines = {
        "equation": _equation(settings),
        "fluid": _fluid(settings),
        "symbols": _symbols(settings),
        "force": f"F = {data.text(settings.flow.force)}" if settings.flow.force else "",
        "noise": _noise(settings, job.dimension),
        "boundary": _joined(data.boundary(settings, job.domain)),
        "with": _joined(parameters, " = "),
        "tables": _joined(data.tables(settings)),
        "time": _time(job),
        "accuracy": _accuracy(job),
        "element": f"{settings.mesh.element} of degree {settings.mesh.degree}",
        "solver": f"{' and '.join(sorted(steppers))}, with tolerance {settings.solver.tolerance:g}",
    }
    for name, text in lines.items():
        if text:
            print(f"{name:8}  {' '.join(text.split())}", file=file, flush=True)
    for warning in job.warnings:
        warn(f"{job.path}: {warning}")
