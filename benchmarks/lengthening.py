"""A run that gets a quarter longer, against one that is made at once, and what its states take.

Times are CPU seconds on one rank, with start-up. The files are those of the first, shorter run.
"""

import resource
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import reporting
from ergoflow.store.layout import lay_out
from ergoflow.store.output import ResultsWriter
from ergoflow.store.reading import read_run_state

THINNED = {"fluid__p": 2, "mesh__cells": [2, 2], "observe__every": 1000}
# For each of these variants of EXP-1: its steps, its samples, and its other settings.
RUNS = {
    "p = 3": (512, 32, {"fluid__p": 3}),
    "p = 2, more samples than have room": (256, 4096, {"fluid__p": 2}),
    "p = 2, small mesh, thinned": (40_000, 8, THINNED),
}
STEP = 2**-9


def run(output, steps, **settings):
    """Return the CPU seconds and the peak memory of a run to so many steps."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    arguments = ["run", reporting.EXPERIMENTS[0], "-o", output]
    command = reporting.ergoflow(*arguments, **settings, time__end=steps * STEP)
    _, _, memory = reporting.measured(command)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, memory


def room_for_states(path):
    """Return the MB of a file and of its states, and the CPU seconds that a checkpoint takes."""
    run_state, _ = read_run_state(path)
    (statistics,) = run_state.by_case.values()
    states = sum(state.numbers.nbytes for state in statistics.last_states.values())
    start = time.process_time()
    with ResultsWriter(path.with_name("checkpoint.h5")) as writer:
        writer.write(lay_out(run_state, complete=False))
    return {
        "with states": len(statistics.last_states) - 1,  # without the noise-free run
        "file, MB": path.stat().st_size / 1e6,
        "of it states, MB": states / 1e6,
        "checkpoint, s": time.process_time() - start,
    }


def compare(path, other):
    """Return whether paths and histograms are equal, and how far the time averages are apart."""
    with h5py.File(path) as ours, h5py.File(other) as theirs:
        names = []
        ours["cases"].visit(lambda name: names.append(f"cases/{name}"))
        datasets = [name for name in names if isinstance(ours[name], h5py.Dataset)]
        pairs = {name: (ours[name][()], theirs[name][()]) for name in datasets}
    exact = (pair for name, pair in pairs.items() if "/paths/" in name or "/histograms/" in name)
    means = (pair for name, pair in pairs.items() if "averages/" in name or "stretches/" in name)
    gaps = [np.abs(a - b).max() / np.abs(b).max() for a, b in means if not np.array_equal(a, b)]
    return {
        "same paths and counts": all(np.array_equal(*pair) for pair in exact),
        "averages apart": float(np.max(gaps, initial=0)),
    }


def main():
    options, rows = reporting.parse(reporting.parser(__doc__)), []
    with tempfile.TemporaryDirectory() as scratch:
        # A child's peak memory starts from this process's, so all runs come before any reading.
        for k, (name, (steps, samples, settings)) in enumerate(RUNS.items()):
            settings = settings | {"ensemble__samples": samples, "solver__stepper": "batched"}
            settings |= {"time__step": STEP, "time__burn_in": steps // 2 * STEP}
            _, memory = run(Path(scratch, f"{k}.h5"), steps, **settings)
            longer, _ = run(Path(scratch, f"{k}.h5"), steps * 5 // 4, **settings)
            at_once, _ = run(Path(scratch, f"{k}-at-once.h5"), steps * 5 // 4, **settings)
            row = {"EXP-1": name, "steps": steps, "samples": samples, "peak, MB": memory}
            rows.append(row | {"getting longer, s": longer, "at once, s": at_once})
        for k, row in enumerate(rows):
            row |= room_for_states(next(Path(scratch).glob(f"{k}.h5.until-*")))
            row |= compare(Path(scratch, f"{k}.h5"), Path(scratch, f"{k}-at-once.h5"))
    reporting.write(options.folder, "lengthening", rows)


if __name__ == "__main__":
    main()
