"""The equations that a job solves, with only the terms that it has: as text, HTML and LaTeX.

All three forms have one source, in which `_k` is a subscript and `^{…}` an exponent.
None of it comes from the user: a job's formulas are in data.py.
"""

import re
from collections.abc import Iterable
from itertools import chain

from ergoflow.job.formula import ZERO, Formula
from ergoflow.job.schema import Settings

NAMES = re.compile(r"div|drag|d(?=[utW])")  # these are set upright, and all other letters slanted
LATEX = str.maketrans(
    {"Σ": r"\sum", "∇": r"\nabla ", "∘": r"\circ", "·": r"\cdot ", "−": "-", "∂": r"\partial "}
    | {"σ": r"\sigma", "ζ": r"\zeta", "ε": r"\varepsilon ", "ν": r"\nu", "κ": r"\kappa"}
    | {"μ": r"\mu"}
)


def is_given(entries: Iterable[Formula | float]) -> bool:
    """Whether any of these formulas or numbers is not zero."""
    return any(entry not in (ZERO, 0) for entry in entries)


def noise_terms(settings: Settings) -> list[str]:
    """Return a sum over its modes for each kind of noise that the job has."""
    flow = settings.flow
    terms = {
        "Σ_k (σ_k·∇)u ∘ dW_k": is_given(chain(*flow.noise)) or flow.kraichnan,
        "Σ_k g_k dW_k": is_given(chain(*flow.additive_noise)) or flow.random_force,
        "Σ_k c_k u ∘ dW_k": is_given(flow.multiplicative_noise),
        "Σ_k h_k dW_k": is_given(chain(*flow.ito_noise)),
    }
    return [term for term, is_there in terms.items() if is_there]


def momentum(settings: Settings) -> str:
    """Return the balance of momentum. Without noise it is a partial differential equation."""
    drift = "div S − ∇ζ"
    drift += " − drag · u" if is_given(settings.fluid.drag or ()) else ""
    drift += " + F" if is_given(settings.flow.force) else ""
    if noise := noise_terms(settings):
        left = "du + (u·∇)u dt" if settings.fluid.convection else "du"
        return f"{left} = [{drift}] dt + {' + '.join(noise)}"
    left = "∂u/∂t + (u·∇)u" if settings.fluid.convection else "∂u/∂t"
    return f"{left} = {drift}"


def stress(settings: Settings) -> str:
    """Return the fluid's law."""
    if settings.fluid.law:
        return "S = 2μ εu"
    return "S = ν εu" if settings.fluid.p == [2] else "S = ν (κ + |εu|^{2})^{(p−2)/2} εu"


def lines(settings: Settings) -> list[list[str]]:
    """Return the equations as they are displayed: lines, each with one equation or more."""
    return [[momentum(settings)], ["div u = 0", stress(settings)]]


def symbols(settings: Settings) -> str:
    """Explain the symbols that the table of the data does not."""
    noise = " ".join(noise_terms(settings))
    sentences = {
        "Here u is the velocity, ζ the pressure, S the viscous stress and εu the symmetric part "
        "of ∇u. The density is 1.": True,
        "The fluid is Newtonian, and its viscosity is ν/2.": settings.fluid.p == [2],
        "Each mode k of the noise has an independent Wiener process W.": noise,
        "The sign ∘ marks Stratonovich's integral.": "∘" in noise,
        "The integral of h is Itô's.": "h_k" in noise,
    }
    return " ".join(sentence for sentence, is_needed in sentences.items() if is_needed)


def as_text(equation: str) -> str:
    """Write an equation for the terminal."""
    return re.sub(r"\^\{(.*?)\}", r"^(\1)", equation.replace("_k", "").replace("^{2}", "²"))


def as_html(equation: str) -> str:
    """Write an equation in HTML, in which a line may break only before a term."""
    letters = re.compile(f"({NAMES.pattern})|([a-zA-Zα-ω])")
    text = letters.sub(lambda found: found[1] or f"<i>{found[2]}</i>", equation)
    text = re.sub(r"_(<i>k</i>)", r"<sub>\1</sub>", text)
    text = re.sub(r"\^\{(.*?)\}", r"<sup>\1</sup>", text)
    return re.sub(r" (?!\+ Σ)", "\N{NO-BREAK SPACE}", text)


def as_latex(settings: Settings) -> str:
    """Write the equations as one display, which LaTeX takes without any package."""

    def typeset(equation: str) -> str:
        spaced = re.sub(r"(?<=[\w)\]}]) (?=[\w(])", r"\\, ", equation)
        return NAMES.sub(r"\\mathrm{\g<0>}", spaced).translate(LATEX)

    rows = " \\\\[1ex]\n".join(r", \qquad ".join(map(typeset, line)) for line in lines(settings))
    if len(noise_terms(settings)) > 1:  # They would not fit beside the drift.
        rows = rows.replace(r"+ \sum", "\\\\[1ex]\n{} + \\sum", 1)
    return f"\\[\n\\begin{{array}}{{c}}\n{rows}\n\\end{{array}}\n\\]\n"
