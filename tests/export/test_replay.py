"""Any sample again, from the results file alone."""

import re
import shutil
from pathlib import Path
from unittest import mock

import firedrake as fd
import meshio
import numpy as np
import pytest

import ergoflow
from ergoflow.ensemble import brownian
from support import DATA, JOBS, cases, load, quick, solve


def energies(frames):
    return [fd.assemble(fd.inner(u, u) / 2 * fd.dx) for _, u, _ in frames]


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split"])
def test_a_replay_gives_the_bits_of_the_run(stepper, scheme):
    changes = {"solver__stepper": stepper, "time__scheme": scheme, "ensemble__keep_states": True}
    case = solve(**changes, ensemble__samples=3, fluid__p=[2, 3], observe__keep_paths=2)["p3_n16"]
    Path("job.toml").unlink()
    for sample in (2, 1):  # of which the first has no kept path
        frames = list(ergoflow.replay("results.h5", "p3_n16", sample))
        ours, stored = frames[-1].velocity.dat.data_ro, case["states/velocity"][sample]
        np.testing.assert_array_equal(np.sort(ours, axis=0), np.sort(stored, axis=0))
    assert [t for t, _, _ in frames] == case["time"].tolist()
    np.testing.assert_allclose(energies(frames), case["paths/kinetic_energy"][1], rtol=1e-13)
    assert [pressure is None for _, _, pressure in frames] == [True] + [False] * 16


@pytest.mark.slow
def test_a_replay_needs_neither_the_mesh_file_nor_the_increments():
    Path("inputs").mkdir()
    for name in ("obstacle.toml", "obstacle.msh"):
        shutil.copy(JOBS / name, "inputs")
    modes = len(load("inputs/obstacle.toml").settings.flow.noise)
    np.save("inputs/dW.npy", np.random.default_rng(1).normal(scale=0.01, size=(2, 4, modes)))
    changes = {"time__step": 2**-8, "time__end": 2**-7, "time__burn_in": 0, "fluid__p": 2}
    changes |= {"ensemble__samples": 2, "ensemble__wiener_increments": "dW.npy"}
    case = solve("inputs/obstacle.toml", **changes, time__scheme="split", observe__snapshots=[])
    shutil.rmtree("inputs")
    frames = ergoflow.replay(ergoflow.open_results("results.h5"), "p2_n2", 1)
    np.testing.assert_allclose(energies(frames), case["paths/kinetic_energy"][1], rtol=1e-12)


def test_a_later_leg_replays_from_its_start_without_the_earlier_one():
    changes = {"solver__stepper": "batched", "time__scheme": "split"}
    solve(
        **changes, time__end=0.125, time__burn_in=0, ensemble__keep_states=True, output="first.h5"
    )
    case = solve(**changes, flow__initial={"results": "first.h5"}, observe__every=4)
    Path("first.h5").unlink()
    frames = list(ergoflow.replay("results.h5", "p3_n16", 5))
    assert (frames[0].t, len(frames)) == (0.125, 9)
    np.testing.assert_allclose(energies(frames[::4]), case["paths/kinetic_energy"][5], rtol=1e-13)


def test_format_1_replays():
    path = DATA / "format-1" / "finished.h5"
    stored = cases(path)["p3_n8"]["paths/kinetic_energy"][2]
    np.testing.assert_allclose(energies(ergoflow.replay(path, "p3_n8", 2)), stored, 1e-6)


def test_a_replay_that_departs_from_the_results_says_so():
    solve(solver__stepper="batched", observe__keep_paths=1)
    normals = brownian.normals
    with mock.patch.object(brownian, "normals", lambda *address: 1.001 * normals(*address)):
        for sample, cause in ((0, "energy at t = "), (1, "mean energy")):
            with pytest.raises(RuntimeError, match=f"sample {sample} of p3_n16 .*{cause}"):
                list(ergoflow.replay("results.h5", "p3_n16", sample))
    for case, sample, cause in (("p3_n15", 0, "p3_n16"), ("p3_n16", 6, "0 to 5")):
        with pytest.raises(ValueError, match=cause):
            ergoflow.replay("results.h5", case, sample)


def test_a_sample_exports_as_a_time_series():
    changes = {"ensemble__samples": 1, "observe__every": 8, "solver__stepper": "batched"}
    case = solve(**changes, fluid__p=[2, 3])["p3_n16"]
    assert "--vtk" in quick("export", "results.h5", "--sample", 0, "--netcdf", "a.nc", status=2)
    assert "0 to 0" in quick("export", "results.h5", "--sample", 1, "--vtk", "a", status=2)
    said = quick("export", "results.h5", "--sample", 0, "--case", "p3_n16", "--vtk", "movie")
    assert said.split() == ["movie/p3_n16-sample-0.pvd"]
    series = re.findall(r'timestep="(.*?)".*?file="(.*?)"', Path(said.strip()).read_text())
    assert [float(time) for time, _ in series] == [0, 0.125, 0.25]
    grids = [meshio.read(Path("movie", file)) for _, file in series]
    (probe,) = np.flatnonzero((grids[0].points == [0.5, 0.75, 0]).all(axis=1))
    velocity = [grid.point_data["velocity"][probe, :2] for grid in grids]
    np.testing.assert_allclose(velocity, case["paths/probe_velocity"][0, :, 0], atol=1e-13)

    quick("export", "results.h5", "--vtk", "fields")
    mean = meshio.read("fields/p3_n16/snapshot-0.vtu").point_data["pressure_mean"]
    np.testing.assert_array_equal(grids[-1].point_data["pressure"], mean)
    last = list(ergoflow.replay("results.h5", "p3_n16", 0))[-1].pressure
    assert fd.assemble(last * fd.dx) == pytest.approx(0, abs=1e-12)
    assert last.dat.data_ro.max() == pytest.approx(mean.max())


def test_two_replays_may_compile_the_same_kernels_at_once(tmp_path, monkeypatch):
    """A replay takes its steps outside the private cache, in a folder that others use too."""
    from ergoflow.solvers.batched import library

    run_compiler = library._run_compiler

    def compiled():
        return library._compile({"MOST_LANES": 2}, "int lanes(void) { return LANES; }")

    def overtaken(*arguments, source):
        monkeypatch.setattr(library, "_run_compiler", run_compiler)
        run_compiler(*arguments, source=source)
        compiled()

    library._compiler_macros()
    monkeypatch.setattr(library, "private_folder", lambda: tmp_path)
    monkeypatch.setattr(library, "_run_compiler", overtaken)
    assert compiled().lanes() == 2
