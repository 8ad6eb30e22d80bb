"""The report's section on the energy spectrum."""

import math

import numpy as np

from ergoflow.analysis import spectra
from ergoflow.report import figures
from ergoflow.report.sections import Section, Selection
from ergoflow.report.table import Table, columns_of, with_place
from ergoflow.report.words import values_text


def section(shown: Selection) -> Section:
    """Yield the stationary spectra in one figure, and a table of how far each is resolved."""
    caption = (
        "The stationary energy in each shell of wave vectors, with 95% intervals of sampling "
        "alone. The mean flow at k = 0 is left out, and so is the last shell, which contains all "
        "higher ones. At a hollow marker, a wave has fewer than four nodes."
    )
    chart, axes = figures.new_chart("energy-spectrum", caption, 1, 1)
    chart.figure.set_figheight(4.2)
    panel, peak = axes[0, 0], 0.0
    for n, results in enumerate(r for p in shown.drawn for r in p.finest_on_each_mesh):
        shells = spectra.spectrum(results)
        rows = ({"wavenumber": k, "energy": energy} for k, energy in enumerate(shells))
        chart.data[results.case.name] = columns_of(rows)
        k, mean = np.arange(1, len(shells) - 1), np.array([E.value for E in shells[1:-1]])
        width = np.array([E.half_width() for E in shells[1:-1]])
        style = figures.marked_style(n)
        panel.plot(k, mean, label=values_text(results.place), **style)
        panel.fill_between(k, mean - width, mean + width, color=style["color"], alpha=0.25, lw=0)
        short = 2 * k > len(shells) - 1
        panel.plot(k[short], mean[short], mfc="white", **style | {"linestyle": ""})
        peak = max(peak, mean.max(initial=0))
    if band := shown.run.settings.flow.random_force:
        panel.axvspan(*band.wavenumbers, color="0.9", zorder=0, label="the random force")
    panel.set(xlabel="wavenumber k", ylabel="energy E(k)")
    if peak > 0:
        panel.set(xscale="log", yscale="log")
        panel.set_ylim(max(panel.get_ylim()[0], 1e-12 * peak), 3 * peak)  # rounding lies below
        ticks = 2 ** np.arange(1 + int(math.log2(panel.get_xlim()[1])))
        figures.set_ticks(panel, ticks.tolist(), list(map(str, ticks)))
    yield chart

    rows_of_cases = []
    for results in shown.run.begun:
        share = spectra.share_at_the_cutoff(shown.run, results)
        verdict = "the mesh is too coarse" if share > spectra.MOST_AT_THE_CUTOFF else ""
        rows_of_cases.append(with_place(results.place, {"share": share, "remark": verdict}))
    caption = "The share of Σ k² E(k) that lies in waves of fewer than four nodes."
    yield Table("spectrum-resolution", caption, rows_of_cases)
