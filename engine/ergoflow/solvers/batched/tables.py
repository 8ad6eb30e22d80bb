"""Firedrake's matrices and tabulations, laid out as interface.py declares them."""

import numpy as np
from scipy import sparse

from ergoflow.solvers.batched.dissection import Front
from ergoflow.solvers.batched.interface import Fronts, Problem
from ergoflow.solvers.batched.layout import Layout
from ergoflow.solvers.system import System


class Storage:
    """Where each entry of the factors is kept. It works in slots, the unknowns' pivot order."""

    def __init__(self, fronts: list[Front], slots: np.ndarray, unknowns: int) -> None:
        self.unknowns = unknowns
        self.rests = [np.sort(slots[front.rest]) for front in fronts]
        self.k = k = np.array([len(front.pivots) for front in fronts])
        self.r = r = np.array([len(rest) for rest in self.rests])
        self.first, self.rest_start = np.cumsum(k) - k, np.cumsum(r) - r
        sizes = k * (k + 2 * r)
        self.start, self.size = np.cumsum(sizes) - sizes, int(sizes.sum())
        self._owner = np.repeat(np.arange(len(fronts)), k)
        self._keys = np.concatenate([f * unknowns + rest for f, rest in enumerate(self.rests)])

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """An entry belongs to the front that eliminates its row or its column first."""
        early, late = np.minimum(rows, columns), np.maximum(rows, columns)
        f = self._owner[np.minimum(early, self.unknowns - 1)]
        k, first = self.k[f], self.first[f]
        line = np.searchsorted(self._keys, f * self.unknowns + late) - self.rest_start[f] + k
        outside = (line + np.where(columns > rows, self.r[f], 0)) * k + early - first
        inside = (rows - first) * k + columns - first
        positions = self.start[f] + np.where(late < first + k, inside, outside)
        return np.where(late < self.unknowns, positions, self.size).astype(np.int32)


def _schedule(fronts: list[Front]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fronts from the top down, and how many of them, and of the cells, each one needs."""
    opens, opens_end, stack = [], np.zeros(len(fronts), dtype=int), [len(fronts) - 1]
    while stack:
        f = stack.pop()
        opens += [f] if len(fronts[f].pivots) else []
        opens_end[f] = len(opens)
        stack += reversed(fronts[f].children)
    active = np.array([len(front.pivots) > 0 for front in fronts])
    cells_end = np.cumsum([len(front.cells) for front in fronts])
    renumbered = np.cumsum(active) - 1
    return renumbered[opens], np.maximum.accumulate(opens_end)[active], cells_end[active]


def _rows(matrix: sparse.csr_array | sparse.bsr_array) -> np.ndarray:
    return np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))


def _fronts(
    layout: Layout, rows: np.ndarray, columns: np.ndarray, sources: np.ndarray, in_cells: np.ndarray
) -> Fronts:
    """The plan for linear terms with these entries, and cells with these velocities, by slots."""
    pivoting = [front for front in layout.fronts if len(front.pivots)]
    storage = Storage(pivoting, layout.of_unknowns, layout.unknowns)
    positions = storage.positions(rows, columns)
    order = np.argsort(positions)
    bounds = np.searchsorted(positions[order], [*storage.start, storage.size])
    opens, opens_end, cells_end = _schedule(layout.fronts)
    cell_positions = [
        storage.positions(part[..., None], part[:, None]) for part in np.array_split(in_cells, 64)
    ]
    updates = [storage.positions(rest[:, None], rest).ravel() for rest in storage.rests]
    return Fronts(
        count=len(pivoting),
        storage=storage.size,
        first=storage.first,
        pivots=storage.k,
        rests=storage.r,
        rest_start=storage.rest_start,
        start=storage.start,
        cells_end=cells_end,
        opens_end=opens_end,
        entries_start=bounds[:-1],
        entries_end=bounds[1:],
        opens=opens,
        rest=np.concatenate(storage.rests),
        entry_positions=positions[order],
        entry_sources=sources[order],
        cell_positions=np.concatenate(cell_positions),
        update_positions=np.concatenate(updates),
    )


def build_problem(system: System, layout: Layout) -> Problem:
    pair, node_slots, free_nodes = system.pair, layout.of_nodes, layout.free_nodes
    scalar = pair.scalar_matrix(np.arange(pair.mass.nnz) + 1)[free_nodes]
    source = scalar.data - 1
    rows, columns = node_slots[free_nodes][_rows(scalar)], node_slots[scalar.indices]
    upper = (columns >= rows) & (columns < layout.unknowns)
    norm_mass = pair.mass.data[source] * np.where(rows == columns, 0.5, 1) / pair.volume
    divergence = pair.divergence.tobsr(blocksize=(1, pair.dimension))

    cells = np.concatenate([front.cells for front in layout.fronts])
    barycentric, weights = pair.cells.rule(system.flow.quadrature_degree)
    reference = pair.velocity.tabulate(barycentric)[1]
    gradients = np.einsum("qnj,cja->cqna", reference, pair.cells.gradients[cells, 1:])
    cell_slots = node_slots[pair.velocity.cell_nodes[cells]]

    def components(slots: np.ndarray) -> np.ndarray:
        return (slots[..., None] + np.arange(pair.dimension)).ravel()

    velocities = components(node_slots[divergence.indices])
    pressures = np.repeat(layout.of_pressures[_rows(divergence)], pair.dimension)
    couplings = ~np.arange(len(velocities))
    fronts = _fronts(
        layout,
        np.concatenate([components(rows), velocities, pressures]),
        np.concatenate([components(columns), pressures, velocities]),
        np.concatenate([np.repeat(np.arange(len(rows)), pair.dimension), couplings, couplings]),
        components(cell_slots).reshape(len(cells), -1),
    )
    return Problem(
        unknowns=layout.unknowns,
        slots=layout.slots,
        velocities=len(layout.of_velocities),
        pressures=len(layout.of_pressures),
        cells=len(cells),
        free_nodes=len(free_nodes),
        modes=len(system.noise),
        volume=pair.volume,
        velocity_slots=layout.of_velocities,
        pressure_slots=layout.of_pressures,
        is_velocity=np.isin(np.arange(layout.unknowns), layout.of_velocities),
        node_slots=node_slots[free_nodes],
        node_starts=scalar.indptr,
        node_columns=columns,
        mass=pair.mass.data[source],
        mass_diagonal=pair.mass.diagonal()[free_nodes],
        noise=system.noise[:, source],
        norm_starts=np.append(0, np.cumsum(upper))[scalar.indptr],
        norm_columns=columns[upper],
        norm_mass=norm_mass[upper],
        divergence_starts=divergence.indptr,
        divergence_columns=node_slots[divergence.indices],
        divergence=divergence.data,
        mean_divergence=system.unknowns.mean_divergence,
        cell_slots=cell_slots,
        gradients=gradients,
        float_gradients=gradients,
        weights=np.outer(pair.cells.volumes[cells], weights),
        fronts=fronts,
    )
