"""When two jobs are the same run."""

import hashlib
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from ergoflow.job.formula import Formula
from ergoflow.job.schema import Settings

# More samples extend a run, and PETSc's options change how a step is solved, not its solution.
IGNORED = ("ensemble.samples", "solver.petsc")
# Keys that format 1 lacks count only when they differ from what it did.
FORMAT_1 = {"time.scheme": "crank-nicolson"}
ORDERLESS = ("time.step", "observe.snapshots")


def identity(settings: Settings, file_digests: Mapping[str, str]) -> dict[str, Any]:
    """Each key that determines the numbers, with its value. Files count by their contents."""
    keys: dict[str, Any] = {}

    def collect(key: str, value: Any) -> None:
        if key in IGNORED or value is None or value == FORMAT_1.get(key):
            return
        if isinstance(value, BaseModel):
            # Not dict(value), which has the cached properties too.
            value = {name: getattr(value, name) for name in type(value).model_fields}
        if isinstance(value, dict):
            for name, entry in value.items():
                collect(f"{key}.{name}".lstrip("."), entry)
        else:
            keys[key] = sorted(value) if key in ORDERLESS else value

    collect("", settings)
    return keys | {key: f"a file with SHA-256 {digest}" for key, digest in file_digests.items()}


def fingerprint(keys: Mapping[str, Any]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return [plain(entry) for entry in value]
        return value.tree if isinstance(value, Formula) else value

    text = repr([(key, plain(keys[key])) for key in sorted(keys)])
    return hashlib.sha256(text.encode()).hexdigest()


def difference(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> tuple[str, str, str] | None:
    """The first key that differs, and its two values as text."""

    def show(value: Any) -> str:
        if isinstance(value, list):
            return "[" + ", ".join(map(show, value)) + "]"
        if isinstance(value, Formula):
            return repr(value.text)
        return "not given" if value is None else str(value)

    for key in {**ours, **theirs}:
        if ours.get(key) != theirs.get(key):
            return key, show(ours.get(key))[:120], show(theirs.get(key))[:120]
    return None
