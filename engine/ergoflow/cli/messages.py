"""What all commands print: messages, warnings, tables and results, and their exit statuses."""

import shlex
import sys
from collections.abc import Sequence
from enum import IntEnum
from itertools import zip_longest
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ergoflow.parallel.options import RunOutcome
    from ergoflow.report.terminal import Summary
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
    """Print rows in plain columns, which read the same in a log.

    A row's last cell does not widen its column, so that of a short row can run on over the rest.
    """
    cells = [[str(cell) for cell in row] for row in rows]
    columns = zip_longest(*(row[:-1] for row in cells), fillvalue="")
    widths = [max(map(len, column)) for column in columns]
    for *row, last in cells:
        print("  ".join([*map(str.ljust, row, widths), last]).rstrip(), flush=True)


def print_summary(summary: "Summary") -> None:
    """Print a run's results, what a reader must know about them, and what to run next."""
    for paragraph in summary.paragraphs:
        print("", *paragraph.lines, sep="\n", flush=True)
        print_table(paragraph.table)
    print(flush=True)
    for warning in summary.warnings:
        warn(warning)
    if summary.advice:
        print(summary.advice, flush=True)


def print_next_commands(results: "Results") -> None:
    """Name the commands that show more of a run."""
    name = shlex.quote(str(results.files[0]))
    status = [["all quantities and cases:", f"ergoflow status {name}"]] if results.rounds else []
    report = [["figures and tables:", f"ergoflow report {name}"]] if results.finished else []
    print_table(status + report)
