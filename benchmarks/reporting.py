"""What every benchmark writes: a table, JSON and perhaps a plot, with the hardware named."""

import argparse
import json
import platform
import re
import subprocess
import sys
from pathlib import Path

from ergoflow.cluster.local import usable_cores

CHECKOUT = Path(__file__).resolve().parents[1]
JOBS = CHECKOUT / "jobs"


def parser(description):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--folder", type=Path, default=CHECKOUT / "benchmarks" / "results")
    return parser


def parse(parser):
    options = parser.parse_args()
    del sys.argv[1:]  # Firedrake would hand them to PETSc
    return options


def hardware():
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    model = re.search(r"model name\s*: (.*)", info)
    vectors = next((name for name in ("avx512f", "avx2", "asimd") if name in info), "no AVX2")
    return f"{model[1] if model else platform.machine()}, {vectors}, {usable_cores()} cores"


def ergoflow(*arguments, **settings):
    """The command line for a run, with table__key=value for each --set."""
    sets = [f"--set={key.replace('__', '.')}={json.dumps(v)}" for key, v in settings.items()]
    return [sys.executable, "-P", "-m", "ergoflow", *map(str, arguments), *sets]


def call(command):
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{result.stderr}")
    return result.stdout


def _cell(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else "–" if value is None else str(value)


def write(folder, name, rows, plot=None):
    """`rows` are dicts with the same keys; `plot` draws on a Matplotlib figure."""
    folder.mkdir(parents=True, exist_ok=True)
    lines = [list(rows[0]), ["---"] * len(rows[0]), *([*map(_cell, r.values())] for r in rows)]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{hardware()}\n"
    print(table)
    (folder / f"{name}.md").write_text(table)
    content = {"hardware": hardware(), "rows": rows}
    (folder / f"{name}.json").write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n")
    if plot:
        from ergoflow.analysis.figures.style import new_figure, styled

        with styled():
            figure = new_figure(9, 3.8)
            plot(figure)
            figure.suptitle(hardware(), fontsize="medium")
            figure.savefig(folder / f"{name}.png", dpi=110)
