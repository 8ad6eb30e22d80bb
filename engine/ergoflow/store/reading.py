"""Read a results file or checkpoint back."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.reading import parse_settings
from ergoflow.job.schema import Case
from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh
from ergoflow.sampling.block import Block, Flight, Shard
from ergoflow.sampling.histogram import Histogram
from ergoflow.sampling.ledger import Ledger
from ergoflow.sampling.moments import Moments
from ergoflow.sampling.quantities import ERRORS, windows
from ergoflow.sampling.rows import Rows
from ergoflow.sampling.tally import EFFORTS, Tally, Twin
from ergoflow.store.layout import FORMAT_VERSION, is_source
from ergoflow.store.tree import checksum, datasets


@contextmanager
def open_file(path: Path) -> Iterator[h5py.File]:
    """A results file of a known format. A fault met while reading it becomes an InputError."""
    try:
        with path.open("rb") as raw:
            signature = raw.read(8)
        if signature != b"\x89HDF\r\n\x1a\n":
            kind = "no HDF5 file" if signature else "empty"
            raise InputError(path, f"this is not a results file of ergoflow: it is {kind}")
        # A run replaces its file and never writes into it, so a reader needs no lock.
        with h5py.File(path, "r", locking=False) as file:
            if str(file.attrs.get("format")) != "ergoflow results":
                raise InputError(path, "this is an HDF5 file, but not a results file of ergoflow")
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


class _Reader:
    def __init__(self, file: h5py.File) -> None:
        self.file = file
        groups = [file["mesh"], file["checkpoint"]]
        for case in file["cases"].values():
            groups += [case[name] for name in case if is_source(f"{case.name}/{name}")]
        self.arrays = {data.name: data[()] for group in groups for data in datasets(group)}

    def raw(self, path: str) -> np.ndarray:
        return self.arrays[path].reshape(self.file[path].attrs["shape"])

    def nodes(self, name: str) -> Nodes:
        return Nodes(
            *(self.arrays[f"/mesh/{name}/{n}"] for n in ("points", "cells", "multi_index"))
        )

    def histograms(self, root: str) -> Iterator[tuple[str, Histogram]]:
        for path, counts in self.arrays.items():
            if path.startswith(root) and path.endswith("/counts"):
                group = path.removesuffix("/counts")
                attrs = self.file[group].attrs
                logarithmic = bool(attrs["logarithmic"])
                zeros, counts = (int(counts[0]), counts[1:]) if logarithmic else (0, counts)
                axes = attrs["exponent"].tolist(), attrs["first"].tolist()
                yield group.removeprefix(root), Histogram(logarithmic, *axes, counts, zeros)

    def tally(self, ledger: Ledger, case: Case) -> Tally:
        root, raw = f"/cases/{case.name}", f"/checkpoint/accumulators/{case.name}"
        attrs, quantities = self.file[root].attrs, ledger.quantities

        def read(path: str) -> np.ndarray:
            return self.arrays[f"{root}/{path}"]

        counted, kept = read("time_averages/sample"), read("paths/sample")
        averages = np.zeros((len(counted), len(windows(case)), quantities.published))
        paths = np.zeros((len(kept), case.steps + 1, quantities.published))
        for name, quantity in quantities.named.items():
            quantity.series(paths)[:] = read(f"paths/{name}")
            for k, window in enumerate(windows(case)):
                quantity.pick(averages[:, k])[:] = read(f"time_averages/{window}/{name}")
        errors = Rows(counted[:0], np.zeros((0, len(ERRORS))))
        if ledger.settings.observe.convergence:
            errors = Rows(
                read("errors/sample"), np.column_stack([read(f"errors/{e}") for e in ERRORS])
            )
        twin = None
        if f"{raw}/twin_series" in self.arrays:
            twin = Twin(self.raw(f"{raw}/twin_series"), self.raw(f"{raw}/twin_fields"))
        return Tally(
            series=Moments(len(counted), self.raw(f"{raw}/series")),
            fields=Moments(len(counted), self.raw(f"{raw}/fields")),
            histograms=dict(self.histograms(f"{root}/histograms/")),
            time_averages=Rows(counted, averages),
            paths=Rows(kept, paths),
            wiener_increments=Rows(kept, read("paths/wiener_increment")),
            errors=errors,
            failed=Rows(read("failures/sample"), read("failures/step")),
            effort=np.array([attrs[name] for name in EFFORTS]),
            twin=twin,
        )

    def flight(self, group: h5py.Group) -> Flight:
        cases, counted = (tuple(group.attrs[name].split()) for name in ("cases", "counted"))
        block = Block(cases, counted, tuple(group.attrs["samples"].tolist()))
        state = {d.name.removeprefix(f"{group.name}/"): self.raw(d.name) for d in datasets(group)}
        return Flight(block, int(group.attrs["step"]), state)


def read_ledger(path: Path) -> tuple[Ledger, bool]:
    """A run's state, and whether the file is marked complete."""
    with open_file(path) as file:
        reader, attrs = _Reader(file), file.attrs
        if checksum(reader.arrays) != attrs["checksum"]:
            raise InputError(path, "the file is damaged: its numbers do not match their checksum")
        ledger = Ledger(
            settings=parse_settings(attrs["job"], path),
            file_digests=json.loads(attrs["file_digests"]),
            mesh=Mesh(reader.arrays["/mesh/points"], reader.arrays["/mesh/cells"]),
            velocity_nodes=reader.nodes("velocity"),
            pressure_nodes=reader.nodes("pressure"),
            shard=Shard.parse(attrs["shard"], path),
            versions=json.loads(attrs["versions"]),
            core_seconds=float(attrs["core_seconds"]),
            partial_merge=bool(attrs["partial_merge"]),
        )
        ledger.tallies = {case.name: reader.tally(ledger, case) for case in ledger.settings.cases}
        flights = file["checkpoint"].get("flights", {})
        ledger.flights = {key: reader.flight(group) for key, group in flights.items()}
        return ledger, bool(attrs["complete"])
