"""The few numbers for each case that a run, a merge and a status end with."""

from dataclasses import dataclass

from ergoflow.analysis.estimates import Estimate
from ergoflow.analysis.runs import Run
from ergoflow.sampling.ledger import Ledger


@dataclass(frozen=True)
class Line:
    name: str
    counted: int
    wanted: int
    lost: int
    share: float  # of the steps
    energy: Estimate
    twin_energy: Estimate
    increment: Estimate
    stationary_increment: Estimate


def summarise(ledger: Ledger) -> list[Line]:
    lines = []
    for results in Run([], ledger).cases:
        case = results.case
        done, wanted = ledger.steps(case)
        line = Line(
            name=case.name,
            counted=len(results.samples),
            wanted=ledger.wanted(case),
            lost=len(results["failures/sample"]),
            share=done / wanted,
            energy=results.estimate("kinetic_energy"),
            twin_energy=Estimate.exact(float(results.twin("kinetic_energy"))),
            increment=results.estimate("velocity_increment", "whole"),
            stationary_increment=results.estimate("velocity_increment"),
        )
        lines.append(line)
    return lines
