"""Maps of the stationary velocity: streamlines and standard deviations."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from ergoflow.analysis.figures import style
from ergoflow.analysis.figures.style import Chart
from ergoflow.analysis.raster import Raster
from ergoflow.analysis.runs import CaseResults
from ergoflow.job.formula import COORDINATES, VELOCITIES
from ergoflow.sampling.ledger import Ledger

SEEDS = 100  # on each of four lines
VELOCITY = "fields/stationary/velocity"


def rasters(ledger: Ledger) -> list[Raster]:
    """In three dimensions, the three slices through the first probe, or else the centre."""
    mesh, probes = ledger.mesh, ledger.settings.observe.probes
    centre = (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2
    through = np.array(probes[0]) if probes else centre
    planes = [(0, 1)] if mesh.dimension == 2 else [(0, 1), (0, 2), (2, 1)]
    return [Raster(mesh, ledger.velocity_nodes, plane, through) for plane in planes]


def _slice(raster: Raster) -> tuple[str, str]:
    """For a file's name, and for a caption."""
    if len(raster.through) == 2:
        return "", ""
    across = 3 - sum(raster.axes)
    name = COORDINATES[across]
    return f"-{name}", f", in the slice {name} = {raster.through[across]:g}"


def _grid(raster: Raster, rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    aspect = np.ptp(raster.y) / np.ptp(raster.x)
    width = 9.9 / columns if aspect < 0.6 else 3.3
    height = np.clip((width - 0.6) * aspect, 0.6, 4.5) + 0.75
    figure = style.new_figure(width * columns, height * rows + 0.7)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _paint(axes: Axes, raster: Raster, values: np.ndarray, top: float, colours: str) -> AxesImage:
    extent = raster.x[0], raster.x[-1], raster.y[0], raster.y[-1]
    axes.set(xlabel=COORDINATES[raster.axes[0]], ylabel=COORDINATES[raster.axes[1]])
    axes.set_facecolor("0.85")  # shows in holes
    return axes.imshow(values, colours, vmin=0, vmax=top or 1, origin="lower", extent=extent)


def _colour_bar(image: AxesImage, column: np.ndarray, label: str) -> None:
    placing = {"location": "bottom", "shrink": 0.85, "pad": 0.02, "ticks": MaxNLocator(4)}
    column[0].figure.colorbar(image, ax=list(column), label=label, **placing)


def _seeds(raster: Raster) -> np.ndarray:
    """On both diagonals, and on the two lines through the probe; those near corners go first."""
    s = (np.arange(SEEDS) + 0.5) / SEEDS
    s = s[np.argsort(-np.abs(s - 0.5), kind="stable")]
    low = np.array([raster.x[0], raster.y[0]])
    extent = np.array([np.ptp(raster.x), np.ptp(raster.y)])
    a, b = np.clip((raster.through[list(raster.axes)] - low) / extent, 1e-6, 1 - 1e-6)
    lines = [(np.full(SEEDS, a), s), (s, s), (s, 1 - s), (s, np.full(SEEDS, b))]
    return low + extent * np.concatenate([np.column_stack(line) for line in lines])


def _nodal_columns(ledger: Ledger, fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    columns = dict(zip(COORDINATES, ledger.velocity_nodes.points.T, strict=False))
    for name, field in fields.items():
        columns |= {f"{u}_{name}": values for u, values in zip(VELOCITIES, field.T, strict=False)}
    return columns


def streamlines(ledger: Ledger, finest: Sequence[CaseResults], raster: Raster) -> Chart:
    figure, axes = _grid(raster, 2, len(finest))
    suffix, where = _slice(raster)
    caption = f"Streamlines and speed of the velocity averaged over the stationary steps{where}."
    chart = Chart(f"streamlines{suffix}", caption, figure)
    density = 1.5 * np.sqrt(
        np.array([len(raster.x) / len(raster.y), len(raster.y) / len(raster.x)])
    )
    for column, results in zip(axes.T, finest, strict=True):
        fields = {name: results[f"{VELOCITY}/{name}"] for name in ("deterministic", "mean")}
        images = [raster(field) for field in fields.values()]
        speeds = [np.linalg.norm(image, axis=0) for image in images]
        top = np.nan_to_num(speeds).max()
        for panel, image, speed, label in zip(
            column, images, speeds, ("without noise", "mean"), strict=True
        ):
            painted = _paint(panel, raster, speed, top, "viridis")
            u, v = np.ma.masked_invalid(image[list(raster.axes)] / (top or 1))
            if np.hypot(u, v).filled(0).max() > 1e-9:
                lines = {"color": "white", "linewidth": 0.45, "arrowsize": 0.5, "minlength": 0.05}
                panel.streamplot(
                    raster.x, raster.y, u, v, density, start_points=_seeds(raster), **lines
                )
            panel.set(xlim=raster.x[[0, -1]], ylim=raster.y[[0, -1]])  # lines may overshoot
            panel.set_title(f"{label}: {style.title(results.case)}")
        _colour_bar(painted, column, "speed")
        fields["standard_error"] = results[f"{VELOCITY}/standard_error"]
        chart.data[results.case.name] = _nodal_columns(ledger, fields)
    return chart


def deviations(ledger: Ledger, finest: Sequence[CaseResults], raster: Raster) -> Chart:
    figure, axes = _grid(raster, ledger.mesh.dimension, len(finest))
    suffix, where = _slice(raster)
    caption = f"Each component's standard deviation over samples and stationary steps{where}."
    chart = Chart(f"standard-deviation{suffix}", caption, figure)
    for column, results in zip(axes.T, finest, strict=True):
        deviation = np.sqrt(results[f"{VELOCITY}/variance"])
        images = raster(deviation)
        for panel, image, name in zip(column, images, VELOCITIES, strict=False):
            painted = _paint(panel, raster, image, np.nan_to_num(images).max(), "cividis")
            panel.set_title(f"{name}: {style.title(results.case)}")
        _colour_bar(painted, column, "standard deviation")
        chart.data[results.case.name] = _nodal_columns(ledger, {"standard_deviation": deviation})
    return chart
