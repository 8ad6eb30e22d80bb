"""A small job that states only a tolerance, and whose answer is known."""

import math
from pathlib import Path

import tomli_w

import ergoflow
from ergoflow.job.time_scales import TimeScales
from ergoflow.store.reading import read_header
from support import dotted, load

WAVE = "sin(2*pi*y)"
# The wave's amplitude follows da = (1 − a) dt + ½ dW, and the energy is a²/4.
SHEAR = {
    "mesh.cells": [2, 4],
    "mesh.periodic": True,
    "fluid.p": 2,
    "fluid.viscosity": 2 / (2 * math.pi) ** 2,
    "flow.force": [WAVE, 0],
    "flow.additive_noise": [[f"{WAVE} / 2", 0]],
    "accuracy.tolerance": 0.05,
}
ENERGY = (1 + 1 / 8) / 4
ONE_MESH = {"mesh__cells": [2, 8], "mesh__refinements": 0}  # whose own error is below 0.2%


def write(path="shear.toml", **changes):
    """The job, with table__key=value for each change. None takes a key out."""
    tables = {}
    for key, value in (SHEAR | dotted(changes)).items():
        if value is not None:
            tables.setdefault(key.split(".")[0], {})[key.split(".")[1]] = value
    Path(path).write_text(tomli_w.dumps(tables))
    return Path(path)


def scales(**changes):
    """The job's time scales. Without changes, its wave relaxes at the rate 1."""
    job = load(write(**changes))
    return TimeScales(job, job.settings.cases[0])


def run(output="shear.h5", **changes):
    """Run or continue the job, and give the record of its rounds."""
    ergoflow.run(load(write(**changes)), output)
    return read_header(Path(output)).rounds


def course(path):
    """What a run added in each round, and the answers that it ended with."""
    record = read_header(Path(path)).rounds
    answers = [(one.value, one.bound, one.ending) for one in record.last_judged.standings]
    return [one.additions for one in record.rounds], answers
