"""Supply what format 2 lacks against format 3. Each dataset has kept its path and its meaning.

Format 2 differs in these ways:

- its release had other defaults, for keys that its jobs do not have;
- its digest of a mesh file leaves out the sides whose forces are recorded;
- its refinement never followed a curved wall, and it does not say whether there is one;
- the columns of its checkpoint have no names, and are in a fixed order;
- it does not record the seconds that each case has taken, nor any last state but a leg's;
- it has no stretches. Nothing can supply those, so its cases go on without them, and the halves of
  the window serve as their two stretches.
"""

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
from ergoflow.mesh.pieces import CORNER, FLAT
from ergoflow.mesh.simplicial import bends
from ergoflow.store.layout import SAVED_BLOCKS, SUMS, parse_grid
from ergoflow.store.tree import ArrayTree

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


def upgrade_header(root: dict[str, Any], mesh_file: bytes, path: Path) -> None:
    """Write the defaults of that release into the job, and bring the digests up to date."""
    tables, digests = tomllib.loads(root["job"]), json.loads(root["file_digests"])
    tables["time"]["damped_start"] = tables["mesh"]["curved"] = False
    tables["flow"]["leaky_corners"] = bool(tables["boundary"])
    if "file" in tables["mesh"]:
        # Today a file with several groups of cells is refused unless the job chooses among them.
        if _mesh_digest(tables, mesh_file, path) is None:
            tables["mesh"]["regions"] = True  # the fluid filled them all
        if tables["observe"].get("forces") and (digest := _mesh_digest(tables, mesh_file, path)):
            digests["mesh.file"] = digest
    digests.pop("flow.initial.results", None)  # a later leg now compares the states themselves
    # The mark outlasts a rewriting of the file, and wrong_equations.py looks for it.
    attempts = [attempt | {"format": 2} for attempt in json.loads(root["sittings"])]
    root["job"], root["file_digests"] = tomli_w.dumps(tables), json.dumps(digests)
    root["sittings"] = json.dumps(attempts)


def _mesh_digest(tables: dict[str, Any], mesh_file: bytes, path: Path) -> str | None:
    """Return today's digest of a job's mesh file, or None if today's reader refuses the file."""
    job = Job(path, parse_settings(tomli_w.dumps(tables), path))
    job.mesh_file = mesh_file
    try:
        return job.mesh_digest(job.settings.observe.forces)
    except InputError:
        return None


def upgrade_arrays(tree: ArrayTree, path: Path) -> None:
    """Name the columns of the checkpoint's tables, and mark each case's seconds as unknown."""
    settings = parse_settings(tree.attributes["/"]["job"], path)
    case = settings.cases[0]
    measured = Quantities(settings, case, parse_grid(tree, settings, case.refinements)).measured
    integrals = [name + suffix for name in settings.observe.integrals for suffix in ("", " at m")]
    order = dict.fromkeys([*BEFORE_INTEGRALS, *integrals, *AFTER_INTEGRALS])
    names = [name for name in order if name in measured]
    # The quantities of states came first, then those of steps, and last those that are not stored.
    names.sort(key=lambda name: (not measured[name].stored, measured[name].of_steps))
    coarsest = parse_grid(tree, settings, min(settings.mesh.refinements)).mesh
    polygonal = bends(coarsest, *coarsest.boundary, crease=CORNER).max() > FLAT
    tree.annotate("/", wall_error=0.0, polygonal=int(polygonal))
    tree.annotate("/checkpoint", columns=json.dumps(names))
    for group, attributes in tree.attributes.items():
        if posixpath.dirname(group) == SAVED_BLOCKS:
            attributes.update(columns=json.dumps(names), file=attributes.get("file", ""))
            attributes["earlier"] = "[]"
    for case in settings.cases:
        tree.annotate(f"{SUMS}/{case.name}", seconds=0.0)
