"""The stretches of the stationary window, and the later burn-in that they allow."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ergoflow
from ergoflow.ensemble import quantities
from ergoflow.ensemble.quantities import Quantities, SeriesRecorder, stretch_edges
from ergoflow.job.schema import Case
from ergoflow.store.results import ENERGY
from reports import visible_text
from support import DATA, assert_same, cases, in_attempts, load, quick, results_of, solve, write_job

# The coarse step has 11 values in the window, the fine one 45, and they start at different times.
UNEVEN = {"time__step": [2**-4, 2**-6], "time__end": 1, "time__burn_in": 0.29}
UNEVEN |= {"fluid__p": 2, "solver__stepper": "batched", "ensemble__samples": 3}


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stretches")
    solve(write_job(folder / "job.toml", **UNEVEN), folder / "results.h5")
    return folder / "results.h5"


@given(st.integers(1, 30_000), st.integers(1, 8), st.floats(0, 1, exclude_max=True))
def test_stretches_are_equal_and_a_finer_step_has_the_edges_of_a_coarser_one(steps, k, share):
    burn_in = share * (steps - 1)
    coarse, fine = (
        np.array(stretch_edges(Case("", {}, 1 / r, r * steps, 1, int(np.ceil(r * burn_in)), ())))
        for r in (1, 2**k)
    )
    assert set(2**k * coarse[1:]) <= set(fine)
    for edges, r in ((coarse, 1), (fine, 2**k)):
        assert (edges[0], edges[-1]) == (np.ceil(r * burn_in), r * steps)
        first, *others = lengths = np.diff(edges)
        assert min(16, lengths.sum()) <= len(lengths) < 32
        assert all(length == lengths[1] <= first < 2 * length for length in others[:-1])
        # The last also takes what is left of a grain, which is 1/1024 of the window at most.
        assert all(0 <= last - lengths[1] <= lengths.sum() // 1024 for last in others[-1:])


def test_a_variance_does_not_drown_in_the_rounding_of_a_large_mean(monkeypatch):
    monkeypatch.setattr(quantities, "CHUNK", 5)  # so that each stretch is reduced in parts
    job = load(time__end=8, time__burn_in=4, fluid__p=2)
    (case,) = job.settings.cases
    recorder = SeriesRecorder(case, Quantities(job.settings, case, job.grid(0)), lanes=2)
    values = 1e9 + np.random.default_rng(0).normal(size=(512, 2))
    for value in values:
        recorder.write({"kinetic_energy": value})
        recorder.advance()
    recorder.finish(np.arange(2))
    # The values' own rounding is 1e-7. The mean square less the squared mean would be 100 off.
    expected = (values[256:] - 1e9).reshape(16, 16, 2).var(axis=1).T
    np.testing.assert_allclose(recorder.stretches()[:, :, 0, 1], expected, rtol=1e-6)


def test_the_stored_stretches_are_those_of_the_paths(uneven):
    for case, count in zip(cases(uneven).values(), (11, 22), strict=True):
        starts = np.searchsorted(case["time"], case["stretches/stretch_start"])
        assert (len(starts), starts[0]) == (count, case["@burn_in_step"])
        for name in ("kinetic_energy", "dissipation", "probe_velocity"):
            paths = case[f"paths/{name}"][:, : len(case["midpoint_time"])]
            parts = np.split(paths, starts, axis=1)[1:]
            for moment, of in (("mean", np.mean), ("variance", np.var)):
                expected = np.stack([of(part, axis=1) for part in parts], axis=1)
                np.testing.assert_allclose(case[f"stretches/{moment}/{name}"], expected, 1e-9)


@pytest.mark.parametrize(("asked", "start"), [(None, 0.29), (0.29, 0.29), (0.3, 0.375), (0.5, 0.5)])
def test_all_cases_have_the_same_stretches_from_the_first_edge_after_a_time(uneven, asked, start):
    for results in results_of(uneven).after(asked).cases:
        for series in results.series.values():
            time = results.case.step * np.arange(results.case.steps)
            edges = series.stretches.edges
            assert edges[0] == results.burn_in == time[time >= start][0]
            assert edges[1:].tolist() == [k / 16 for k in range(max(int(16 * start) + 1, 6), 17)]
            both = [(series.stretches, series.paths)]
            both += [(series.deterministic_stretches, series.deterministic)]
            for stretches, paths in both:
                paths = paths[..., : len(time)]
                parts = np.split(paths, np.searchsorted(time, edges[:-1]), axis=-1)[1:]
                squares = np.stack([(part**2).mean(axis=-1) for part in parts], axis=-1)
                np.testing.assert_allclose(stretches.variances + stretches.means**2, squares, 1e-12)
                window = paths[..., time >= start]
                np.testing.assert_allclose(stretches.mean, window.mean(axis=-1), 1e-12, 1e-16)
                whole = stretches.joined([0, len(stretches.edges) - 1])
                np.testing.assert_allclose(whole.variances[..., 0], window.var(axis=-1), 1e-9)


def test_a_later_burn_in_gives_the_means_and_limits_of_a_run_with_that_burn_in():
    changes = UNEVEN | {"time__step": [2**-5, 2**-6, 2**-7], "time__end": 2, "flow__noise": None}
    solve(**changes | {"time__burn_in": 1, "ensemble__samples": 1}, output="late.h5")
    solve(**changes | {"time__burn_in": 0, "ensemble__samples": 1})
    for frame, column in ((ergoflow.estimates, "mean"), (ergoflow.limits, "limit")):
        ours, theirs = frame("results.h5", burn_in=0.9), frame("late.h5")
        assert set(ours["burn_in"]) == set(theirs["burn_in"]) == {1}
        assert theirs[column].notna().any()
        np.testing.assert_allclose(ours[column], theirs[column], 1e-9, 1e-15)
        assert not np.allclose(frame("results.h5")[column], theirs[column], equal_nan=True)


def test_status_and_report_follow_a_later_burn_in_and_say_what_does_not(uneven):
    means = ergoflow.estimates(uneven, burn_in=0.5).query("quantity == 'kinetic_energy'")["mean"]
    said = quick("status", uneven, "--burn-in", 0.45)
    assert "from t = 0.5" in said and f"{means.iloc[0]:.3g}"[:-1] in said
    assert said.partition("\n")[2] != quick("status", uneven).partition("\n")[2]
    quick("report", uneven, "--burn-in", 0.45, "--only", "dissipation")
    assert "from t = 0.5" in visible_text() and "own burn-in, 0.29" in visible_text()


@pytest.mark.parametrize(
    ("burn_in", "cause"),
    [(0.2, "before the run's own burn-in, 0.29"), (0.9, "0.875 or less"), ("nan", "0.875 or less")],
)
def test_a_burn_in_that_the_file_cannot_give_is_refused(uneven, burn_in, cause):
    assert cause in quick("status", uneven, "--burn-in", burn_in, status=2)
    with pytest.raises(ValueError, match=f"results.h5: burn-in: .*{cause}"):
        ergoflow.limits(uneven, burn_in=float(burn_in))


@pytest.mark.slow
def test_stretches_keep_their_bits_through_stops_shards_and_a_coarser_step(monkeypatch):
    monkeypatch.setattr(quantities, "CHUNK", 7)
    solve(**UNEVEN)
    for k in range(2):
        assert ergoflow.run(load("job.toml", time__step=2**-6), f"{k}.h5", shard=(k, 2)).complete
        assert ergoflow.run(load("job.toml"), f"{k}.h5", shard=(k, 2)).complete
    quick("merge", "0.h5", "1.h5", "-o", "merged.h5")
    assert_same("merged.h5", "results.h5")
    assert in_attempts(load("job.toml"), "attempts.h5", 37) > 3
    assert_same("attempts.h5", "results.h5")


def test_cases_share_their_stretches_where_a_burn_in_rounds_up_in_only_one():
    changes = {"time__end": 2, "time__burn_in": 0.75 + 5e-11, "ensemble__samples": 1}
    solve(**UNEVEN | changes)
    coarse, fine = (r.series[ENERGY].stretches.edges for r in results_of().cases)
    assert (coarse[0], fine[0]) == (0.75, 0.75 + 2**-6)
    assert coarse[1:].tolist() == fine[1:].tolist() == [k / 16 for k in range(14, 33)]


def test_a_users_names_hide_those_of_the_stretches_and_the_burn_in():
    solve(**UNEVEN, observe__integrals={"stretch_start": "u"}, parameters__burn_in=[7, 8])
    means = ergoflow.open_results("results.h5")["cases/p2_burn_in7_n16/stretches/mean"]
    assert means["stretch_start"].dims == ("sample", "stretch_start_")
    for frame in (ergoflow.estimates, ergoflow.limits):
        assert set(frame("results.h5")["burn_in"]) == {7, 8}


@pytest.mark.filterwarnings("ignore:.*leaves out")
@pytest.mark.parametrize("version", [1, 2])
def test_an_old_run_goes_on_with_its_two_halves(version):
    shutil.copytree(DATA / f"format-{version}", ".", dirs_exist_ok=True)
    assert ergoflow.run(load("job.toml"), "checkpoint.h5").complete
    run, stored = results_of("checkpoint.h5"), cases("finished.h5")
    for results in run.cases:
        stretches, case = results.series[ENERGY].stretches, stored[results.case.name]
        halves = [case[f"time_averages/{k}_half/kinetic_energy"] for k in ("first", "second")]
        np.testing.assert_allclose(stretches.means.T, halves, 1e-6)
        assert stretches.edges.tolist() == [0.125, 0.1875, 0.25]
        assert np.isnan(stretches.variances).all()
    with pytest.raises(ValueError, match="two stretches"):
        run.after(0.13)
