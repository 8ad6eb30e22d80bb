"""`ergoflow scaling`: the short job, the layouts, the findings, and the command on this machine."""

import csv
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import accurate
from drawn_jobs import draw, reconciled, written
from ergoflow.cluster import slurm
from ergoflow.cluster.scaling import findings, timing
from ergoflow.cluster.scaling.short_job import (
    Layout,
    Work,
    promising_layouts,
    short_job,
    warm_up_job,
)
from ergoflow.cluster.scaling.timing import Machine, Timing
from ergoflow.errors import RunError
from ergoflow.parallel.options import PHASES
from launching import ENDLESS, log, ranks, running
from support import (
    ERGOFLOW,
    JOBS,
    LOCAL_MPI,
    command,
    load,
    needs,
    quick,
    shell,
    solve,
    wait_until,
    write_job,
)


def moved(job):
    """The job as the ranks get it: written to another folder, and loaded with every check."""
    Path("elsewhere").mkdir(exist_ok=True)
    Path("elsewhere/job.toml").write_text(job.settings.to_toml())
    return load("elsewhere/job.toml")


def rows(folder):
    return list(csv.DictReader(Path(folder, "scaling.csv").read_text().splitlines()))


def timed(ranks, group, solving):
    """A timing on a machine of eight cores."""
    phases = dict.fromkeys(PHASES, 0.0) | {"start-up": 50.0, "solving": solving, "writing": 1.0}
    return Timing(Layout(ranks, group), 1, ranks > 8, phases)


@pytest.mark.parametrize("name", ["exp1-forced", "ito-convergence", "obstacle", "quickstart"])
def test_the_short_job_has_the_cases_of_the_whole_one(name):
    whole = load(JOBS / f"{name}.toml")
    short = moved(short_job(whole, 1, 2)).settings

    assert not short.accuracy and short.scheme == whole.settings.scheme
    assert {case.key for case in short.cases} >= {case.key for case in whole.settings.cases}
    assert max(case.end for case in short.cases) < whole.settings.time.end
    if whole.settings.accuracy:
        assert all(len(plan.meshes) == len(plan.steps()) == 3 for plan in short.plans.values())


def test_jobs_from_the_whole_schema_can_be_cut_and_keep_their_solver():
    for seed in range(12):
        whole = load(written(reconciled(draw(seed))))
        short = short_job(whole, 0.01, 2)
        for job in short, warm_up_job(short, 1):
            assert moved(job).resolved.solver == whole.resolved.solver


@pytest.mark.parametrize("ranks", [2, 48])
def test_a_large_ensemble_is_cut_to_the_work_and_keeps_all_ranks_busy(ranks):
    whole = load(time__end=1000, ensemble__samples=10**5, solver__stepper="batched")
    work = Work.of(short := short_job(whole, 10 * ranks, ranks))

    assert work.total == pytest.approx(10 * ranks, rel=0.05)  # the end is a whole number of steps
    assert work.longest <= work.total / ranks / 4
    assert short.settings.cases[0].samples % ranks == 0


def test_groups_alone_are_given_as_much_work_in_their_own_solver():
    whole = load(time__end=1000, ensemble__samples=10**5, solver__stepper="auto")
    assert Work.of(short_job(whole, 100, 8, 4), 4).total == pytest.approx(100, rel=0.05)


def test_a_job_is_never_given_more_work_than_it_has():
    whole = load()
    assert short_job(whole, 1000, 64).settings.cases == whole.settings.cases


def test_a_long_sweep_is_thinned_and_each_point_keeps_its_plan():
    job = write_job(fluid__p=[2 + k / 10 for k in range(40)], fluid__kappa=[0.1, 1])
    job.write_text(job.read_text() + '[[plan]]\nwhere = {p = 2}\nstep = "2**-8"\n')
    cases = moved(short_job(load(job), 1, 2)).settings.cases

    assert 4 < len(cases) <= 8
    assert {(case.values["p"] == 2, case.step) for case in cases} == {(True, 2**-8), (False, 2**-6)}


@pytest.mark.slow
def test_jobs_that_read_other_files_can_be_cut():
    np.save("increments.npy", np.zeros((6, 16, 2)))
    given = load(ensemble__wiener_increments="increments.npy", observe__snapshots=[0.25])
    assert moved(short_job(given, 0, 1)).settings.cases[0].length == 4

    solve(output="first.h5", time__end=2**-5, time__burn_in=0, ensemble__samples=1)
    later = load(flow__initial={"results": "first.h5"}, ensemble__samples=1)
    (case,) = moved(short_job(later, 0, 1)).settings.cases
    assert (case.first, case.steps) == (2, 6)


def test_groups_are_timed_only_where_they_may_be_faster():
    def groups(**changes):
        layouts = promising_layouts(load(**changes), [1, 2, 4, 8])
        assert [layout.ranks for layout in layouts if layout.group == 1] == [1, 2, 4, 8]
        return [layout for layout in layouts if layout.group > 1]

    assert groups(ensemble__samples=1000, solver__stepper="auto") == []
    assert groups(ensemble__samples=1000) == [(2, 2), (4, 2), (8, 2)]
    # One trajectory can use only one group, and 32 cells are too few for eight ranks.
    assert groups(ensemble__samples=1, flow__noise=None) == [(2, 2), (4, 4), (8, 4)]


def test_the_recommendation_is_the_fastest_efficient_layout_that_has_its_cores():
    first, crowded = timed(1, 1, 80), timed(16, 1, 5)
    assert findings.recommended([first, timed(4, 1, 25), timed(8, 1, 20), crowded]).layout == (4, 1)
    assert findings.recommended([first, timed(4, 1, 25), timed(4, 2, 21)]).layout == (4, 2)
    assert findings.recommended([first, timed(4, 1, 25), timed(4, 2, 24.5)]).layout == (4, 1)
    assert findings.recommended([crowded]) is None


@needs("pdflatex", "pdftotext")
def test_the_tables_compare_stepping_with_the_fewest_ranks():
    timings = [timed(2, 1, 60), timed(8, 2, 20), timed(16, 1, 30)]
    findings.write(Path(), timings, load(), "50% of\nmy_job.toml")

    columns = "ranks", "speed_up", "efficiency", "wall_seconds"
    expected = [[2, 1, 1, 111], [8, 3, 0.75, 71], [16, 2, 0.25, 81]]
    assert [[float(row[name]) for name in columns] for row in rows(".")] == expected
    assert [row["oversubscribed"] for row in rows(".")] == ["False", "False", "True"]
    Path("paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\input{scaling}"
        r"\includegraphics[width=\linewidth]{scaling.pdf}\end{document}"
    )
    shell("pdflatex", "-halt-on-error", "paper")
    text = shell("pdftotext", "-layout", "paper.pdf", "-")
    assert (
        "16 (2)" in text and "(2) Oversubscribed" in text and "75%" in text and "my_job" not in text
    )


def test_ranks_fill_the_nodes_of_an_allocation_in_turn(monkeypatch):
    monkeypatch.setenv("SLURM_TASKS_PER_NODE", "32(x2),8")
    machine = Machine("", slurm.tasks_on_nodes(), "pmix")
    assert [machine.nodes(ranks) for ranks in (1, 32, 33, 64, 65, 100)] == [1, 1, 2, 2, 3, 3]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--ranks", "1,two"], "--ranks: '1,two' is no list"),
        (["--ranks", "0"], "--ranks: '0' is no list"),
        (["--ranks", "1,2", "--ranks-per-trajectory", "3"], "3 divides none of"),
        (["--ranks", "8", "--ranks-per-trajectory", "8"], "32 cells are too few"),
        (["--work", "5"], "--work: '5' has no unit"),
        (["-o", "job.toml"], "job.toml: cannot write there"),
    ],
)
def test_bad_options_are_refused_before_any_run(options, words):
    assert words in quick("scaling", write_job(), *options, status=2)
    assert list(Path().iterdir()) == [Path("job.toml")]


def test_the_short_job_never_replaces_the_users():
    assert "would be replaced" in quick("scaling", write_job(findings.SHORT_JOB), "-o.", status=2)


@pytest.mark.slow
def test_no_timed_run_compiles_and_the_users_results_are_left_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("ERGOFLOW_CACHE", str(tmp_path / "cold"))
    monkeypatch.setattr("ergoflow.parallel.launcher.Stop.listen", lambda self: None)
    monkeypatch.setattr("ergoflow.cluster.local.usable_cores", lambda: 1)
    for name, value in LOCAL_MPI.items():
        monkeypatch.setenv(name, value)
    runs, real = [], timing.timed_run

    def watched(job, layout, *others):
        before = set(Path("cold").rglob("*.so"))
        if layout == (2, 1):
            raise RunError("out of memory")
        result = real(job, layout, *others)
        runs.append((job.settings.to_toml(), set(Path("cold").rglob("*.so")) != before))
        return result

    monkeypatch.setattr(timing, "timed_run", watched)
    Path("job.h5").write_text("a week's work")
    job = write_job(solver__stepper="auto", ensemble__samples=2)
    layouts = ["--ranks=1,2", "--ranks-per-trajectory=1,2"]
    said = quick("scaling", job, *layouts, "--work=0.001s", "-o.", status=1)

    assert "the run on 2 ranks failed: out of memory" in said and "Recommended: 1 rank " in said
    assert runs[0][1]  # the first of each two runs is the untimed one
    assert runs[1::2] == [(Path(findings.SHORT_JOB).read_text(), False)] * 2
    found = [(r["ranks"], r["ranks_per_trajectory"], r["oversubscribed"]) for r in rows(".")]
    assert found == [("1", "1", "False"), ("2", "2", "True")]
    assert Path("job.h5").read_text() == "a week's work" and not list(Path().glob("running-*"))


@pytest.mark.slow
def test_an_interrupt_keeps_the_finished_runs():
    job = accurate.write(mesh__refinements=0)
    with running(*ERGOFLOW, "scaling", job, "--ranks=1,2,3", "--work=0.1s") as process:
        wait_until(lambda: len(ranks()) == 2 or process.poll() is not None, 600)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 75, log()
        assert not ranks()
    assert "stopped after 1 of" in log() and "Traceback" not in log()
    assert [row["ranks"] for row in rows("shear-scaling")] == ["1"]
    assert all(path.name.startswith("scaling") for path in Path("shear-scaling").iterdir())


@pytest.mark.slow
def test_a_run_that_fails_says_why_once():
    broken = {"OMPI_CC": shutil.which("false"), "ERGOFLOW_RECOMPILE": "1"}
    said = command("scaling", write_job(**ENDLESS), "--ranks=1,2", status=1, **broken)
    assert said.count("failed: Firedrake cannot compile its kernels") == 1
    assert not list(Path("job-scaling").iterdir())
