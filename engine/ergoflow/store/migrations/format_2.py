"""Upgrade format 2 to format 3. Each dataset has kept its path and its meaning."""

import json
import posixpath
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from ergoflow.ensemble.quantities import Quantities
from ergoflow.errors import InputError
from ergoflow.job.job import Job
from ergoflow.job.reading import parse_settings
from ergoflow.store.layout import parse_grids
from ergoflow.store.tree import Contents

# The order in which format 2 kept the quantities. The user's integrals came after the probes.
BEFORE_INTEGRALS = [
    "kinetic_energy",
    "midpoint_energy",
    "velocity_increment",
    "dissipation",
    "probe_velocity",
    "probe_velocity at m",
]
AFTER_INTEGRALS = [
    "boundary_force",
    "probe_pressure",
    "start_distance",
    "structure_function",
    "particle_dispersion",
    "particle_stretching",
    "particle_segregation",
    "particle_outflow",
]


def _job(tables: dict[str, Any], mesh_file: bytes, path: Path) -> Job:
    job = Job(path, parse_settings(tomli_w.dumps(tables), path))
    job.mesh_file = mesh_file
    return job


def _is_readable(job: Job) -> bool:
    try:
        return bool(job.domain)
    except InputError:
        return False


def upgrade_header(root: dict[str, Any], mesh_file: bytes, path: Path) -> None:
    """Write the defaults of that release into the job, and bring the digests up to date."""
    tables, digests = tomllib.loads(root["job"]), json.loads(root["file_digests"])
    tables["time"]["damped_start"] = False
    tables["flow"]["leaky_corners"] = bool(tables["boundary"])
    if "file" in tables["mesh"] and not _is_readable(_job(tables, mesh_file, path)):
        tables["mesh"]["regions"] = True  # the fluid filled every group of cells
    # The mesh's digest left out the sides whose forces are recorded.
    job, forces = _job(tables, mesh_file, path), tables["observe"].get("forces")
    if mesh_file and forces and _is_readable(job):
        digests["mesh.file"] = job.mesh_digest(forces)
    digests.pop("flow.initial.results", None)  # a later leg now compares the states themselves
    attempts = [attempt | {"format": 2} for attempt in json.loads(root["sittings"])]
    root["job"], root["file_digests"] = tomli_w.dumps(tables), json.dumps(digests)
    root["sittings"] = json.dumps(attempts)


def upgrade(contents: Contents, path: Path) -> None:
    """Name the columns of the checkpoint's tables. The header is upgraded already."""
    settings = parse_settings(contents.attributes["/"]["job"], path)
    case, integrals = settings.cases[0], settings.observe.integrals
    measured = Quantities(
        settings, case, parse_grids(contents, settings)[case.refinements]
    ).measured
    order = [*BEFORE_INTEGRALS, *(n + at for n in integrals for at in ("", " at m"))]
    names = [name for name in dict.fromkeys(order + AFTER_INTEGRALS) if name in measured]
    names.sort(key=lambda name: (not measured[name].stored, measured[name].of_steps))
    contents.attributes["/checkpoint"] = {"columns": json.dumps(names)}
    for group, attributes in contents.attributes.items():
        if posixpath.dirname(group) == "/checkpoint/flights":
            attributes["columns"] = json.dumps(names)
    for case in settings.cases:
        contents.attributes[f"/checkpoint/accumulators/{case.name}"] = {"seconds": 0.0}
