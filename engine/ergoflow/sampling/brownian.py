"""Wiener increments, addressed by (seed, sample, mode, level, index)."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from ergoflow.job.job import Job
from ergoflow.job.schema import Case
from ergoflow.sampling.block import TWIN


def normals(seed: int, sample: int, mode: int, level: int, count: int) -> np.ndarray:
    """From raw Philox words, because the streams of NumPy's `Generator` may change."""
    key = np.array([seed, sample], dtype=np.uint64)
    words = np.random.Philox(key=key, counter=[0, 0, level, mode]).random_raw(count)
    return ndtri(((words >> np.uint64(12)) + 0.5) * 2.0**-52)


def wiener_increments(seed: int, sample: int, mode: int, step: float, steps: int) -> np.ndarray:
    """For step = a·2⁻ᵏ with 1 ≤ a < 2: increments over a, halved k times by Brownian bridges."""
    mantissa, exponent = math.frexp(step)
    length, halvings = 2 * mantissa, 1 - exponent
    count = math.ceil(steps * 2.0**-halvings)
    increments = math.sqrt(length) * normals(seed, sample, mode, 0, count)
    if halvings < 0:
        return increments.reshape(steps, -1).sum(axis=1)
    for level in range(1, halvings + 1):
        bridge = math.sqrt(length) / 2 * normals(seed, sample, mode, level, len(increments))
        halves = np.column_stack([increments / 2 + bridge, increments / 2 - bridge])
        increments = halves.ravel()[: math.ceil(steps * 2.0 ** (level - halvings))]
        length /= 2
    return increments


def block_increments(
    job: Job, case: Case, samples: Sequence[int], width: int, substeps: int = 1
) -> np.ndarray:
    """ΔW as [step, substep, mode, lane]; zero for the twin and in unused lanes."""
    step, steps = case.step / substeps, case.steps * substeps
    modes, seed = len(job.settings.flow.noise), job.settings.ensemble.seed
    increments = np.zeros((steps, modes, width))
    given = job.wiener_increments()
    for lane, sample in enumerate(samples):
        for mode in range(modes if sample != TWIN else 0):
            if given is None:
                path = wiener_increments(seed, sample, mode, step, steps)
            else:
                path = np.array(given[sample, :, mode], float).reshape(steps, -1).sum(axis=1)
            increments[:, mode, lane] = path
    return increments.reshape(case.steps, substeps, modes, width)
