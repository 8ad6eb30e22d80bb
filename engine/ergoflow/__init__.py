"""Ensembles of Stokes and Navier–Stokes flow of generalised Newtonian fluids under noise.

The names in `__all__` are the public interface. Every module inside the package is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ergoflow.requirements import __version__ as __version__
from ergoflow.requirements import check_libraries

__all__ = ["estimates", "limits", "load_job", "open_results", "replay", "run"]

if TYPE_CHECKING:
    from ergoflow.api import estimates, limits, load_job, open_results, replay, run


def __getattr__(name: str) -> Any:
    # On demand, so that the command line can listen for signals before the slow imports.
    if name in __all__:
        check_libraries()
        return getattr(importlib.import_module("ergoflow.api"), name)
    raise AttributeError(f"module 'ergoflow' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
