"""The defaults that depend on other tables of the job: those of [time], and those of [accuracy].

A key is left out if pydantic has not put it among its table's `model_fields_set`. That is true only
while a job is being checked, so later code asks `Job.states`.
"""

from typing import TypeVar

from ergoflow.job.formula import variables_of
from ergoflow.job.plan import AccuracyTable
from ergoflow.job.schemes import chosen_scheme
from ergoflow.job.tables import EnsembleTable, FlowTable, JobTable, ObserveTable, TimeTable

Table = TypeVar("Table", bound=JobTable)


def with_defaults(table: Table, **defaults: object) -> Table:
    """Return a table with these values for the keys that the job leaves out."""
    left_out = {key: value for key, value in defaults.items() if key not in table.model_fields_set}
    return table.model_copy(update=left_out)


def default_burn_in(start: float, end: float, steps: list[float]) -> float:
    """Return the middle of a run, or an earlier time if that would leave no whole step."""
    return min((start + end) / 2, end - max(steps))


def resolved_time(time: TimeTable, flow: FlowTable, ensemble: EnsembleTable) -> TimeTable:
    """Return [time] with its defaults, and with the scheme that "auto" stands for."""
    burn_in = default_burn_in(flow.start, time.end, time.step)
    time = with_defaults(time, burn_in=burn_in, damped_start=time.scheme == "auto")
    scheme = chosen_scheme(time.scheme, flow, bool(ensemble.wiener_increments))
    return time.model_copy(update={"scheme": scheme.name})


def may_solve_loosely(accuracy: AccuracyTable, observe: ObserveTable) -> bool:
    """Whether a looser solver tolerance would harm nothing that is measured."""
    # Distances between paths must be resolved when they are tiny.
    compares = observe.convergence or observe.exact or observe.second_start
    # The tolerance is a share of the whole velocity. The pressure can err by far more, as in a
    # fast stream, and other means may lie far below the size of their kind.
    in_integrals = "pressure" in variables_of(observe.integrals.values())
    has_pressure = observe.probe_pressure or observe.loaded_sides or in_integrals
    is_typical = set(accuracy.quantities) <= {"kinetic_energy", "dissipation"}
    return is_typical and not (compares or has_pressure)
