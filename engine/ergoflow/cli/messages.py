"""What the commands print."""

import sys
from collections.abc import Sequence
from enum import IntEnum
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from ergoflow.job.job import Job
    from ergoflow.sampling.ledger import Ledger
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
    from ergoflow.cli.equation import statement

    print(*statement(job, ranks_per_trajectory), sep="\n", file=to or sys.stderr, flush=True)
    for warning in job.warnings:
        warn(f"{job.path}: {warning}")


def print_estimates(results: "Results | Ledger") -> None:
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
