"""`ergoflow constants`: print the stability constants of a job's mesh and element."""

import json
from typing import Annotated

import typer

from ergoflow.cli import arguments
from ergoflow.cli.messages import print_table, warn
from ergoflow.requirements import require_stack


def constants(
    job: arguments.JobFile,
    overrides: arguments.Overrides = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, name to value.")] = False,
) -> None:
    """Compute the stability constants of a mesh and element.

    They are those of the norms of p = 2.

    \b
    Example:
      ergoflow constants quickstart.toml --set mesh.element=mini --json
    """
    loaded = arguments.load_job(job, overrides)
    require_stack()
    from ergoflow.parallel.world import world

    ranks = world()
    # On every rank, because starting PETSc is collective.
    from ergoflow.solvers.constants import DEFINITIONS, stability_constants

    if ranks.rank:
        return
    if ranks.size > 1:
        warn("constants uses one rank only")

    values = stability_constants(loaded)
    if as_json:
        print(json.dumps(values, indent=2))
        return
    rows = [[name, f"{value:.6g}", DEFINITIONS[name]] for name, value in values.items()]
    print_table([["constant", "value", "definition"], *rows])
    print("v: discrete velocities that vanish on the boundary; q: mean-free pressures; L² norms")
