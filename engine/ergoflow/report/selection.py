"""The part of a run that the report shows: which quantities, and which points in its figures."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from ergoflow.analysis.limits import Answer, answers
from ergoflow.report.figures import Chart, a_few
from ergoflow.report.table import Table
from ergoflow.store.results import CaseResults, Results, Scalar, SweepPoint

Section = Iterator[Chart | Table]
VELOCITY = "velocity"  # the name that selects the maps of the flow and its strong errors
DRAWN_POINTS = 6
COLUMNS = 3  # points in one figure


@dataclass(frozen=True, eq=False)
class Shown:
    """A run, and the quantities that `--only` has named. If it named none, all are shown."""

    run: Results
    only: Collection[str] = ()

    def shows(self, name: str) -> bool:
        return not self.only or name in self.only

    def means(self, most: int | None = None) -> list[Scalar]:
        return [scalar for scalar in self.run.means(most) if self.shows(scalar.quantity)]

    @cached_property
    def answers(self) -> list[Answer]:
        return answers(self.run, self.means())

    @cached_property
    def drawn(self) -> list[SweepPoint]:
        """The points that figures show one by one: all of them, or a few of a large sweep."""
        points = self.run.points
        return points if len(points) <= DRAWN_POINTS else a_few(points, COLUMNS)

    @property
    def figures(self) -> list[Sequence[SweepPoint]]:
        """The drawn points, in groups that each fill one figure."""
        columns = 2 if len(self.drawn) == 4 else COLUMNS
        return [self.drawn[k : k + columns] for k in range(0, len(self.drawn), columns)]

    @property
    def finest(self) -> list[list[CaseResults]]:
        """The finest case of each drawn point, in the same groups."""
        return [[point.finest for point in points] for points in self.figures]
