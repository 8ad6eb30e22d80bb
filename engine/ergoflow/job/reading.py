"""Read a job file into its settings, and say what is wrong with it by file, key and cause."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from ergoflow.errors import InputError, suggestion
from ergoflow.job.plan import PLAN_KEYS, AccuracyTable, PlanKeys, PlanTable
from ergoflow.job.schema import Settings
from ergoflow.job.tables import EarlierRun, Kraichnan, ParticlesTable, RandomForce

MAX_BYTES = 10_000_000
NOT_UTF_8, SAVE_AS_UTF_8 = "\ufffd", "the text is not UTF-8; save the file as UTF-8"
# Patterns in a line that TOML rejects, each with the advice to give.
HABITS = [
    (f"[{NOT_UTF_8}\0]", SAVE_AS_UTF_8),
    (r"^```", "leave out the ``` lines around a pasted job"),
    (r"[“”‘’„]", 'it has curly quotes; type straight ones, "like these"'),
    (r"=[^\"']*[−–]", "it has a Unicode minus or dash; type a plain -"),
    (
        r"=[^\"'\[]*\d,\d|\d,0\d",
        "write a decimal point and no decimal comma or thousands separator",
    ),
    (r"\\", "write a path with /, not with backslashes"),
    (r"=[^\"']*((?<!\d)\.\d|\d\.(?!\d))", "a decimal point needs a digit on both sides, as in 0.5"),
    (r"=\s*(True|False|TRUE|FALSE)", "write true and false in lower case"),
    (r"=[^\"']*([*/^]|[a-df-zA-DF-Z])", 'put formulas and names in quotes, as in "2**-8"'),
]
TAGS = ("<field>", "<run>", "[key]")  # pydantic puts these into the path of a key
# The model of each table, by its key.
TABLES: dict[str, Any] = {name: field.annotation for name, field in Settings.model_fields.items()}
TABLES |= {"": Settings, "flow.initial": EarlierRun, "flow.kraichnan": Kraichnan}
TABLES |= {"observe.particles": ParticlesTable, "plan": PlanTable, "accuracy": AccuracyTable}
TABLES |= {"flow.random_force": RandomForce}
# A table and the keys of which it needs one, with what to ask for if it has none of them.
REQUIRED: dict[tuple[str, ...], str] = {
    ("mesh", "cells", "file"): "cells = [12, 12], or a Gmsh file as mesh.file",
    ("fluid", "p", "law"): "the power law's exponent p, or a fluid.law",
    ("time", "step"): 'a time step, such as "2**-7"',
    ("time", "end"): "the time at which to end",
    ("ensemble", "samples"): "the number of samples",
}
EXPECTED = {
    "list_type": "a list in [ ]",
    "model_type": "a table",
    "dict_type": "a table",
    "string_type": "text in quotes",
}


def read_tables(path: Path) -> dict[str, Any]:
    """Return the tables of a job file, as TOML gives them."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(path, f"cannot read the job: {error.strerror}") from None
    if content.startswith(b"\x89HDF"):
        raise InputError(path, "this is a results file, not a job")
    if not content.strip():
        raise InputError(path, "the file is empty; ergoflow init writes a job to start from")
    if len(content) > MAX_BYTES:
        raise InputError(path, f"a job file may have at most {MAX_BYTES:,} bytes")
    # A comment may be in any encoding, and bytes that are not UTF-8 are refused anywhere else.
    text = content.decode("utf-8-sig", errors="replace")
    tables = _parse_toml(re.sub("\r\n?", "\n", text).replace("\xa0", " ").rstrip("\x1a"), path)
    for name, table in tables.items():
        if NOT_UTF_8 in f"{name}{table}":
            raise InputError(path, name, SAVE_AS_UTF_8)
    return tables


def parse_settings(text: str, source: Path) -> Settings:
    """Return the settings of a job in TOML. `source` is only for messages."""
    return settings_from(_parse_toml(text, source), source)


def _plain(value: Any) -> Any:
    """Return a copy in the types that TOML has, since Python's callers may give NumPy's."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def with_overrides(
    given: Mapping[str, Any], overrides: Mapping[str, Any], source: Path
) -> dict[str, Any]:
    """Return a copy of a job's tables, with other values for keys such as "time.end"."""
    tables = _plain(given)
    for key, value in _plain(overrides).items():
        *parents, last = key.split(".")
        table = tables
        for parent in parents:
            table = table.setdefault(parent, {})
            if not isinstance(table, dict):
                raise InputError(source, key, f"{parent} is not a table")
        table[last] = value
    return tables


def settings_from(tables: Mapping[str, Any], source: Path) -> Settings:
    """Return the checked settings of a job's tables. `source` is only for messages."""
    try:
        return Settings.from_tables(tables)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and the spelling is the cause.
        first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        if first["type"] != "extra_forbidden" and (missing := _missing(tables)):
            wanted = "; ".join(missing.values())
            if chosen := [key for key in missing if key in PLAN_KEYS.values()]:
                wanted += f". Or give accuracy.tolerance, and ergoflow chooses {', '.join(chosen)}"
            raise InputError(source, ", ".join(missing), f"missing; give {wanted}") from None
        raise InputError(source, *_explain(first)) from None


def plan_keys_from(values: Mapping[str, Any], source: Path) -> PlanKeys:
    """Return the parts of a plan, each checked by itself. `source` is only for messages."""
    try:
        return PlanKeys.model_validate(values)
    except ValidationError as error:
        name, cause = _explain(error.errors()[0])
        raise InputError(source, PLAN_KEYS[name], cause) from None


def _missing(tables: Mapping[str, Any]) -> dict[str, str]:
    """Return each required key that a job lacks, with what to give."""
    missing = {}
    for (name, *keys), wanted in REQUIRED.items():
        table = tables.get(name, {})
        if isinstance(table, dict) and table.keys().isdisjoint(keys):
            missing[f"{name}.{keys[0]}"] = wanted
    return missing


def parse_override(assignment: str) -> tuple[str, Any]:
    """Split `table.key=VALUE` into the key and the value. A VALUE that is not TOML is text."""
    key, equals, value = assignment.partition("=")
    if not equals or "." not in key:
        raise InputError("--set", f"{assignment!r} is not of the form table.key=VALUE")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value.strip()


def _parse_toml(text: str, source: Path) -> dict[str, Any]:
    """Parse TOML. An error names the line, its key, and the likely slip in typing it."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(source, "lists are nested too deeply") from None
    except ValueError as error:
        place = re.search(r" \(at line (\d+), column \d+\)", str(error))
        lines = text.split("\n")
        number = int(place[1]) if place else len(text.rstrip().split("\n"))
        line = lines[number - 1].split("#")[0].strip()
        cause = str(error)[: place.start()] if place else str(error)
        if cause.startswith(("Cannot overwrite", "Cannot declare")):
            cause = "it is given twice"
        else:
            cause = next((hint for habit, hint in HABITS if re.search(habit, line)), cause)
        key = ""
        if assigned := re.match(r"([\w.-]+)\s*=", line):
            headers = re.findall(r"^\s*\[([\w.]+)\]", "\n".join(lines[:number]), re.MULTILINE)
            key = ".".join([*headers[-1:], assigned[1]])
        cause = f"line {number}, {line[:70]!r}, is not TOML: {cause}"
        raise InputError(source, key, cause) from None


def _explain(fault: ErrorDetails) -> tuple[str, str]:
    """Return the key and the cause of one of pydantic's errors."""
    names = [part for part in fault["loc"] if isinstance(part, str) and part not in TAGS]
    key = ".".join(names)
    error = fault.get("ctx", {}).get("error")
    if isinstance(error, InputError):
        return ".".join([*names, error.args[0]]), error.args[1]
    if error is not None:
        return key, str(error)
    if fault["type"] == "missing":
        return key, "this key is required"
    if fault["type"] == "extra_forbidden":
        *parents, name = names
        known = TABLES[".".join(parents)].model_fields
        for table in Settings.model_fields if len(parents) < 2 else ():
            if name in getattr(TABLES[table], "model_fields", ()):
                return key, f"unknown here; did you mean {table}.{name}?"
        return key, f"unknown {'key' if parents else 'table'}; {suggestion(name, known)}"
    if fault["type"] == "list_type" and isinstance(fault["loc"][-1], int):
        return key, f"expected a list of lists, as in [[a, b]], but it has {fault['input']!r:.60}"
    if fault["type"] in EXPECTED:
        return key, f"expected {EXPECTED[fault['type']]}, not {fault['input']!r:.60}"
    if fault["type"] == "too_short":
        least = fault["ctx"]["min_length"]
        return key, f"the list needs {least} entries" if fault["input"] else "the list is empty"
    if fault["type"] == "too_long":
        return key, f"the limit is {fault['ctx']['max_length']:,} entries"
    return key, f"{fault['input']!r:.60} {fault['msg'].removeprefix('Input ')}"
