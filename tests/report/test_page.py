"""What the page leads with: the problem, the answer, and the figure of each limit."""

import html
import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ergoflow
from ergoflow.analysis.estimates import UNKNOWN, Estimate
from ergoflow.report import equation, limits, problem, sections
from ergoflow.report.sections import Selection
from ergoflow.report.table import Bounded, Table, tabular
from reports import report_file, solved_and_reported, table, visible_text
from support import SWIRL, cases, load, needs, results_of, shell, solve

# The finest mesh lacks the smallest step, as it mostly does under a tolerance.
LADDER = {
    "mesh__cells": [4, 4],
    "mesh__refinements": [0, 1, 2],
    "fluid__p": 2,
    "fluid__viscosity": 4,
    "flow__initial": ["where(x <y, 0, 0)", 0],  # a browser would take "<y" for a tag
    "flow__noise": None,
    "flow__additive_noise": [["y / 8", 0]],
    "boundary__top": ["x * (1 - x)", 0],
    "time__step": [2**-5, 2**-6, 2**-7],
    "time__end": 0.5,
    "time__burn_in": 0.25,
    "time__scheme": "auto",
    "ensemble__samples": [[16, 8, 8], [8, 8, 0], [8, 8, 0]],
    "observe__probes": None,
    "solver__stepper": "batched",
}
NOTHING = {"flow__force": None, "flow__noise": None}
TERMS = {
    "(u·∇)u": {"fluid__convection": True},
    "drag · u": {"fluid__drag": 0.1},
    "+ F": {"flow__force": ["y", 0]},
    "(σ_k·∇)u ∘ dW_k": {"flow__noise": [SWIRL]},
    "g_k dW_k": {"flow__additive_noise": [SWIRL]},
    "c_k u ∘ dW_k": {"flow__multiplicative_noise": [0.5]},
    "h_k dW_k": {"flow__ito_noise": [["v", 0]]},
}


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ladder")
    return solved_and_reported(folder, LADDER, "kinetic_energy", "velocity")


@pytest.fixture
def shown(reported, monkeypatch):
    monkeypatch.chdir(reported)
    return Selection(results_of())


@pytest.mark.parametrize("term", TERMS)
def test_the_equation_has_only_the_terms_of_its_job(term):
    written = equation.momentum(load(**NOTHING | TERMS[term]).settings)
    assert [other for other in TERMS if other in written] == [term]


def test_data_that_are_zero_give_no_term():
    zeros = {"flow__force": [0, 0], "flow__additive_noise": [[0, 0]], "fluid__drag": 0}
    assert equation.momentum(load(**NOTHING | zeros).settings) == "∂u/∂t = div S − ∇ζ"


@needs("pdflatex", "pdftotext")
def test_every_term_compiles_in_latex():
    every_term = {key: value for changes in TERMS.values() for key, value in changes.items()}
    law = {"fluid__p": None, "fluid__law": "1 + shear"}
    body = "".join(equation.as_latex(load(**job).settings) for job in (every_term, NOTHING | law))
    Path("paper.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    shell("pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex")
    typeset = shell("pdftotext", "paper.pdf", "-")
    assert typeset.count("dW") == 4 and "∂u/∂t" in typeset


def test_the_data_number_the_modes_as_formulas_do():
    band = {"wavenumbers": [1, 1], "slope": 1, "diffusivity": 0.01}  # a cosine and a sine each way
    noise = {"flow__noise": [SWIRL], "flow__kraichnan": band, "flow__additive_noise": [["y", 0]]}
    solve(**noise, time__step=2**-3, boundary__right="outflow", solver__stepper="batched")
    data, _ = problem.section(Selection(results_of()))
    given = {row["given"]: row["value"] for row in data.rows}
    assert "diffusivity 0.01" in given["transport noise σ₁ to σ₄"]
    assert given["additive noise g₅"] == "(y, 0)"
    assert (given["side top"], given["other sides"]) == ("u = (1, 0)", "u = 0")
    assert "outflow" in given["side right"]


def test_the_page_opens_with_the_problem_and_then_gives_the_answer(shown):
    page = Path("report/index.html").read_text()
    marks = [
        "equation.tex",
        "(x * (1 - x), 0)",
        "mesh.pdf",
        "limits.tex",
        "kinetic_energy-limit.pdf",
    ]
    places = [page.index(mark) for mark in [*marks, "<details>", "kinetic_energy-stationary.tex"]]
    assert places == sorted(places)
    assert "u = (where(x <y, 0, 0), 0)" in visible_text()
    assert "of 32 triangles. The finest has 512." in visible_text()


def test_the_figure_of_a_limit_has_every_case_and_the_bound_as_its_band(shown):
    (chart,) = limits.approach(shown, shown.asked)
    row = ergoflow.limits("results.h5").set_index("quantity").loc["kinetic_energy"]
    assert [axes.get_xlabel() for axes in chart.figure.axes] == ["time step τ", "mesh size h"]
    for axes in chart.figure.axes:
        (band,) = axes.patches
        heights = band.get_patch_transform().transform(band.get_path().vertices)[:, 1]
        assert [min(heights), max(heights)] == pytest.approx(row.limit + row.bound * np.r_[-1, 1])

    # Every case has the first 8 samples, and the first case has 8 more.
    stored = cases("results.h5")
    averages = [case["time_averages/stationary/kinetic_energy"] for case in stored.values()]
    most = max(averages, key=len)
    drawn = [curve[0].get_ydata() for curve in chart.figure.axes[0].containers]
    expected = [most.mean() + (values[:8] - most[:8]).mean() for values in averages]
    assert sorted(itertools.chain(*drawn)) == pytest.approx(sorted(expected), rel=1e-12)


def test_flows_are_drawn_on_the_finest_mesh(shown):
    assert shown.run.points[0].finest.case.refinements == 0
    assert report_file("streamlines-*.csv").name == "streamlines-p2_refinements2_n32.csv"
    assert len(table("standard-deviation-p2_refinements2_n32")) == 33**2


def test_a_figure_of_one_case_has_no_title(shown):
    charts = [*limits.approach(shown, shown.asked), *sections.quantity(shown, "kinetic_energy")]
    assert len(charts) == 3
    assert {axes.get_title() for chart in charts for axes in chart.figure.axes} == {""}
    assert "Here p = 2, h = 0.0884 and τ = 2⁻⁶." in charts[1].caption


def test_no_column_of_the_page_is_empty_and_each_says_what_its_plus_minus_covers(shown):
    tables = re.findall(r"<table>(.*?)</table>", Path("report/index.html").read_text(), re.S)
    assert len(tables) > 8
    for one in tables:
        rows = [re.findall(r"<t[hd]\b[^>]*>(.*?)</t[hd]>", row, re.S) for row in one.split("</tr>")]
        for head, *cells in zip(*rows[:-1], strict=True):
            assert set(cells) - {"", "–"}, head
            assert ("± 95%" in html.unescape(head)) == any("±" in cell for cell in cells), head


def test_plus_minus_is_a_half_width_of_95_percent_and_remarks_become_notes():
    values = np.array([1.0, 2, 4, 5])
    mean = Estimate.mean(np.arange(4), values)
    row = {"mean": mean, "change": UNKNOWN, "limit": Bounded(3, 0.5)}
    rows = [row | {"remark": remark} for remark in ("not settled", "", "not settled")]
    typeset = Table("name", "caption", rows).typeset()
    width = stats.t.ppf(0.975, 3) * stats.sem(values)
    assert typeset.rows[0] == (f"3.0 ± {width:.1f}", "3.00 ± 0.50", "(1)")
    assert typeset.covers == ["± 95%, sampling alone", "± 95% bound", ""]
    assert tabular("caption", typeset).count("not settled") == 1
