"""The quantities that a trajectory records, as columns of one array [n, column]."""

from dataclasses import dataclass

import numpy as np

from ergoflow.job.schema import Case, Settings

ERRORS = {
    "final_l2": "‖u − u_fine‖ at the end",
    "max_l2": "the largest ‖uⁿ − u_fine(nτ)‖",
    "natural": "(Σ τ ‖V(εm) − V(εm_fine)‖²)^½, both midpoints taken over this case's steps",
    "pressure_l2": "‖π − π_fine‖ at the end, π being the time integral of the pressure",
}


@dataclass(frozen=True)
class Quantity:
    definition: str
    columns: slice
    shape: tuple[int, ...] = ()
    of_steps: bool = False  # has a value for each step, and none in the last row

    def pick(self, table: np.ndarray) -> np.ndarray:
        """From [..., column]."""
        return table[..., self.columns].reshape((*table.shape[:-1], *self.shape))

    def series(self, table: np.ndarray) -> np.ndarray:
        """From [..., n, column]."""
        return self.pick(table[..., :-1, :] if self.of_steps else table)


def windows(case: Case) -> dict[str, slice]:
    """The n that each time average takes. A single stationary step belongs to both halves."""
    middle = (case.burn_in + case.steps) // 2
    return {
        "whole": slice(0, case.steps),
        "stationary": slice(case.burn_in, case.steps),
        "first_half": slice(case.burn_in, max(middle, case.burn_in + 1)),
        "second_half": slice(middle, case.steps),
    }


class Quantities:
    """The columns of a state come first, and those of the step that leaves it follow."""

    def __init__(self, settings: Settings, dimension: int) -> None:
        probes, integrals = len(settings.observe.probes), settings.observe.integrals
        self.integrals = list(integrals)
        self.named: dict[str, Quantity] = {}
        self.width = 0
        self._add("kinetic_energy", "½‖uⁿ‖²")
        if probes:
            self._add("probe_velocity", "uⁿ at each probe", (probes, dimension))
        for name, integrand in integrals.items():
            self._add(name, f"the integral of {integrand.text}")
        self.of_state = self.width
        self._add("midpoint_energy", "½‖m‖², with m = (uⁿ + uⁿ⁺¹)/2", of_steps=True)
        self._add("velocity_increment", "‖uⁿ⁺¹ − uⁿ‖²", of_steps=True)
        self._add("dissipation", "(S(εm), εm)", of_steps=True)
        # The user's integrals at the midpoint, which only the histograms take.
        self.published = self.width
        self.width += len(integrals)

    def _add(
        self, name: str, definition: str, shape: tuple[int, ...] = (), of_steps: bool = False
    ) -> None:
        start, self.width = self.width, self.width + int(np.prod(shape))
        self.named[name] = Quantity(definition, slice(start, self.width), shape, of_steps)

    def pooled(self, case: Case, series: np.ndarray) -> dict[str, tuple[np.ndarray, bool]]:
        """For each histogram, its points [point, axis] and whether its axis is logarithmic."""
        now, then = series[:, case.burn_in : -1], series[:, case.burn_in + 1 :]

        def points(name: str) -> np.ndarray:
            return self.named[name].pick(now).reshape(-1, 1)

        pools = {
            "integer/kinetic_energy": (points("kinetic_energy"), True),
            "midpoint/kinetic_energy": (points("midpoint_energy"), True),
            "integer/velocity_increment": (points("velocity_increment"), True),
        }
        for k, name in enumerate(self.integrals):
            pools[f"integer/{name}"] = (points(name), False)
            pools[f"midpoint/{name}"] = (now[..., self.published + k].reshape(-1, 1), False)
        if probes := self.named.get("probe_velocity"):
            count, dimension = probes.shape
            integer = probes.pick(now).reshape(-1, count, dimension)
            midpoint = (integer + probes.pick(then).reshape(integer.shape)) / 2
            for k in range(count):
                pools[f"integer/probe_velocity/{k}"] = (integer[:, k], False)
                pools[f"midpoint/probe_velocity/{k}"] = (midpoint[:, k], False)
        return pools
