"""The limits of a run's stationary means, and what to add to the job where there is none."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ergoflow.analysis.cases import CaseResults, Point, Scalar
from ergoflow.analysis.estimates import PerSample
from ergoflow.analysis.extrapolation import Obstacle
from ergoflow.analysis.limits import Limit, Table, limit
from ergoflow.analysis.multilevel import LEAST_SAMPLES
from ergoflow.analysis.runs import Run
from ergoflow.analysis.words import core_time, listed, step_text
from ergoflow.mesh.simplicial import barycentric_gradients

CAUSES = {
    Obstacle.TOO_FEW: "an order takes three {sizes}",
    Obstacle.STALLED: "its changes between the finest {sizes} do not fall with an order",
    Obstacle.NOISY: "the sampling noise hides how it changes between the {sizes}",
    Obstacle.TOO_FAR: "the finest {sizes} are still too far from it",
    Obstacle.UNPAIRED: "neighbouring meshes have no step in common",
    Obstacle.LEAK: "fluid leaks through the walls next to a moving side",
    Obstacle.DRIFT: "it still drifts within the stationary window",
}
Cases = list[tuple[int, float, int]]  # each one's refinement, step and samples


@dataclass(frozen=True, eq=False)
class Answer:
    point: Point
    scalar: Scalar
    limit: Limit
    remark: str  # why there is no limit, or what it leaves out; and what to do about that


def _crossed_share(results: CaseResults) -> float:
    """The share of the boundary's facets that the mean flow passes through."""
    grid, velocity = results.grid, results["fields/stationary/velocity/mean"]
    (cells, opposite), nodes = grid.mesh.boundary, grid.velocity_nodes
    normals = barycentric_gradients(grid.mesh.corners[cells])[np.arange(len(cells)), opposite]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    across = np.einsum("fka,fa->fk", velocity[nodes.cells[cells]], normals)
    across *= nodes.multi_index.T[opposite] == 0
    return float(np.mean(np.abs(across).max(axis=1) > 0.01 * np.abs(velocity).max()))


def best_step_order(run: Run) -> float:
    """The highest order in τ that a mean can keep up."""
    time, flow = run.ledger.settings.time, run.ledger.settings.flow
    multiplies = flow.noise or flow.kraichnan or flow.multiplicative_noise
    return 1 if multiplies and time.scheme != "split" else 2


def _leaks(point: Point) -> bool:
    """An inflow keeps its share of the boundary. A leak at a lid's corners shrinks with h."""
    coarsest, finest = point.cases[0], point.cases[-1]
    refined = coarsest.case.refinements < finest.case.refinements
    return refined and _crossed_share(finest) < 0.6 * _crossed_share(coarsest)


def _tables(run: Run, point: Point, key: str) -> tuple[Table, Table]:
    means, drifts = {}, {}
    for results in point.cases:
        case = results.case.refinements, results.case.step
        means[case], drifts[case] = results.averages(key), results.drifts(key)
    if run.has_noise:
        return means, drifts

    def exact(table: Table) -> Table:
        """Without noise all samples are the same, so that even one has no sampling error."""
        return {case: PerSample(np.arange(2), one.values[[0, 0]]) for case, one in table.items()}

    return exact(means), exact(drifts)


def _cases(point: Point) -> Cases:
    return [(r.case.refinements, r.case.step, len(r.samples)) for r in point.cases]


def _cost(run: Run, point: Point, cases: Cases) -> str:
    """Of these cases at every point, from what the run took. Solves cost as unknowns^1.5."""

    def work(cases: Cases) -> float:
        growth = 2 ** (1.5 * run.ledger.dimension)
        return sum((samples + 1) / step * growth**r for r, step, samples in cases)

    return f"about {core_time(run.ledger.core_seconds * work(cases) / work(_cases(point)))}"


def _finer_steps(run: Run, point: Point, count: int) -> str:
    refinement, step, samples = _cases(Point([point.finest]))[0]
    samples = max(samples // 2, min(samples, LEAST_SAMPLES))
    cases = [(refinement, step / 2**k, samples) for k in range(1, count + 1)]
    where = f" on refinement {refinement}" * ("refinements" in point.finest.place)
    steps = listed(step_text(step) for _, step, _ in cases)
    where += f", with {samples} samples" * run.has_noise
    return f"Add {steps} to time.step{where}: {_cost(run, point, cases)}."


def _finer_meshes(run: Run, point: Point) -> str:
    """Up to three meshes, or else one more, at two of the steps."""
    meshes = {results.case.refinements for results in point.cases}
    added = [max(meshes) + k for k in range(1, max(3 - len(meshes), 1) + 1)]
    ladder = [r for r in point.cases if r.case.refinements == max(meshes)]
    steps = [results.case.step for results in ladder[-3:][:2]]
    samples = max(len(ladder[-1].samples) // 4, LEAST_SAMPLES) if run.has_noise else 1
    cost = _cost(run, point, [(r, step, samples) for r in added for step in steps])
    many = f"with {samples} samples " * run.has_noise
    return (
        f"Add {listed(map(str, added))} to mesh.refinements, {many}at "
        f"τ = {listed(map(step_text, steps))}: {cost}. For that, give ensemble.samples a row for "
        "each mesh, with 0 at the other steps."
    )


def _remedy(run: Run, point: Point, found: Limit) -> str:
    time, cases = run.ledger.settings.time, _cases(point)
    if not run.ledger.finished:
        return "The run has not finished."
    if found.obstacle == Obstacle.DRIFT:
        end = 2 * time.end
        cost = _cost(run, point, 2 * cases)
        return f"Run it with time.burn_in = {time.end:g} and time.end = {end:g}: {cost}."
    if found.obstacle == Obstacle.LEAK:
        return (
            f"List those walls as zero under [boundary], and run anew: {_cost(run, point, cases)}."
        )
    if found.obstacle == Obstacle.UNPAIRED:
        return "Give each mesh samples at two steps of the next coarser one."
    if found.obstacle == Obstacle.NOISY:
        factor = max(4, LEAST_SAMPLES // min(samples for *_, samples in cases))
        cost = _cost(run, point, (factor - 1) * cases)
        return f"Take {factor} times as many samples: {cost}."
    if found.obstacle and not found.on_base:
        count = 2 if found.obstacle == Obstacle.TOO_FAR else max(3 - len(point.ladder), 1)
        return _finer_steps(run, point, count)
    if found.obstacle == Obstacle.STALLED:
        doubt = "It may have none, like the dissipation under a lid. If it should have one: "
        return doubt + "a" + _finer_meshes(run, point)[1:]
    return _finer_meshes(run, point)


def _remark(run: Run, point: Point, found: Limit) -> str:
    if found.obstacle:
        size, sizes = ("h", "meshes") if found.on_base else ("τ", "step sizes")
        state = f"No limit in {size}: {CAUSES[found.obstacle].format(sizes=sizes)}."
    elif np.isnan(found.mesh_error):
        state = "The mesh's error is not measured: limit and bound are those in τ on this mesh."
    else:
        return ""
    return f"{state} {_remedy(run, point, found)}"


def answers(run: Run, scalars: Sequence[Scalar]) -> list[Answer]:
    """By scalar, and then by point."""
    orders = best_step_order(run), 2 * (run.ledger.settings.mesh.degree or 2)
    leaks, found = {point: _leaks(point) for point in run.points}, []
    for scalar in scalars:
        for point in run.points:
            one = limit(*_tables(run, point, scalar.key), *orders, leaks[point])
            found.append(Answer(point, scalar, one, _remark(run, point, one)))
    return found


def any_limit(found: Sequence[Answer]) -> bool:
    """Be it in τ alone."""
    return any(answer.limit.on_base or not answer.limit.obstacle for answer in found)


def remarks(found: Sequence[Answer]) -> Iterator[str]:
    """Each remark once, with what it is about unless that is everything."""
    by_remark: dict[str, list[Answer]] = {}
    for answer in found:
        by_remark.setdefault(answer.remark, []).append(answer)
    by_remark.pop("", None)
    points = {answer.point for answer in found}
    for remark, some in by_remark.items():
        if len(some) == len(found) or not some[0].limit.obstacle:
            yield remark
            continue
        places: dict[str, list[str]] = {}
        for answer in some:
            places.setdefault(answer.scalar.words, []).append(str(answer.point))
        subjects: dict[str, list[str]] = {}
        for words, at in places.items():
            where = f" for {listed(at, '; ')}" * (len(at) < len(points))
            subjects.setdefault(where, []).append(words)
        parts = (listed(words) + where for where, words in subjects.items())
        yield f"The {'; the '.join(parts)}. {remark}"
