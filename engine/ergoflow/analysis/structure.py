"""The stationary structure functions, and what follows from them."""

from collections.abc import Mapping

from ergoflow.analysis.cases import CaseResults
from ergoflow.analysis.estimates import Estimate
from ergoflow.observers.structure import ORDERS


def means(results: CaseResults) -> dict[float, dict[int, Estimate]]:
    """By the separation, in ascending order, and then by the order."""
    return {
        r: {q: results.estimate(f"structure_function[{k},{j}]") for j, q in enumerate(ORDERS)}
        for r, k in sorted((r, k) for k, r in enumerate(results["separation"].tolist()))
    }


def flatness(S: Mapping[int, Estimate]) -> Estimate:
    return S[4] / S[2] / S[2]
