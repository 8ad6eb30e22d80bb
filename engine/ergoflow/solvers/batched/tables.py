"""Lay a flow's matrices, basis functions and quadrature rules out for the batched kernels.

Everything comes from Firedrake, so both solvers discretise alike. It is renumbered by the slots of
dissection.py, and packed into the structs `Problem` and `Fronts`. structs.h describes each member.
"""

from ctypes import Structure

import firedrake as fd
import numpy as np
from scipy import sparse

from ergoflow.fem.pair import Pair
from ergoflow.fem.spaces import assemble_rows
from ergoflow.job.formula import ZERO
from ergoflow.model import equations
from ergoflow.solvers.batched.dissection import Front, Layout
from ergoflow.solvers.batched.library import pack
from ergoflow.solvers.system import System


def build_problem(system: System, layout: Layout) -> Structure:
    """Return the `Problem` of a flow."""
    pair, node_slots, free_nodes = system.pair, layout.of_nodes, layout.of_free_nodes
    rows, columns, adding = _merge_copies(pair.mass, node_slots, layout)
    mass, starts = adding @ pair.mass.data, np.searchsorted(rows, [*free_nodes, layout.slots])
    upper = (columns >= rows) & (columns < layout.pivots)
    B = pair.divergence.tobsr(blocksize=(1, pair.dimension))
    B_rows, B_columns, B_adding = _merge_copies(B, layout.of_pressures, layout)
    constraints = np.sort(layout.of_unknowns[system.unknowns.velocities :])

    cells = np.concatenate([front.cells for front in layout.fronts])
    _, gradients, weights = _cell_rule(pair, cells, system.flow.quadrature_degree)
    convecting = cells if system.flow.convection else cells[:0]
    shapes, *convection = _cell_rule(pair, convecting, 3 * pair.velocity.degree - 1)
    outflow_starts, outflow_shapes, outflow_normals = _outflow_rule(system, cells)
    cell_slots = node_slots[pair.velocity.cell_nodes[cells]]

    def components(slots: np.ndarray) -> np.ndarray:
        """Return the slots of these nodes' components. Held ones get a slot without a pivot."""
        slots = (slots[..., None] + np.arange(pair.dimension)).ravel()
        return np.where(np.isin(slots, layout.held), layout.pivots, slots)

    # The entries of the linear terms: the scalar matrices, B twice, and the held slots' ones.
    velocities, pressures = components(B_columns), np.repeat(B_rows, pair.dimension)
    couplings, ones = ~np.arange(len(velocities)), np.full(len(layout.held), ~len(velocities))
    scalars = np.repeat(np.arange(len(rows)), pair.dimension)
    fronts = _plan_fronts(
        layout,
        np.concatenate([components(rows), velocities, pressures, layout.held]),
        np.concatenate([components(columns), pressures, velocities, layout.held]),
        np.concatenate([scalars, couplings, couplings, ones]),
        components(cell_slots).reshape(len(cells), -1),
    )
    return pack(
        "Problem",
        unknowns=layout.pivots,
        slots=layout.slots,
        velocities=len(layout.of_velocities),
        pressures=len(layout.of_pressures),
        cells=len(cells),
        free_nodes=len(free_nodes),
        constraints=len(constraints),
        held_count=len(layout.held),
        modes=len(system.noise),
        volume=pair.volume,
        velocity_slots=layout.of_velocities,
        pressure_slots=layout.of_pressures,
        held=layout.held,
        is_velocity=np.isin(np.arange(layout.pivots), layout.of_velocities[system.unknowns.free]),
        node_slots=free_nodes,
        node_starts=starts,
        node_columns=columns,
        mass=mass,
        mass_diagonal=mass[rows == columns],
        drag=adding @ _drag_entries(system),
        acting=system.acting,
        noise=(adding @ system.noise.T).T,
        first_source=system.additive.start,
        source_count=len(system.sources),
        sources=np.array([layout.by_slots(source) for source in system.sources]).T,
        norm_starts=np.append(0, np.cumsum(upper))[starts],
        norm_columns=columns[upper],
        norm_mass=(mass * np.where(rows == columns, 0.5, 1) / pair.volume)[upper],
        constraint_slots=constraints,
        divergence_starts=np.searchsorted(B_rows, [*constraints, layout.slots]),
        divergence_columns=B_columns,
        divergence=np.append(B_adding @ B.data[:, 0], -1),
        cell_slots=cell_slots,
        gradients=gradients,
        float_gradients=gradients,
        weights=weights,
        convection_gradients=convection[0],
        float_convection_gradients=convection[0],
        convection_weights=convection[1],
        shapes=shapes,
        float_shapes=shapes,
        outflow_starts=outflow_starts,
        outflow_shapes=outflow_shapes,
        outflow_normals=outflow_normals,
        fronts=fronts,
    )


def _drag_entries(system: System) -> np.ndarray:
    """Return the entries of the drag's scalar matrix."""
    pair = system.pair
    if system.flow.drag == ZERO:
        return np.zeros(pair.mass.nnz)
    w, xi = fd.TrialFunction(pair.velocity.scalars), fd.TestFunction(pair.velocity.scalars)
    return pair.entries(assemble_rows(equations.drag(system.data, w, xi)))


def _stack_starts(fronts: list[Front]) -> np.ndarray:
    """Return where each front with pivots starts on the stack, just above its parent."""
    starts = np.zeros(len(fronts), dtype=int)
    for f, front in reversed(list(enumerate(fronts))):
        starts[list(front.children)] = starts[f] + front.entries
    return starts[[len(front.pivots) > 0 for front in fronts]]


class FrontStorage:
    """The position of each matrix entry on the stack of open fronts. Rows and columns are slots.

    For each front that has pivots, k counts those, and r the later unknowns that it updates.
    """

    def __init__(self, layout: Layout) -> None:
        fronts, unknowns = [front for front in layout.fronts if len(front.pivots)], layout.pivots
        self.unknowns = unknowns
        self.rests = [np.sort(layout.of_pivots[front.rest]) for front in fronts]
        self.k = k = np.array([len(front.pivots) for front in fronts])
        self.r = r = np.array([len(rest) for rest in self.rests])
        self.first, self.rest_start = np.cumsum(k) - k, np.cumsum(r) - r
        self.start = _stack_starts(layout.fronts)
        self.size = int((self.start + k * (k + 2 * r)).max())
        self._owner = np.repeat(np.arange(len(fronts)), k)
        self._keys = np.concatenate([f * unknowns + rest for f, rest in enumerate(self.rests)])

    def front_of(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the front of each entry: the one that eliminates its row or its column first."""
        return self._owner[np.minimum(rows, columns).clip(max=self.unknowns - 1)]

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return each entry's position. Entries without a pivot go to a spare one at the end."""
        early, late = np.minimum(rows, columns), np.maximum(rows, columns)
        f = self.front_of(rows, columns)
        k, first = self.k[f], self.first[f]
        line = np.searchsorted(self._keys, f * self.unknowns + late) - self.rest_start[f] + k
        outside = (line + np.where(columns > rows, self.r[f], 0)) * k + early - first
        inside = (rows - first) * k + columns - first
        positions = self.start[f] + np.where(late < first + k, inside, outside)
        return np.where(late < self.unknowns, positions, self.size).astype(np.int32)

    def update_positions(self) -> np.ndarray:
        """Return the `positions` of each front's update, which is a square on its rest.

        There are millions, but they follow from a few: within one later front, the entries of a
        row of L lie side by side, and U's are those of L moved by a fixed distance.
        """
        rest = np.concatenate(self.rests)
        later = self._owner[rest]
        of_front = np.repeat(np.arange(len(self.r)), self.r)
        # A run is the unknowns of one rest that one later front eliminates.
        begins = np.diff(of_front * len(self.r) + later, prepend=-1) > 0
        run_starts, runs = np.flatnonzero(begins), np.cumsum(begins, dtype=np.int32) - 1
        lengths = self.r[of_front[run_starts]]
        ends = np.cumsum(lengths)
        rows = np.repeat(self.rest_start[of_front[run_starts]] - ends + lengths, lengths)
        columns = np.repeat(rest[run_starts], lengths)
        # For each run, and each row of the square, the position that column 0 would have.
        origins = self.positions(rest[rows + np.arange(len(rows))], columns) - columns
        origins, rest = origins.astype(np.int32), rest.astype(np.int32)
        to_upper = (self.k * self.r)[later].astype(np.int32)
        positions, filled = np.empty((self.r**2).sum(), dtype=np.int32), 0
        for start, r in zip(self.rest_start[self.r > 0], self.r[self.r > 0], strict=True):
            own = slice(start, start + r)
            run = runs[own]
            table = origins[ends[run[0]] - r : ends[run[-1]]].reshape(-1, r)
            transposed = table[run - run[0]] + rest[own, None]
            square = positions[filled : (filled := filled + r * r)].reshape(r, r)
            square[:] = transposed.T
            np.add(transposed, to_upper[own, None], out=square, where=run[:, None] < run)
        return positions


def _schedule(fronts: list[Front]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the order in which fronts are opened, from the root down.

    Also return, for each front, how many fronts must be open and how many cells assembled before it
    can be eliminated.
    """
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


def _plan_fronts(
    layout: Layout, rows: np.ndarray, columns: np.ndarray, sources: np.ndarray, in_cells: np.ndarray
) -> Structure:
    """Return the `Fronts` for linear terms with these entries, and cells with these slots."""
    storage = FrontStorage(layout)
    k, r, positions = storage.k, storage.r, storage.positions(rows, columns)
    owners = np.where(positions < storage.size, storage.front_of(rows, columns), len(k))
    order = np.argsort(owners * (storage.size + 1) + positions, kind="stable")
    bounds = np.searchsorted(owners[order], np.arange(len(k) + 1))
    # L has a triangle, and the lines of the rest two to a float. U is kept after it, in reverse.
    lower = k * (k - 1) // 2 + k * ((r + 1) // 2)
    kept = np.cumsum([0, *lower, *lower[::-1]])
    opens, opens_end, cells_end = _schedule(layout.fronts)
    # The cells are taken in batches, to bound the memory.
    cell_positions = [
        storage.positions(part[..., None], part[:, None]) for part in np.array_split(in_cells, 64)
    ]
    return pack(
        "Fronts",
        count=len(k),
        stack=storage.size,
        storage=kept[-1],
        first=storage.first,
        pivots=k,
        rests=r,
        rest_start=storage.rest_start,
        start=storage.start,
        lower_start=kept[: len(k)],
        upper_start=kept[len(k) : -1][::-1],
        cells_end=cells_end,
        opens_end=opens_end,
        entries_start=bounds[:-1],
        entries_end=bounds[1:],
        opens=opens,
        rest=np.concatenate(storage.rests),
        entry_positions=positions[order],
        entry_sources=sources[order],
        cell_positions=np.concatenate(cell_positions),
        update_positions=storage.update_positions(),
    )


def _merge_copies(
    matrix: sparse.csr_array | sparse.bsr_array, row_slots: np.ndarray, layout: Layout
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """Renumber a matrix's entries by slots, and keep those in rows that have pivots.

    Periodic copies share a slot, so their entries fall together. Return the rows and the columns of
    the distinct entries, and the matrix that adds the old entries up into them.
    """
    rows, columns = np.repeat(row_slots, np.diff(matrix.indptr)), layout.of_nodes[matrix.indices]
    kept = np.flatnonzero(rows < layout.pivots)
    keys, target = np.unique(rows[kept] * layout.slots + columns[kept], return_inverse=True)
    adding = sparse.csr_array((np.ones(len(kept)), (target, kept)), shape=(len(keys), len(rows)))
    return keys // layout.slots, keys % layout.slots, adding


def _cell_rule(
    pair: Pair, cells: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return φ as [point, node], ∇φ as [cell, point, node, axis], and weights as [cell, point]."""
    barycentric, weights = pair.cells.rule(degree)
    shapes, reference = pair.velocity.tabulate(barycentric)
    gradients = np.einsum("qnj,cja->cqna", reference, pair.cells.gradients[cells, 1:])
    return shapes, gradients, np.outer(pair.cells.volumes[cells], weights)


def _outflow_rule(system: System, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return where each cell's points on outflow sides start, φ there, and weighted normals."""
    pair = system.pair
    places, opposite = pair.cells.own_facets(system.flow.backflow_facets)[cells].nonzero()
    rule, weights = pair.cells.rule(pair.outflow_degree, on_facet=True)
    on_facets = (np.insert(rule, corner, 0, axis=1) for corner in range(pair.dimension + 1))
    shapes = np.array([pair.velocity.tabulate(points)[0] for points in on_facets])
    inward = pair.cells.gradients[cells[places], opposite]
    normals = -pair.dimension * pair.cells.volumes[cells[places], None] * inward
    starts = len(rule) * np.searchsorted(places, np.arange(len(cells) + 1))
    return starts, shapes[opposite], weights[:, None] * normals[:, None]
