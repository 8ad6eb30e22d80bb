"""Where each number of a run stands in the results file. docs/results.md describes it."""

import json

import numpy as np

from ergoflow.job.formula import COORDINATES
from ergoflow.job.identity import fingerprint
from ergoflow.job.schema import Case
from ergoflow.sampling.ledger import Ledger
from ergoflow.sampling.quantities import ERRORS, Quantity, windows
from ergoflow.sampling.tally import EFFORTS, Tally
from ergoflow.store.tree import Tree, checksum

FORMAT_VERSION = 1


def is_source(path: str) -> bool:
    """Whether a run continues from this dataset. The others are derived from these."""
    parts = path.split("/")
    if parts[1] != "cases":
        return parts[1] in ("mesh", "checkpoint")
    return parts[3] in ("paths", "time_averages", "errors", "failures", "histograms")


def lay_out(ledger: Ledger, complete: bool) -> Tree:
    tree = Tree()
    _mesh(tree, ledger)
    for case in ledger.settings.cases:
        _case(tree, ledger, case)
        _accumulators(tree, ledger.tallies[case.name], f"/checkpoint/accumulators/{case.name}")
    _flights(tree, ledger)
    tree.annotate(
        "/",
        format="ergoflow results",
        format_version=FORMAT_VERSION,
        job=ledger.settings.to_toml(),
        fingerprint=fingerprint(ledger.identity),
        file_digests=json.dumps(ledger.file_digests),
        seed=ledger.settings.ensemble.seed,
        versions=json.dumps(ledger.versions),
        shard=str(ledger.shard),
        core_seconds=ledger.core_seconds,
        partial_merge=ledger.partial_merge,
        complete=complete,
        checksum=checksum({p: array for p, array in tree.arrays.items() if is_source(p)}),
    )
    return tree


def _mesh(tree: Tree, ledger: Ledger) -> None:
    tree.add("/mesh/points", ledger.mesh.points, "point", "axis")
    tree.add("/mesh/cells", ledger.mesh.cells, "cell", "corner")
    for name, nodes in (("velocity", ledger.velocity_nodes), ("pressure", ledger.pressure_nodes)):
        tree.add(f"/{name}_node", np.arange(len(nodes)), f"{name}_node")
        tree.add(f"/mesh/{name}/points", nodes.points, f"{name}_node", "axis")
        tree.add(f"/mesh/{name}/cells", nodes.cells, "cell", "cell_node")
        tree.add(f"/mesh/{name}/multi_index", nodes.multi_index, "cell_node", "corner")


def _case(tree: Tree, ledger: Ledger, case: Case) -> None:
    tally, root = ledger.tallies[case.name], f"/cases/{case.name}"
    tree.annotate(
        root,
        p=case.p,
        step=case.step,
        burn_in_step=case.burn_in,
        samples=len(tally.time_averages),
        failed=len(tally.failed),
        twin_failed=bool(tally.twin and tally.twin.failed),
        **dict(zip(EFFORTS, tally.effort.tolist(), strict=True)),
    )
    time = case.step * np.arange(case.steps + 1)
    tree.add(f"{root}/time", time, "time")
    tree.add(f"{root}/midpoint_time", time[:-1] + case.step / 2, "midpoint_time")
    tree.add(f"{root}/component", np.arange(ledger.mesh.dimension), "component")
    if probes := ledger.settings.observe.probes:
        tree.add(f"{root}/probe_position", probes, "probe", "component")

    tree.add(f"{root}/paths/sample", tally.paths.samples, "sample")
    increments = tally.wiener_increments.values
    tree.add(f"{root}/paths/wiener_increment", increments, "sample", "midpoint_time", "mode")
    tree.add(f"{root}/time_averages/sample", tally.time_averages.samples, "sample")
    tree.add(f"{root}/failures/sample", tally.failed.samples, "sample")
    tree.add(f"{root}/failures/step", tally.failed.values, "sample")
    if ledger.settings.observe.convergence:
        tree.add(f"{root}/errors/sample", tally.errors.samples, "sample")
        for (name, definition), values in zip(ERRORS.items(), tally.errors.values.T, strict=True):
            tree.add(f"{root}/errors/{name}", values, "sample", definition=definition)

    statistics = tally.series.statistics()
    for name, quantity in ledger.quantities.named.items():
        _quantity(tree, root, case, tally, name, quantity, statistics)
    _histograms(tree, root, tally)
    _fields(tree, root, ledger, case)


def _quantity(
    tree: Tree,
    root: str,
    case: Case,
    tally: Tally,
    name: str,
    quantity: Quantity,
    statistics: dict[str, np.ndarray],
) -> None:
    shape = ("probe", "component")[: len(quantity.shape)]
    axes = ("midpoint_time" if quantity.of_steps else "time", *shape)
    tree.annotate(f"{root}/moments/{name}", definition=quantity.definition)
    for statistic, table in statistics.items():
        tree.add(f"{root}/moments/{name}/{statistic}", quantity.series(table), *axes)
    twin = tally.twin.series if tally.twin else np.full_like(tally.series.mean, np.nan)
    tree.add(f"{root}/deterministic/{name}", quantity.series(twin), *axes)
    tree.add(f"{root}/paths/{name}", quantity.series(tally.paths.values), "sample", *axes)
    for k, window in enumerate(windows(case)):
        averages = quantity.pick(tally.time_averages.values[:, k])
        tree.add(f"{root}/time_averages/{window}/{name}", averages, "sample", *shape)


def _histograms(tree: Tree, root: str, tally: Tally) -> None:
    for name, histogram in tally.histograms.items():
        counts, edges = histogram.table()
        suffixes = [f"_{x}" for x in COORDINATES[: len(edges)]] if len(edges) > 1 else [""]
        group = f"{root}/histograms/{name}"
        tree.annotate(
            group,
            logarithmic=histogram.logarithmic,
            exponent=histogram.exponent,
            first=histogram.first,
        )
        tree.add(f"{group}/counts", counts, *(f"bin{suffix}" for suffix in suffixes))
        for suffix, axis_edges in zip(suffixes, edges, strict=True):
            tree.add(f"{group}/edges{suffix}", axis_edges, f"edges{suffix}")


def _fields(tree: Tree, root: str, ledger: Ledger, case: Case) -> None:
    tally = ledger.tallies[case.name]
    moments, samples, steps = tally.fields, tally.fields.count, case.steps - case.burn_in
    twin = tally.twin.fields if tally.twin else np.full_like(moments.mean, np.nan)
    # The variance within each path, and that between the paths' means.
    pooled = steps * (samples * moments.mean[-1] + moments.sums[1, -2])
    with np.errstate(all="ignore"):
        stationary = {
            "mean": moments.mean[-2],
            "variance": pooled / (samples * steps - 1),
            "standard_error": np.sqrt(moments.variance[-2] / samples),
            "deterministic": twin[-2],
        }
    snapshots = {"mean": moments.mean, "variance": moments.variance, "deterministic": twin}

    times = case.step * np.array(case.snapshots)
    tree.add(f"{root}/fields/snapshots/snapshot_time", times, "snapshot_time")
    shape, split = ledger.velocity_nodes.points.shape, ledger.velocity_nodes.points.size

    def add(group: str, statistic: str, field: np.ndarray, *axes: str) -> None:
        velocity = field[..., :split].reshape(*field.shape[:-1], *shape)
        pressure = field[..., split:]
        path = f"{root}/fields/{group}"
        tree.add(f"{path}/velocity/{statistic}", velocity, *axes, "velocity_node", "component")
        tree.add(f"{path}/pressure/{statistic}", pressure, *axes, "pressure_node")

    for statistic, field in stationary.items():
        add("stationary", statistic, field)
    for statistic, field in snapshots.items():
        add("snapshots", statistic, field[:-2], "snapshot_time")


def _raw(tree: Tree, path: str, array: np.ndarray) -> None:
    """Flat, since only ergoflow reads these."""
    tree.add(path, array.ravel(), path.rpartition("/")[2], shape=array.shape)


def _accumulators(tree: Tree, tally: Tally, root: str) -> None:
    _raw(tree, f"{root}/series", tally.series.sums)
    _raw(tree, f"{root}/fields", tally.fields.sums)
    if tally.twin:
        _raw(tree, f"{root}/twin_series", tally.twin.series)
        _raw(tree, f"{root}/twin_fields", tally.twin.fields)


def _flights(tree: Tree, ledger: Ledger) -> None:
    for key, flight in ledger.flights.items():
        block, root = flight.block, f"/checkpoint/flights/{key}"
        cases, counted = " ".join(block.cases), " ".join(block.counted)
        tree.annotate(root, cases=cases, counted=counted, samples=block.samples, step=flight.step)
        for name, array in flight.state.items():
            _raw(tree, f"{root}/{name}", array)
