"""When two jobs are the same run."""

import hashlib
import math
from collections.abc import Collection, Mapping
from typing import Any

from pydantic import BaseModel

from ergoflow.job.formula import Formula
from ergoflow.job.schema import Settings

# More samples extend a run, and PETSc's options change how a step is solved, not its solution.
IGNORED = ("ensemble.samples", "solver.petsc")
# Keys that format 1 lacks count only when they differ from what it did.
FORMAT_1 = {
    "time.scheme": "crank-nicolson",
    "time.damped_start": False,
    "mesh.refinements": [0],
    "observe.every": 1,
    "ensemble.keep_states": False,
    "fluid.convection": False,
    "flow.additive_noise": [],
    "flow.multiplicative_noise": [],
    "observe.forces": [],
    "observe.probe_pressure": False,
    "flow.leaky_corners": False,
}
ONCE_NUMBERS = ("fluid.kappa", "fluid.viscosity")  # in format 1, whose fingerprints must last


def _rank(entry: float | Formula) -> tuple[float, str]:
    return (math.inf, repr(entry.tree)) if isinstance(entry, Formula) else (entry, "")


def identity(settings: Settings, file_digests: Mapping[str, str]) -> dict[str, Any]:
    """Each key that determines the numbers, with its value. Files count by their contents."""
    keys: dict[str, Any] = {}
    orderless = {*settings.lists, "observe.snapshots"}

    def collect(key: str, value: Any) -> None:
        if key in IGNORED or value is None or value == FORMAT_1.get(key):
            return
        if isinstance(value, BaseModel):
            # Not dict(value), which has the cached properties too.
            value = {name: getattr(value, name) for name in type(value).model_fields}
        if isinstance(value, dict):
            for name, entry in value.items():
                collect(f"{key}.{name}".lstrip("."), entry)
        elif key in ONCE_NUMBERS and len(value) == 1:
            keys[key] = value[0]
        else:
            keys[key] = sorted(value, key=_rank) if key in orderless else value

    collect("", settings)
    return keys | {key: f"a file with SHA-256 {digest}" for key, digest in file_digests.items()}


def fingerprint(keys: Mapping[str, Any]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return [plain(entry) for entry in value]
        return value.tree if isinstance(value, Formula) else value

    text = repr([(key, plain(keys[key])) for key in sorted(keys)])
    return hashlib.sha256(text.encode()).hexdigest()


def _show(value: Any) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(map(_show, value)) + "]"
    if isinstance(value, Formula):
        return repr(value.text)
    return "not given" if value is None else str(value)


def difference(
    ours: Mapping[str, Any], theirs: Mapping[str, Any], may_grow: Collection[str] = ()
) -> tuple[str, str, str] | None:
    """The first key that differs, and its two values as text. Some of our lists may be longer."""
    for key in {**ours, **theirs}:
        values = [keys.get(key, FORMAT_1.get(key)) for keys in (ours, theirs)]
        if key in may_grow:
            now, before = ({*v} if isinstance(v, list) else {v} for v in values)
            if now >= before:
                continue
        if values[0] != values[1]:
            return key, _show(values[0])[:120], _show(values[1])[:120]
    return None
