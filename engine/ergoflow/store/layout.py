"""Where each number of a run stands in the results file. docs/results.md describes it.

Turn the arrays and attributes of a results file back into the run's state; see layout.py.
"""

import json
import posixpath
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ergoflow.ensemble.block import Block, SavedBlock, Shard
from ergoflow.ensemble.histogram import Histogram
from ergoflow.ensemble.quantities import windows
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.statistics import EFFORTS, CaseStatistics, NoiseFreeRun, Rows
from ergoflow.job.case import Case
from ergoflow.job.formula import COORDINATES
from ergoflow.job.identity import fingerprint
from ergoflow.job.reading import parse_settings
from ergoflow.job.schema import Settings
from ergoflow.mesh.elements import ELEMENTS
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh
from ergoflow.observers.moments import Moments
from ergoflow.observers.observer import FinalValue, Quantity
from ergoflow.store.tree import Contents, Tree, seal

FORMAT_VERSION = 3


def mesh_group(refinements: int, meshes: int) -> str:
    return "/mesh" if meshes == 1 else f"/meshes/refinements{refinements}"


def raw_name(output: str) -> str:
    """An output's name among a case's accumulators."""
    return output.replace("/", ".")


def lay_out(run_state: RunState, complete: bool) -> Tree:
    """Flags are 0 or 1, since netCDF readers drop HDF5's booleans."""
    tree = Tree()
    for refinements, grid in sorted(run_state.grids.items()):
        group = mesh_group(refinements, len(run_state.grids))
        _nodes(tree, "" if len(run_state.grids) == 1 else group, grid)
        _mesh(tree, group, grid, run_state.settings.free_sides)
    for case in run_state.settings.cases:
        _case(tree, run_state, case)
        _accumulators(tree, run_state, case)
    tree.annotate("/checkpoint", columns=json.dumps(list(run_state.quantities.measured)))
    _saved_blocks(tree, run_state)
    if run_state.mesh_file:
        _raw(tree, "/checkpoint/mesh_file", np.frombuffer(run_state.mesh_file, dtype=np.uint8))
    if run_state.increments is not None:
        _raw(tree, "/checkpoint/wiener_increments", run_state.increments)
    tree.annotate(
        "/",
        format="ergoflow results",
        format_version=FORMAT_VERSION,
        job=run_state.settings.to_toml(),
        fingerprint=fingerprint(run_state.identity),
        file_digests=json.dumps(run_state.file_digests),
        seed=run_state.settings.ensemble.seed,
        time_unit=run_state.time_unit,
        versions=json.dumps(run_state.versions),
        sittings=json.dumps(run_state.attempts),
        shard=str(run_state.shard),
        core_seconds=run_state.core_seconds,
        partial_merge=int(run_state.partial_merge),
        complete=int(complete),
    )
    seal(tree)
    for path, attributes in run_state.owners_attributes.items():
        tree.outline.attributes[path] = attributes | tree.outline.attributes.get(path, {})
    return tree


def _nodes(tree: Tree, group: str, grid: Grid) -> None:
    tree.label(group, "velocity_node", np.arange(len(grid.velocity_nodes)))
    tree.label(group, "pressure_node", np.arange(len(grid.pressure_nodes)))


def _mesh(tree: Tree, root: str, grid: Grid, free_sides: list[str]) -> None:
    tree.add(f"{root}/points", grid.mesh.points, "point", "axis")
    tree.add(f"{root}/cells", grid.mesh.cells, "cell", "corner")
    if grid.mesh.periodic is not None:
        tree.add(f"{root}/periodic", grid.mesh.periodic, "pair", "copy", "facet_corner")
    for k, side in enumerate(free_sides):
        facets = grid.mesh.sides[side]
        tree.add(f"{root}/free_sides/{k}/facets", facets, "facet", "facet_corner", side=side)
    for name, nodes in (("velocity", grid.velocity_nodes), ("pressure", grid.pressure_nodes)):
        tree.add(f"{root}/{name}/points", nodes.points, f"{name}_node", "axis")
        tree.add(f"{root}/{name}/cells", nodes.cells, "cell", "cell_node")
        tree.add(f"{root}/{name}/multi_index", nodes.multi_index, "cell_node", "corner")


def _case(tree: Tree, run_state: RunState, case: Case) -> None:
    statistics, root = run_state.statistics[case.name], f"/cases/{case.name}"
    grid, declared = run_state.grid(case), run_state.declared(case)
    tree.outline.attributes[root] = {
        **case.values,
        "mesh": mesh_group(case.refinements, len(run_state.grids)),
        "step": case.step,
        "first_step": case.first,
        "every": case.every,
        "burn_in_step": case.burn_in,
        "samples": len(statistics.time_averages),
        "failed": len(statistics.failed),
        "twin_failed": int(bool(statistics.noise_free and statistics.noise_free.failed)),
        **dict(zip(EFFORTS, statistics.effort.tolist(), strict=True)),
    }
    time = case.step * case.kept
    tree.label(root, "time", time)
    tree.label(root, "midpoint_time", time[:-1] + case.step / 2)
    tree.label(root, "component", np.arange(grid.dimension))
    _nodes(tree, root, grid)

    tree.add(f"{root}/paths/sample", statistics.paths.samples, "sample")
    increments = statistics.wiener_increments.values
    tree.add(f"{root}/paths/wiener_increment", increments, "sample", "midpoint_time", "mode")
    tree.add(f"{root}/time_averages/sample", statistics.time_averages.samples, "sample")
    tree.add(f"{root}/failures/sample", statistics.failed.samples, "sample")
    tree.add(f"{root}/failures/step", statistics.failed.values, "sample")

    moments = statistics.series.statistics()
    for quantity in declared.named.values():
        _quantity(tree, root, case, statistics, quantity, moments)
    _histograms(tree, root, statistics)

    noise_free = {name: np.broadcast_to(np.nan, o.shape) for name, o in declared.outputs.items()}
    noise_free |= statistics.noise_free.outputs if statistics.noise_free else {}
    for name, kept in statistics.outputs.items():
        if isinstance(kept, Rows):
            _output(tree, root, declared.outputs[name], kept, noise_free[name])
    sums = {name: kept for name, kept in statistics.outputs.items() if isinstance(kept, Moments)}
    for observer in declared.observers:
        for path, values, axes in observer.publish(
            run_state.settings, case, grid, sums, noise_free
        ):
            tree.add(f"{root}/{path}", values, *axes)


def _quantity(
    tree: Tree,
    root: str,
    case: Case,
    statistics: CaseStatistics,
    quantity: Quantity,
    moments: dict[str, np.ndarray],
) -> None:
    for axis, labels in quantity.axes.items():
        tree.label(root, axis, labels)
    name, axes = quantity.name, ("midpoint_time" if quantity.of_steps else "time", *quantity.axes)
    tree.annotate(f"{root}/moments/{name}", definition=quantity.definition)
    for statistic, table in moments.items():
        tree.add(f"{root}/moments/{name}/{statistic}", quantity.series(table), *axes)
    noise_free = (
        statistics.noise_free.series
        if statistics.noise_free
        else np.full_like(statistics.series.mean, np.nan)
    )
    tree.add(f"{root}/deterministic/{name}", quantity.series(noise_free), *axes)
    tree.add(f"{root}/paths/{name}", quantity.series(statistics.paths.values), "sample", *axes)
    for k, window in enumerate(windows(case)):
        averages = quantity.pick(statistics.time_averages.values[:, k])
        tree.add(f"{root}/time_averages/{window}/{name}", averages, "sample", *quantity.axes)


def output_path(output: FinalValue) -> str:
    """Where an output that is kept by sample stands in its case's group."""
    return f"paths/{output.name}" if output.kept == "paths" else output.name


def _output(tree: Tree, root: str, output: FinalValue, rows: Rows, noise_free: np.ndarray) -> None:
    for axis, labels in output.axes.items():
        tree.label(root, axis, labels)
    path = f"{root}/{output_path(output)}"
    tree.label(posixpath.dirname(path), "sample", rows.samples)
    tree.add(path, rows.values, "sample", *output.axes, definition=output.definition)
    if output.kept == "paths" and output.axes:
        tree.add(f"{root}/deterministic/{output.name}", noise_free, *output.axes)


def _histograms(tree: Tree, root: str, statistics: CaseStatistics) -> None:
    for name, histogram in statistics.histograms.items():
        counts, edges = histogram.table()
        suffixes = [f"_{x}" for x in COORDINATES[: len(edges)]] if len(edges) > 1 else [""]
        group = f"{root}/histograms/{name}"
        tree.annotate(
            group,
            logarithmic=int(histogram.logarithmic),
            exponent=histogram.exponent,
            first=histogram.first,
        )
        tree.add(f"{group}/counts", counts, *(f"bin{suffix}" for suffix in suffixes))
        for suffix, axis_edges in zip(suffixes, edges, strict=True):
            tree.add(f"{group}/edges{suffix}", axis_edges, f"edges{suffix}")


def _raw(tree: Tree, path: str, array: np.ndarray) -> None:
    """Flat, since only ergoflow reads these."""
    tree.add(path, array.ravel(), path.rpartition("/")[2], shape=array.shape)


def _accumulators(tree: Tree, run_state: RunState, case: Case) -> None:
    statistics, root = run_state.statistics[case.name], f"/checkpoint/accumulators/{case.name}"
    tree.annotate(root, seconds=statistics.seconds)
    _raw(tree, f"{root}/series", statistics.series.sums)
    for name, kept in statistics.outputs.items():
        if isinstance(kept, Moments):
            _raw(tree, f"{root}/{raw_name(name)}", kept.sums)
    if statistics.noise_free:
        _raw(tree, f"{root}/twin_series", statistics.noise_free.series)
        _raw(tree, f"{root}/twin_averages", statistics.noise_free.averages)
        for name, values in statistics.noise_free.outputs.items():
            _raw(tree, f"{root}/twin_{raw_name(name)}", values)
    if case.name in run_state.starts:
        _raw(tree, f"{root}/start_samples", run_state.starts[case.name].samples)
        _raw(tree, f"{root}/starts", run_state.starts[case.name].values)


def _saved_blocks(tree: Tree, run_state: RunState) -> None:
    for key, saved in run_state.saved_blocks.items():
        block, root = saved.block, f"/checkpoint/flights/{key}"
        cases, counted = " ".join(block.cases), " ".join(block.counted)
        tree.annotate(root, cases=cases, counted=counted, samples=block.samples, step=saved.step)
        tree.annotate(root, file=saved.file, columns=json.dumps(saved.columns))
        for name, array in saved.state.items():
            _raw(tree, f"{root}/{name}", array)


def _grid(contents: Contents, root: str, settings: Settings) -> Grid:
    arrays = contents.arrays
    mesh = Mesh(
        arrays[f"{root}/points"],
        arrays[f"{root}/cells"],
        {s: arrays[f"{root}/free_sides/{k}/facets"] for k, s in enumerate(settings.free_sides)},
        periodic=arrays.get(f"{root}/periodic"),
        wraps=bool(settings.mesh.periodic),
    )
    nodes = (
        Nodes(*(arrays[f"{root}/{field}/{name}"] for name in ("points", "cells", "multi_index")))
        for field in ("velocity", "pressure")
    )
    element = ELEMENTS[settings.mesh.element](mesh.dimension, settings.mesh.degree)
    return Grid.with_nodes(mesh, element, *nodes)


def parse_grids(contents: Contents, settings: Settings) -> dict[int, Grid]:
    """The grid of each refinement."""
    meshes = settings.mesh.refinements
    return {r: _grid(contents, mesh_group(r, len(meshes)), settings) for r in meshes}


def _histogram(contents: Contents, group: str) -> Histogram:
    attributes, counts = contents.attributes[group], contents.arrays[f"{group}/counts"]
    logarithmic = bool(attributes["logarithmic"])
    zeros, counts = (int(counts[0]), counts[1:]) if logarithmic else (0, counts)
    axes = attributes["exponent"].tolist(), attributes["first"].tolist()
    return Histogram(logarithmic, *axes, counts, zeros)


def _statistics(contents: Contents, run_state: RunState, case: Case) -> CaseStatistics:
    root, sums = f"/cases/{case.name}", f"/checkpoint/accumulators/{case.name}"
    declared = run_state.declared(case)

    def read(path: str) -> np.ndarray:
        return contents.arrays[f"{root}/{path}"]

    def table(name: str) -> np.ndarray:
        return contents.raw(f"{sums}/{name}").take(columns, axis=-1)

    stored_order = json.loads(contents.attributes["/checkpoint"]["columns"])
    columns = declared.columns_in(stored_order)[: declared.published]
    counted, kept = read("time_averages/sample"), read("paths/sample")
    averages = np.zeros((len(counted), len(windows(case)), declared.published))
    paths = np.zeros((len(kept), len(case.kept), declared.published))
    for name, quantity in declared.named.items():
        quantity.series(paths)[:] = read(f"paths/{name}")
        for k, window in enumerate(windows(case)):
            quantity.pick(averages[:, k])[:] = read(f"time_averages/{window}/{name}")

    outputs: dict[str, Moments | Rows] = {}
    for name, output in declared.outputs.items():
        if output.kept == "moments":
            outputs[name] = Moments(len(counted), contents.raw(f"{sums}/{raw_name(name)}"))
        else:
            path = output_path(output)
            outputs[name] = Rows(read(f"{posixpath.dirname(path)}/sample"), read(path))
    noise_free = None
    if f"{sums}/twin_series" in contents.arrays:
        own = [name for name, output in declared.outputs.items() if not output.compared]
        noise_free = NoiseFreeRun(
            table("twin_series"),
            table("twin_averages"),
            {name: contents.raw(f"{sums}/twin_{raw_name(name)}") for name in own},
        )
    return CaseStatistics(
        series=Moments(len(counted), table("series")),
        histograms={n: _histogram(contents, f"{root}/histograms/{n}") for n in declared.pools},
        time_averages=Rows(counted, averages),
        paths=Rows(kept, paths),
        wiener_increments=Rows(kept, read("paths/wiener_increment")),
        outputs=outputs,
        failed=Rows(read("failures/sample"), read("failures/step")),
        effort=np.array([contents.attributes[root][name] for name in EFFORTS]),
        noise_free=noise_free,
        seconds=float(contents.attributes[sums]["seconds"]),
    )


def _parse_saved_blocks(contents: Contents, time_unit: float) -> Iterator[SavedBlock]:
    prefix, states = "/checkpoint/flights/", dict[str, dict[str, np.ndarray]]()
    for path in contents.arrays:
        if path.startswith(prefix):
            key, _, name = path.removeprefix(prefix).partition("/")
            states.setdefault(prefix + key, {})[name] = contents.raw(path)
    for group, attributes in contents.attributes.items():
        if posixpath.dirname(group) + "/" == prefix:
            cases, counted = (tuple(attributes[name].split()) for name in ("cases", "counted"))
            block = Block(cases, counted, tuple(attributes["samples"].tolist()), time_unit)
            step, file = int(attributes["step"]), attributes.get("file", "")
            columns = tuple(json.loads(attributes["columns"]))
            yield SavedBlock(block, step, states.get(group, {}), file, columns)


def parse_run_state(contents: Contents, path: Path) -> RunState:
    """The run's state, from the contents of a file in today's format."""
    root = contents.attributes["/"]
    settings = parse_settings(root["job"], path)
    run_state = RunState(
        settings=settings,
        file_digests=json.loads(root["file_digests"]),
        grids=parse_grids(contents, settings),
        shard=Shard.parse(root["shard"], path),
        mesh_file=bytes(contents.arrays.get("/checkpoint/mesh_file", b"")),
        time_unit=float(root["time_unit"]),
        attempts=json.loads(root["sittings"]),
        core_seconds=float(root["core_seconds"]),
        partial_merge=bool(root["partial_merge"]),
    )
    if "/checkpoint/wiener_increments" in contents.arrays:
        run_state.increments = contents.raw("/checkpoint/wiener_increments")
    for case in settings.cases:
        run_state.statistics[case.name] = _statistics(contents, run_state, case)
        if settings.flow.earlier:
            sums = f"/checkpoint/accumulators/{case.name}"
            starts = contents.raw(f"{sums}/start_samples"), contents.raw(f"{sums}/starts")
            run_state.starts[case.name] = Rows(*starts)
    run_state.saved_blocks = {
        s.block.key: s for s in _parse_saved_blocks(contents, run_state.time_unit)
    }
    return run_state
