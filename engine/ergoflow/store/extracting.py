"""Extract the typed `Results` of store/results.py from files, or from a run's state.

A run keeps each statistic in one array, with a column for each scalar. These are cut into one
series for each scalar here, so that the analysis need not know that layout.
"""

from collections.abc import Sequence
from functools import reduce
from pathlib import Path

import numpy as np

from ergoflow.ensemble.controls import CONTROLS
from ergoflow.ensemble.mesh_errors import MESH_ERROR, mesh_errors
from ergoflow.ensemble.quantities import stretch_edges, windows
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.statistics import EFFORTS, Rows
from ergoflow.errors import InputError
from ergoflow.job.identity import fingerprint, identity
from ergoflow.job.job import Job
from ergoflow.job.schema import Case, Settings
from ergoflow.store.merging import combine
from ergoflow.store.output import without_side_files
from ergoflow.store.reading import read_header, read_run_state
from ergoflow.store.results import (
    Bins,
    CaseResults,
    Results,
    Scalar,
    Stretches,
    TimeSeries,
    Work,
    scalars_of,
    stationary_rows,
)


def read_results(paths: Sequence[Path]) -> list[Results]:
    """Read results files and checkpoints. The shards of one job become one run."""
    runs: dict[object, list[Path]] = {}
    for path in dict.fromkeys(without_side_files(paths)):
        # The fingerprint that a file stores depends on its format, but the header's identity is
        # that of the upgraded job. So shards of different releases find each other.
        settings, digests, shard, *_ = read_header(path)
        key = (fingerprint(identity(settings, digests)), shard.count) if shard.count > 1 else path
        runs.setdefault(key, []).append(path)
    return [
        results_of(combine(files, True) if len(files) > 1 else read_run_state(files[0])[0], files)
        for files in runs.values()
    ]


def results_of(run_state: RunState, files: Sequence[Path] = ()) -> Results:
    """Take the results from a run's state. The arrays are shared, and not copied."""
    quantities = run_state.quantities.stored
    names = sorted(quantities, key=lambda name: len(quantities[name].axes))
    cases = [case_results(run_state, case) for case in run_state.settings.cases]
    cases.sort(key=lambda r: (*r.place_without("step").values(), r.case.steps))
    job = run_state.job(Path())
    return Results(
        files,
        run_state.settings,
        quantities,
        {name: scalars_of(quantities[name]) for name in names},
        cases,
        leaking=_leaking_cases(run_state, job),
        wall_error=run_state.wall_error,
        polygonal=run_state.polygonal,
        shard=run_state.shard,
        has_all_samples=run_state.complete,
        partial_merge=run_state.partial_merge,
        lost_samples=run_state.lost_samples,
        core_seconds=run_state.core_seconds,
        versions=run_state.versions,
        rounds=run_state.rounds,
        _job=job,
    )


def _leaking_cases(run_state: RunState, job: Job) -> set[Case]:
    """Find the leaks from the job's boundary data, which tell of them however small they are."""
    if not run_state.settings.flow.leaky_corners or len(run_state.grids) == 1:
        return set()
    coarsest = {case for case in job.settings.cases if case.refinements == min(run_state.grids)}
    try:
        return {case for case in coarsest if job.flow(case).boundary.leaks}
    except InputError:  # A stored job that would be refused today must still give its report.
        return coarsest


def _shared_edges(settings: Settings, case: Case) -> list[int]:
    """Return the indices of a case's first edge, and of those that its point's cases all have."""
    by_steps = {other.steps: other for other in settings.cases if other.point == case.point}
    # Each edge's time is counted in the finest steps.
    times = {n: np.multiply(stretch_edges(c), max(by_steps) // n) for n, c in by_steps.items()}
    shared = reduce(np.intersect1d, (edges[1:] for edges in times.values()))
    return [0, *np.searchsorted(times[case.steps], shared).tolist()]


def _stretches(run_state: RunState, case: Case) -> list[Stretches]:
    """Return the stretches of the samples and of the noise-free run, with an axis of columns.

    If some case of the run has none, the halves of the window serve as stretches in all cases.
    """
    statistics, kept = run_state.by_case[case.name], _shared_edges(run_state.settings, case)
    run, lacking = statistics.noise_free, (s.stretches is None for s in run_state.by_case.values())
    if statistics.stretches is None or any(lacking):
        halves = [list(windows(case)).index(name) for name in ("first_half", "second_half")]
        edges = [case.burn_in, windows(case)["second_half"].start, case.steps]
        kept = [0, 1, 2] if len(kept) > 2 else [0, 2]  # a single step has no halves
        table = statistics.time_averages.values[:, halves, :, None] * [1, np.nan]
        noise_free = run.averages[halves, :, None] * [1, np.nan] if run else None
    else:
        edges, table = stretch_edges(case), statistics.stretches.values
        noise_free = run.stretches if run else None
    tables = table, np.full(table.shape[1:], np.nan) if noise_free is None else noise_free
    times = case.step * np.array(edges)
    return [Stretches(times, *np.moveaxis(t, (-1, -3), (0, -1))).joined(kept) for t in tables]


def _controls(run_state: RunState, case: Case) -> Stretches | None:
    """Return a case's control variates, over the same stretches as its scalars."""
    rows = run_state.by_case[case.name].outputs.get(CONTROLS)
    if not isinstance(rows, Rows):
        return None
    times = case.step * np.array(stretch_edges(case))
    unknown = np.broadcast_to(np.nan, rows.values.shape)
    return Stretches(times, rows.values, unknown).joined(_shared_edges(run_state.settings, case))


def _time_series(run_state: RunState, case: Case) -> dict[Scalar, TimeSeries]:
    """Cut the arrays of a case, which have a column for each scalar, into one series for each."""
    statistics, kept, window_names = run_state.by_case[case.name], case.kept, list(windows(case))
    moments, averages = statistics.series.by_name(), statistics.time_averages.values
    stationary, stretches = stationary_rows(case), _stretches(run_state, case)
    noise_free = statistics.noise_free
    unknown = np.full((max(len(kept), len(window_names)), moments["mean"].shape[1]), np.nan)
    noise_free_path = noise_free.series if noise_free else unknown
    noise_free_averages = noise_free.averages if noise_free else unknown
    series = {}
    for quantity in run_state.declared(case).stored.values():
        # A quantity of the steps belongs to their midpoints, and no step starts from the end.
        rows = slice(len(kept) - 1 if quantity.of_steps else len(kept))
        time = case.step * kept[rows] + (case.step / 2 if quantity.of_steps else 0)
        for column, scalar in enumerate(scalars_of(quantity), quantity.column):
            noisy_stretches, noise_free_stretches = (
                Stretches(s.edges, s.means[..., column, :], s.variances[..., column, :])
                for s in stretches
            )
            series[scalar] = TimeSeries(
                time,
                stationary,
                moments["mean"][rows, column],
                moments["variance"][rows, column],
                moments["min"][rows, column],
                statistics.paths.values[:, rows, column],
                noise_free_path[rows, column],
                dict(zip(window_names, averages[..., column].T, strict=True)),
                dict(zip(window_names, noise_free_averages[:, column].tolist(), strict=False)),
                noisy_stretches,
                noise_free_stretches,
            )
    return series


def case_results(run_state: RunState, case: Case) -> CaseResults:
    """Take the results of one case from a run's state."""
    settings, grid = run_state.settings, run_state.grid(case)
    statistics, declared = run_state.by_case[case.name], run_state.declared(case)
    # A single p is shown like a swept one. As a formula, it follows from the other parameters.
    axes = ["p", *settings.swept] if settings.fluid.p == [case.values.get("p")] else settings.swept
    totals = run_state.totals(case)
    datasets = (dataset for observer in declared.observers for dataset in observer.datasets(totals))
    effort = dict(zip(EFFORTS, statistics.effort.tolist(), strict=True))
    histograms = {
        path: Bins(*histogram.table(), histogram.logarithmic)
        for path, histogram in statistics.histograms.items()
    }
    outputs = statistics.outputs | {MESH_ERROR: mesh_errors(run_state, case)}
    return CaseResults(
        case,
        {name: case.values[name] for name in axes} | {"step": case.step},
        grid,
        settings.flow.noisy,
        pooled_from=case.burn_in * case.step,
        samples=statistics.time_averages.samples,
        kept_samples=statistics.paths.samples,
        lost=len(statistics.failed),
        wanted=run_state.wanted(case),
        work=Work(*run_state.steps(case), **effort, seconds=statistics.seconds),
        series=_time_series(run_state, case),
        controls=_controls(run_state, case),
        histograms=histograms,
        outputs={name: kept for name, kept in outputs.items() if isinstance(kept, Rows)},
        deterministic_outputs=totals.noise_free,
        published={path: values for path, values, _ in datasets},
    )
