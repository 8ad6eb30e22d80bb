"""Read the report that a test has written into its folder."""

import csv
import html
import re
from pathlib import Path


def report_file(name):
    (path,) = Path("report").glob(f"*/*/{name}")
    return path


def table(name):
    text = report_file(f"{name}.csv").read_text(encoding="utf-8-sig")
    return list(csv.DictReader(text.splitlines()))


def visible_text():
    page = Path("report/index.html").read_text()
    return html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", " ", page, flags=re.S))
