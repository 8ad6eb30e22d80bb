"""Wiener increments, addressed by (seed, sample, mode, level, index)."""

import functools
import math

import numpy as np
from scipy.special import ndtri

from ergoflow.ensemble.block import NOISE_FREE, Block
from ergoflow.job.case import Case
from ergoflow.job.job import Job

AT_ONCE = 2**20  # normals


def normals(seed: int, sample: int, mode: int, level: int, indices: range) -> np.ndarray:
    """From raw Philox words, because the streams of NumPy's `Generator` may change."""
    key, (block, skipped) = np.array([seed, sample], dtype=np.uint64), divmod(indices.start, 4)
    generator = np.random.Philox(key=key, counter=[block, 0, level, mode])
    words = generator.random_raw(skipped + len(indices))[skipped:]
    return ndtri(((words >> np.uint64(12)) + 0.5) * 2.0**-52)


def wiener_increments(
    seed: int, sample: int, mode: int, step: float, steps: int, first: int = 0
) -> np.ndarray:
    """For step = a·2⁻ᵏ with 1 ≤ a < 2: increments over a, halved k times by Brownian bridges.

    For k < 0 they are summed. An increment is the same whichever others are asked for.
    """
    mantissa, exponent = math.frexp(step)
    length, halvings, end = 2 * mantissa, 1 - exponent, first + steps
    draw = functools.partial(normals, seed, sample, mode)
    if halvings < 0:
        if steps << -halvings <= AT_ONCE:
            parts = math.sqrt(length) * draw(0, range(first << -halvings, end << -halvings))
            return parts.reshape(steps, -1).sum(axis=1)
        path, half = functools.partial(wiener_increments, seed, sample, mode), steps // 2
        if half:
            return np.append(path(step, half, first), path(step, steps - half, first + half))
        return path(step / 2, 2, 2 * first).sum(keepdims=True)

    # At each level, the intervals that the steps lie in.
    spans = [range(first >> k, ((end - 1) >> k) + 1) for k in range(halvings, -1, -1)]
    increments = math.sqrt(length) * draw(0, spans[0])
    for level, span in enumerate(spans[1:], start=1):
        bridge = math.sqrt(length) / 2 * draw(level, spans[level - 1])
        halves = np.column_stack([increments / 2 + bridge, increments / 2 - bridge])
        increments = halves.ravel()[span.start % 2 :][: len(span)]
        length /= 2
    return increments


def time_unit(finest_step: float) -> float:
    """The unit in which a new run counts time for its noise, so that long steps sum no more."""
    if finest_step < 1000:
        return 1.0
    return 2.0 ** min(64 * math.ceil(math.log2(finest_step) / 64), 1022)


def window(case: Case, modes: int) -> int:
    """For how many steps the noise is drawn at a time."""
    return min(case.length, max(64, 2**14 // max(modes, 1)))


class Noise:
    """A block's ΔW in one case. The twin's is zero, and so is that of an unused lane."""

    def __init__(self, job: Job, case: Case, block: Block, lanes: int, substeps: int) -> None:
        self._case, self._block, self._seed = case, block, job.settings.ensemble.seed
        self._shape = substeps, job.flow(case).modes, lanes
        self._window = window(case, self._shape[1])
        self._drawn, self._increments = range(0), np.zeros(0)
        self._given = None
        if job.increments and block.samples != (NOISE_FREE,):
            self._given = [job.increments.summed(k, case.steps * substeps) for k in block.samples]

    def _draw(self, first: int, lane: int) -> np.ndarray:
        """A window of one sample's path, as [step, substep, mode]."""
        substeps, modes, _ = self._shape
        steps = min(self._window, self._case.steps - first)
        start, count, sample = first * substeps, steps * substeps, self._block.samples[lane]
        if self._given:
            return self._given[lane][start : start + count].reshape(steps, substeps, modes)
        increments, unit = np.zeros((count, modes)), self._block.time_unit
        step = self._case.step / substeps / unit
        for mode in range(modes if sample != NOISE_FREE else 0):
            increments[:, mode] = wiener_increments(self._seed, sample, mode, step, count, start)
        return math.sqrt(unit) * increments.reshape(steps, substeps, modes)

    def of_step(self, n: int) -> np.ndarray:
        """[substep, mode, lane]"""
        if n not in self._drawn:
            self._drawn = range(n, min(n + self._window, self._case.steps))
            self._increments = np.zeros((len(self._drawn), *self._shape))
            for lane in range(len(self._block.samples)):
                self._increments[..., lane] = self._draw(n, lane)
        return self._increments[n - self._drawn.start]

    def kept(self, lanes: np.ndarray) -> np.ndarray:
        """Over each whole step that the series keep, as [lane, step, mode]."""
        case, steps = self._case, self._case.kept[:-1]
        kept = np.zeros((len(lanes), len(steps), self._shape[1]))
        for first in range(case.first, case.steps, self._window):
            rows = slice(*np.searchsorted(steps, [first, first + self._window]))
            for path, lane in zip(kept, lanes, strict=True):
                # A short trajectory's only window is still at hand.
                at_hand = self._drawn.start == first and len(self._drawn)
                drawn = self._increments[..., lane] if at_hand else self._draw(first, lane)
                path[rows] = drawn[steps[rows] - first].sum(axis=1)
        return kept
