"""These errors reach a user as one line, without a traceback.

An `InputError` ends a command with status 2, and a `RunError` with status 1. The functions here
help to word their messages.
"""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from traceback import extract_tb


class ForeseenError(Exception):
    """An error whose message is written for the user."""

    on_every_rank = False  # if so, the ranks can leave together, and need not abort


class InputError(ForeseenError, ValueError):
    """Bad input. The arguments are the file, the key if there is one, and the cause."""

    def __str__(self) -> str:
        return ": ".join(str(part) for part in self.args if part)


class RunError(ForeseenError, RuntimeError):
    """A run cannot go on, for a reason that is no fault of its input or of our code."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure to write as bad input, for a file or folder that the user has named."""
    try:
        yield
    except OSError as error:
        raise InputError(path, f"cannot write there: {error.strerror or error}") from None


def counted(number: int, noun: str) -> str:
    """A number with its noun, such as "1 rank" or "2 ranks"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """The nearest of the known words, or else all of them, as the end of a message."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if close:
        return f"did you mean {by_lower_case[close[0]]}?"
    return "choose from " + (", ".join(by_lower_case.values()) or "nothing")


def describe(error: BaseException) -> str:
    """Describe any error in one line. For an unforeseen one, say where it arose."""
    if isinstance(error, ForeseenError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory. {error}".strip()
    text = " ".join(str(error).split())[-500:]
    places = [f" in {Path(f.filename).name}:{f.lineno}" for f in extract_tb(error.__traceback__)]
    hint = "ERGOFLOW_TRACEBACK=1 shows more"
    return f"{type(error).__name__}{''.join(places[-1:])}: {text} ({hint})"
