"""Where each number of a run stands in the results file. docs/results.md describes it."""

import json
import posixpath

import numpy as np

from ergoflow.job.case import Case
from ergoflow.job.formula import COORDINATES
from ergoflow.job.identity import fingerprint
from ergoflow.mesh.grid import Grid
from ergoflow.observers.observer import Output, Quantity
from ergoflow.sampling.ledger import Ledger
from ergoflow.sampling.moments import Moments
from ergoflow.sampling.quantities import windows
from ergoflow.sampling.rows import Rows
from ergoflow.sampling.tally import EFFORTS, Tally
from ergoflow.store.checksums import seal
from ergoflow.store.tree import Tree

FORMAT_VERSION = 3


def mesh_group(refinements: int, meshes: int) -> str:
    return "/mesh" if meshes == 1 else f"/meshes/refinements{refinements}"


def raw_name(output: str) -> str:
    """An output's name among a case's accumulators."""
    return output.replace("/", ".")


def lay_out(ledger: Ledger, complete: bool) -> Tree:
    """Flags are 0 or 1, since netCDF readers drop HDF5's booleans."""
    tree = Tree()
    for refinements, grid in sorted(ledger.grids.items()):
        group = mesh_group(refinements, len(ledger.grids))
        _nodes(tree, "" if len(ledger.grids) == 1 else group, grid)
        _mesh(tree, group, grid, ledger.settings.free_sides)
    for case in ledger.settings.cases:
        _case(tree, ledger, case)
        _accumulators(tree, ledger, case)
    tree.annotate("/checkpoint", columns=json.dumps(list(ledger.quantities.measured)))
    _saved_blocks(tree, ledger)
    if ledger.mesh_file:
        _raw(tree, "/checkpoint/mesh_file", np.frombuffer(ledger.mesh_file, dtype=np.uint8))
    if ledger.increments is not None:
        _raw(tree, "/checkpoint/wiener_increments", ledger.increments)
    tree.annotate(
        "/",
        format="ergoflow results",
        format_version=FORMAT_VERSION,
        job=ledger.settings.to_toml(),
        fingerprint=fingerprint(ledger.identity),
        file_digests=json.dumps(ledger.file_digests),
        seed=ledger.settings.ensemble.seed,
        time_unit=ledger.time_unit,
        versions=json.dumps(ledger.versions),
        sittings=json.dumps(ledger.sittings),
        shard=str(ledger.shard),
        core_seconds=ledger.core_seconds,
        partial_merge=int(ledger.partial_merge),
        complete=int(complete),
    )
    seal(tree)
    for path, attributes in ledger.owners_attributes.items():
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


def _case(tree: Tree, ledger: Ledger, case: Case) -> None:
    tally, root = ledger.tallies[case.name], f"/cases/{case.name}"
    grid, declared = ledger.grid(case), ledger.declared(case)
    tree.outline.attributes[root] = {
        **case.values,
        "mesh": mesh_group(case.refinements, len(ledger.grids)),
        "step": case.step,
        "first_step": case.first,
        "every": case.every,
        "burn_in_step": case.burn_in,
        "samples": len(tally.time_averages),
        "failed": len(tally.failed),
        "twin_failed": int(bool(tally.twin and tally.twin.failed)),
        **dict(zip(EFFORTS, tally.effort.tolist(), strict=True)),
    }
    time = case.step * case.kept
    tree.label(root, "time", time)
    tree.label(root, "midpoint_time", time[:-1] + case.step / 2)
    tree.label(root, "component", np.arange(grid.dimension))
    _nodes(tree, root, grid)

    tree.add(f"{root}/paths/sample", tally.paths.samples, "sample")
    increments = tally.wiener_increments.values
    tree.add(f"{root}/paths/wiener_increment", increments, "sample", "midpoint_time", "mode")
    tree.add(f"{root}/time_averages/sample", tally.time_averages.samples, "sample")
    tree.add(f"{root}/failures/sample", tally.failed.samples, "sample")
    tree.add(f"{root}/failures/step", tally.failed.values, "sample")

    statistics = tally.series.statistics()
    for quantity in declared.named.values():
        _quantity(tree, root, case, tally, quantity, statistics)
    _histograms(tree, root, tally)

    twin = {name: np.broadcast_to(np.nan, o.shape) for name, o in declared.outputs.items()}
    twin |= tally.twin.outputs if tally.twin else {}
    for name, kept in tally.outputs.items():
        if isinstance(kept, Rows):
            _output(tree, root, declared.outputs[name], kept, twin[name])
    sums = {name: kept for name, kept in tally.outputs.items() if isinstance(kept, Moments)}
    for observer in declared.observers:
        for path, values, axes in observer.publish(ledger.settings, case, grid, sums, twin):
            tree.add(f"{root}/{path}", values, *axes)


def _quantity(
    tree: Tree,
    root: str,
    case: Case,
    tally: Tally,
    quantity: Quantity,
    statistics: dict[str, np.ndarray],
) -> None:
    for axis, labels in quantity.axes.items():
        tree.label(root, axis, labels)
    name, axes = quantity.name, ("midpoint_time" if quantity.of_steps else "time", *quantity.axes)
    tree.annotate(f"{root}/moments/{name}", definition=quantity.definition)
    for statistic, table in statistics.items():
        tree.add(f"{root}/moments/{name}/{statistic}", quantity.series(table), *axes)
    twin = tally.twin.series if tally.twin else np.full_like(tally.series.mean, np.nan)
    tree.add(f"{root}/deterministic/{name}", quantity.series(twin), *axes)
    tree.add(f"{root}/paths/{name}", quantity.series(tally.paths.values), "sample", *axes)
    for k, window in enumerate(windows(case)):
        averages = quantity.pick(tally.time_averages.values[:, k])
        tree.add(f"{root}/time_averages/{window}/{name}", averages, "sample", *quantity.axes)


def output_path(output: Output) -> str:
    """Where an output that is kept by sample stands in its case's group."""
    return f"paths/{output.name}" if output.kept == "paths" else output.name


def _output(tree: Tree, root: str, output: Output, rows: Rows, twin: np.ndarray) -> None:
    for axis, labels in output.axes.items():
        tree.label(root, axis, labels)
    path = f"{root}/{output_path(output)}"
    tree.label(posixpath.dirname(path), "sample", rows.samples)
    tree.add(path, rows.values, "sample", *output.axes, definition=output.definition)
    if output.kept == "paths" and output.axes:
        tree.add(f"{root}/deterministic/{output.name}", twin, *output.axes)


def _histograms(tree: Tree, root: str, tally: Tally) -> None:
    for name, histogram in tally.histograms.items():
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


def _accumulators(tree: Tree, ledger: Ledger, case: Case) -> None:
    tally, root = ledger.tallies[case.name], f"/checkpoint/accumulators/{case.name}"
    tree.annotate(root, seconds=tally.seconds)
    _raw(tree, f"{root}/series", tally.series.sums)
    for name, kept in tally.outputs.items():
        if isinstance(kept, Moments):
            _raw(tree, f"{root}/{raw_name(name)}", kept.sums)
    if tally.twin:
        _raw(tree, f"{root}/twin_series", tally.twin.series)
        _raw(tree, f"{root}/twin_averages", tally.twin.averages)
        for name, values in tally.twin.outputs.items():
            _raw(tree, f"{root}/twin_{raw_name(name)}", values)
    if case.name in ledger.starts:
        _raw(tree, f"{root}/start_samples", ledger.starts[case.name].samples)
        _raw(tree, f"{root}/starts", ledger.starts[case.name].values)


def _saved_blocks(tree: Tree, ledger: Ledger) -> None:
    for key, saved in ledger.saved_blocks.items():
        block, root = saved.block, f"/checkpoint/flights/{key}"
        cases, counted = " ".join(block.cases), " ".join(block.counted)
        tree.annotate(root, cases=cases, counted=counted, samples=block.samples, step=saved.step)
        tree.annotate(root, file=saved.file, columns=json.dumps(saved.columns))
        for name, array in saved.state.items():
            _raw(tree, f"{root}/{name}", array)
