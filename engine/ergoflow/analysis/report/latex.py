"""A table's cells as a booktabs tabular, which pdfLaTeX takes without further packages."""

import re
import unicodedata
from collections.abc import Sequence

GREEK = (  # from α to ω
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi mathit{o} pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
TEXT = str.maketrans(
    {character: f"\\{character}" for character in "#$%&_{}"}
    # At the start of a row, LaTeX would take these for arguments of the line break.
    | {character: f"{{{character}}}" for character in "[]*"}
    | {chr(ord("α") + k): f"$\\{name}$" for k, name in enumerate(GREEK.split())}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "-": "-{}"}
    | {"±": r"$\pm$", "−": "$-$", "–": "--", "→": r"$\to$", "Δ": r"$\Delta$", "\n": " "}
)
NUMBER = re.compile(r"(\(?-?[\d.]+(?: ± [\d.]+)?\)?)(?:e([-+]?\d+))?")
POWER = re.compile("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+")


def _cell(text: str) -> str:
    if number := NUMBER.fullmatch(text):
        power = rf" \times 10^{{{int(number[2])}}}" if number[2] else ""
        return "$" + number[1].replace("±", r"\pm") + power + "$"
    return POWER.sub(_raised, text.translate(TEXT))


def _raised(power: re.Match[str]) -> str:
    return "$^{" + unicodedata.normalize("NFKC", power[0]).replace("−", "-") + "}$"


def tabular(caption: str, head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    first, *others = (" & ".join(map(_cell, row)) + r" \\" for row in [head, *rows])
    lines = [f"% {' '.join(caption.split())}", r"% It needs \usepackage{booktabs}."]
    lines += [rf"\begin{{tabular}}{{{'l' * len(head)}}}", r"\toprule", first, r"\midrule"]
    return "\n".join([*lines, *others, r"\bottomrule", r"\end{tabular}", ""])
