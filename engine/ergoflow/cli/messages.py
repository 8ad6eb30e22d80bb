"""What all commands print: messages, warnings, tables and estimates, and their exit statuses."""

import sys
from collections.abc import Sequence
from enum import IntEnum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ergoflow.parallel.options import RunOutcome
    from ergoflow.store.results import Results


class Status(IntEnum):
    """The exit status of a command."""

    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    LOST_SAMPLES = 3
    INACCURATE = 4
    STOPPED = 75


def status_of(outcome: "RunOutcome") -> Status:
    """The exit status of a run that has come to its end."""
    if outcome.accurate is False:
        return Status.INACCURATE
    return Status.LOST_SAMPLES if outcome.lost_samples else Status.DONE


def say(text: str) -> None:
    print(f"ergoflow: {text}", file=sys.stderr, flush=True)


def warn(text: str) -> None:
    say(f"warning: {text}")


def print_table(rows: Sequence[Sequence[object]]) -> None:
    """Print rows in plain columns, which read the same in a log. The first row is the header."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip(), flush=True)


def print_estimates(results: "Results") -> None:
    """Print the means and their limits, and warn of what a reader must know about them."""
    from ergoflow.report.accuracy import account
    from ergoflow.report.summary import for_the_terminal

    (cases, *others), cautions = for_the_terminal(results)
    print_table(cases)
    for table in others:
        print()
        print_table(table)
    for caution in cautions:
        warn(caution)
    if results.rounds:
        print("", *account(results.rounds), sep="\n", flush=True)
