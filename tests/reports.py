"""Write a report into a test's folder, and read it."""

import contextlib
import csv
import html
import re
from pathlib import Path

from support import quick, solve


def solved_and_reported(folder, changes, *only):
    """Run a job in a folder, report these of its quantities there, and return the folder."""
    with contextlib.chdir(folder):
        solve(**changes)
        quick("report", "results.h5", "--only", *only)
    return folder


def report_file(name):
    """Return the path of the one figure or table with this name."""
    (path,) = Path("report").glob(f"*/*/{name}")
    return path


def table(name):
    """Return the rows of a CSV file of the report, as dicts of text."""
    text = report_file(f"{name}.csv").read_text(encoding="utf-8-sig")
    return list(csv.DictReader(text.splitlines()))


def visible_text():
    """Return what a reader sees of the page: its text, without tags or styles."""
    page = Path("report/index.html").read_text()
    return html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", " ", page, flags=re.S))
