"""Turn the arrays and attributes of a results file back into the run's state; see layout.py."""

import json
import posixpath
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ergoflow.job.case import Case
from ergoflow.job.reading import parse_settings
from ergoflow.job.schema import Settings
from ergoflow.mesh.elements import ELEMENTS
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh
from ergoflow.sampling.block import Block, SavedBlock, Shard
from ergoflow.sampling.histogram import Histogram
from ergoflow.sampling.ledger import Ledger
from ergoflow.sampling.moments import Moments
from ergoflow.sampling.quantities import windows
from ergoflow.sampling.rows import Rows
from ergoflow.sampling.tally import EFFORTS, Tally, Twin
from ergoflow.store.checksums import Contents
from ergoflow.store.layout import mesh_group, output_path, raw_name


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


def _tally(contents: Contents, ledger: Ledger, case: Case) -> Tally:
    root, sums = f"/cases/{case.name}", f"/checkpoint/accumulators/{case.name}"
    declared = ledger.declared(case)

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
    twin = None
    if f"{sums}/twin_series" in contents.arrays:
        own = [name for name, output in declared.outputs.items() if not output.compared]
        twin = Twin(
            table("twin_series"),
            table("twin_averages"),
            {name: contents.raw(f"{sums}/twin_{raw_name(name)}") for name in own},
        )
    return Tally(
        series=Moments(len(counted), table("series")),
        histograms={n: _histogram(contents, f"{root}/histograms/{n}") for n in declared.pools},
        time_averages=Rows(counted, averages),
        paths=Rows(kept, paths),
        wiener_increments=Rows(kept, read("paths/wiener_increment")),
        outputs=outputs,
        failed=Rows(read("failures/sample"), read("failures/step")),
        effort=np.array([contents.attributes[root][name] for name in EFFORTS]),
        twin=twin,
        seconds=float(contents.attributes[sums]["seconds"]),
    )


def _saved_blocks(contents: Contents, time_unit: float) -> Iterator[SavedBlock]:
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


def parse_ledger(contents: Contents, path: Path) -> Ledger:
    """The run's state, from the contents of a file in today's format."""
    root = contents.attributes["/"]
    settings = parse_settings(root["job"], path)
    ledger = Ledger(
        settings=settings,
        file_digests=json.loads(root["file_digests"]),
        grids=parse_grids(contents, settings),
        shard=Shard.parse(root["shard"], path),
        mesh_file=bytes(contents.arrays.get("/checkpoint/mesh_file", b"")),
        time_unit=float(root["time_unit"]),
        sittings=json.loads(root["sittings"]),
        core_seconds=float(root["core_seconds"]),
        partial_merge=bool(root["partial_merge"]),
    )
    if "/checkpoint/wiener_increments" in contents.arrays:
        ledger.increments = contents.raw("/checkpoint/wiener_increments")
    for case in settings.cases:
        ledger.tallies[case.name] = _tally(contents, ledger, case)
        if settings.flow.earlier:
            sums = f"/checkpoint/accumulators/{case.name}"
            starts = contents.raw(f"{sums}/start_samples"), contents.raw(f"{sums}/starts")
            ledger.starts[case.name] = Rows(*starts)
    ledger.saved_blocks = {s.block.key: s for s in _saved_blocks(contents, ledger.time_unit)}
    return ledger
