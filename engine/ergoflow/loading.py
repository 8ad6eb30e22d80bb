"""Load a job, and find its faults before anything is solved."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ergoflow.job.batched import check_batched
from ergoflow.job.checks import check_data, check_meshes
from ergoflow.job.job import Job
from ergoflow.job.reading import read_settings, settings_from
from ergoflow.sampling.quantities import check_names
from ergoflow.sampling.size import check_size

DICT = Path("<dict>")  # stands for the file in messages; named files are in the working folder


def load(source: Path | Mapping[str, Any], overrides: Mapping[str, Any]) -> Job:
    if isinstance(source, Path):
        job = Job(source, read_settings(source, overrides))
    else:
        job = Job(DICT, settings_from(source, DICT, overrides))
    check_meshes(job)
    if job.settings.flow.earlier:
        from ergoflow.store.legs import as_later_leg  # HDF5 is slow to load

        job = as_later_leg(job)
    check_names(job)
    check_size(job)
    check_data(job)
    finest = max(job.settings.cases, key=lambda case: case.refinements)
    if job.settings.solver.stepper == "batched":
        check_batched(job.flow(finest), job.settings)
    return job
