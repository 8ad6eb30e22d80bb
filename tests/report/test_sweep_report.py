"""A sweep's table of estimates, its report and its fields for ParaView."""

import contextlib
import re
from pathlib import Path

import meshio
import numpy as np
import pytest

import ergoflow
from ergoflow.mesh.simplicial import Mesh, box_mesh
from ergoflow.report.figures.maps import outline
from ergoflow.report.table import Typeset, tabular
from reports import report_file, solved_and_reported, table, visible_text
from support import cases, needs, quick, shell

SWEEP = {
    "parameters__lid_speed": [10, 2, 0.5],
    "boundary__top": ["lid_speed * x * (1 - x)", "0"],
    "fluid__p": 2,
    "fluid__viscosity": "1 + 1 / lid_speed",  # falls as the parameter rises
    "mesh__refinements": [0, 1],
    "time__step": [2**-5, 2**-6],
    "ensemble__samples": [[8, 8], [4, 0]],
    "observe__integrals": {"my_flux": "u * y"},
    "solver__stepper": "batched",
}


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return solved_and_reported(folder, SWEEP, "my_flux", "velocity")


def test_estimates_are_the_means_of_the_stored_time_averages(swept):
    frame, stored = ergoflow.estimates(swept / "results.h5"), cases(swept / "results.h5")
    assert len(frame) == 9 * 7
    assert frame.lid_speed.is_monotonic_increasing
    for row in frame.itertuples():
        name, *index = re.findall(r"\w+", row.quantity)
        case = stored[row.case]
        values = case[f"time_averages/stationary/{name}"][:, *map(int, index)]
        assert row.mean == pytest.approx(values.mean(), rel=1e-12)
        assert row.standard_error == pytest.approx(values.std(ddof=1) / len(values) ** 0.5)
        assert (row.step, row.lid_speed, row.refinements) == tuple(
            case[f"@{name}"] for name in ("step", "lid_speed", "refinements")
        )


def test_the_plot_against_a_parameter_has_paired_errors(swept, monkeypatch):
    monkeypatch.chdir(swept)
    points, stored = table("my_flux-against-lid_speed-points"), cases("results.h5")
    assert [float(point["lid_speed"]) for point in points] == [0.5, 2, 10]
    first, last = (
        stored[f"p2_lid_speed{speed}_refinements0_n16"]["time_averages/stationary/my_flux"]
        for speed in (0.5, 10)
    )
    error = (last - first).std(ddof=1) / 8**0.5
    assert float(points[-1]["change"]) == pytest.approx((last - first).mean())
    assert float(points[-1]["change_half_width"]) == pytest.approx(2.3646 * error, rel=1e-4)
    assert len(table("my_flux-against-refinements-points")) == 6


def test_only_the_named_quantities_are_shown(swept, monkeypatch):
    monkeypatch.chdir(swept)
    assert report_file("streamlines.png") and report_file("my_flux-density.pdf")
    assert "dissipation" not in visible_text() and "kinetic" not in visible_text()
    assert "did you mean my_flux" in quick("report", "results.h5", "--only", "myflux", status=2)


@needs("pdflatex", "pdftotext")
def test_tables_compile_in_latex_and_text_stays_text(swept):
    names = ["[a]", "*50%", r"\undefined{x}", "$&#", "<a|b>", "x--y"]
    rows = [[name, "(-1.25 ± 0.32)e-7"] for name in [*names, "a_b^c~", "Außenwand τ"]]
    Path("names.tex").write_text(tabular("Two\nlines \\bad", Typeset(["name", "mean"], rows)))
    files = ["names.tex", *swept.glob("report/*/tables/*.tex")]
    assert len(files) == 1 + len(list(swept.glob("report/*/tables/*.csv"))) > 5
    files += swept.glob("report/*/equation.tex")
    preamble = r"\documentclass{article}\usepackage{booktabs}\pdfpagewidth=60cm\begin{document}"
    body = "".join(f"\\input{{{file}}}\n\n" for file in files)
    Path("paper.tex").write_text(preamble + body + r"\end{document}")
    shell("pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex")
    typeset = shell("pdftotext", "-layout", "paper.pdf", "-")
    assert [name for name in names if name not in typeset] == []
    with contextlib.chdir(swept):
        mean = re.search(r"\d\.\d+ ± \d\.\d+", visible_text())[0]
    assert mean in typeset


def test_vtk_has_each_case_on_its_own_mesh(swept):
    quick("export", swept / "results.h5", "--vtk", "fields")
    for refinements, cells in enumerate((32, 128)):
        grid = meshio.read(f"fields/p2_lid_speed2_refinements{refinements}_n8-stationary.vtu")
        assert len(grid.cells[0]) == cells
        x, y, _ = grid.points.T
        lid = grid.point_data["velocity_mean"][y == 1, 0]
        np.testing.assert_allclose(lid, (2 * x * (1 - x))[y == 1], atol=1e-12)


@pytest.mark.parametrize(
    ("axes", "through", "area"),
    [
        ([0, 1], [0.5, 0.5], 8),
        ([0, 1], [0, 0, 1.3], 8),
        ([2, 1], [1.5, 0, 0], 8),
        ([0, 2], [0, 3, 0], 9),  # the plane is a wall
    ],
)
def test_drawn_walls_enclose_the_fluid_and_leave_out_a_hole(axes, through, area):
    box = box_mesh([3] * len(through), [3.0] * len(through))
    fluid = np.abs(box.corners.mean(axis=1) - 1.5).max(axis=1) > 0.5
    loops = outline(Mesh(box.points, box.cells[fluid]), axes, np.array(through))
    twice = sum(x[:-1] @ y[1:] - x[1:] @ y[:-1] for x, y in (loop.T for loop in loops))
    assert twice / 2 == pytest.approx(area, rel=1e-5)
