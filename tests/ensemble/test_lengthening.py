"""A run that gets longer gives the result of one made at once, and takes only the new steps."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ergoflow
from ergoflow import observers
from ergoflow.ensemble import quantities, size
from ergoflow.ensemble.block import Times
from ergoflow.ensemble.last_states import Obstacle, obstacle
from ergoflow.ensemble.quantities import Quantities, SeriesRecorder
from ergoflow.job.schema import Case
from ergoflow.parallel.backlog import Backlog, Forecast
from ergoflow.parallel.group import Position
from ergoflow.store.reading import read_run_state
from launching import slow
from support import (
    DATA,
    SHEAR,
    assert_same,
    cases,
    command,
    counting_steps,
    in_attempts,
    load,
    quick,
    read,
    solve,
    stopping_after,
    write_job,
)
from trial_observer import Journey

pytestmark = pytest.mark.filterwarnings("error:.*computed again")
# It has 16 steps, of which the last 8 are stationary.
QUICK = {"fluid__p": 2, "solver__stepper": "batched", "ensemble__samples": 3}
EVERY_OBSERVER = {
    "observe__integrals": {"shear_flow": "du_dy", "head": "y * pressure"},
    "observe__forces": "top",
    "observe__probe_pressure": True,
    "observe__second_start": SHEAR,
    "observe__separations": [0.25],
    "observe__particles": {"count": 12, "with_noise": True},
    "observe__snapshots": [0, 0.0625],
    "observe__keep_paths": 2,
    "ensemble__keep_states": True,
}
LADDER = {"time__step": [2**-5, 2**-6], "observe__convergence": True}


def lengthen(first, later):
    """Run a job, and then with later changes. Compare with a run at once, and give the steps."""
    assert ergoflow.run(load(**QUICK | first), "grown.h5").complete
    job = load(**QUICK | first | later)
    with counting_steps() as steps:
        assert ergoflow.run(job, "grown.h5").complete
    assert_as_at_once(job, "grown.h5")
    return sum(steps.values())


def assert_as_at_once(job, output):
    ergoflow.run(job, "at-once.h5", overwrite=True)
    assert_same(output, "at-once.h5", summed_anew=quantities.CHUNK < 16)


@pytest.mark.parametrize(
    ("chunk", "every", "end", "burn_in"),
    [(4, 3, 27, 8), (5, 1, 32, 16), slow(4096, 1, 20, 8), slow(5, 1, 22, 8), slow(4, 3, 24, 19)],
)
def test_every_observer_goes_on(chunk, every, end, burn_in, monkeypatch):
    monkeypatch.setattr(quantities, "CHUNK", chunk)  # so that a short run is reduced in parts
    monkeypatch.setattr(quantities, "OBSERVERS", [*observers.OBSERVERS, Journey])
    later = {"time__end": end / 64, "time__burn_in": burn_in / 64}
    later["observe__snapshots"] = [0, 0.0625, 0.25, 0.28125] if every == 3 else [0, 0.0625]
    assert lengthen(EVERY_OBSERVER | {"observe__every": every}, later) == 4 * (end - 16)


@pytest.mark.slow
@pytest.mark.parametrize(("stepper", "scheme"), [("batched", "auto"), ("snes", "implicit-euler")])
def test_a_nonlinear_flow_goes_on_with_its_bits(stepper, scheme):
    first = {"fluid__p": 3, "solver__stepper": stepper, "time__scheme": scheme}
    assert lengthen(first | {"fluid__convection": True}, {"time__end": 0.375}) == 4 * 8


@pytest.fixture(scope="module")
def declared(tmp_path_factory):
    job = load(write_job(tmp_path_factory.mktemp("recorder") / "job.toml", observe__probes=None))
    return Quantities(job.settings, job.settings.cases[0], job.grid(0))


@settings(max_examples=60, deadline=None)
@given(st.data(), st.sampled_from([1, 2, 7, 10]))
def test_a_recorder_follows_a_window_that_grows_again_and_again(declared, data, every):
    """The ends are kept times, and a run may be made longer before it has reached its end."""
    times = data.draw(st.lists(st.integers(0, 150), min_size=4, max_size=4, unique=True))
    burn_in, *ends = (every * n for n in sorted(times))
    values = np.random.default_rng(0).uniform(1, 2, (ends[-1] + 1, declared.width, 2))

    def record(recorder, until):
        while recorder.n < until:
            recorder.row[:] = values[recorder.n]
            recorder.advance()
        recorder.row[:] = values[until]
        return recorder

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(quantities, "CHUNK", 50)
        patch.setattr(quantities, "GRAINS", 32)
        case, *longer = (Case("", {}, 1.0, end, 1, burn_in, (end,), 0, every) for end in ends)
        grown = SeriesRecorder(case, declared, 2)
        for later in longer:
            n = data.draw(st.just(case.steps) | st.integers(grown.n, case.steps))
            assert not obstacle(Times.of(case), n, later)
            saved, grown = record(grown, n).filled(), SeriesRecorder(later, declared, 2)
            grown.restore(saved, grown.columns, n, case)
            case = later
        rows, averages, histograms = record(grown, case.steps).finish(np.arange(2))
        edges, stretches = quantities.stretch_edges(case), grown.stretches()

    np.testing.assert_array_equal(rows, np.moveaxis(values[case.kept], -1, 0))
    expected = [values[window].mean(axis=0).T for window in quantities.windows(case).values()]
    np.testing.assert_allclose(averages, np.stack(expected, axis=1), 1e-13)
    parts = np.split(values, edges)[1:-1]
    expected = np.array([[part.mean(axis=0), part.var(axis=0)] for part in parts])
    np.testing.assert_allclose(stretches, expected.transpose(3, 0, 2, 1), 1e-12, 1e-15)
    for name, histogram in declared.histograms(values[burn_in:-1].swapaxes(1, 2)).items():
        np.testing.assert_array_equal(histograms[name].counts, histogram.counts)


def test_a_middle_inside_a_thinned_runs_sums_is_not_guessed():
    def case(steps):
        return Case("", {}, 1.0, steps, 1, 50_000, (steps,), every=1000)

    outcomes = {n: obstacle(Times.of(case(100_000)), 100_000, case(n)) for n in (100_002, 150_002)}
    assert outcomes == {100_002: Obstacle.HALVES, 150_002: None}


def test_strong_errors_go_on_and_so_do_the_samples_beyond_the_finest_steps():
    steps = lengthen(LADDER | {"ensemble__samples": [4, 2]}, {"time__end": 0.5})
    assert steps == (4 + 1) * 8 + (2 + 1) * 16


def test_samples_and_cases_can_be_added_at_the_same_time():
    later = {"time__end": 0.375, "ensemble__samples": 4, "fluid__viscosity": [1, 2]}
    assert lengthen({}, later) == 4 * 8 + 24 + 5 * 24


@pytest.mark.parametrize("step", [slow(2**-4), 2**-7])
def test_errors_against_another_step_are_computed_again(step):
    with pytest.warns(UserWarning, match=r"6 of its 8 paths.*observe\.convergence"):
        lengthen(LADDER, {"time__end": 0.375, "time__step": [2**-5, 2**-6, step]})


@pytest.mark.slow
def test_a_run_gets_longer_from_its_checkpoints_and_through_stops(monkeypatch):
    monkeypatch.setattr(quantities, "CHUNK", 5)
    changes = QUICK | LADDER | {"observe__every": 2, "observe__separations": [0.25]}
    with counting_steps() as steps:
        # The first stops amid the samples, and the second before it has taken them up.
        for end, burn_in, stop in ((16, 4, 24 + 18), (20, 4, 3), (24, 4, 17), (40, 24, 2)):
            job = load(**changes, time__end=end / 64, time__burn_in=burn_in / 64)
            with stopping_after(stop):
                assert not ergoflow.run(job, "grown.h5").complete
        assert in_attempts(job, "grown.h5", 23) > 2
    assert sum(steps.values()) == 4 * (40 + 20)
    assert_as_at_once(job, "grown.h5")


def test_shards_get_longer_and_so_does_their_merged_file():
    with counting_steps() as steps:
        for end in (0.25, 0.375):
            for k in range(2):
                ergoflow.run(load(**QUICK, time__end=end), f"run.shard-{k}.h5", shard=(k, 2))
                if end > 0.25 and not k:
                    said = quick("merge", *Path().glob("run.shard-*"), "-o", "run.h5", status=2)
                    assert "time.end" in said and "run each shard again" in said
            quick("merge", *Path().glob("run.shard-*"), "-o", "run.h5")
        job = load(**QUICK, time__end=0.5)
        assert ergoflow.run(job, "run.h5").complete
    assert sum(steps.values()) == 4 * 32 + 24  # each shard has the noise-free run
    assert_as_at_once(job, "run.h5")
    assert list(cases("run.h5.until-0.25")) == ["p2_n16"]


@pytest.mark.filterwarnings("ignore:.*LOST")
def test_a_lost_sample_leaves_no_trace_whether_it_is_lost_in_the_old_steps_or_the_new():
    increments = np.random.default_rng(1).normal(scale=2**-3, size=(4, 24, 2))
    increments[0, 5] = increments[2, 20] = 1e300
    np.save("short.npy", increments[:3, :16])
    np.save("long.npy", increments)
    later = {"time__end": 0.375, "ensemble__wiener_increments": "long.npy"}
    assert lengthen({"ensemble__wiener_increments": "short.npy"}, later) == 4 * 8
    assert cases("grown.h5")["p2_n24"]["failures/step"].tolist() == [5, 20]

    increments[1, 3] = 0
    np.save("long.npy", increments)
    with pytest.raises(ValueError, match="wiener_increments: it is"):
        ergoflow.run(load(**QUICK | later), "grown.h5.until-0.25")


@pytest.mark.slow
def test_a_table_may_gain_rows_along_with_the_end():
    first = {"tables__beat": [[0, 1], [0.25, 2]], "flow__force": ["y * beat(t)", "0"]}
    later = {"time__end": 0.375, "tables__beat": [[0, 1], [0.25, 2], [1, 0]]}
    assert lengthen(first, later) == 4 * 8
    with pytest.raises(ValueError, match="it is"):
        ergoflow.run(load("job.toml", time__end=1, tables__beat=[[0, 2], [1, 0]]), "grown.h5")


@pytest.mark.slow
def test_a_later_leg_gets_longer():
    solve(**QUICK, ensemble__keep_states=True, output="first.h5")
    leg = {"flow__initial": {"results": "first.h5"}, "time__end": 0.375, "time__burn_in": 0.3}
    assert lengthen(leg, {"time__end": 0.5}) == 4 * 8


def test_a_burn_in_that_is_left_out_stays():
    solve(**QUICK, time__burn_in=None)
    with counting_steps() as steps, pytest.warns(UserWarning, match=r"time\.burn_in = 0\.125"):
        ergoflow.run(load("job.toml", time__end=0.375), "results.h5")
    assert (cases("results.h5")["p2_n24"]["@burn_in_step"], steps["p2_n24"]) == (8, 4 * 8)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"time__burn_in": 0.2}, r"burn_in has moved; with 0\.125, or 0\.25 or more"),
        slow({"observe__snapshots": [0.2]}, "snapshots"),
    ],
)
def test_what_cannot_go_on_is_computed_again_and_the_run_says_so_first(change, cause):
    with pytest.warns(UserWarning, match=f"4 of its 4 paths.*{cause}"):
        assert lengthen({}, {"time__end": 0.375} | change) == 4 * 24
    with counting_steps() as steps, pytest.raises(UserWarning, match="computed again"):
        ergoflow.run(load("job.toml"), "grown.h5.until-0.25")
    assert not steps


def test_submit_says_what_will_be_computed_again():
    ergoflow.run(load(**QUICK), "job.shard-1-of-2.h5", shard=(1, 2))
    submit = "submit", "job.toml", "--shards", 2, "--dry-run", "--set", "time.end=0.375"
    assert "computed again" not in quick(*submit)
    assert "2 of its 2 paths" in quick(*submit, "--set", "time.burn_in=0.2")


def test_a_slip_in_the_end_destroys_nothing():
    solve(**QUICK)
    before = Path("results.h5").read_bytes()
    for end in (25, 250):
        with stopping_after(3):
            ergoflow.run(load("job.toml", time__end=end), "results.h5")
    with pytest.raises(ValueError, match=r"time\.end: .*not shorter; results\.h5\.until-0\.25 is"):
        ergoflow.run(load("job.toml"), "results.h5")
    assert Path("results.h5.until-0.25").read_bytes() == before
    with pytest.raises(ValueError, match=r"time\.burn_in: it is"):
        ergoflow.run(load("job.toml", time__burn_in=0), "results.h5.until-0.25")


@pytest.mark.parametrize("limit", ["STATES_BYTES", slow("QUICK_STATES_BYTES")])
def test_the_room_for_states_goes_to_the_dearest_and_the_others_start_again(limit, monkeypatch):
    first = {"time__step": [2**-5, 2**-6], "ensemble__samples": 60, "observe__probes": None}
    first |= {"observe__keep_paths": 0}
    monkeypatch.setattr(size, limit, room := 700_000)
    with pytest.warns(UserWarning, match="in 1 case, .*last states"):
        steps = lengthen(first, {"time__end": 0.375})
    content, sums = read("grown.h5.until-0.25"), "checkpoint/accumulators"
    coarse, fine = (content[f"{sums}/p2_n{n}/last_samples"].size // 2 for n in (8, 16))
    assert 1 < coarse < fine == 61
    assert steps == 61 * 8 + coarse * 4 + (61 - coarse) * 12
    sizes = [content[f"{sums}/p2_n{n}/last_states"].nbytes for n in (8, 16)]
    without_noise_free = sizes[0] * (1 - 1 / coarse) + sizes[1] * (1 - 1 / fine)
    assert room - sizes[0] / coarse < without_noise_free <= room


@pytest.mark.filterwarnings("ignore:.*leaves out")
@pytest.mark.parametrize(("version", "name"), [slow(1, "finished"), (2, "checkpoint")])
def test_a_run_of_an_earlier_release_is_computed_again(version, name):
    shutil.copytree(DATA / f"format-{version}", ".", dirs_exist_ok=True)
    job = ergoflow.load_job("job.toml", {"time.end": 0.3125}, output=f"{name}.h5")
    with pytest.warns(UserWarning, match="the release that began the run"):
        assert ergoflow.run(job, f"{name}.h5").complete
    assert_as_at_once(job, f"{name}.h5")


def test_a_run_state_forgets_the_cases_that_a_job_drops_and_prices_only_the_new_steps():
    solve(**QUICK, time__step=[2**-5, 2**-6], mesh__refinements=[0, 1])
    run_state, _ = read_run_state(Path("results.h5"))
    job = load(**QUICK, time__step=[2**-6, 2**-7], time__end=0.375)
    assert run_state.outlook(job.settings) == {"p2_n24": (4, 0, None)}
    run_state.take_on(job)
    assert (list(run_state.by_case), list(run_state.grids)) == (["p2_n24", "p2_n48"], [0])

    backlog = Backlog(run_state, SimpleNamespace(width=lambda case: 2, cost=lambda case, n: n))
    forecast, left = Forecast(run_state, backlog, groups=1), 4 * 8 + 4 * 48
    assert (backlog.cost_left, forecast.progress().steps) == (left, 4 * 16)
    for start in [backlog.take() for _ in range(len(backlog))]:
        end = job.settings.case(start.block.cases[0]).steps
        seconds = len(start.block.samples) * (end - start.step)  # as guessed
        forecast.note(Position(start.block, start.step + 2, 2 * len(start.block.samples)))
        assert forecast.progress().seconds_left == pytest.approx(
            left - 2 * len(start.block.samples)
        )
        forecast.note(Position(start.block, end, seconds), finished=True)
        left -= seconds
    assert (forecast.progress().steps, forecast.progress().share) == (4 * (24 + 48), 1)


@pytest.mark.slow
def test_a_run_gets_longer_on_groups_of_ranks():
    job = write_job(**EVERY_OBSERVER | LADDER, fluid__p=2, ensemble__samples=2)
    command("run", job, "-n", 2, "--ranks-per-trajectory", 2)
    said = command("run", job, "-n", 2, "--ranks-per-trajectory", 2, "--set", "time.end=0.3125")
    assert "job.h5.until-0.25 keeps it" in said
    with counting_steps() as steps:
        assert ergoflow.run(load(job, time__end=0.375), "job.h5").complete
    assert sum(steps.values()) == 3 * (4 + 2)
    solve(job, time__end=0.375)
    assert_same("job.h5", "results.h5", tolerance=1e-6)
