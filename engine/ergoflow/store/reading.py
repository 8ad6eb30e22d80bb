"""Read a results file or checkpoint back."""

import json
import os
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from ergoflow.errors import InputError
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
from ergoflow.store import format_1
from ergoflow.store.checksums import Contents, read_sealed
from ergoflow.store.layout import FORMAT_VERSION, mesh_group, output_path, raw_name


@contextmanager
def open_file(path: Path) -> Iterator[h5py.File]:
    """A results file of a known format. A fault met while reading it becomes an InputError."""
    try:
        with path.open("rb") as raw:
            if (signature := raw.read(8)) != b"\x89HDF\r\n\x1a\n":
                kind = "no HDF5 file" if signature else "empty"
                raise InputError(path, f"this is not a results file of ergoflow: it is {kind}")
            # A run replaces its file and never writes into it, so a reader needs no lock. By its
            # name, HDF5 would refuse a file that this process has open with one.
            with h5py.File(raw, "r") as file:
                if str(file.attrs.get("format")) != "ergoflow results":
                    cause = "this is an HDF5 file, but not a results file of ergoflow"
                    raise InputError(path, cause)
                if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                    raise InputError(path, f"its format, {version}, needs a newer ergoflow")
                yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(path, f"cannot read it: {os.strerror(error.errno)}") from None
        fault = "truncated" if "truncated" in str(error) else "damaged"
        raise InputError(path, f"the file is {fault}; HDF5 says: {error!s:.200}") from None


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
            contents.raw(f"{sums}/twin_series"),
            contents.raw(f"{sums}/twin_averages"),
            {name: contents.raw(f"{sums}/twin_{raw_name(name)}") for name in own},
        )
    return Tally(
        series=Moments(len(counted), contents.raw(f"{sums}/series")),
        histograms={n: _histogram(contents, f"{root}/histograms/{n}") for n in declared.pools},
        time_averages=Rows(counted, averages),
        paths=Rows(kept, paths),
        wiener_increments=Rows(kept, read("paths/wiener_increment")),
        outputs=outputs,
        failed=Rows(read("failures/sample"), read("failures/step")),
        effort=np.array([contents.attributes[root][name] for name in EFFORTS]),
        twin=twin,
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
            yield SavedBlock(block, step, states.get(group, {}), file)


def read_ledger(path: Path) -> tuple[Ledger, bool]:
    """A run's state, and whether the file is marked complete."""
    with open_file(path) as file:
        is_old = file.attrs["format_version"] == 1
        contents = format_1.read(file, path) if is_old else read_sealed(file, path)
        attributes = contents.attributes["/"]
        settings = parse_settings(attributes["job"], path)
        meshes = settings.mesh.refinements
        ledger = Ledger(
            settings=settings,
            file_digests=json.loads(attributes["file_digests"]),
            grids={r: _grid(contents, mesh_group(r, len(meshes)), settings) for r in meshes},
            shard=Shard.parse(attributes["shard"], path),
            mesh_file=bytes(contents.arrays.get("/checkpoint/mesh_file", b"")),
            time_unit=float(attributes["time_unit"]),
            sittings=json.loads(attributes["sittings"]),
            core_seconds=float(attributes["core_seconds"]),
            partial_merge=bool(attributes["partial_merge"]),
        )
        if "/checkpoint/wiener_increments" in contents.arrays:
            ledger.increments = contents.raw("/checkpoint/wiener_increments")
        for case in settings.cases:
            ledger.tallies[case.name] = _tally(contents, ledger, case)
            if settings.flow.earlier:
                sums = f"/checkpoint/accumulators/{case.name}"
                starts = contents.raw(f"{sums}/start_samples"), contents.raw(f"{sums}/starts")
                ledger.starts[case.name] = Rows(*starts)
        for saved in _saved_blocks(contents, ledger.time_unit):
            ledger.saved_blocks[saved.block.key] = (
                format_1.upgraded(saved, ledger) if is_old else saved
            )
        if is_old:
            format_1.check_derived(contents, ledger, path)
        return ledger, bool(attributes["complete"])
