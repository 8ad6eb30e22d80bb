"""A fluid's viscosity and its slope as C, printed from UFL.

Compile kernels.c for the CPU at hand, check what the compiler made of it, and call it.
"""

import ctypes
import hashlib
import math
import shlex
import subprocess
import weakref
from collections.abc import Iterable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import petsctools

from ergoflow.errors import RunError
from ergoflow.fem.compiler import private_folder
from ergoflow.model.fluid import LEAST_IN_TANGENT, LEAST_SQUARE, Fluid
from ergoflow.model.translation import NUMPY, translate
from ergoflow.solvers.batched.interface import Blocks, Problem, declarations, pack
from ergoflow.solvers.interfaces import Outcome
from ergoflow.solvers.iteration import Tangent

# On the vectors of lanes.h.
TEMPLATES = {
    "Sum": "{} + {}",
    "Product": "{} * {}",
    "Division": "{} / {}",
    "Power": "power({}, {})",
    "Sqrt": "root({})",
    "Exp": "exponential({})",
    "Ln": "logarithm({})",
    "MaxValue": "larger({}, {})",
    "MinValue": "smaller({}, {})",
    "GT": "choose({} > {}, splat(1), splat(0))",
    "LT": "choose({} < {}, splat(1), splat(0))",
    "Conditional": "choose({} != 0, {}, {})",
}


class Law:
    """What does not depend on the strain goes into `numbers`, so that one source serves a sweep."""

    def __init__(self, fluid: Fluid) -> None:
        self.numbers: list[float] = []
        self._lines: list[str] = []
        self._names: dict[tuple[str | float, ...], str] = {}
        operations = {name: partial(self._apply, name) for name in NUMPY}
        viscosity, slope = (
            self._vector(translate(function, "square", float, operations))
            for function in (fluid.viscosity, fluid.slope)
        )
        self.source = "\n    ".join(
            [
                "INLINE doubles law(const double *numbers, doubles square, doubles *slope) {",
                *self._lines,
                f"*slope = {slope};",
                f"return {viscosity};\n}}\n",
            ]
        )

    def _number(self, value: float) -> str:
        self.numbers.append(value)
        return f"numbers[{len(self.numbers) - 1}]"

    def _vector(self, value: str | float) -> str:
        return value if isinstance(value, str) else f"splat({self._number(value)})"

    def _apply(self, operation: str, *operands: str | float) -> str | float:
        """The name of the result, or the result itself if it is a number."""
        if not any(isinstance(operand, str) for operand in operands):
            return float(NUMPY[operation](*operands))
        if (key := (operation, *operands)) not in self._names:
            if operation == "Power" and isinstance(operands[1], float):
                text = self._fixed_power(str(operands[0]), operands[1])
            else:
                text = TEMPLATES[operation].format(*map(self._vector, operands))
            self._names[key] = f"v{len(self._lines)}"
            self._lines.append(f"doubles {self._names[key]} = {text};")
        return self._names[key]

    def _fixed_power(self, base: str, exponent: float) -> str:
        """A derivative's x^(e − 1) takes the x^e that is there already."""
        for (operation, *operands), name in self._names.items():
            known = operands[-1] if operation == "Power" and operands[0] == base else None
            if isinstance(known, float) and math.isclose(known - 1, exponent, rel_tol=1e-15):
                return f"{name} / {base}"
        return f"fixed_power({base}, {self._number(exponent)})"


SOURCES = Path(__file__).parent
# Some compilers reorder arithmetic by default. The kernels rely on its rounding, and test for NaN.
STRICT = ("-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-finite-math-only")
# For some CPUs GCC would fuse products in wide vectors alone, and a lane's bits follow the width.
FUSED = "--param=avoid-fma-max-bits=0"
FLAGS = ("-std=gnu11", "-O3", "-march=native", *STRICT, FUSED, "-fno-math-errno", "-fPIC")
ROWS = 6  # of a panel of a dense product


class CompilerError(RunError):
    """The batched kernels cannot be compiled here, or the compiler gets their arithmetic wrong."""


def _run_compiler(*arguments: str, source: str = "") -> str:
    compiler = shlex.split(petsctools.get_petscvariables()["CC"])
    command = [*compiler, *FLAGS, f"-I{SOURCES}", "-x", "c", "-", *arguments]
    result = subprocess.run(command, input=source, capture_output=True, text=True, check=False)
    if result.returncode:
        said = result.stderr[-1000:].strip()
        raise CompilerError(
            f"the batched stepper needs GCC 9 or later, or Clang; {compiler[0]} says: {said}"
        )
    return result.stdout


@cache
def _compiler() -> str:
    """Its macros tell the compiler behind an mpicc, with its version, target and arithmetic."""
    return "".join(sorted(_run_compiler("-E", "-dM").splitlines()))


def _compile(sizes: Mapping[str, int], law: str) -> ctypes.CDLL:
    constants = {member.name: int(member) for member in (*Tangent, *Outcome)}
    floors = {"LEAST_SQUARE": LEAST_SQUARE, "LEAST_IN_TANGENT": LEAST_IN_TANGENT}
    defined = {**sizes, "ROWS": ROWS, **constants, **floors}
    source = "".join(f"#define {name} {value}\n" for name, value in defined.items())
    source += f'#include "lanes.h"\n{declarations()}{law}#include "kernels.c"\n'
    included = "".join(path.read_text("utf-8") for path in sorted(SOURCES.glob("*.[ch]")))
    digest = hashlib.sha256(repr((_compiler(), FLAGS, source, included)).encode()).hexdigest()
    library = private_folder() / "batched" / f"{digest[:32]}.so"
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        unfinished = library.with_suffix(".tmp")
        _run_compiler("-shared", "-o", str(unfinished), "-lm", source=source)
        unfinished.replace(library)
    return ctypes.CDLL(str(library))


def _argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        assert value.dtype == float
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, ctypes.Structure):
        return ctypes.byref(value)
    return ctypes.c_int64(value) if isinstance(value, int) else value


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + len(memory) - 8].reshape(shape)


class Kernels:
    """The library for one problem and one law, with the memory that it works in."""

    def __init__(self, problem: Problem, sizes: Mapping[str, int], law: str) -> None:
        self._library = library = _compile(sizes, law)
        self.lanes: int = library.lanes()  # those that are solved at a time
        self._check_arithmetic()
        self.problem = pack(problem)
        library.allocate.restype = ctypes.c_void_p
        self.work = ctypes.c_void_p(self.call("allocate", self.problem))
        if not self.work:
            raise MemoryError("no memory for the batched factors")
        weakref.finalize(self, library.release, self.work)

    def call(self, name: str, *arguments: Any) -> int:
        return getattr(self._library, name)(*map(_argument, arguments))

    def run(self, name: str, rules: object, *arguments: Any) -> None:
        """Call a kernel that works on the problem."""
        self.call(name, self.problem, rules, self.work, *arguments)

    def _check_arithmetic(self) -> None:
        bases, exponents = np.logspace(-30, 30, 64), np.linspace(-2.3, 2.4, 64)
        powers = np.zeros_like(bases)
        self.call("powers", len(bases), bases, exponents, powers)
        sees_nan = not self.call("is_finite", ctypes.c_double(np.nan))
        if not (sees_nan and np.allclose(powers, bases**exponents, rtol=1e-12, atol=0)):
            raise CompilerError(
                f"the compiler reorders arithmetic in spite of {STRICT[0]}, which would give wrong "
                "numbers in the batched stepper; take that option out of its wrapper or settings"
            )


class Block(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    replaces: bool = False  # its rows of y, instead of adding to them


class BlockMatrix:
    """A matrix that all lanes share, as dense blocks that are applied in turn."""

    def __init__(self, kernels: Kernels, blocks: Iterable[Block]) -> None:
        rows, columns, panels = [np.zeros(0)], [np.zeros(0)], [np.zeros((0, 0, ROWS))]
        replaces = [False]
        for block in blocks:
            if block.values.size:
                padding = (0, -len(block.rows) % ROWS)
                rows.append(np.pad(block.rows, padding, "edge"))
                columns.append(block.columns)
                padded = np.pad(block.values, [padding, (0, 0)])
                panels.append(padded.reshape(-1, ROWS, len(block.columns)).swapaxes(1, 2))
                replaces.append(block.replaces)
        counts, depths, _ = np.transpose([block.shape for block in panels])
        flat = (np.concatenate(part, axis=None) for part in (rows, columns, panels))
        self._kernels, self.depth = kernels, int(depths.max())
        self.packed = pack(Blocks(len(panels), counts, depths, np.array(replaces), *flat))
        self._gathered = cache(partial(aligned, self.depth))

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        """y += A x, where x and y may be one array."""
        width = x.shape[1]
        self._kernels.call("product", self.packed, width, x, y, self._gathered(width))
