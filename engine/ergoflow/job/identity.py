"""Tell whether two jobs are the same run, and if not, which key makes the difference."""

import hashlib
import json
import math
from collections.abc import Collection, Mapping
from typing import Any

from pydantic import BaseModel

from ergoflow.job.formula import Formula
from ergoflow.job.schema import Settings
from ergoflow.job.values import as_typed

# More samples extend a run, and PETSc's options change how a step is solved, not its solution.
# Files count by what they contain, and not by their names.
# A stricter [accuracy] extends it too, and [[plan]] tables are compared through their cases.
IGNORED = ("ensemble.samples", "solver.petsc", "accuracy", "plan")
FILE_NAMES = ("mesh.file", "ensemble.wiener_increments", "flow.initial.results")


def _rank(entry: float | Formula) -> tuple[float, str]:
    """Order the entries of a list whose order is no part of the run: numbers, then formulas."""
    return (math.inf, repr(entry.tree)) if isinstance(entry, Formula) else (entry, "")


def identity(settings: Settings, file_digests: Mapping[str, str]) -> dict[str, Any]:
    """Return each key that determines a run's numbers, with its value.

    The files come last, since the mesh's digest also changes when the job names other sides.
    """
    keys: dict[str, Any] = {}
    orderless = {*settings.lists, "observe.snapshots"}

    def collect(key: str, value: Any) -> None:
        if key in (*IGNORED, *FILE_NAMES) or value is None:
            return
        if isinstance(value, BaseModel):
            # Not dict(value), which has the cached properties too.
            value = {name: getattr(value, name) for name in type(value).model_fields}
        if isinstance(value, dict):
            for name, entry in value.items():
                collect(f"{key}.{name}".lstrip("."), entry)
        else:
            keys[key] = sorted(value, key=_rank) if key in orderless else value

    collect("", settings)
    return keys | {key: f"a file with SHA-256 {digest}" for key, digest in file_digests.items()}


def fingerprint(keys: Mapping[str, Any]) -> str:
    """Return a hash of an identity, which ignores how its formulas are spelt."""

    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return [plain(entry) for entry in value]
        return value.tree if isinstance(value, Formula) else value

    text = repr([(key, plain(keys[key])) for key in sorted(keys)])
    return hashlib.sha256(text.encode()).hexdigest()


def shown(value: Any) -> str:
    """Return a key's value as text for a message, much as a job file would have it."""
    return "not given" if value is None else json.dumps(as_typed(value), ensure_ascii=False)


def differences(
    ours: Mapping[str, Any], theirs: Mapping[str, Any], may_grow: Collection[str] = ()
) -> dict[str, tuple[str, str]]:
    """Return the keys in which two identities differ, each with our value and theirs as text.

    The lists of the keys in `may_grow` may have gained entries. Files come last.
    """
    found = {}
    for key in sorted({**ours, **theirs}, key=lambda key: key in FILE_NAMES):
        now, before = ours.get(key), theirs.get(key)
        has_grown = key in may_grow and now and before and set(now) >= set(before)
        if now != before and not has_grown:
            found[key] = shown(now)[:120], shown(before)[:120]
    return found
