"""What Python hands to the kernels. C's structs are generated from these classes.

A slot is an unknown's place: the free ones in pivot order, then those on the boundary. The
components of a node have consecutive slots. Fields are [unknown][width].
"""

import ctypes
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, get_type_hints

import numpy as np

Ints = Annotated[np.ndarray, np.int32]
Floats = Annotated[np.ndarray, np.float32]
Doubles = Annotated[np.ndarray, np.float64]
Flags = Annotated[np.ndarray, np.bool_]
# The kernels write to these, so they are never converted.
DoublesOut = Annotated[np.ndarray, np.float64, "written"]
CountsOut = Annotated[np.ndarray, np.int64, "written"]

C_TYPES = {np.int32: "int32_t", np.int64: "int64_t", np.bool_: "uint8_t", int: "int64_t"}
C_TYPES |= {np.float32: "float", np.float64: "double", float: "double"}


@dataclass(frozen=True, eq=False)
class Fronts:
    """The LU factorisation's plan. The tables up to `entries_end` have an entry for each front.

    An open front is [pivots + rest][pivots] by rows, and then the rest of U by columns.
    """

    count: int
    stack: int  # the room for the open fronts
    storage: int  # and for the factors; see substitution.h
    first: Ints  # the slot of its first pivot
    pivots: Ints
    rests: Ints  # how many later unknowns it updates
    rest_start: Ints  # where `rest` lists them
    start: Ints  # on the stack
    lower_start: Ints  # of its factors
    upper_start: Ints
    cells_end: Ints  # the cells to assemble before it is eliminated
    opens_end: Ints  # and, before those, the fronts in `opens` to fill with the linear terms
    entries_start: Ints
    entries_end: Ints
    opens: Ints
    rest: Ints
    entry_positions: Ints  # on the stack
    entry_sources: Ints  # in the scalar matrices, or ~source in the divergence
    cell_positions: Ints
    update_positions: Ints


@dataclass(frozen=True, eq=False)
class Problem:
    """A flow's matrices and its cells."""

    unknowns: int  # the slots that have pivots
    slots: int
    velocities: int
    pressures: int
    cells: int
    free_nodes: int
    constraints: int
    helds: int
    modes: int
    volume: float
    velocity_slots: Ints
    pressure_slots: Ints
    held: Ints  # the given components of nodes that have free ones
    is_velocity: Floats  # and free
    # The rows of the free nodes in the scalar matrices.
    node_slots: Ints
    node_starts: Ints
    node_columns: Ints
    mass: Doubles
    mass_diagonal: Doubles
    noise: Doubles
    # The additive modes, and their loads by slot.
    first_source: int
    source_count: int
    sources: Doubles
    # The upper triangle of the mass matrix between free nodes, its diagonal halved.
    norm_starts: Ints
    norm_columns: Ints
    norm_mass: Floats
    # The divergence, by free pressure and node. Its last entry, −1, gives a held slot's pivot.
    constraint_slots: Ints
    divergence_starts: Ints
    divergence_columns: Ints
    divergence: Doubles
    # For each cell: its nodes' slots, ∇φ as [point][node][axis], and its weights.
    cell_slots: Ints
    gradients: Doubles
    float_gradients: Floats
    weights: Doubles
    # The same on the rule of the convection, and φ as [point][node].
    convection_gradients: Doubles
    convection_weights: Doubles
    shapes: Doubles
    # The points on outflow sides, cell after cell: φ as [point][node], and the weighted normal.
    outflow_starts: Ints
    outflow_shapes: Doubles
    outflow_normals: Doubles
    fronts: Fronts


@dataclass(frozen=True, eq=False)
class Rules:
    """The fluid, the step, and the rules of solvers/iteration.py."""

    numbers: Doubles  # of the fluid's law
    thinning: int
    picard_first: int
    tau: float
    load: Doubles  # by slot; a pressure's is what the divergence must be
    load_norm: float
    tolerance: float
    floor_per_norm: float
    refresh: int
    symmetric: int  # whether the tangent is
    quick_iterations: int
    careful_iterations: int


@dataclass(frozen=True, eq=False)
class Step:
    """One implicit step. What is written starts as zeros."""

    width: int
    noise_on_old: int
    old: Doubles
    guess: Doubles
    dW: Doubles
    live: Flags
    midpoint: DoublesOut
    multiplier: DoublesOut
    dissipation: DoublesOut
    outcome: CountsOut
    iterations: CountsOut
    factorisations: CountsOut


@dataclass(frozen=True, eq=False)
class Blocks:
    """Dense blocks, each of which adds a product with some rows of x to some rows of y."""

    count: int
    panels: Ints  # of ROWS rows each
    depths: Ints
    replaces: Flags  # whether the product takes the place of those rows instead
    rows: Ints
    columns: Ints
    values: Doubles  # [panel][depth][ROWS], block after block


@dataclass(frozen=True, eq=False)
class Sum:
    """The series of solvers/series.py."""

    width: int
    order: Ints  # of the lanes, by falling terms; the next three are in that order
    terms: Ints
    dW: Doubles
    coefficients: Doubles
    velocity: Doubles
    total: DoublesOut
    multiplier: DoublesOut
    growth: DoublesOut
    # Room to work in, aligned.
    vectors: DoublesOut
    gathered: DoublesOut
    summed: DoublesOut  # each lane's noise matrix,
    sums_noise: int  # if it is wanted


STRUCTS = (Fronts, Problem, Rules, Step, Blocks, Sum)


@cache
def _members(kind: type) -> dict[str, Any]:
    return get_type_hints(kind, include_extras=True)


def declarations() -> str:
    def member(name: str, hint: Any) -> str:
        if not hasattr(hint, "__metadata__"):
            return f"{C_TYPES.get(hint, hint.__name__)} {name};"
        dtype, *written = hint.__metadata__
        return f"{'' if written else 'const '}{C_TYPES[dtype]} *{name};"

    bodies = {kind: " ".join(member(*item) for item in _members(kind).items()) for kind in STRUCTS}
    return "".join(f"typedef struct {{ {body} }} {k.__name__};\n" for k, body in bodies.items())


@cache
def _c_type(hint: Any) -> Any:
    if hint in STRUCTS:
        fields = [(name, _c_type(member)) for name, member in _members(hint).items()]
        return type(hint.__name__, (ctypes.Structure,), {"_fields_": fields})
    return {int: ctypes.c_int64, float: ctypes.c_double}.get(hint, ctypes.c_void_p)


def pack(value: Any) -> ctypes.Structure:
    """One of `STRUCTS` as C has it. The result keeps its arrays alive."""
    kind: Any = type(value)
    struct = _c_type(kind)()
    struct.kept = []
    for name, hint in _members(kind).items():
        member = getattr(value, name)
        if hint in STRUCTS:
            struct.kept.append(member := pack(member))
        elif hasattr(hint, "__metadata__"):
            dtype, *written = hint.__metadata__
            array = np.asarray(member, dtype, order="C", copy=False if written else None)
            struct.kept.append(array)
            member = array.ctypes.data
        setattr(struct, name, member)
    return struct
