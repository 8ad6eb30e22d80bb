"""The estimate of `check` against a real run, for each example that gives its own plan.

To save time, both are for at most so many samples of each case. The trajectories keep their length.
"""

import json
import sys
from pathlib import Path

import numpy as np

import reporting
from ergoflow.store.loading import load

LONG = ("convergence", "mixing")  # left out unless they are named
ESTIMATE = """
import dataclasses, json, pathlib, sys
from ergoflow.planning.estimate import estimate
from ergoflow.store.loading import load
job, overrides = pathlib.Path(sys.argv.pop(1)), json.loads(sys.argv.pop(1))
print(json.dumps(dataclasses.asdict(estimate(load(job, overrides)))))
"""


def compare(job, most, folder):
    samples = np.minimum(load(job, {}).settings.ensemble.samples, most).tolist()
    asked = [sys.executable, "-c", ESTIMATE, job, json.dumps({"ensemble.samples": samples})]
    found = json.loads(reporting.measured(asked)[0])
    times, memory = reporting.timed_run(job, folder, ensemble__samples=samples)
    seconds, megabytes = times["wall, s"] - times["start-up, s"], found["root_bytes"] / 1e6
    row = {"job": job.stem, "estimate, s": found["core_seconds"], "run, s": seconds}
    row |= {"ratio": found["core_seconds"] / seconds, "estimate, MB": megabytes, "run, MB": memory}
    print(row, flush=True)
    return row


def main():
    parser = reporting.parser(__doc__)
    examples = [job for job in sorted(reporting.JOBS.glob("*.toml")) if job.stem not in LONG]
    examples = [job for job in examples if "[accuracy]" not in job.read_text()]
    parser.add_argument("jobs", nargs="*", type=Path, default=examples)
    parser.add_argument("--samples", type=int, default=16)
    options = reporting.parse(parser)
    rows = [compare(job, options.samples, options.folder) for job in options.jobs]
    reporting.write(options.folder, "estimates", rows)


if __name__ == "__main__":
    main()
