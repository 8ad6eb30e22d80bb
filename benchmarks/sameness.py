"""Disturbed runs against an undisturbed one: after many kills, and on many ranks.

Each kill is a SIGKILL to all ranks at once. Every other one waits for a write to be under way.
"""

import contextlib
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np

import reporting

SETTINGS = {"mesh__cells": [6, 6], "fluid__p": [2, 3], "time__step": 2**-7}


def run(output, ranks, samples, *options):
    arguments = ["run", reporting.EXPERIMENTS[1], "-o", output, "-n", ranks, *options]
    return reporting.ergoflow(*arguments, **SETTINGS, ensemble__samples=samples)


def family(pid):
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        children += map(int, listing.read_text().split())
    return [pid, *(member for child in children for member in family(child))]


def kill_midway(command, output, chance, during_write):
    """Gives whether a write was cut short."""

    def stamp():
        return output.exists() and output.stat().st_mtime_ns

    def wait_for(condition):
        while not condition():
            if process.poll() is not None:
                sys.exit(f"a run ended with status {process.returncode}; try more --samples")
            time.sleep(0.0005)

    before, temporary = stamp(), Path(f"{output}.tmp")
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        wait_for(lambda: stamp() != before)
        members = family(process.pid)
        time.sleep(chance.uniform(0, 0.4))
        if during_write:
            wait_for(temporary.exists)
        for pid in reversed(members):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
    return temporary.exists()


def compare(path, expected):
    unequal, gaps = [], [0.0]

    def visit(name, item):
        if not isinstance(item, h5py.Dataset) or name.endswith(("skewness", "kurtosis")):
            return
        ours, theirs = disturbed["cases"][name][()], item[()]
        if "/moments/" in name or "/fields/" in name:
            gaps.append(np.abs(ours - theirs).max() / (np.abs(theirs).max() or 1))
        else:
            unequal.append(not np.array_equal(ours, theirs, equal_nan=True))

    with h5py.File(path) as disturbed, h5py.File(expected) as plain:
        plain["cases"].visititems(visit)
    exact = {"paths and counts compared": len(unequal), "unequal": sum(unequal)}
    return exact | {"largest gap in moments": float(np.max(gaps))}


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--ranks", type=int, default=32)
    parser.add_argument("--samples", type=int, default=1024)
    options, chance = reporting.parse(parser), random.Random(1)
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as pool:
        plain, killed, many = (Path(folder, f"{name}.h5") for name in ("plain", "killed", "many"))
        undisturbed = run(plain, 1, options.samples), run(many, options.ranks, options.samples)
        meanwhile = pool.map(reporting.measured, undisturbed)
        cut = 0
        for k in range(options.kills):
            ranks = chance.choice([1, 1, 1, 1, 2, 3])
            command = run(killed, ranks, options.samples, "--checkpoint-every", "0.2s")
            cut += kill_midway(command, killed, chance, during_write=k % 2)
        reporting.measured(run(killed, 2, options.samples))
        list(meanwhile)
        rows = [
            {"run": f"{options.kills} kills, {cut} of them in a write"} | compare(killed, plain),
            {"run": f"{options.ranks} ranks"} | compare(many, plain),
        ]
    reporting.write(options.folder, "sameness", rows)
    sys.exit(not all(r["unequal"] == 0 and r["largest gap in moments"] < 1e-10 for r in rows))


if __name__ == "__main__":
    main()
