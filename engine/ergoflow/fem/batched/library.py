"""Compile kernels.c for the CPU at hand, and call it."""

import ctypes
import hashlib
import shlex
import subprocess
import weakref
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import petsctools

from ergoflow.errors import RunError
from ergoflow.fem.batched.tables import Tables
from ergoflow.toolchain.cache import private_folder

SOURCES = Path(__file__).parent
# No -ffast-math: the kernels test for NaN, and a lane's bits must follow from the source.
FLAGS = ("-std=gnu11", "-O3", "-march=native", "-fno-math-errno", "-fPIC", "-shared")
PANEL_ROWS = 6  # ROWS in kernels.c


def _compile(sizes: Mapping[str, int]) -> ctypes.CDLL:
    compiler = shlex.split(petsctools.get_petscvariables()["CC"])
    command = [*compiler, *FLAGS, *(f"-D{name}={size}" for name, size in sizes.items())]
    sources = b"".join(path.read_bytes() for path in sorted(SOURCES.glob("*.[ch]")))
    digest = hashlib.sha256(repr(command).encode() + sources).hexdigest()[:32]
    library = private_folder() / "batched" / f"{digest}.so"
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        command += [str(SOURCES / "kernels.c"), "-o", str(library), "-lm"]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode:
            library.unlink(missing_ok=True)
            raise RunError(
                f'the batched kernels need GCC or Clang; stepper = "snes" does not. '
                f"{compiler[0]} says: {result.stderr[-1000:]}"
            )
    return ctypes.CDLL(str(library))


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(int(np.prod(shape)) + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + len(memory) - 8].reshape(shape)


def _address(array: np.ndarray) -> ctypes.c_void_p:
    assert array.flags.c_contiguous
    return ctypes.c_void_p(array.ctypes.data)


class Rules(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_double) for name in ("p", "kappa", "viscosity", "tau", "tolerance")),
        *((name, ctypes.c_double) for name in ("force_norm", "strain_per_norm", "volume")),
        *((name, ctypes.c_int64) for name in ("refresh", "quick_iterations", "careful_iterations")),
        ("picard_first", ctypes.c_int64),
    )


class Kernels:
    def __init__(self, tables: Tables, sizes: Mapping[str, int]) -> None:
        self._library = library = _compile(sizes)
        self._arrays = {
            name: np.ascontiguousarray(table, np.int32 if table.dtype.kind == "i" else None)
            for name, table in tables.items()
            if isinstance(table, np.ndarray)
        }
        # Each member of a Problem takes eight bytes, and `tables` lists them in order.
        members = [self._arrays[n].ctypes.data if n in self._arrays else tables[n] for n in tables]
        self._problem = np.array(members, dtype=np.int64)
        library.allocate.restype = ctypes.c_void_p
        self._work = ctypes.c_void_p(library.allocate(_address(self._problem)))
        if not self._work:
            raise MemoryError("no memory for the batched factors")
        weakref.finalize(self, library.release, self._work)

    def call(self, name: str, rules: Rules, *arrays: np.ndarray) -> int:
        function = getattr(self._library, name)
        return function(
            _address(self._problem), ctypes.byref(rules), self._work, *map(_address, arrays)
        )

    def product(self, panels: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        sizes = map(ctypes.c_int64, panels.shape[:2])
        self._library.product(*sizes, _address(panels), _address(x), _address(y))


class DenseMap:
    """y = A x on every lane, with buffers of its own for x and y."""

    def __init__(self, kernels: Kernels, matrix: np.ndarray, width: int) -> None:
        rows, depth = matrix.shape
        padded = np.pad(matrix, [(0, -rows % PANEL_ROWS), (0, 0)])
        self._panels = np.ascontiguousarray(padded.reshape(-1, PANEL_ROWS, depth).swapaxes(1, 2))
        self._kernels, self._rows = kernels, rows
        self.x, self._y = aligned(depth, width), aligned(len(padded), width)

    def __call__(self) -> np.ndarray:
        self._kernels.product(self._panels, self.x, self._y)
        return self._y[: self._rows]
