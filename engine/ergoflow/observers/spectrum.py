"""The energy spectrum of a flow in a periodic rectangle or box, which `observe.spectrum` asks for.

With u = Σ û(k) exp(2πi k·x/L) over the whole vectors k, shell n has the energy ½ Σ |û(k)|² times
the volume, summed over the k whose length rounds to n. The û are those of the finite element field
itself, and not of its values on a lattice. Such a field has some energy in every shell, so the last
one takes all that the others leave, and the spectrum adds up to the kinetic energy.

The mesh repeats one brick, and its nodes are of a few *kinds*, by their place in their brick. So

    û(k) = Σ_kinds φ̂(k) · FFT(the values at the nodes of that kind)(k),

where φ̂ is the Fourier transform of that kind's basis function.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import fft, sparse

from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.simplicial import gauss_rule, volumes
from ergoflow.observers.observer import Arrays, Context, Observer, Quantity, inner

SPECTRUM = "energy_spectrum"
PARTS = 10_080  # the nodes of every element lie at whole multiples of a brick's side over this
PHASES_AT_ONCE = 2**20  # bounds the memory of the set-up


class Spectrum(Observer):
    """Measures the kinetic energy in each shell of wave vectors."""

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Quantity]:
        if settings.observe.spectrum:
            definition = "the part of ½‖uⁿ‖² in each shell; the last has all higher ones too"
            shells = range(_shortest_waves(grid, _bricks(settings, case)).max() + 1)
            yield Quantity(SPECTRUM, definition, {"wavenumber": shells}, has_limit=False)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        bricks = _bricks(context.settings, self.case)
        self._nodes, self._transform, self._shells = _transform(context.flow.grid, bricks)

    def on_state(self, velocity: np.ndarray) -> Arrays:
        lanes, axes = velocity.shape[1], range(1, self._nodes.ndim)
        by_node = self.space.whole(velocity).reshape(-1, len(axes) * lanes)
        lattices = fft.fftn(by_node[self._nodes], axes=axes).reshape(self._nodes.size, -1)
        waves = self._transform @ lattices
        shells = (self._shells @ (waves.real**2 + waves.imag**2)).reshape(-1, len(axes), lanes)
        shells = shells.sum(axis=1)
        energy = self.space.total(inner(velocity, self.space.mass(velocity)) / 2)
        return {SPECTRUM: np.vstack([shells, np.maximum(energy - shells.cumsum(axis=0)[-1], 0)])}


def _bricks(settings: Settings, case: Case) -> tuple[int, ...]:
    """Return the number of the mesh's rectangles or bricks along each axis."""
    return tuple(count << case.refinements for count in settings.mesh.cells or ())


def _shortest_waves(grid: Grid, bricks: tuple[int, ...]) -> np.ndarray:
    """Return the wavenumber along each axis at which a wave has only two nodes."""
    return grid.element.velocity.degree * np.array(bricks) // 2


@lru_cache(maxsize=1)
def _transform(
    grid: Grid, bricks: tuple[int, ...]
) -> tuple[np.ndarray, sparse.csr_array, sparse.csr_array]:
    """Return the nodes as [kind, *brick], and the maps from their FFTs to û, and |û|² to shells.

    The maps are sparse matrices, since BLAS's rounding can depend on a lane's position.
    """
    nodes, corners, size = grid.velocity_nodes, grid.mesh.corners, grid.mesh.points.max(axis=0)
    brick, place = np.divmod(np.rint(nodes.points / size * bricks * PARTS).astype(int), PARTS)
    kind = np.unique(place, axis=0, return_inverse=True)[1].ravel()
    by_kind = np.zeros((kind.max() + 1, *bricks), dtype=int)
    by_kind[kind, *(brick % bricks).T] = np.arange(len(nodes))

    # Only the second half of the vectors is taken, from k = 0 on, since −k has the energy of k.
    highest = _shortest_waves(grid, bricks)
    k = np.indices(2 * highest + 1).reshape(len(bricks), -1).T - highest
    k = k[len(k) // 2 :]
    shell = np.rint(np.linalg.norm(k, axis=1)).astype(int)
    k, shell = k[shell < highest.max()], shell[shell < highest.max()]

    # The cells of the first brick hold one piece of each kind's basis function for each node.
    rule, weights = gauss_rule(grid.dimension, 2 * nodes.degree + 5)
    basis, hats = weights[:, None] * nodes.basis(rule), np.zeros((len(by_kind), len(k)), complex)
    parts = np.array_split(k, 1 + len(k) * len(rule) // PHASES_AT_ONCE)
    for cell in np.flatnonzero((corners.mean(axis=1) < size / bricks).all(axis=1)):
        points, own = rule @ corners[cell] / size, nodes.cells[cell]
        pieces = np.vstack([np.exp(-2j * np.pi * part @ points.T) @ basis for part in parts])
        pieces *= np.exp(2j * np.pi * k @ (brick[own] / bricks).T)
        np.add.at(hats, kind[own], pieces.T * volumes(corners[[cell]]) / size.prod())

    in_lattice = np.ravel_multi_index(tuple((k % bricks).T), bricks)
    columns = in_lattice + by_kind[0].size * np.arange(len(by_kind))[:, None]
    rows = np.arange(len(k))
    entries = hats.ravel(), (np.tile(rows, len(by_kind)), columns.ravel())
    shells = sparse.csr_array((size.prod() * np.where(shell, 1, 0.5), (shell, rows)))
    return by_kind, sparse.csr_array(entries, shape=(len(k), by_kind.size)), shells
