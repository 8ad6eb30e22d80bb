"""Where each number of a run stands in the results file, for writing and for reading.

`lay_out` turns a run's state into labelled arrays, and `parse_run_state` turns them back. A file
has three parts, of which docs/results.md describes the first two:

- /mesh, or /meshes/refinementsK if there are several;
- /cases/NAME, with the statistics as a user wants them;
- /checkpoint, with what only ergoflow needs to go on: the raw sums behind those statistics in
  accumulators/, the samples' last states beside them, and the blocks in progress in flights/.

Some stored names are not the code's: "twin" is the noise-free run, and "sittings" are attempts.
A change to the layout needs a new FORMAT_VERSION, and an upgrade in migrations/.
"""

import json
import posixpath
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from ergoflow.ensemble.block import Block, SavedBlock, Shard, Times
from ergoflow.ensemble.histogram import Histogram
from ergoflow.ensemble.last_states import Ending, LastState, LastStates
from ergoflow.ensemble.mesh_errors import DEFINITION, MESH_ERROR, mesh_errors
from ergoflow.ensemble.quantities import Quantities, stretch_edges, windows
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.statistics import EFFORTS, CaseStatistics, NoiseFreeRun, Rows
from ergoflow.job.formula import COORDINATES
from ergoflow.job.identity import fingerprint
from ergoflow.job.reading import parse_settings
from ergoflow.job.rounds import Rounds
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.elements import ELEMENTS
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh
from ergoflow.observers.moments import Moments
from ergoflow.store.tree import ArrayTree, add_checksums

FORMAT_VERSION = 3
SUMS, SAVED_BLOCKS = "/checkpoint/accumulators", "/checkpoint/flights"
STRETCH_MOMENTS = ("mean", "variance")


def lay_out(run_state: RunState, complete: bool) -> ArrayTree:
    """Return all that a run's file holds. Flags are 0 or 1, since netCDF drops HDF5's booleans."""
    tree = ArrayTree()
    _add_meshes(tree, run_state)
    for case in run_state.settings.cases:
        _add_case(tree, run_state, case)
        _add_sums(tree, run_state, case)
    # The raw tables' columns are named, so that they do not depend on the order of the observers.
    tree.annotate("/checkpoint", columns=json.dumps(list(run_state.quantities.measured)))
    for key, saved in run_state.saved_blocks.items():
        _add_saved_block(tree, f"{SAVED_BLOCKS}/{key}", saved)
    if run_state.mesh_file:
        tree.add_flat("/checkpoint/mesh_file", np.frombuffer(run_state.mesh_file, dtype=np.uint8))
    if run_state.increments is not None:
        tree.add_flat("/checkpoint/wiener_increments", run_state.increments)
    tree.annotate(
        "/",
        format="ergoflow results",
        format_version=FORMAT_VERSION,
        job=run_state.settings.to_toml(),
        fingerprint=fingerprint(run_state.identity),
        file_digests=json.dumps(run_state.file_digests),
        seed=run_state.settings.ensemble.seed,
        time_unit=run_state.time_unit,
        wall_error=run_state.wall_error,
        polygonal=int(run_state.polygonal),
        versions=json.dumps(run_state.versions),
        sittings=json.dumps(run_state.attempts),
        shard=str(run_state.shard),
        core_seconds=run_state.core_seconds,
        partial_merge=int(run_state.partial_merge),
        complete=int(complete),
    )
    if run_state.rounds:
        tree.annotate("/", rounds=run_state.rounds.model_dump_json())
    add_checksums(tree)
    # What the owner has added gets no checksum, so that the owner may change it.
    for path, attributes in run_state.owners_attributes.items():
        tree.attributes[path] = attributes | tree.attributes.get(path, {})
    return tree


def mesh_group(refinements: int, meshes: int) -> str:
    """Return the path of a mesh's group, in a file with so many meshes."""
    return "/mesh" if meshes == 1 else f"/meshes/refinements{refinements}"


def _sums_name(output: str) -> str:
    """Return an output's name among a case's raw sums, which have no subgroups."""
    return output.replace("/", ".")


def _label_nodes(tree: ArrayTree, group: str, grid: Grid) -> None:
    tree.label(group, "velocity_node", np.arange(len(grid.velocity_nodes)))
    tree.label(group, "pressure_node", np.arange(len(grid.pressure_nodes)))


def _add_meshes(tree: ArrayTree, run_state: RunState) -> None:
    for refinements, grid in sorted(run_state.grids.items()):
        root = mesh_group(refinements, len(run_state.grids))
        # With one mesh, all cases share the nodes' labels at the top of the file.
        _label_nodes(tree, "" if len(run_state.grids) == 1 else root, grid)
        tree.add(f"{root}/points", grid.mesh.points, "point", "axis")
        tree.add(f"{root}/cells", grid.mesh.cells, "cell", "corner")
        if grid.mesh.periodic is not None:
            tree.add(f"{root}/periodic", grid.mesh.periodic, "pair", "copy", "facet_corner")
        for k, side in enumerate(run_state.settings.free_sides):
            facets = grid.mesh.sides[side]
            tree.add(f"{root}/free_sides/{k}/facets", facets, "facet", "facet_corner", side=side)
        for name, nodes in (("velocity", grid.velocity_nodes), ("pressure", grid.pressure_nodes)):
            tree.add(f"{root}/{name}/points", nodes.points, f"{name}_node", "axis")
            tree.add(f"{root}/{name}/cells", nodes.cells, "cell", "cell_node")
            tree.add(f"{root}/{name}/multi_index", nodes.multi_index, "cell_node", "corner")


def _add_case(tree: ArrayTree, run_state: RunState, case: Case) -> None:
    """Add a case's group, which is the part that users read."""
    statistics, root = run_state.by_case[case.name], f"/cases/{case.name}"
    declared, totals = run_state.declared(case), run_state.totals(case)
    tree.attributes[root] = {
        **case.values,
        "mesh": mesh_group(case.refinements, len(run_state.grids)),
        "step": case.step,
        "first_step": case.first,
        "every": case.every,
        "burn_in_step": case.burn_in,
        "samples": len(statistics.time_averages),
        "failed": len(statistics.failed),
        "twin_failed": int(statistics.noise_free_failed),
        **dict(zip(EFFORTS, statistics.effort.tolist(), strict=True)),
    }
    time = case.step * case.kept
    tree.label(root, "time", time)
    tree.label(root, "midpoint_time", time[:-1] + case.step / 2)
    tree.label(root, "component", np.arange(run_state.dimension))
    _label_nodes(tree, root, run_state.grid(case))
    by_sample = {n: kept for n, kept in statistics.outputs.items() if isinstance(kept, Rows)}
    for measurement in (*declared.stored.values(), *map(declared.outputs.__getitem__, by_sample)):
        for axis, labels in measurement.axes.items():
            tree.label(root, axis, labels)

    tree.add(f"{root}/paths/sample", statistics.paths.samples, "sample")
    increments = statistics.wiener_increments.values
    tree.add(f"{root}/paths/wiener_increment", increments, "sample", "midpoint_time", "mode")
    tree.add(f"{root}/time_averages/sample", statistics.time_averages.samples, "sample")
    tree.add(f"{root}/failures/sample", statistics.failed.samples, "sample")
    tree.add(f"{root}/failures/step", statistics.failed.values, "sample")

    moments, unknown = statistics.series.by_name(), np.full_like(statistics.series.mean, np.nan)
    noise_free = statistics.noise_free.series if statistics.noise_free else unknown
    for name, quantity in declared.stored.items():
        axes = "midpoint_time" if quantity.of_steps else "time", *quantity.axes
        tree.annotate(f"{root}/moments/{name}", definition=quantity.definition)
        for moment, table in moments.items():
            tree.add(f"{root}/moments/{name}/{moment}", quantity.series(table), *axes)
        tree.add(f"{root}/deterministic/{name}", quantity.series(noise_free), *axes)
        tree.add(f"{root}/paths/{name}", quantity.series(statistics.paths.values), "sample", *axes)
        for k, window in enumerate(windows(case)):
            averages = quantity.pick(statistics.time_averages.values[:, k])
            tree.add(f"{root}/time_averages/{window}/{name}", averages, "sample", *quantity.axes)

    if statistics.stretches is not None:
        _add_stretches(tree, f"{root}/stretches", case, declared, statistics.stretches)
    for name, histogram in statistics.histograms.items():
        _add_histogram(tree, f"{root}/histograms/{name}", histogram)
    for name, rows in by_sample.items():
        output = declared.outputs[name]
        path = f"{root}/{output.path}"
        tree.label(posixpath.dirname(path), "sample", rows.samples)
        tree.add(path, rows.values, "sample", *output.axes, definition=output.definition)
        if output.kept == "paths" and output.axes:
            tree.add(f"{root}/deterministic/{name}", totals.noise_free[name], *output.axes)
    if (errors := mesh_errors(run_state, case)) is not None:
        tree.label(f"{root}/{posixpath.dirname(MESH_ERROR)}", "sample", errors.samples)
        tree.add(f"{root}/{MESH_ERROR}", errors.values, "sample", definition=DEFINITION)
    for observer in declared.observers:
        for path, values, its_axes in observer.datasets(totals):
            tree.add(f"{root}/{path}", values, *its_axes)


def _add_stretches(
    tree: ArrayTree, group: str, case: Case, declared: Quantities, stretches: Rows
) -> None:
    axis = "stretch_start"
    while axis in declared.stored:  # a user's integral keeps its name
        axis += "_"
    tree.add(f"{group}/sample", stretches.samples, "sample")
    tree.add(f"{group}/{axis}", case.step * np.array(stretch_edges(case)[:-1]), axis)
    for name, quantity in declared.stored.items():
        for k, moment in enumerate(STRETCH_MOMENTS):
            values = quantity.pick(stretches.values[..., k])
            tree.add(f"{group}/{moment}/{name}", values, "sample", axis, *quantity.axes)


def _add_histogram(tree: ArrayTree, group: str, histogram: Histogram) -> None:
    counts, edges = histogram.table()
    suffixes = [f"_{x}" for x in COORDINATES[: len(edges)]] if len(edges) > 1 else [""]
    tree.annotate(group, logarithmic=int(histogram.logarithmic))
    tree.annotate(group, exponent=histogram.exponent, first=histogram.first)
    tree.add(f"{group}/counts", counts, *(f"bin{suffix}" for suffix in suffixes))
    for suffix, axis_edges in zip(suffixes, edges, strict=True):
        tree.add(f"{group}/edges{suffix}", axis_edges, f"edges{suffix}")


def _add_sums(tree: ArrayTree, run_state: RunState, case: Case) -> None:
    """Add what a case needs to take more samples, and its group does not hold exactly."""
    statistics, root = run_state.by_case[case.name], f"{SUMS}/{case.name}"
    tree.annotate(root, seconds=statistics.seconds)
    for name, kept in {"series": statistics.series, **statistics.outputs}.items():
        if isinstance(kept, Moments):
            tree.add_flat(f"{root}/{_sums_name(name)}", kept.sums)
    if run := statistics.noise_free:
        for name, values in {"series": run.series, "averages": run.averages, **run.outputs}.items():
            tree.add_flat(f"{root}/twin_{_sums_name(name)}", values)
        if statistics.stretches is not None and run.stretches is not None:
            tree.add_flat(f"{root}/twin_stretches", run.stretches)
    if case.name in run_state.starts:
        tree.add_flat(f"{root}/start_samples", run_state.starts[case.name].samples)
        tree.add_flat(f"{root}/starts", run_state.starts[case.name].values)
    if statistics.last_states:
        _add_last_states(tree, root, statistics.last_states)


def _add_last_states(tree: ArrayTree, group: str, states: LastStates) -> None:
    """Add a case's states as one array, with each one's sample and the number of its ending."""
    samples, endings = sorted(states), dict[Ending, int]()
    numbers = [endings.setdefault(states[sample].ending, len(endings)) for sample in samples]
    tree.add_flat(f"{group}/last_samples", np.array([samples, numbers]))
    tree.add_flat(f"{group}/last_states", np.concatenate([states[k].numbers for k in samples]))
    tree.annotate(f"{group}/last_states", endings=json.dumps(list(map(astuple, endings))))


def _add_saved_block(tree: ArrayTree, group: str, saved: SavedBlock) -> None:
    cases, counted = " ".join(saved.block.cases), " ".join(saved.block.counted)
    tree.annotate(group, cases=cases, counted=counted, samples=saved.block.samples)
    tree.annotate(group, step=saved.step, file=saved.file, columns=json.dumps(saved.columns))
    tree.annotate(group, earlier=json.dumps(saved.earlier))
    for name, array in saved.state.items():
        tree.add_flat(f"{group}/{name}", array)


def parse_run_state(tree: ArrayTree, path: Path) -> RunState:
    """Return the state of a run, from the contents of the file at `path` in today's format."""
    root = tree.attributes["/"]
    settings = parse_settings(root["job"], path)
    run_state = RunState(
        settings=settings,
        file_digests=json.loads(root["file_digests"]),
        grids={r: parse_grid(tree, settings, r) for r in settings.meshes},
        shard=Shard.parse(root["shard"], path),
        mesh_file=bytes(tree.arrays.get("/checkpoint/mesh_file", b"")),
        wall_error=float(root["wall_error"]),
        polygonal=bool(root["polygonal"]),
        time_unit=float(root["time_unit"]),
        saved_blocks=_parse_saved_blocks(tree, float(root["time_unit"])),
        attempts=json.loads(root["sittings"]),
        core_seconds=float(root["core_seconds"]),
        partial_merge=bool(root["partial_merge"]),
        rounds=parse_rounds(root),
    )
    if "/checkpoint/wiener_increments" in tree.arrays:
        run_state.increments = tree.unflattened("/checkpoint/wiener_increments")
    for case in settings.cases:
        run_state.by_case[case.name] = _parse_case(tree, run_state, case)
        if settings.flow.earlier:
            sums = f"{SUMS}/{case.name}"
            starts = tree.unflattened(f"{sums}/start_samples"), tree.unflattened(f"{sums}/starts")
            run_state.starts[case.name] = Rows(*starts)
    return run_state


def parse_rounds(root: Mapping[str, Any]) -> Rounds | None:
    """Return the record of a run with [accuracy], from the attributes of its file."""
    return Rounds.model_validate_json(root["rounds"]) if "rounds" in root else None


def parse_grid(tree: ArrayTree, settings: Settings, refinements: int) -> Grid:
    """Return a stored mesh with its nodes. The job's mesh file is not needed for this."""
    arrays, root = tree.arrays, mesh_group(refinements, len(settings.meshes))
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


def _parse_case(tree: ArrayTree, run_state: RunState, case: Case) -> CaseStatistics:
    """Undo `_add_case` and `_add_sums`."""
    root, sums, declared = f"/cases/{case.name}", f"{SUMS}/{case.name}", run_state.declared(case)
    stored_order = json.loads(tree.attributes["/checkpoint"]["columns"])
    columns = declared.columns_in(stored_order)[: declared.stored_width]

    def read(path: str) -> np.ndarray:
        return tree.arrays[f"{root}/{path}"]

    def raw(name: str) -> np.ndarray:
        return tree.unflattened(f"{sums}/{_sums_name(name)}")

    counted, kept = read("time_averages/sample"), read("paths/sample")
    averages = np.zeros((len(counted), len(windows(case)), declared.stored_width))
    paths = np.zeros((len(kept), len(case.kept), declared.stored_width))
    for name, quantity in declared.stored.items():
        quantity.series(paths)[:] = read(f"paths/{name}")
        for k, window in enumerate(windows(case)):
            quantity.pick(averages[:, k])[:] = read(f"time_averages/{window}/{name}")

    stretches = None
    if f"{root}/stretches/sample" in tree.arrays:
        table = np.zeros((len(counted), len(stretch_edges(case)) - 1, declared.stored_width, 2))
        for name, quantity in declared.stored.items():
            for k, moment in enumerate(STRETCH_MOMENTS):
                quantity.pick(table[..., k])[:] = read(f"stretches/{moment}/{name}")
        stretches = Rows(counted, table)

    outputs: dict[str, Moments | Rows] = {}
    for name, output in declared.outputs.items():
        if output.kept == "moments":
            outputs[name] = Moments(len(counted), raw(name))
        else:
            samples = read(f"{posixpath.dirname(output.path)}/sample")
            outputs[name] = Rows(samples, read(output.path))
    noise_free = None
    if f"{sums}/twin_series" in tree.arrays:
        noise_free = NoiseFreeRun(
            raw("twin_series").take(columns, axis=-1),
            raw("twin_averages").take(columns, axis=-1),
            None if stretches is None else raw("twin_stretches").take(columns, axis=1),
            {name: raw(f"twin_{name}") for name, o in declared.outputs.items() if not o.compared},
        )
    histograms = declared.histogram_columns
    return CaseStatistics(
        series=Moments(len(counted), raw("series").take(columns, axis=-1)),
        histograms={n: _parse_histogram(tree, f"{root}/histograms/{n}") for n in histograms},
        time_averages=Rows(counted, averages),
        stretches=stretches,
        paths=Rows(kept, paths),
        wiener_increments=Rows(kept, read("paths/wiener_increment")),
        outputs=outputs,
        failed=Rows(read("failures/sample"), read("failures/step")),
        effort=np.array([tree.attributes[root][name] for name in EFFORTS]),
        noise_free=noise_free,
        seconds=float(tree.attributes[sums]["seconds"]),
        last_states=_parse_last_states(tree, sums),
    )


def _tuples(text: str) -> Any:
    """Return JSON's value with tuples in place of its lists."""

    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    return frozen(json.loads(text))


def _parse_last_states(tree: ArrayTree, group: str) -> LastStates:
    """Undo `_add_last_states`."""
    if (path := f"{group}/last_states") not in tree.arrays:
        return {}
    stored = _tuples(tree.attributes[path]["endings"])
    endings = [Ending(Times(*times), *rest) for times, *rest in stored]
    samples, numbers = tree.unflattened(f"{group}/last_samples")
    ends = np.cumsum(np.array([ending.size for ending in endings])[numbers])
    # As copies, each is freed once its sample has gone on.
    rows = map(np.copy, np.split(tree.arrays[path], ends[:-1]))
    states = map(LastState, map(endings.__getitem__, numbers), rows)
    return dict(zip(samples.tolist(), states, strict=True))


def _parse_histogram(tree: ArrayTree, group: str) -> Histogram:
    attributes, counts = tree.attributes[group], tree.arrays[f"{group}/counts"]
    logarithmic = bool(attributes["logarithmic"])
    zeros, counts = (int(counts[0]), counts[1:]) if logarithmic else (0, counts)
    exponent, first = attributes["exponent"].tolist(), attributes["first"].tolist()
    return Histogram(logarithmic, exponent, first, counts, zeros)


def _parse_saved_blocks(tree: ArrayTree, time_unit: float) -> dict[str, SavedBlock]:
    """Return the blocks in progress, by their keys. One that has a side file has no arrays here."""
    states, blocks = defaultdict[str, dict[str, np.ndarray]](dict), {}
    for path in tree.arrays:
        if path.startswith(f"{SAVED_BLOCKS}/"):
            key, _, name = path.removeprefix(f"{SAVED_BLOCKS}/").partition("/")
            states[key][name] = tree.unflattened(path)
    for group, attributes in tree.attributes.items():
        parent, key = posixpath.split(group)
        if parent == SAVED_BLOCKS:
            cases, counted = (tuple(attributes[name].split()) for name in ("cases", "counted"))
            block = Block(cases, counted, tuple(attributes["samples"].tolist()), time_unit)
            step, columns = int(attributes["step"]), tuple(json.loads(attributes["columns"]))
            earlier = tuple(Times(*times) for times in _tuples(attributes["earlier"]))
            file = attributes["file"]
            blocks[block.key] = SavedBlock(block, step, states[key], file, columns, earlier)
    return blocks
