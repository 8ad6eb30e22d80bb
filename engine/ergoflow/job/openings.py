"""Warnings for flows whose sides are periodic or free, where no wall holds the fluid."""

from collections.abc import Iterator

import numpy as np

from ergoflow.job.flow import Field, Flow
from ergoflow.job.formula import COORDINATES, depends_on_time, field_at
from ergoflow.mesh.simplicial import volumes


def _net(flow: Flow, field: Field) -> np.ndarray:
    """The integral of each component, as a share of that of the field's size."""
    corners = flow.grid.mesh.corners
    # Several points to a cell, so that no mode is aliased to a constant.
    spread = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), 8)
    points = np.concatenate([np.roll(spread, k, axis=1) for k in range(corners.shape[1])])
    values = field_at(field, points @ corners) * volumes(corners)[:, None, None]
    return values.sum(axis=(0, 1)) / (np.linalg.norm(values, axis=2).sum() or 1)


def warnings(flow: Flow) -> Iterator[str]:
    loose = ~flow.boundary.fixed.any(axis=0)
    drives = {f"flow.additive_noise[{k}]": mode for k, mode in enumerate(flow.additive_noise)}
    if not depends_on_time(flow.force):
        drives["flow.force"] = flow.force
    for key, field in drives.items() if loose.any() else ():
        for axis in np.flatnonzero(loose & (np.abs(_net(flow, field)) > 2e-3)):
            yield (
                f"{key}: it has a net part along {COORDINATES[axis]}, which no wall resists; the "
                "mean flow grows without bound, so there is no stationary state"
            )
