"""Faulty jobs are refused by file, key and cause, and ordinary habits are understood."""

import contextlib
import sys
from pathlib import Path

import numpy as np
import pytest

import ergoflow
from ergoflow.ensemble.block import Shard
from ergoflow.ensemble.run_state import RunState
from ergoflow.job.identity import fingerprint, identity
from ergoflow.store.layout import lay_out
from ergoflow.store.output import ResultsWriter
from support import JOBS, SWIRL, command, load, quick, shell, write_job


def band(wavenumbers, power):
    return {"flow.random_force": {"wavenumbers": wavenumbers, "power": power}}


FAULTS = [
    ({"fluid.kapa": 1}, "fluid.kapa", "kappa"),
    ({"fluids.p": 2}, "fluids", "fluid"),
    ({"fluid.p": 1}, "fluid.p", "greater than 1"),
    ({"fluid.p": "1,5"}, "fluid.p", "comma"),
    ({"time.step": 0.03}, "time.step", "does not divide"),
    ({"time.step": ["1/16", "1/48"]}, "time.step", "power of two"),
    ({"time.step": "9**9**9**9"}, "time.step", "finite"),
    ({"time.end": None}, "time.end", "missing"),
    ({"time.end": None, "mesh.cells": None, "fluid.p": None}, "mesh.cells, fluid.p, time.end", "p"),
    ({"time.scheme": "euler"}, "time.scheme", "implicit-euler"),
    ({"time.seed": 1}, "time.seed", "ensemble.seed"),
    ({"time.step": [0.125, "1/8"]}, "time.step", "twice"),
    ({"flow.kraichnan": {"slop": 1}}, "flow.kraichnan.slop", "did you mean slope"),
    ({"flow.kraichnan": {"wavenumbers": [1]}}, "flow.kraichnan.wavenumbers", "needs 2"),
    ({"observe.particles": {"cuont": 1}}, "observe.particles.cuont", "did you mean count"),
    ({"observe.particles": {"with_noise": True}}, "observe.particles", "count or positions"),
    ({"observe.forces": ["top", "top"]}, "observe.forces", "twice"),
    ({"solver.petsc": {"ksp_rtol": [1]}}, "solver.petsc.ksp_rtol", "a number"),
    ({"boundary.top": "outlet"}, "boundary.top", '"outflow"'),
    ({"flow.multiplicative_noise": ["z"]}, "flow.multiplicative_noise[0]", "2 dimensions"),
    ({"flow.multiplicative_noise": ["1 / x"]}, "flow.multiplicative_noise[0]", "not finite"),
    ({"flow.multiplicative_noise": ["u"]}, "flow.multiplicative_noise", "flow.ito_noise"),
    ({"flow.noise": [["v", 0]]}, "flow.noise", "depend on the velocity"),
    ({"flow.additive_noise": [["W[0]", 0]]}, "flow.additive_noise", "may use W[k]"),
    ({"flow.ito_noise": [["w", 0]]}, "flow.ito_noise[0]", "2 dimensions"),
    ({"flow.ito_noise": [["u / 0", 0]]}, "flow.ito_noise[0]", "not finite"),
    ({"flow.ito_noise": [["u / t", 0]]}, "flow.ito_noise[0]", "for t = 0"),
    ({"observe.exact": ["log(t)", 0]}, "observe.exact", "for t = 0"),
    ({"boundary.top": ["sqrt(W[0])", 0]}, "boundary.top", "W[0] = -"),
    ({"flow.force": ["W[2]", 0]}, "flow.force", "has 2 modes"),
    ({"flow.force": ["W[-1]", 0]}, "flow.force", "number of a mode"),
    ({"flow.force": ["W", 0]}, "flow.force", "W[0]"),
    ({"flow.force": ["W[0]", 0], "parameters.W": 1}, "flow.force", "hides"),
    ({"observe.integrals": {"a": "W[7]"}}, "observe.integrals.a", "W[7]"),
    ({"observe.exact": ["W[0]"]}, "observe.exact", "2 dimensions"),
    ({"boundary.left": ["W[0]*y*(1 - y)", 0]}, "boundary", "flux"),
    ({"boundary.top": ["W[0]", 0], "solver.stepper": "batched"}, "boundary.top", "snes"),
    ({"observe.spectrum": True}, "observe.spectrum", "periodic"),
    ({"observe.spectrum": True, "mesh.periodic": ["x"]}, "observe.spectrum", "every axis"),
    ({"fluid.drag": -1}, "fluid.drag", "greater than or equal to 0"),
    ({"fluid.drag": "x - 0.5"}, "fluid.drag", "negative"),
    ({"fluid.drag": ["x", 1]}, "fluid.drag", "sweep a parameter"),
    (band([4, 6], 1), "flow.random_force.wavenumbers", "cannot resolve"),
    (band([2, 1], 1), "flow.random_force.wavenumbers", "no whole vector"),
    (band([1, 1], -1), "flow.random_force.power", "0 or more"),
    ({"flow.random_force": {"powr": 1}}, "flow.random_force.powr", "did you mean power"),
    ({"flow.force": ["1"]}, "flow.force", "2 dimensions"),
    ({"flow.noise": SWIRL}, "flow.noise", "list of lists"),
    ({"flow.force": ["__import__('os').getcwd()", 0]}, "flow.force", ""),
    ({"flow.force": ["x.real", 0]}, "flow.force", ""),
    ({"flow.force": ["sinn(x)", 0]}, "flow.force", "sin"),
    ({"flow.force": ["z", 0]}, "flow.force", "z"),
    ({"flow.force": ["2pi", 0]}, "flow.force", "with *"),
    ({"flow.force": ["0,5*x", 0]}, "flow.force", "comma"),
    ({"flow.force": ["log(x - 0.5)", 0]}, "flow.force", "not finite"),
    ({"flow.force": ["(" * 500 + "x" + ")" * 500, 0]}, "flow.force", "100"),
    ({"flow.force": ["x+" * 20_000 + "x", 0]}, "flow.force", "20,000"),
    ({"observe.probes": [[0.5, 1.5]]}, "observe.probes", "outside"),
    ({"observe.integrals": {"a": "du_dz"}}, "observe.integrals.a", "du_dz"),
    ({"boundary.left": [1, 0]}, "boundary", "flux"),
    ({"boundary.lid": [1, 0]}, "boundary.lid", "top"),
    ({"mesh.cells": [10**7, 10**7]}, "mesh.cells", "limit"),
    ({"mesh.cells": [1, 1]}, "mesh", "too coarse"),
    ({"mesh.element": "taylorhood"}, "mesh.element", "taylor-hood"),
    ({"ensemble.samples": [4, 2]}, "ensemble.samples", "step sizes"),
    ({"ensemble.samples": [[4], [2]]}, "ensemble.samples", "mesh.refinements"),
    ({"ensemble.samples": 0}, "ensemble.samples", "1 sample or more"),
    ({"parameters.a": [1, 2, 1]}, "parameters.a", "twice"),
    ({"parameters.a": []}, "parameters.a", "empty"),
    ({"parameters.a": "b", "parameters.b": 1}, "parameters.a", "'b'"),
    ({"parameters.a": [1, -1], "fluid.viscosity": "2 / a"}, "fluid.viscosity", "a = -1"),
    ({"parameters.a": [1, 0], "flow.force": ["1 / a", 0]}, "flow.force", "a = 0"),
    ({"parameters.Re": 1, "flow.force": ["re", 0]}, "flow.force", "Re"),
    ({"fluid.viscosity": "1 + x"}, "fluid.viscosity", "x"),
    ({f"parameters.{name}": [*range(30)] for name in "abc"}, "parameters.a", "27,000 cases"),
    ({"mesh.refinements": [0, 12]}, "mesh.refinements", "limit"),
    ({"observe.every": 0}, "observe.every", "1"),
    ({"flow.initial": {"result": "a.h5"}}, "flow.initial.result", "did you mean results"),
    ({"flow.initial": {"results": "none.h5"}}, "flow.initial", "none.h5"),
    ({"time.step": 2**-25, "observe.probes": [[0.5, 0.5]] * 50}, "time.step", "observe.every"),
    ({"ensemble.wiener_increments": "none.npy"}, "ensemble.wiener_increments", "none.npy"),
]


@pytest.mark.parametrize(("changes", "key", "cause"), FAULTS, ids=[fault[1] for fault in FAULTS])
def test_a_fault_is_named(changes, key, cause):
    said = quick("check", write_job(**changes), status=2)
    assert f"job.toml: {key}" in said
    assert cause in said.partition(key)[2]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [("job.toml", "\n", "empty"), ("a.msh", "", "empty"), ("job.toml", "```toml\n", "pasted")],
)
def test_a_file_that_is_empty_or_fenced_is_named_so(name, text, cause):
    write_job(mesh__cells=None, mesh__file="a.msh")
    Path(name).write_text(text)
    assert cause in quick("check", "job.toml", status=2).partition(name)[2]


def test_ranks_refuse_a_faulty_job_once_and_write_nothing():
    said = command("run", write_job(fluid__kapa=1), "-n", 2, status=2)
    assert said.count("fluid.kapa") == 1
    assert [path.name for path in Path().iterdir()] == ["job.toml"]


def same_job(*jobs):
    return len({fingerprint(identity(job.resolved, job.file_digests)) for job in jobs}) == 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_a_job_saved_on_windows_is_the_same_job(encoding):
    text = "# µ, as in the paper\n" + write_job().read_text()
    Path("windows.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert same_job(load("windows.toml"), load("job.toml"))


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "cp1252"])
def test_text_that_is_not_utf_8_is_refused_with_the_cure(encoding):
    text = write_job(flow__force=["2 × x", 0]).read_text()
    Path("job.toml").write_bytes(text.encode(encoding))
    assert "save the file as UTF-8" in quick("check", "job.toml", status=2)


@pytest.mark.parametrize(
    ("habit", "meaning"), [("-x^2 + y", "-x**2 + y"), ("−x × π", "-x * pi"), (" x\n + y", "x + y")]
)
def test_habits_in_formulas(habit, meaning):
    assert same_job(load(flow__force=[habit, 0]), load(flow__force=[meaning, 0]))


def test_a_flow_that_nothing_drives_gets_a_warning():
    undriven = {"flow__initial": None, "flow__force": None}
    assert "at rest" in quick("check", write_job(**undriven, boundary__top=None))
    assert "at rest" not in quick("check", write_job(**undriven))


def test_given_increments_must_fit_the_job():
    np.save("dW.npy", np.zeros((6, 15, 2)))
    for scheme, shape in (("auto", "(6, 16, 2)"), ("split", "(6, 32, 2)")):
        job = write_job(ensemble__wiener_increments="dW.npy", time__scheme=scheme)
        assert shape in quick("check", job, status=2)


def test_a_bare_number_is_no_duration():
    assert "90s" in quick("submit", write_job(), "--time", "90", "--dry-run", status=2)


@pytest.mark.parametrize("job", sorted(JOBS.glob("*.toml")), ids=lambda path: path.stem)
def test_each_example_is_sound_wherever_init_puts_it(job):
    quick("init", "new/job.toml", "--example", job.stem)
    said = quick("check", "new/job.toml")
    assert "warning" not in said
    assert "exists" in quick("init", "new/job.toml", status=2)


def test_check_needs_no_firedrake():
    said = shell(
        sys.executable, "-X", "importtime", "-m", "ergoflow", "check", JOBS / "obstacle.toml"
    )
    assert "unknowns" in said
    assert "firedrake" not in said
    assert "petsc4py" not in said


@pytest.mark.parametrize("timings", ["job.h5", "no/such/folder.json"])
def test_timings_that_would_be_lost_or_replace_results_are_refused_first(timings):
    assert "--timings" in quick("run", write_job(), "--timings", timings, status=2)
    assert not Path("job.h5").exists()


def test_an_integral_named_like_a_part_of_the_results_is_refused_or_does_no_harm():
    paths = lay_out(RunState.blank(load(), Shard()), complete=False).arrays
    accepted = {}
    for name in {name for path in paths for name in path.split("/")[1:]}:
        with contextlib.suppress(ValueError):
            load(observe__integrals={name: "u"})
            accepted[name] = "u"
    assert {"counts", "points"} <= accepted.keys()

    run_state = RunState.blank(load(observe__integrals=accepted), Shard())
    ResultsWriter(Path("results.h5")).write(lay_out(run_state, complete=False))
    with pytest.warns(UserWarning, match="finished"):
        case = ergoflow.open_results("results.h5")["cases/p3_n16"]
    for name in accepted:
        assert case[f"paths/{name}"].dims == ("sample", "time")
        assert case[f"moments/{name}/mean"].dims == ("time",)
