"""The time schemes that a job can choose, and what the rest of the engine must know of each."""

from dataclasses import dataclass

from ergoflow.errors import InputError, suggestion
from ergoflow.job.formula import VELOCITIES, variables_of
from ergoflow.job.instants import depends_on_time
from ergoflow.job.tables import FlowTable

DAMPED_STEPS = 2  # so many steps of implicit Euler remove the stiff modes, and keep order 2


@dataclass(frozen=True)
class Scheme:
    """A time scheme's properties. Its steps are taken in solvers/schemes.py."""

    name: str  # in the job file
    title: str  # in a sentence
    splits: bool = False  # whether the noise's exact flow is taken apart from the viscous step
    always_damped: bool = False  # whether every viscous step is one of implicit Euler

    @property
    def substeps(self) -> int:
        """The number of equal parts into which a step divides the Brownian path."""
        return 2 if self.splits else 1

    def weak_order(self, flow: FlowTable, data_use_wiener: bool) -> float:
        """Return the highest order in τ that a mean's error can have under this flow's noise."""
        noise_acts_on_velocity = flow.transported or flow.multiplicative_noise
        # Itô noise is frozen at the start of each step, which is exact only if it never changes.
        ito = [component for mode in flow.ito_noise for component in mode]
        if depends_on_time(ito) or not variables_of(ito).isdisjoint(VELOCITIES):
            return 1
        if data_use_wiener:  # A step sees W only at its ends, and misses a variance of order τ.
            return 1
        return 1 if self.always_damped or (noise_acts_on_velocity and not self.splits) else 2


CRANK_NICOLSON = Scheme("crank-nicolson", "Crank–Nicolson")
SPLIT = Scheme("split", "the split scheme", splits=True)
IMPLICIT_EULER = Scheme("implicit-euler", "implicit Euler", always_damped=True)
SCHEMES = {scheme.name: scheme for scheme in (CRANK_NICOLSON, SPLIT, IMPLICIT_EULER)}


def chosen_scheme(name: str, flow: FlowTable, increments_are_given: bool) -> Scheme:
    """Return the scheme that a value of `time.scheme` stands for, which may be "auto".

    Crank–Nicolson turns the flow too little under transport noise. But it has a stiff mode's
    variance under additive noise exactly, which splitting inflates. And a file of increments over
    whole steps lacks the half steps that splitting needs.
    """
    if name in SCHEMES:
        return SCHEMES[name]
    if name != "auto":
        cause = f"{name!r} is not known; {suggestion(name, ['auto', *SCHEMES])}"
        raise InputError("time.scheme", cause)
    return SPLIT if flow.transported and not increments_are_given else CRANK_NICOLSON
