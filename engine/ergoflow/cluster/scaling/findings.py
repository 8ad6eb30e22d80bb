"""Turn timings into speed-ups and a recommendation, and write them as CSV, LaTeX and a plot.

Speed-up and efficiency compare the time spent on stepping with that of the first timing. They leave
start-up and the last write out, since those weigh on a short run and not on a real one.
"""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from ergoflow.cluster.scaling.short_job import Layout
from ergoflow.cluster.scaling.timing import Timing
from ergoflow.errors import counted, writing
from ergoflow.job.job import Job
from ergoflow.parallel.options import PHASES
from ergoflow.report import figures
from ergoflow.report.table import Row, Typeset, as_csv, columns_of, tabular

SHORT_JOB = "scaling-job.toml"
EFFICIENT = 0.7  # the least efficiency that is recommended
NOISE = 0.05  # times that differ by less than this share count as equal
PHASE_COLOURS = ("#BBBBBB", "#0072B2", "#D55E00", "#009E73", "#555555")
DEFINITION = "Speed-up and efficiency are those of stepping: solving, waiting and reducing."


def speed_up(timing: Timing, first: Timing) -> float:
    return first.stepping / timing.stepping


def efficiency(timing: Timing, first: Timing) -> float:
    return speed_up(timing, first) * first.layout.ranks / timing.layout.ranks


def recommended(timings: Sequence[Timing]) -> Timing | None:
    """Return the fastest efficient timing, or one as fast with fewer ranks or smaller groups."""
    fit = [t for t in timings if not t.oversubscribed and efficiency(t, timings[0]) >= EFFICIENT]
    fastest = [t for t in fit if t.stepping <= (1 + NOISE) * min(one.stepping for one in fit)]
    return min(fastest, key=lambda timing: timing.layout, default=None)


def rounded(timings: Sequence[Timing]) -> list[list[str]]:
    """Return the table for a reader, with its head. The last column may be empty."""
    head = ["ranks", "group size", "nodes", "speed-up", "efficiency"]
    table = [[*head, *(f"{phase}, s" for phase in PHASES), ""]]
    for one in timings:
        gains = f"{speed_up(one, timings[0]):.2f}", f"{efficiency(one, timings[0]):.0%}"
        seconds = (f"{one.phases[phase]:.1f}" for phase in PHASES)
        mark = "oversubscribed" if one.oversubscribed else ""
        table.append([*map(str, (*one.layout, one.nodes)), *gains, *seconds, mark])
    return table


def _row(timing: Timing, timings: Sequence[Timing]) -> Row:
    return {
        "ranks": timing.layout.ranks,
        "ranks_per_trajectory": timing.layout.group,
        "nodes": timing.nodes,
        "speed_up": speed_up(timing, timings[0]),
        "efficiency": efficiency(timing, timings[0]),
        "oversubscribed": timing.oversubscribed,
        "recommended": timing is recommended(timings),
        "wall_seconds": sum(timing.phases.values()),
        "stepping_seconds": timing.stepping,
        **{f"{phase.replace('-', '_')}_seconds": timing.phases[phase] for phase in PHASES},
    }


def _latex(timings: Sequence[Timing], caption: str) -> str:
    """Return a table that fits a page, since its units and its mark are explained below it."""
    head, *rows = rounded(timings)
    head = [name.removesuffix(", s").removesuffix(" size") for name in head[:-1]]
    head[head.index("speed-up")] += " (1)"
    notes = ["Speed-up and efficiency leave out start-up and writing. Times are in seconds."]
    if any(timing.oversubscribed for timing in timings):
        notes.append("Oversubscribed: there were more ranks than cores.")
    rows = [[f"{ranks} (2)" if mark else ranks, *cells] for ranks, *cells, mark in rows]
    table = tabular(caption, Typeset(head, rows, notes=notes))
    return "{\\footnotesize\\setlength{\\tabcolsep}{3pt}%\n" + table.rstrip() + "}\n"


def _draw_measure(axes: Axes, values: Mapping[Layout, float], crowded: set[Layout]) -> None:
    """Draw a line for single ranks, and one through the best group size of each count of ranks."""
    for k, label in enumerate(("one rank for each trajectory", "groups, of the size shown")):
        style, best = figures.marked_style(k), dict[int, float]()
        for layout in (layout for layout in values if (layout.group > 1) == bool(k)):
            point = layout.ranks, values[layout]
            if layout in crowded:
                axes.plot(*point, "o", color="grey", fillstyle="none", label="oversubscribed")
            else:
                axes.plot(*point, **style)
                best[layout.ranks] = max(best.get(layout.ranks, 0), values[layout])
            if layout.group > 1:
                axes.annotate(str(layout.group), point, (4, -9), textcoords="offset points", size=8)
        if best:
            axes.plot(list(best), list(best.values()), label=label, **style)


def _draw_gains(gain: Axes, share: Axes, timings: Sequence[Timing]) -> None:
    """Draw the speed-up and the efficiency against the ranks."""
    first, counts = timings[0], sorted({timing.layout.ranks for timing in timings})
    crowded = {timing.layout for timing in timings if timing.oversubscribed}
    gain.plot(counts, np.divide(counts, counts[0]), "k:", label="ideal")
    share.axhline(100, color="k", linestyle=":")
    _draw_measure(gain, {t.layout: speed_up(t, first) for t in timings}, crowded)
    _draw_measure(share, {t.layout: 100 * efficiency(t, first) for t in timings}, crowded)
    for axes in gain, share:
        axes.set_xscale("log", base=2)
        figures.set_ticks(axes, counts, list(map(str, counts)))
        axes.set(xlabel="ranks")
    gain.set_yscale("log", base=2)
    gain.yaxis.set_major_formatter("{x:g}")
    gain.set(ylabel=f"speed-up over {counted(counts[0], 'rank')}")
    share.set(ylabel="efficiency, %", ylim=(0, 1.05 * share.get_ylim()[1]))


def _draw_phases(axes: Axes, timings: Sequence[Timing]) -> None:
    """Draw where each run's time went, as shares, since the times span orders of magnitude."""
    seconds = np.array([[timing.phases[phase] for phase in PHASES] for timing in timings])
    shares, rows = 100 * seconds / seconds.sum(axis=1, keepdims=True), range(len(timings))
    for k, (phase, colour) in enumerate(zip(PHASES, PHASE_COLOURS, strict=True)):
        bars = axes.barh(rows, shares[:, k], left=shares[:, :k].sum(1), label=phase, color=colour)
    axes.bar_label(bars, [f"{wall:,.0f} s" for wall in seconds.sum(axis=1)], padding=3, fontsize=8)
    names = [f"{r} in groups of {g}" if g > 1 else str(r) for r, g in (t.layout for t in timings)]
    axes.set_yticks(rows, names)
    axes.set(xlabel="share of the wall time, %", ylabel="ranks", xlim=(0, 100))
    axes.invert_yaxis()


def _plots(timings: Sequence[Timing]) -> dict[str, bytes]:
    files = {}
    with figures.styled():
        figure = figures.new_figure(9.5, max(3.3, 1 + 0.18 * len(timings)))
        gain, share, phases = figure.subplots(1, 3)
        _draw_gains(gain, share, timings)
        _draw_phases(phases, timings)
        figures.legend_below(figure)
        for kind in ("pdf", "png"):
            figure.savefig(content := io.BytesIO(), format=kind, dpi=150)
            files[f"scaling.{kind}"] = content.getvalue()
    return files


def write(folder: Path, timings: Sequence[Timing], short: Job, caption: str) -> None:
    """Write all files for these timings. Each replaces an older one only once it is whole."""
    files = {
        "scaling.csv": as_csv(columns_of(_row(timing, timings) for timing in timings)),
        "scaling.tex": _latex(timings, caption).encode(),
        SHORT_JOB: short.settings.to_toml().encode(),
        **_plots(timings),
    }
    with writing(folder):
        for name, content in files.items():
            (temporary := folder / f"{name}.tmp").write_bytes(content)
            temporary.replace(folder / name)
