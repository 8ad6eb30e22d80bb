"""The stationary energy spectrum, and what it says of the mesh."""

import numpy as np

from ergoflow.analysis.estimates import Estimate, mean_of
from ergoflow.observers.spectrum import SPECTRUM
from ergoflow.store.results import CaseResults, Results

MOST_AT_THE_CUTOFF = 0.01  # a mesh is too coarse if `share_at_the_cutoff` is larger


def spectrum(results: CaseResults) -> list[Estimate]:
    """Return the stationary mean of the energy in each shell, from wavenumber 0 on."""
    return [mean_of(results, scalar) for scalar in results.series if scalar.quantity == SPECTRUM]


def share_at_the_cutoff(run: Results, results: CaseResults) -> float:
    """Return the share of Σ k² E(k) in the upper half of a case's shells.

    That sum measures the velocity's gradients, and so where the stress takes energy out. The waves
    of those shells have fewer than four nodes, and the mesh cannot follow them.
    """
    energies = np.array([energy.value for energy in spectrum(results)])
    k = np.arange(len(energies))
    gradients, cells = k**2 * energies, run.settings.mesh.cells or [1]
    # The last shell has the waves beyond any axis's cutoff, so only the lowest cutoff is sure.
    gradients[-1] *= (min(cells) / max(cells)) ** 2
    # A uniform flow has nothing but rounding beyond the first shell.
    return float(gradients[2 * k > k[-1]].sum() / (gradients.sum() + 1e-6 * energies[0] or 1))


def too_coarse(run: Results) -> dict[str, float]:
    """Return `share_at_the_cutoff` by case, at the points whose finest mesh is too coarse."""
    points = run.points if run.settings.observe.spectrum else []
    finest = (point.finest_on_each_mesh[-1] for point in points)
    shares = {results.case.name: share_at_the_cutoff(run, results) for results in finest}
    return {name: share for name, share in shares.items() if share > MOST_AT_THE_CUTOFF}
