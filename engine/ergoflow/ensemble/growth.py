"""What a run can keep when its job gains samples or cases, or gets longer.

`RunState.grow` makes the change. A case is known by its key, since its name shows what is swept,
and its end. The case that has its key in the new settings is its *successor*.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ergoflow.ensemble.block import SavedBlock, Times
from ergoflow.ensemble.last_states import LastStates, Obstacle, common_endings, obstacle, reached
from ergoflow.ensemble.statistics import CaseStatistics
from ergoflow.job.schema import Case, Settings


class Outlook(NamedTuple):
    """An outlook says what new times do to a case's begun samples and its noise-free run."""

    going_on: int  # how many go on from where they are
    again: int  # how many start again
    obstacle: Obstacle | None  # why, if there are any


class Growth:
    """A growth finds what goes on from a run's old settings to new ones. It changes nothing."""

    def __init__(
        self,
        old: Settings,
        by_case: Mapping[str, CaseStatistics],
        in_progress: Iterable[SavedBlock],
        new: Settings,
    ) -> None:
        self._old, self._by_case, self._new = old, by_case, new
        # A round of [accuracy] may raise the element's degree, and then no case goes on.
        self.keeps_element = new.mesh.degree in (None, old.mesh.degree)
        by_key = {case.key: case for case in new.cases if self.keeps_element}
        begun = (case for case in old.cases if case.name in by_case)  # none, in a blank run

        # These three go by the cases' old names.
        self._successors = {case.name: by_key[case.key] for case in begun if case.key in by_key}
        self.names = {name: case.name for name, case in self._successors.items()}
        self.retimed = {  # the successors whose times are new
            name: case
            for name, case in self._successors.items()
            if Times.of(case) != Times.of(old.case(name))
        }

        # The last states and the blocks that go on, under the new names.
        self.states = defaultdict[str, LastStates](dict)
        for name, case in self.retimed.items():
            self.states[case.name] = _states_that_go_on(by_case[name].last_states, case)
        self.blocks = list(filter(None, map(self._going_on, in_progress)))

    def _going_on(self, saved: SavedBlock) -> SavedBlock | None:
        """Return a block in progress under the new names, or None if it cannot go on."""
        cases = saved.block.cases
        if not all(name in self._successors for name in cases):
            return None
        if not any(name in self.retimed for name in cases):
            return saved.renamed(self.names)
        earlier = saved.earlier or tuple(Times.of(self._old.case(name)) for name in cases)
        new = [self._successors[name] for name in cases]
        goes_on = (
            # The cases that do not count it would run it again, and have its errors twice.
            saved.block.counted == cases
            and max(saved.block.samples) < new[-1].samples
            and all(self._by_case[name].stretches is not None for name in cases)
            and not any(
                obstacle(times, reached(case, saved.step, new[-1].step), case)
                for times, case in zip(earlier, new, strict=True)
            )
        )
        return replace(saved.renamed(self.names), earlier=earlier) if goes_on else None

    def outlook(self, old: Case, started: np.ndarray) -> Outlook:
        """Return the outlook of a case whose times are new, given its `started` samples."""
        new, statistics = self.retimed[old.name], self._by_case[old.name]
        going_on = self._samples_that_go_on(new)
        begun = np.union1d(started, list(statistics.last_states))
        again = np.setdiff1d(begun[begun < new.samples], list(going_on))
        if not len(again):
            reason = None
        elif statistics.stretches is None:
            reason = Obstacle.OLD_FORMAT
        elif not (reason := obstacle(Times.of(old), old.steps, new)):
            has_state = np.isin(again, list(statistics.last_states)).any()
            reason = Obstacle.OTHER_STEPS if has_state else Obstacle.NOT_KEPT
        return Outlook(len(going_on), len(again), reason)

    def _samples_that_go_on(self, case: Case) -> set[int]:
        """Return a successor's samples that go on, from their last states or in a block."""
        ladder = next(ladder for ladder in self._new.ladders if case in ladder)
        coupled = range(ladder[-1].samples if self._new.observe.convergence else 0)
        with_states = {
            sample
            for sample in self.states[case.name]
            if common_endings(ladder if sample in coupled else (case,), self.states, sample)
        }
        blocks = (saved.block for saved in self.blocks if case.name in saved.block.counted)
        return with_states.union(*(block.samples for block in blocks))


def _states_that_go_on(states: LastStates, new: Case) -> LastStates:
    """Return those of a case's last states from which its successor can go on."""
    endings = {state.ending for state in states.values()}
    fit = {e for e in endings if not obstacle(e.times, reached(new, e.step, e.finest), new)}
    return {k: state for k, state in states.items() if k < new.samples and state.ending in fit}
