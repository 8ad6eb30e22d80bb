"""What the batched stepper declines, known before anything is solved."""

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.flow import Flow
from ergoflow.job.schema import Settings

MEMORY_BOUND = 2 * 2**30  # bytes, for the lanes that are solved at a time
LANES = (16, 8, 4, 2)
FEW_LANES = 4  # for a twin or a few samples, on a mesh whose factors outgrow the cache
# The keys of the model that the kernels have. Any other is declined.
KNOWN = {
    "fluid": {"p", "kappa", "viscosity", "law", "convection"},
    "flow": {"initial", "force", "noise", "kraichnan", "additive_noise", "multiplicative_noise"}
    | {"leaky_corners"},
}


def _lane_bytes(flow: Flow, factor_entries: float) -> float:
    """A lane's factors in 16 bits, its open fronts, and its share of the cells' matrices."""
    cells, nodes = flow.grid.velocity_nodes.cells.shape
    return 3 * factor_entries + 6 * cells * nodes**2


def lanes_that_fit(flow: Flow, factor_entries: int) -> int:
    lane = _lane_bytes(flow, factor_entries)
    return next((lanes for lanes in LANES if lanes * lane <= MEMORY_BOUND), LANES[-1])


def check_batched(flow: Flow, settings: Settings) -> None:
    """Raise an InputError if the batched stepper cannot solve this flow."""
    way_out = 'use stepper = "snes"'
    if flow.grid.element.penalty:
        cause = f"the batched stepper has no kernel for its jumps; {way_out}"
        raise InputError(flow.source, "mesh.element", cause)
    for name, known in KNOWN.items():
        table = getattr(settings, name)
        for key in sorted(table.model_fields_set - known):
            if getattr(table, key):
                cause = f"the batched stepper has no kernel for it; {way_out}"
                raise InputError(flow.source, f"{name}.{key}", cause)
    # The fill of nested dissection is that of a square or cube as wide as the domain.
    extent = np.ptp(flow.grid.mesh.points, axis=0)
    in_cube = flow.unknowns * np.prod(extent.min() / extent)
    fill = 8 * np.log2(in_cube + 2) if flow.grid.dimension == 2 else 25 * np.cbrt(in_cube)
    if (needed := LANES[-1] * _lane_bytes(flow, flow.unknowns * fill)) > 2 * MEMORY_BOUND:
        cause = f"the batched factors would take over {needed / 2**30:.0f} GiB; {way_out}"
        raise InputError(flow.source, "solver.stepper", f"{cause} for a mesh this large")
