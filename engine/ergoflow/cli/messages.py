"""What the commands print."""

import sys
from collections.abc import Sequence
from enum import IntEnum
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from ergoflow.job.job import Job
    from ergoflow.sampling.ledger import Ledger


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
    from ergoflow.cli.equation import statement

    print(*statement(job, ranks_per_trajectory), sep="\n", file=to or sys.stderr, flush=True)
    for warning in job.warnings:
        warn(f"{job.path}: {warning}")


def print_estimates(ledger: "Ledger") -> None:
    from ergoflow.analysis import cautions, summary
    from ergoflow.analysis.answers import answers
    from ergoflow.analysis.runs import Run

    run = Run([], ledger)
    found = answers(run, run.means(summary.MOST_ENTRIES))
    print_table(summary.of_cases(run))
    if limits := summary.of_limits(found):
        print()
        print_table(limits)
    for caution in cautions.of_the_means(run, found):
        warn(caution)
    if ledger.lost_samples:
        warn(
            f"{ledger.lost_samples} trajectories are LOST to failed solves. The statistics leave "
            "them out, and so may be biased; failures/ in each case lists the samples"
        )
