"""Firedrake's matrices and tabulations, laid out as problem.h declares them."""

import numpy as np
from scipy import sparse

from ergoflow.fem.dissection import Front
from ergoflow.fem.saddle import Saddle

Tables = dict[str, int | np.ndarray]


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


def pivoting(fronts: list[Front]) -> list[Front]:
    return [front for front in fronts if len(front.pivots)]


def factor_entries(fronts: list[Front]) -> int:
    return sum(len(f.pivots) * (len(f.pivots) + 2 * len(f.rest)) for f in fronts)


def factor_flops(fronts: list[Front]) -> float:
    return sum(2 / 3 * ((len(f.pivots) + len(f.rest)) ** 3 - len(f.rest) ** 3) for f in fronts)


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


def build_tables(saddle: Saddle, fronts: list[Front]) -> Tables:
    d, unknowns = saddle.discretisation, saddle.size
    dimension, fixed = d.dimension, np.flatnonzero(d.fixed)
    slots = np.argsort(np.concatenate([front.pivots for front in fronts]))
    velocity_slots = np.empty(len(d.fixed), dtype=int)
    velocity_slots[saddle.free] = slots[: saddle.split]
    velocity_slots[fixed] = unknowns + np.arange(len(fixed))
    pressure_slots = np.full(d.pressure.owned, unknowns + len(fixed))
    pressure_slots[saddle.unpinned] = slots[saddle.split :]
    node_slots = velocity_slots[::dimension]

    free_nodes = np.argsort(node_slots)[: saddle.split // dimension]
    numbered = sparse.csr_array((np.arange(d.mass.nnz) + 1, d.mass.indices, d.mass.indptr))
    scalar = numbered[free_nodes]
    source = scalar.data - 1
    rows, columns = node_slots[free_nodes][_rows(scalar)], node_slots[scalar.indices]
    upper = (columns >= rows) & (columns < unknowns)
    norm_mass = d.mass.data[source] * np.where(rows == columns, 0.5, 1) / d.volume
    divergence = d.divergence.tobsr(blocksize=(1, dimension))

    cells = np.concatenate([front.cells for front in fronts])
    barycentric, weights = d.triangulation.rule(d.job.quadrature_degree)
    reference = d.velocity.tabulate(barycentric)[1]
    gradients = np.einsum("qnj,cja->cqna", reference, d.triangulation.gradients[cells, 1:])
    cell_slots = node_slots[d.velocity.cell_nodes[cells]]

    storage = Storage(pivoting(fronts), slots, unknowns)
    component = np.arange(dimension)
    velocities = (node_slots[divergence.indices][:, None] + component).ravel()
    pressures = np.repeat(pressure_slots[_rows(divergence)], dimension)
    positions = np.concatenate(
        [
            storage.positions(rows[:, None] + component, columns[:, None] + component).ravel(),
            storage.positions(velocities, pressures),
            storage.positions(pressures, velocities),
        ]
    )
    couplings = ~np.arange(len(velocities))
    sources = np.concatenate([np.repeat(np.arange(len(rows)), dimension), couplings, couplings])
    entries = np.column_stack([positions, sources])[np.argsort(positions)]
    bounds = np.searchsorted(entries[:, 0], [*storage.start, storage.size])
    opens, opens_end, cells_end = _schedule(fronts)
    front = [storage.first, storage.k, storage.r, storage.rest_start, storage.start]
    in_cell = (cell_slots[..., None] + component).reshape(len(cells), -1)
    cell_positions = [
        storage.positions(part[..., None], part[:, None]) for part in np.array_split(in_cell, 64)
    ]

    return {
        "unknowns": unknowns,
        "slots": unknowns + len(fixed) + 1,
        "velocities": len(velocity_slots),
        "pressures": len(pressure_slots),
        "cells": len(cells),
        "free_nodes": len(free_nodes),
        "modes": len(d.noise),
        "fronts": len(storage.k),
        "storage": storage.size,
        "velocity_slots": velocity_slots,
        "pressure_slots": pressure_slots,
        "is_velocity": np.isin(np.arange(unknowns), velocity_slots).astype(np.float32),
        "node_slots": node_slots[free_nodes],
        "node_starts": scalar.indptr,
        "node_columns": columns,
        "mass": d.mass.data[source],
        "noise": d.noise[:, source],
        "force": d.force.reshape(-1, dimension)[free_nodes],
        "norm_starts": np.append(0, np.cumsum(upper))[scalar.indptr],
        "norm_columns": columns[upper],
        "norm_mass": norm_mass[upper].astype(np.float32),
        "divergence_starts": divergence.indptr,
        "divergence_columns": node_slots[divergence.indices],
        "divergence": divergence.data,
        "mean_divergence": d.mean_divergence,
        "cell_slots": cell_slots,
        "gradients": gradients,
        "weights": np.outer(d.triangulation.volumes[cells], weights),
        "float_gradients": gradients.astype(np.float32),
        "front": np.column_stack([*front, cells_end, opens_end, bounds[:-1], bounds[1:]]),
        "opens": opens,
        "rest": np.concatenate(storage.rests),
        "cell_positions": np.concatenate(cell_positions),
        "update_positions": np.concatenate(
            [storage.positions(rest[:, None], rest).ravel() for rest in storage.rests]
        ),
        "entries": entries,
    }
