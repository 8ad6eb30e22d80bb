"""Says in a few lines what a job solves, with every number that it takes by default."""

from collections.abc import Iterable
from typing import Any, TextIO

from ergoflow.cli.messages import warn
from ergoflow.errors import counted
from ergoflow.job.boundary import under_pressure
from ergoflow.job.formula import ZERO, Formula
from ergoflow.job.job import Job
from ergoflow.job.plan import PLAN_KEYS
from ergoflow.job.schema import Settings
from ergoflow.report.equation import momentum
from ergoflow.solvers.costs import chosen_stepper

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
    """The text of a key that may be swept, which is its only value or else its list."""
    first, *others = entries
    return _text([first, *others] if others else first)


def _equation(settings: Settings) -> str:
    kind = "Navier–Stokes flow" if settings.fluid.convection else "Stokes flow, without convection"
    return f"{momentum(settings).replace('_k', '')}, div u = 0: {kind}; the density is 1"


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
    modes: dict[str, list[Any]] = {
        "σ": flow.noise,
        "g": flow.additive_noise,
        "c": flow.multiplicative_noise,
        "h": flow.ito_noise,
    }
    parts = [f"{symbol} = {_values(fields)}" for symbol, fields in modes.items() if fields]
    for name, band in (("Kraichnan's σ", flow.kraichnan), ("a random force g", flow.random_force)):
        if band:
            numbers = ", ".join(f"{key} {_text(value)}" for key, value in band)
            parts.append(f"{name} with {numbers}")
    source = settings.ensemble.wiener_increments or f"seed {settings.ensemble.seed}"
    return f"{counted(flow.modes(dimension), 'mode')}, from {source}: {'; '.join(parts)}"


def _boundary(job: Job) -> str:
    settings, domain = job.settings, job.domain
    parts = [f"{side} = {_text(data)}" for side, data in settings.boundary.items()]
    for k, side in enumerate(settings.boundary):
        if pressure := settings.pressures.get(side):
            is_fixed = ZERO in under_pressure(domain, side)
            rest = "no tangential velocity" if is_fixed else "no tangential traction"
            parts[k] = f"{side} has the pressure {_text(pressure)} and {rest}"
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


def _accuracy(job: Job) -> str:
    if not (accuracy := job.settings.accuracy):
        return ""
    chosen = [key for name, key in PLAN_KEYS.items() if getattr(job.given, name) is None]
    budget = f", in at most {accuracy.budget} of core time" if accuracy.budget else ""
    wanted = f"{', '.join(accuracy.quantities)} to {100 * accuracy.tolerance:.6g}%{budget}"
    return f"{wanted}; ergoflow chooses {', '.join(chosen) or 'nothing'}"


def _time(job: Job) -> str:
    settings = job.settings
    flow, time, scheme = settings.flow, settings.time, settings.scheme
    start = f"u = {_text(flow.initial_field)}" if flow.initial_field else "rest"
    start = f"the end of {flow.earlier.results}" if flow.earlier else start
    damped = time.damped_start and not (scheme.always_damped or flow.earlier)
    method = f"{scheme.title} with a damped start" if damped else scheme.title
    span = f"to t = {time.end:g}, with means from t = {time.burn_in:g}"
    if settings.accuracy and not job.given.end:
        span = "for as long as the tolerance needs"
    elif len({(plan.end, plan.burn_in) for plan in settings.plans.values()}) > 1:
        span = "to the end that each point's plan gives"
    return f"{method}, {span}; from {start}"


def print_statement(job: Job, file: TextIO, ranks_per_trajectory: int = 1) -> None:
    """Print what a job solves, and then give its warnings."""
    settings = job.resolved
    steppers = {chosen_stepper(job, ladder[0], ranks_per_trajectory) for ladder in settings.ladders}
    parameters = (f"{name} = {_values(values)}" for name, values in settings.parameters.items())
    lines = {
        "equation": _equation(settings),
        "fluid": _fluid(settings),
        "symbols": _symbols(settings),
        "drag": _values(settings.fluid.drag) if settings.fluid.drag else "",
        "force": f"F = {_text(settings.flow.force)}" if settings.flow.force else "",
        "noise": _noise(settings, job.dimension),
        "boundary": _boundary(job),
        "with": ", ".join(parameters),
        "tables": "; ".join(
            f"{name}, linear between {len(table.values):,} rows from {table.arguments[0]:g} to "
            f"{table.arguments[-1]:g}"
            for name, table in settings.tables.items()
        ),
        "time": _time(job),
        "accuracy": _accuracy(job),
        "element": f"{settings.mesh.element} of degree {settings.mesh.degree}",
        "solver": f"{' and '.join(sorted(steppers))}, with tolerance {settings.solver.tolerance:g}",
    }
    for name, text in lines.items():
        if text:
            print(f"{name:8}  {text}", file=file, flush=True)
    for warning in job.warnings:
        warn(f"{job.path}: {warning}")
