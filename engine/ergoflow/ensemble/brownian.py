"""The noise: Wiener increments that are a pure function of the seed, the sample and the mode.

No generator carries a state from one draw to the next. Each normal number has an address, (seed,
sample, mode, level, index), from which a counter-based generator computes it. So a sample has the
same path on any rank, after any restart, and in every case of a sweep.

Paths are refined by Brownian bridges: level 0 has the increments over long intervals, and each
further level halves those. Steps that differ by a power of two therefore see the same path.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from ergoflow.ensemble.block import NOISE_FREE, Block
from ergoflow.job.instants import Instant
from ergoflow.job.job import Job
from ergoflow.job.schema import Case
from ergoflow.solvers.interfaces import Interval

AT_ONCE = 2**20  # the most normal numbers to keep in memory while they are summed

Modes = int | Sequence[int]  # several modes give an array a further first axis


def normals(
    philox: Any, seed: int, sample: int, mode: Modes, level: int, indices: range
) -> np.ndarray:
    """Return the standard normal numbers at some addresses.

    They are made from Philox's raw words, because the streams of NumPy's `Generator` may change.
    A `philox` is slow to make, so one serves many addresses, each of which sets its whole state.
    """
    counter, skipped = divmod(indices.start, 4)  # each value of the counter gives four words
    words = np.empty((*np.shape(mode), len(indices)), dtype=np.uint64)
    blank = philox.state | {"buffer_pos": 4}  # with no words left over from the last draw
    for k, row in zip(np.ravel(mode).tolist(), np.atleast_2d(words), strict=True):
        address = {"key": (seed, sample), "counter": (counter, 0, level, k)}
        philox.state = blank | {"state": address}
        row[:] = philox.random_raw(skipped + len(indices))[skipped:]
    # A word's first 52 bits give a uniform number strictly between 0 and 1.
    return ndtri(((words >> np.uint64(12)) + 0.5) * 2.0**-52)


def wiener_increments(
    seed: int, sample: int, mode: Modes, step: float, steps: int, first: int = 0
) -> np.ndarray:
    """Return a mode's increments over `steps` steps, starting with the step numbered `first`.

    Write the step as a·2⁻ᵏ with 1 ≤ a < 2. The increments over a are drawn, and then halved k times
    by Brownian bridges, or summed if k < 0. Each is the same whichever others are asked for.
    """
    mantissa, exponent = math.frexp(step)
    length, halvings, end = 2 * mantissa, 1 - exponent, first + steps
    draw = functools.partial(normals, np.random.Philox(0), seed, sample, mode)
    if halvings < 0:
        if not isinstance(mode, int):
            return np.array([wiener_increments(seed, sample, k, step, steps, first) for k in mode])
        if steps << -halvings <= AT_ONCE:
            parts = math.sqrt(length) * draw(0, range(first << -halvings, end << -halvings))
            return parts.reshape(steps, -1).sum(axis=1)
        # There are too many parts to keep, so take half of the steps, or of a step, at a time.
        path, half = functools.partial(wiener_increments, seed, sample, mode), steps // 2
        if half:
            return np.append(path(step, half, first), path(step, steps - half, first + half))
        return path(step / 2, 2, 2 * first).sum(keepdims=True)

    # At each level, only the intervals that contain the wanted steps are needed.
    spans = [range(first >> k, ((end - 1) >> k) + 1) for k in range(halvings, -1, -1)]
    increments = math.sqrt(length) * draw(0, spans[0])
    for level, span in enumerate(spans[1:], start=1):
        bridge = math.sqrt(length) / 2 * draw(level, spans[level - 1])
        halves = np.repeat(increments / 2, 2, axis=-1)
        halves[..., 0::2] += bridge
        halves[..., 1::2] -= bridge
        increments = halves[..., span.start % 2 :][..., : len(span)]
        length /= 2
    return increments


def time_unit(finest_step: float) -> float:
    """Return the unit in which a new run counts time for its noise.

    A step longer than 2 sums one normal number for each unit of time, which would take for ever
    with a step such as 10¹². The unit is then a power of two that is at least the step.
    """
    if finest_step < 1000:
        return 1.0
    return 2.0 ** min(64 * math.ceil(math.log2(finest_step) / 64), 1022)


def steps_per_draw(case: Case, modes: int) -> int:
    """Return for how many steps the noise is drawn at a time, which bounds its memory."""
    return min(case.length, max(64, 2**16 // max(modes, 4)))


class BlockNoise:
    """The increments ΔW of a block in one case, from the seed or from the user's own file.

    They are zero in the noise-free run, and in any lane that has no sample.

    A W[k] that formulas use is the sum of its increments from time 0, one after the other. So it
    needs no place in a checkpoint, and has the same bits after a restart, and in a run that starts
    from another run.
    """

    def __init__(self, job: Job, case: Case, block: Block, lanes: int, substeps: int) -> None:
        self._case, self._block, self._seed = case, block, job.settings.ensemble.seed
        self._shape = substeps, job.flow(case).modes, lanes
        self._samples = [sample for sample in block.samples if sample != NOISE_FREE]
        self._drawn, self._increments = range(0), np.zeros(0)  # some steps, and their increments
        self._named = job.settings.wiener_modes
        # Some times n, and the W[k] of the named modes then, as [n, mode, lane].
        self._summed, self._wiener = range(1), np.zeros((1, len(self._named), lanes))
        self._given = []
        if job.increments:
            self._given = [job.increments.summed(k, case.steps * substeps) for k in self._samples]

    def of_step(self, n: int) -> np.ndarray:
        """Return the increments of the step from uⁿ, as [substep, mode, lane]."""
        if n not in self._drawn:
            self._increments = self._draw(n, range(self._shape[1]))
            self._drawn = range(n, n + len(self._increments))
        return self._increments[n - self._drawn.start]

    def instant(self, n: int) -> Instant:
        """Return the time nτ with its W[k]. From one call to the next, n must not fall."""
        if not self._named:
            return Instant(n * self._case.step, {})
        while n >= self._summed.stop:
            increments = self._draw(last := self._summed[-1], list(self._named.values()))
            self._wiener = np.cumsum([self._wiener[-1], *increments.sum(axis=1)], axis=0)
            self._summed = range(last, last + len(self._wiener))
        wiener = zip(self._named, self._wiener[n - self._summed.start], strict=True)
        return Instant(n * self._case.step, dict(wiener))

    def interval(self, n: int) -> Interval:
        """Return the time and the noise of the step from uⁿ."""
        return Interval(self.instant(n), self.instant(n + 1), self.of_step(n))

    def _draw(self, n: int, modes: Sequence[int]) -> np.ndarray:
        """Return these modes' increments of some steps from uⁿ, as [step, substep, mode, lane]."""
        case, unit, (substeps, _, lanes) = self._case, self._block.time_unit, self._shape
        steps = min(steps_per_draw(case, len(modes)), case.steps - n)
        first, count, step = n * substeps, steps * substeps, case.step / substeps / unit
        increments = np.zeros((count, len(modes), lanes))
        for lane, sample in enumerate(self._samples if modes else ()):
            if self._given:
                increments[..., lane] = self._given[lane][first : first + count, modes]
            else:
                paths = wiener_increments(self._seed, sample, modes, step, count, first)
                increments[..., lane] = math.sqrt(unit) * paths.T
        return increments.reshape(steps, substeps, len(modes), lanes)

    def kept(self, lanes: np.ndarray) -> np.ndarray:
        """Return the increments of the steps that the series keep, as [lane, step, mode]."""
        steps = self._case.kept[:-1]
        kept = np.zeros((len(lanes), len(steps), self._shape[1]))
        if kept.size:  # most blocks keep no path, and need not draw their noise again
            for row, n in enumerate(steps.tolist()):
                kept[:, row] = self.of_step(n).sum(axis=0).T[lanes]
        return kept
