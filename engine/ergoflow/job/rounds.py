"""The record of a run with [accuracy]: what each round added, and how the answers then stood.

planning/rounds.py writes it, and reads it to plan the next round. A results file has it as JSON.
"""

import math
from enum import StrEnum, auto

from pydantic import BaseModel

from ergoflow.job.plan import AccuracyTable, PlanKeys


class Change(StrEnum):
    """These are the kinds of change that a round makes to the plan of one point of the sweep."""

    PILOT = auto()  # the first plan, or another in its place
    GIVEN = auto()  # what the user has planned, or has changed in the job since the last round
    SHORTER_STEPS = auto()  # in place of those that lost samples
    LONGER = auto()
    FINER_STEP = auto()
    FINER_MESH = auto()
    HIGHER_DEGREE = auto()  # with which all points of the sweep begin again
    MORE_SAMPLES = auto()


class Ending(StrEnum):
    """These are the reasons for which no more is computed for an answer."""

    REACHED = auto()
    NO_LIMIT = auto()  # for a reason that computing did not or cannot remove
    UNSTEADY_DATA = auto()  # they keep changing, so that the flow has no stationary state
    AT_REST = auto()  # nothing keeps the flow moving, so that there is no size to take a share of
    FIXED = auto()  # what the job gives of the plan stands in the way
    FLOOR = auto()  # the error of a curved wall's shape, or the solver's, exceeds the tolerance
    BUDGET = auto()
    MEMORY = auto()
    REFUSED = auto()  # the next plan is beyond one of ergoflow's limits, or fails a check


class Record(BaseModel, ser_json_inf_nan="constants"):
    """A part of the record. A number that is not known is NaN."""


class Standing(Record):
    """A standing is one answer after one round: a quantity's limit at one point of the sweep."""

    quantity: str
    place: dict[str, float]
    value: float = math.nan
    bound: float = math.nan
    share: float = math.nan  # the bound, in the tolerance's terms
    largest: str = ""  # the largest error in the bound: "sampling", "step", "mesh" or "window"
    reason: str = ""  # the name of the `NoLimitReason`, if there is no limit
    in_step: bool = False  # whether that reason is found in the steps, and not in the meshes
    # With a limit in τ alone: the refinement, and the limit and its bound on that mesh.
    on_one_mesh: tuple[int, float, float] | None = None
    ending: Ending | None = None


class Addition(Record):
    """An addition is what one round computes at one point of the sweep."""

    point: dict[str, float]
    changes: list[Change]
    reason: str = ""  # the name of the `NoLimitReason` that it is to remove, if any
    final: bool = False  # whether it aimed at the tolerance


class Round(Record):
    """A round extends the plans of some points. It has standings once it is finished."""

    additions: list[Addition]
    seconds: float  # its core time, by the cost model
    standings: list[Standing] = []
    answered: bool = False  # whether an answer has met a tolerance, even if a smaller one followed
    # The core time that the tolerance should then still take: by the model, and on this machine.
    seconds_left: float = math.nan
    slowdown: float = 1.0


class Rounds(Record):
    """These are a run's rounds so far, with the accuracy that its job last asked for."""

    accuracy: AccuracyTable
    given: PlanKeys  # the parts of the plan that the job fixes
    degree_is_free: bool = False  # whether the job leaves the element's degree to the rounds
    rounds: list[Round] = []
    ending: Ending | None = None  # once no further round will be run for this accuracy
    refusal: str = ""  # the message behind an ending by memory or by a refused plan

    @property
    def seconds(self) -> float:
        """The core time of all rounds, by the cost model."""
        return sum(one.seconds for one in self.rounds)

    @property
    def last_judged(self) -> Round | None:
        """The last round that has standings."""
        return next((one for one in reversed(self.rounds) if one.standings), None)

    @property
    def scalar_names(self) -> set[str]:
        """The names of the scalars that the tolerance is for, once a round has been judged."""
        return {one.quantity for one in self.last_judged.standings} if self.last_judged else set()
