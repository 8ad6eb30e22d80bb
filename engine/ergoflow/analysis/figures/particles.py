"""The coloured particles at the snapshots."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ergoflow.analysis.cases import CaseResults
from ergoflow.analysis.figures import style
from ergoflow.analysis.figures.style import COLOURS, Chart
from ergoflow.analysis.outline import outline
from ergoflow.job.formula import COORDINATES

TIMES = 4


def _draw(axes: Axes, results: CaseResults, walls: list[np.ndarray], points: np.ndarray) -> None:
    for loop in walls:
        axes.plot(*loop.T, color="black", lw=0.6)
    size = np.clip(3500 / len(points), 0.3, 16)
    for colour, half, look, marker in zip((-1, 1), ("left", "right"), COLOURS, "o^", strict=False):
        x, y = points[results["particle_colour"] == colour, :2].T
        label = f"started in the {half} half"
        axes.scatter(x, y, size, look, marker=marker, lw=0, label=label, rasterized=True)
    axes.set(aspect="equal", xticks=[], yticks=[])
    axes.spines[:].set_visible(False)


def snapshots(finest: Sequence[CaseResults]) -> Chart:
    """For each case, a row for its first kept path and one for its twin."""
    rows = []
    for results in finest:
        for sample, path in zip(
            results["paths/sample"][:1], results["paths/particle_position"], strict=False
        ):
            rows.append((results, f"sample {sample}", path))
        rows.append((results, "without noise", results["deterministic/particle_position"]))
    mesh = finest[0].grid.mesh
    walls = outline(mesh, [0, 1], (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2)
    width, height = np.ptp(mesh.points, axis=0)[:2]
    shown = style.a_few(range(len(finest[0]["snapshot_time"])), TIMES if height > width / 2 else 2)
    inches = 2.2 if height > width / 2 else 4.4
    tall = np.clip(inches * height / width, 0.6, 3.5) + 0.3
    figure = style.new_figure(max(inches * len(shown) + 0.6, 5.2), tall * len(rows) + 0.4)
    caption = "The particles at the snapshots, coloured by the half that they start in."
    caption += " They are seen along z." * (mesh.dimension == 3)
    chart = Chart("particles", caption, figure)
    panels = figure.subplots(len(rows), len(shown), squeeze=False)
    for axes, (results, label, path) in zip(panels, rows, strict=True):
        columns = {"colour": results["particle_colour"]}
        for panel, k in zip(axes, shown, strict=True):
            k = min(k, len(path) - 1)  # a coarser step may have merged two snapshots
            time = results["snapshot_time"][k]
            _draw(panel, results, walls, path[k])
            panel.set_title(f"t = {time:.4g}")
            columns |= {f"{x} at {time:g}": c for x, c in zip(COORDINATES, path[k].T, strict=False)}
        axes[0].set_ylabel(f"{label}\n{style.title(results)}", fontsize="small")
        chart.data[f"{results.case.name}-{label.replace(' ', '-')}"] = columns
    style.legend_below(figure)
    return chart
