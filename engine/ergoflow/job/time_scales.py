"""Estimate a flow's time scales from its data, so that a run with [accuracy] knows where to start.

The flow's own time scales are estimates of magnitude, by dimensional analysis, and the rounds of
planning/ correct them. Those of its data are measured with care, since no run can see a change that
comes after its end, or a tone that all of its steps meet at the same phase.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ergoflow.job.boundary import TRIAL_TIMES, given_part
from ergoflow.job.flow import Field
from ergoflow.job.formula import COORDINATES, DERIVATIVES, VELOCITIES, Formula, nodes_of
from ergoflow.job.instants import PERIODIC, depends_on_time, wanders, wiener_modes
from ergoflow.job.job import Job
from ergoflow.job.mean_flow import MeanFlow
from ergoflow.job.schema import Case
from ergoflow.job.transport_noise import Wave
from ergoflow.mesh.simplicial import outward_normals, volumes

SHEARS = np.geomspace(1e-12, 1e12, 241)
OCTAVES = 2.0 ** np.arange(-1, 24)  # of the relaxation time, over which data in time are followed
MOST_POINTS = 512  # at which data are tried in space
GRIDS, TIMES = 7, 1024  # and in time: each octave has so many grids, of so many times
SETTLED = 1e-4  # data have settled once their mean changes by less than this share of their size
NUDGE = 0.01  # of W, to find how fast a phase changes with it
FAINT = 1e-3  # the steps need not follow an oscillation below this share
# Transport noise can make a flow forget far sooner than viscosity does. But it may leave a mode
# unmixed, and a run must still last two of that mode's relaxation times to show it.
MOST_SHORTENING = 7.5
MOST_SLOWING = 10  # by multiplicative noise, beyond which the tails are far too heavy anyway
RINGING = 4  # with longer steps than so many damping times, a flow rings under a random force


@dataclass(frozen=True)
class Motion:
    """This is how fast a flow moves: its typical speed, and its typical shear rate."""

    speed: float
    shear: float


@dataclass(frozen=True)
class Signal:
    """These are the time scales of data that depend on time."""

    settled: float  # from this time on they look alike; infinite if they never do
    step: float  # the longest that follows them from then on


@dataclass(frozen=True, eq=False)
class TimeScales:
    """These are the time scales of one case's flow, on that case's mesh."""

    job: Job
    case: Case
    measured: Motion | None = None  # in a run; without it, the motion is estimated from the data
    forgetting: float = math.inf  # the relaxation time that a run has shown

    def viscosity(self, shear: np.ndarray) -> np.ndarray:
        """Return the viscosity μ at these shear rates."""
        values, law = self.case.values, self.job.settings.fluid.law
        if law:
            return np.broadcast_to(law.bound(values)({"shear": shear}), np.shape(shear))
        return values["viscosity"] / 2 * (values["kappa"] + shear**2 / 2) ** (values["p"] / 2 - 1)

    @cached_property
    def volume(self) -> float:
        return float(volumes(self.job.domain.corners).sum())

    @cached_property
    def _extent(self) -> np.ndarray:
        return np.ptp(self.job.domain.points, axis=0)

    @cached_property
    def wavenumber(self) -> float:
        """The wavenumber of the flow that viscosity damps most slowly.

        Between walls, its square is close to 3 (area / volume)² for a channel, a disc and a square.
        """
        mesh = self.job.domain
        resists = ~mesh.covered(self.job.settings.free_sides)[mesh.walls]
        area = np.linalg.norm(outward_normals(mesh, *mesh.walls), axis=1)[resists].sum()
        waves = 1 / 2 if len(mesh.walls[0]) else 1  # so many fit between free sides, or in a torus
        return float(math.sqrt(3) * area / self.volume or 2 * math.pi * waves / self._extent.max())

    @cached_property
    def _inside(self) -> np.ndarray:
        """Points that are spread over the domain, at no special place in their cells."""
        corners, chance = self.job.flow(self.case).grid.mesh.corners, np.random.default_rng(0)
        sizes = volumes(corners)
        chosen = chance.choice(corners, MOST_POINTS, p=sizes / sizes.sum())
        return np.einsum(
            "sc,sca->sa", chance.dirichlet([1] * corners.shape[1], len(chosen)), chosen
        )

    def _on_sides(self) -> Iterator[tuple[Field, np.ndarray]]:
        """Yield the given velocity of each side, with some of its nodes."""
        flow = self.job.flow(self.case)
        for side, field in flow.boundary.sides.items():
            nodes = flow.boundary.nodes[side]
            some = nodes[:: 1 + len(nodes) // MOST_POINTS]
            yield given_part(field), flow.grid.velocity_nodes.points[some]

    def _size(self, field: Field, points: np.ndarray | None = None) -> float:
        """Return a field's root mean square in space, at the time when that is largest."""
        points = self._inside if points is None else points
        squares = (np.nan_to_num(_values(c, points, TRIAL_TIMES), posinf=0) ** 2 for c in field)
        return math.sqrt(np.max(sum(square.mean(axis=1) for square in squares)))

    def _power(self, modes: list[Field]) -> float:
        """Return the sum of the modes' mean squares."""
        # Waves come in pairs of a cosine and a sine, whose squares add up to 1 everywhere.
        return sum(m.amplitude**2 / 2 if isinstance(m, Wave) else self._size(m) ** 2 for m in modes)

    @cached_property
    def _drag(self) -> np.ndarray:
        return self.job.flow(self.case).drag.at(self._inside)

    @cached_property
    def _speed_of_sides(self) -> float:
        return max((self._size(field, points) for field, points in self._on_sides()), default=0.0)

    @cached_property
    def estimated(self) -> Motion:
        """The motion at which the stress and the drag would take out what the data put in."""
        flow, k = self.job.flow(self.case), self.wavenumber
        pressures = [self._size([P]) for P in flow.pressures.values()]
        drop = (np.ptp(pressures) or max(pressures)) if pressures else 0.0
        force = self._size(flow.force) + drop / self._extent.max()
        power = self._power([*flow.additive_noise, *flow.ito_noise]) / 2
        with np.errstate(all="ignore"):
            taken = (self.viscosity(SHEARS) + self._drag.mean() / k**2) * SHEARS**2
        enough = taken >= force * SHEARS / k + power
        speed = (SHEARS[enough.argmax()] if enough.any() else SHEARS[-1]) / k
        if flow.convection:  # Then inertia may be what slows the flow.
            speed = min(speed, 3 * max(math.sqrt(force / k), (power / k) ** (1 / 3)))
        speed = max(speed, self._speed_of_sides / 3, self._size(flow.initial) / 3)
        return Motion(speed, max(speed * k, SHEARS[0]))

    def motion_of(self, energy: float, dissipation: float) -> Motion:
        """Return the motion of a flow with this kinetic energy and this dissipation."""
        with np.errstate(all="ignore"):
            enough = self.viscosity(SHEARS) * SHEARS**2 >= dissipation / self.volume
        # A fluid at rest shows no shear rate, and its viscosity there may be 0 or infinite.
        shear = max(SHEARS[enough.argmax()], 1e-6 * self.estimated.shear)
        return Motion(math.sqrt(2 * energy / self.volume), float(shear))

    @cached_property
    def _turnover_rate(self) -> float:
        """The rate at which convection carries the flow across its width, or 0 without it."""
        speed = max(2 * (self.measured or self.estimated).speed, self._speed_of_sides)
        return speed * self.wavenumber if self.job.settings.fluid.convection else 0.0

    @cached_property
    def viscous_time(self) -> float:
        """The time in which viscosity alone damps the slowest disturbance by the factor e."""
        shears = (self.measured or self.estimated).shear * np.array([1, 2])
        secant, doubled = self.viscosity(shears)
        # A disturbance along the flow meets the slope of the stress, and one across it the secant.
        slope = max(2 * doubled - secant, secant / 10)
        return 1 / (math.sqrt(secant * min(secant, slope)) * self.wavenumber**2)

    @cached_property
    def _damping_time(self) -> float:
        """The relaxation time of all but the mean flow, unless noise shortens it."""
        # Eddies take some dozens of turns to settle, and a flow through the domain one passage.
        passages = 1 / (self.wavenumber * self._extent.max())
        share = 0.02 + (passages if self.job.flow(self.case).boundary.open else 0)
        # The slowest eddy keeps to where the drag is least.
        return 1 / (1 / self.viscous_time + self._drag.min() + share * self._turnover_rate)

    @cached_property
    @np.errstate(all="ignore")
    def relaxation_time(self) -> float:
        """The time in which the flow forgets its start, by the factor e."""
        estimate = self._damping_time
        shortened = min(max(self.forgetting, estimate / MOST_SHORTENING), estimate)
        flow = self.job.flow(self.case)
        mean_flow = MeanFlow(self.job.settings, self.case, flow.grid.mesh)
        rate = 1 / max(shortened, mean_flow.relaxation_time)
        # Multiplicative noise slows the decay of a mode's mean, and of its mean square.
        gain = self._power([[factor] for factor in flow.multiplicative_noise])
        return float(1 / max(min(rate - gain / 2, 2 * (rate - gain)), rate / MOST_SLOWING))

    @property
    def may_be_mixed(self) -> bool:
        """Whether transport noise may have shortened the relaxation time, as a run would show."""
        settings = self.job.settings
        # Convection is another flow on each mesh, and changing data would pass for a transient.
        is_plain = not settings.fluid.convection and self.signal == Signal(0.0, math.inf)
        return settings.flow.transported and is_plain

    @cached_property
    def longest_step(self) -> float:
        """The longest step that still follows the convection, the noise and the data."""
        flow, speed = self.job.flow(self.case), (self.measured or self.estimated).speed or 1.0
        # Itô noise acts as a multiplicative one with the factor (h(u) − h(0)) / u.
        moving, ito = dict.fromkeys(VELOCITIES, speed), list(flow.ito_noise)
        gained = self._power([[h.bound(moving) for h in mode] for mode in ito]) - self._power(ito)
        rates = [
            2 * self._turnover_rate,
            self._power(list(flow.noise)) * self.wavenumber**2 / 4,
            4 * self._power([[factor] for factor in flow.multiplicative_noise]),
            4 * abs(gained) / speed**2 / self.job.dimension,
            1 / self.signal.step,
            1 / (RINGING * self._damping_time) if self.job.settings.flow.stirred else 0.0,
        ]
        return 1 / max(rates) if max(rates) else math.inf

    @cached_property
    def signal(self) -> Signal:
        """The time scales of all data that depend on time, taken together."""
        flow, settings = self.job.flow(self.case), self.job.settings
        if settings.wanders:
            return Signal(math.inf, math.inf)
        data = [([*flow.force, *flow.pressures.values()], self._inside), *self._on_sides()]
        asked = settings.observe.integrals.keys() & getattr(settings.accuracy, "quantities", ())
        integrands = [[settings.observe.integrals[name].bound(self.case.values)] for name in asked]
        in_flow = dict.fromkeys([*VELOCITIES, *DERIVATIVES, "pressure"], 1.0)
        for field in (*flow.ito_noise, *integrands):
            data.append(([formula.bound(in_flow) for formula in field], self._inside))
        signals: list[Signal] = []
        for field, points in data:
            for formula in field:
                signals += _random_phases(formula, points)
                if "t" in formula.variables:
                    steady = formula.bound(dict.fromkeys(wiener_modes([formula]), 0.7))
                    size = self._size(field, points)
                    signals.append(_signal(steady, points, self.relaxation_time, size))
        settled = max((signal.settled for signal in signals), default=0.0)
        return Signal(settled, min((signal.step for signal in signals), default=math.inf))


def _values(formula: Formula, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return a formula's values as [time, point]. The velocity is zero, and W is random."""
    times = times if depends_on_time([formula]) else times[:1]
    known = dict(zip(COORDINATES, points.T, strict=False)) | {"t": times[:, None]}
    for name, k in wiener_modes([formula]).items():
        known[name] = np.random.default_rng(k + 1).normal(0, np.sqrt(known["t"]))
    values = formula(dict.fromkeys(formula.variables, np.zeros(1)) | known)
    return np.broadcast_to(values, (len(times), len(points)))


def _random_phases(formula: Formula, points: np.ndarray) -> Iterator[Signal]:
    """Yield the time scales of each periodic function of W in a formula, however faint it is.

    The covariance of sin(bW) falls by the factor e in the time 2/b².
    """
    times, names = np.ones(64), wiener_modes([formula])
    for node in nodes_of(formula.tree):
        if isinstance(node, tuple) and node[0] in PERIODIC and wanders(node[1]):
            phase = ("*", 2 * math.pi, ("/", *node[1:])) if node[0] == "mod" else node[1]
            here = Formula(phase, formula.text)
            moved = (here.bound({W: ("+", W, NUDGE)}) for W in names)
            slopes = (_values(m, points, times) - _values(here, points, times) for m in moved)
            square = sum(np.nan_to_num(slope / NUDGE, posinf=0, neginf=0) ** 2 for slope in slopes)
            if rate := float(np.mean(square)) / 2:
                yield Signal(8 / rate, 1 / rate / 2)


def _signal(formula: Formula, points: np.ndarray, relaxation_time: float, size: float) -> Signal:
    """Follow one formula through octaves of time, at the few points where it varies most."""
    chance, starts = np.random.default_rng(0), relaxation_time * OCTAVES
    shares = 1 + chance.random(4 * TIMES)
    rough = np.nan_to_num(_values(formula, points, np.outer(starts, shares[:8]).ravel()), posinf=0)
    points = points[np.argsort(np.ptp(rough, axis=0))[-3:]]
    moments = np.array([_moments(formula, points, start) for start in starts])
    known = np.isfinite(moments).all(axis=(1, 2, 3)).cumprod().astype(bool)  # a table may end
    if not known.any():
        return Signal(0.0, math.inf)
    with np.errstate(all="ignore"):
        # A grid may fall on one phase of an oscillation, or hit a pulse more often than is its due.
        # The median ignores the first, and the grids' usual scatter allows for the second.
        typical = np.median(moments[known], axis=2)  # [octave, mean or spread, point]
        scatter = np.median(moments[known][len(typical) // 2 :].std(axis=2), axis=0)
        slack = SETTLED * np.abs(typical[-1]).sum(axis=0) + 1e-9 * size + 4 * scatter
        alike = (np.abs(typical - typical[-1]) <= slack).all(axis=(1, 2))
    first = len(alike) - int(alike[::-1].cumprod().sum())
    if first >= len(alike) - 1 and (known.all() or not formula.lookups):
        return Signal(math.inf, math.inf)
    first = min(first, len(alike) - 1)
    keeps_varying = typical[-1, 1] >= typical[first, 1] / 2
    lags = 2.0 ** np.arange(math.log2(relaxation_time) - 24, math.log2(starts[first]), 0.5)
    step = _following_step(formula, points[keeps_varying], starts[first] * shares, lags)
    return Signal(float(starts[first]) if first else 0.0, step)


def _moments(formula: Formula, points: np.ndarray, start: float) -> np.ndarray:
    """Return the mean and the spread over one octave, as [mean or spread, grid, point].

    With a smooth taper, a regular grid averages an oscillation far better than random times do.
    """
    places = (np.arange(TIMES) + 0.5) / TIMES - 0.5
    widths, taper = np.random.default_rng(0).uniform(0.9, 1, GRIDS), np.cos(np.pi * places) ** 4
    times = start * (1.5 + np.outer(widths, places))
    values = _values(formula, points, times.ravel()).reshape(GRIDS, TIMES, -1)
    with np.errstate(all="ignore"):
        means = np.average(values, axis=1, weights=taper)
        variances = np.average((values - means[:, None]) ** 2, axis=1, weights=taper)
    return np.array([means, np.sqrt(variances)])


@np.errstate(all="ignore")
def _following_step(
    formula: Formula, points: np.ndarray, times: np.ndarray, lags: np.ndarray
) -> float:
    """Return the longest step that follows a formula around some random times."""
    now = _values(formula, points, times)
    spread, negligible = now.std(axis=0), FAINT * np.sqrt((now**2).mean(axis=0))
    if not (varies := spread > negligible).any():
        return math.inf
    for lag in lags:
        before, after = (_values(formula, points, times + side * lag) for side in (-1, 1))
        change, bend = np.nan_to_num([after - now, after - 2 * now + before])
        # In a sixtieth of its period, a sine changes by a tenth of its spread, and bends by a tenth
        # of that change. The bend also shows a faint, fast tone beside a loud, slow one.
        usual_change, usual_bend = np.median(np.abs([change, bend]), axis=1)
        is_bent = usual_bend > np.maximum(usual_change / 10, negligible / 10)
        if ((change.std(axis=0) > spread / 10) | is_bent)[varies].any():
            break
    return 5 * float(lag)
