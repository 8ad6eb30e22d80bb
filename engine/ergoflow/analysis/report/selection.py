"""What of a run the report shows."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from ergoflow.analysis.answers import Answer, answers
from ergoflow.analysis.cases import CaseResults, Point, Scalar
from ergoflow.analysis.figures.style import Chart, a_few
from ergoflow.analysis.report.table import Table
from ergoflow.analysis.runs import Run

Section = Iterator[Chart | Table]
VELOCITY = "velocity"  # the name that selects the maps of the flow and its strong errors
DRAWN_POINTS = 6
COLUMNS = 3  # points in one figure


@dataclass(frozen=True, eq=False)
class Selection:
    run: Run
    only: Collection[str]  # names of quantities; if there are none, all are shown

    def shows(self, name: str) -> bool:
        return not self.only or name in self.only

    def means(self, most: int | None = None) -> list[Scalar]:
        return [scalar for scalar in self.run.means(most) if self.shows(scalar.quantity)]

    @cached_property
    def answers(self) -> list[Answer]:
        return answers(self.run, self.means())

    @cached_property
    def drawn(self) -> list[Point]:
        """The points that figures show one by one: all, or of a large sweep a few."""
        points = self.run.points
        return points if len(points) <= DRAWN_POINTS else a_few(points, COLUMNS)

    @property
    def figures(self) -> list[Sequence[Point]]:
        """The drawn points, as many as one figure takes."""
        columns = 2 if len(self.drawn) == 4 else COLUMNS
        return [self.drawn[k : k + columns] for k in range(0, len(self.drawn), columns)]

    @property
    def finest(self) -> list[list[CaseResults]]:
        return [[point.finest for point in points] for points in self.figures]
