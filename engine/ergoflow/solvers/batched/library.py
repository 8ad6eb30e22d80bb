"""Compile the batched solver's C for the CPU at hand, check the result, and call it.

kernels.c is compiled once for each element, quadrature rule and viscosity law, because its loops
must have constant lengths to be fast. The library goes into the kernel cache of fem/compiler.py.
`Kernels` calls it through ctypes, `pack` builds the structs that it takes, and `PrintedLaw` writes
the fluid's viscosity as C. `SharedKernels` calls shared.c, which serves every law.
"""

import ctypes
import hashlib
import math
import re
import secrets
import shlex
import subprocess
import weakref
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import petsctools

from ergoflow.errors import RunError
from ergoflow.fem.compiler import private_folder
from ergoflow.model.fluid import (
    LEAST_IN_TANGENT,
    LEAST_SQUARE,
    NUMPY,
    TRIGONOMETRIC,
    Fluid,
    translate,
)
from ergoflow.solvers.interfaces import Outcome
from ergoflow.solvers.iteration import Tangent

SOURCES = Path(__file__).parent
# Some compilers reorder arithmetic by default. The kernels rely on its rounding, and test for NaN.
STRICT = ("-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-finite-math-only")
# For some CPUs GCC would fuse products only in wide vectors, and a lane's bits would then
# depend on the width.
FUSED = "--param=avoid-fma-max-bits=0"
FLAGS = ("-std=gnu11", "-O3", "-march=native", *STRICT, FUSED, "-fno-math-errno", "-fPIC")
ROWS = 6  # of a strip of a dense matrix; see products.h
PANEL, LINES = 12, 4  # a panel's most pivots, and the lines that are taken at a time; see panels.h
C_TYPES: dict[str, Any] = {
    "uint8_t": ctypes.c_uint8,
    "int32_t": ctypes.c_int32,
    "int64_t": ctypes.c_int64,
    "float": ctypes.c_float,
    "double": ctypes.c_double,
    "void": None,  # an array keeps its own type
}


class CompilerError(RunError):
    """The batched kernels cannot be compiled here, or the compiler gets their arithmetic wrong."""


class Library:
    """A compiled C text, which follows the macros that lanes.h lists and the structs."""

    def __init__(self, problem: ctypes.Structure, sizes: Mapping[str, int], text: str) -> None:
        self.problem, self._library = problem, _compile(sizes, text)
        self.lanes: int = self._library.lanes()  # how many lanes are solved at a time

    def call(self, name: str, *arguments: Any) -> int:
        """Call a function of the library. Its arrays must be contiguous and of doubles."""
        return getattr(self._library, name)(*map(_argument, arguments))


class SharedKernels(Library):
    """The library of shared.c for one `Problem`, in `single` or in double precision."""

    def __init__(self, problem: ctypes.Structure, sizes: Mapping[str, int], single: bool) -> None:
        macros = {"SINGLE": int(single), "ROWS": ROWS, "PANEL": PANEL, "LINES": LINES}
        super().__init__(problem, {**sizes, **macros}, '#include "shared.c"\n')
        self.real = np.dtype(np.float32 if single else np.float64)

    def room(self, vectors: int) -> np.ndarray:
        """Return aligned zeros for so many of this library's vectors, as [vector, lane]."""
        return aligned(vectors, self.lanes * self.real.itemsize // 8).view(self.real)


class Kernels(Library):
    """The compiled library for one `Problem` and one law, with the memory that it works in.

    `sizes` are the macros that lanes.h lists, and `law` is the source of a `PrintedLaw`.
    """

    def __init__(self, problem: ctypes.Structure, sizes: Mapping[str, int], law: str) -> None:
        super().__init__(problem, sizes, f'{law}#include "kernels.c"\n')
        self._check_arithmetic()
        library = self._library
        library.allocate.restype = ctypes.c_void_p
        self.work = ctypes.c_void_p(self.call("allocate", self.problem))
        if not self.work:
            raise MemoryError("no memory for the batched factors")
        weakref.finalize(self, library.release, self.work)

    def run(self, name: str, rules: object, *arguments: Any) -> None:
        """Call a function whose first arguments are the problem, the rules and the work space."""
        self.call(name, self.problem, rules, self.work, *arguments)

    def _check_arithmetic(self) -> None:
        """Raise a CompilerError if the compiler has not kept to IEEE arithmetic."""
        bases, exponents = np.logspace(-30, 30, 64), np.linspace(-2.3, 2.4, 64)
        powers = np.zeros_like(bases)
        self.call("powers", len(bases), bases, exponents, powers)
        sees_nan = not self.call("is_finite", ctypes.c_double(np.nan))
        if not (sees_nan and np.allclose(powers, bases**exponents, rtol=1e-12, atol=0)):
            raise CompilerError(
                f"the compiler reorders arithmetic in spite of {STRICT[0]}, which would give wrong "
                "numbers in the batched solver; take that option out of its wrapper or settings"
            )


def _run_compiler(*arguments: str, source: str = "") -> str:
    """Run PETSc's C compiler on a source text, and return what it prints."""
    compiler = shlex.split(petsctools.get_petscvariables()["CC"])
    command = [*compiler, *FLAGS, f"-I{SOURCES}", "-x", "c", "-", *arguments]
    result = subprocess.run(command, input=source, capture_output=True, text=True, check=False)
    if result.returncode:
        said = result.stderr[-1000:].strip()
        raise CompilerError(
            f"the batched solver needs GCC 9 or later, or Clang; {compiler[0]} says: {said}"
        )
    return result.stdout


@cache
def _compiler_macros() -> str:
    """Return the predefined macros, which identify the compiler behind an mpicc.

    They tell its version, its target and its arithmetic, and so belong in the cache's key.
    """
    return "".join(sorted(_run_compiler("-E", "-dM").splitlines()))


def _compile(sizes: Mapping[str, int], text: str) -> ctypes.CDLL:
    """Load the library for these sizes and this text, and compile it first if it is not cached."""
    constants = {member.name: int(member) for member in (*Tangent, *Outcome)}
    floors = {"LEAST_SQUARE": LEAST_SQUARE, "LEAST_IN_TANGENT": LEAST_IN_TANGENT}
    defined = {**sizes, **constants, **floors}
    source = "".join(f"#define {name} {value}\n" for name, value in defined.items())
    source += f'#include "lanes.h"\n#include "structs.h"\n{text}'
    included = "".join(path.read_text("utf-8") for path in sorted(SOURCES.glob("*.[ch]")))
    inputs = repr((_compiler_macros(), FLAGS, source, included))
    digest = hashlib.sha256(inputs.encode()).hexdigest()
    library = private_folder() / "batched" / f"{digest[:32]}.so"
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        # A replay steps outside the private cache, so another process may compile the same.
        unfinished = library.with_suffix(f".{secrets.token_hex(8)}.tmp")
        _run_compiler("-shared", "-o", str(unfinished), "-lm", source=source)
        unfinished.replace(library)
    return ctypes.CDLL(str(library))


def _argument(value: Any) -> Any:
    """Convert a value for a call through ctypes."""
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        assert value.dtype == float
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, ctypes.Structure):
        return ctypes.byref(value)
    return ctypes.c_int64(value) if isinstance(value, int) else value


def aligned(*shape: int) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + len(memory) - 8].reshape(shape)


def pack(name: str, *in_order: Any, **by_name: Any) -> ctypes.Structure:
    """Return the struct of this name in structs.h. It needs every member, in order or by name.

    The struct keeps its arrays alive. An array is converted to its member's type, unless the
    kernels write to it: then it must have that type already.
    """
    struct_type, arrays = _struct_type(name)
    names = [member for member, _ in struct_type._fields_]
    members = dict(zip(names, in_order, strict=False)) | by_name
    assert members.keys() == set(names), name
    for member, (dtype, is_const) in arrays.items():
        copy = None if is_const else False
        members[member] = np.asarray(members[member], dtype, order="C", copy=copy)
    struct = struct_type(**members | {member: members[member].ctypes.data for member in arrays})
    struct.kept = members
    return struct


@cache
def _struct_type(name: str) -> tuple[Any, dict[str, tuple[np.dtype | None, bool]]]:
    """Return the ctypes class of a struct in structs.h, and each array's type and constness."""
    header = re.sub(r"/\*.*?\*/", "", (SOURCES / "structs.h").read_text("utf-8"), flags=re.DOTALL)
    (body,) = re.findall(r"\{([^{}]*)\} " + name + ";", header)
    fields, arrays = [], {}
    for const, c_type, pointer, member in re.findall(r"(const )?(\w+) (\*?)(\w+);", body):
        element = C_TYPES[c_type] if c_type in C_TYPES else _struct_type(c_type)[0]
        fields.append((member, ctypes.c_void_p if pointer else element))
        if pointer:
            arrays[member] = element and np.dtype(element), bool(const)
    return type(name, (ctypes.Structure,), {"_fields_": fields}), arrays


# The C for each of UFL's operations, on the vectors of lanes.h.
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
    "EQ": "choose({} == {}, splat(1), splat(0))",
    "Conditional": "choose({} != 0, {}, {})",
    "Atan2": "angle({}, {})",
} | {name.capitalize(): f"lane_by_lane({name}, {{}})" for name in TRIGONOMETRIC}


class PrintedLaw:
    """A fluid's viscosity and slope, printed from UFL as the C function `law`.

    Whatever does not depend on the strain goes into the array `numbers`, and not into `source`. So
    one compiled library serves a whole sweep over the fluid's parameters.
    """

    def __init__(self, fluid: Fluid) -> None:
        self.numbers: list[float] = []
        self._lines: list[str] = []
        self._names: dict[tuple[str | float, ...], str] = {}
        operations = {name: partial(self._apply, name) for name in NUMPY}
        viscosity, slope = (
            self._vector(translate(function, "square", operations))
            for function in (fluid.viscosity, fluid.slope)
        )
        signature = "INLINE doubles law(const double *numbers, doubles square, doubles *slope)"
        body = "\n    ".join([*self._lines, f"*slope = {slope};", f"return {viscosity};"])
        self.source = f"{signature} {{\n    {body}\n}}\n"

    def _number(self, value: float) -> str:
        """Append a value to `numbers`, and return the C that reads it."""
        self.numbers.append(value)
        return f"numbers[{len(self.numbers) - 1}]"

    def _vector(self, value: str | float) -> str:
        """Return the C for a variable's name or a number, as a vector of lanes."""
        return value if isinstance(value, str) else f"splat({self._number(value)})"

    def _apply(self, operation: str, *operands: str | float) -> str | float:
        """Print an operation once, and return its variable's name. On numbers, just compute it."""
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
        """Return the C for a constant power. A derivative's x^(e − 1) reuses an earlier x^e."""
        for (operation, *operands), name in self._names.items():
            known = operands[-1] if operation == "Power" and operands[0] == base else None
            if isinstance(known, float) and math.isclose(known - 1, exponent, rel_tol=1e-15):
                return f"{name} / {base}"
        return f"fixed_power({base}, {self._number(exponent)})"
