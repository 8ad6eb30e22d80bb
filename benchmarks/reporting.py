"""What the benchmarks share: timed runs, and a table, JSON and plot with the hardware named."""

import argparse
import json
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ergoflow.cluster.local import usable_cores

CHECKOUT = Path(__file__).resolve().parents[1]
JOBS = CHECKOUT / "jobs"
EXPERIMENTS = [JOBS / "exp1-forced.toml", JOBS / "exp2-cavity.toml"]
PHASES = ("solving", "waiting", "reducing", "writing")


def parser(description):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--folder", type=Path, default=CHECKOUT / "benchmarks" / "results")
    return parser


def parse(parser):
    options = parser.parse_args()
    del sys.argv[1:]  # Firedrake would hand them to PETSc
    options.folder.mkdir(parents=True, exist_ok=True)
    return options


def hardware():
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    model = re.search(r"model name\s*: (.*)", info)
    vectors = next((name for name in ("avx512f", "avx2", "asimd") if name in info), "no AVX2")
    return f"{model[1] if model else platform.machine()}, {vectors}, {usable_cores()} cores"


def overrides(settings):
    """The benchmarks write table__key for table.key, so that a setting can be a keyword."""
    return {key.replace("__", "."): value for key, value in settings.items()}


def ergoflow(*arguments, **settings):
    """The command line for a run."""
    sets = [f"--set={key}={json.dumps(value)}" for key, value in overrides(settings).items()]
    return [sys.executable, "-P", "-m", "ergoflow", *map(str, arguments), *sets]


def measured(command):
    """A command's output, its wall time, and the peak memory in MB of its largest process."""
    start = time.monotonic()
    with tempfile.TemporaryFile("w+") as errors:
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True) as process:
            output = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            errors.seek(0)
            sys.exit(f"{' '.join(map(str, command))} failed:\n{errors.read()}")
    return output, time.monotonic() - start, usage.ru_maxrss * 1024 / 1e6


def timed_run(job, folder, *arguments, **settings):
    """One `ergoflow run` afresh. Phases are means over groups; start-up is the rest of the time."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        timings, output = Path(scratch, "timings.json"), Path(scratch, "run.h5")
        run = ergoflow("run", job, "-o", output, "--timings", timings, *arguments, **settings)
        _, wall, memory = measured(run)
        groups = json.loads(timings.read_text())
    phases = {f"{name}, s": statistics.fmean(group[name] for group in groups) for name in PHASES}
    return {"wall, s": wall, "start-up, s": wall - sum(phases.values()), **phases}, memory


def first_steps(steps):
    """Settings for the start of EXP-1 with p = 3 at its finest step."""
    return {"fluid__p": 3, "time__step": 2**-9, "time__end": steps * 2**-9, "time__burn_in": 0}


def _cell(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else "–" if value is None else str(value)


def write(folder, name, rows, plot=None):
    """`rows` are dicts with the same keys; `plot` draws on a Matplotlib figure."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *([*map(_cell, r.values())] for r in rows)]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{hardware()}\n"
    print(table)
    (folder / f"{name}.md").write_text(table)
    content = {"hardware": hardware(), "rows": rows}
    (folder / f"{name}.json").write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n")
    if plot:
        from ergoflow.report.figures import new_figure, styled

        with styled():
            figure = new_figure(9, 3.8)
            plot(figure)
            figure.suptitle(hardware(), fontsize="medium")
            figure.savefig(folder / f"{name}.png", dpi=110)
