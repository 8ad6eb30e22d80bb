"""Thinned series, long steps, and runs in several legs."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest

import ergoflow
from ergoflow.ensemble import brownian, quantities, size
from support import assert_same, cases, in_attempts, load, quick, read, solve, stopping_after

SERIES = ["kinetic_energy", "probe_velocity", "dissipation", "wiener_increment"]
FIRST = {"time__end": 0.125, "time__burn_in": 0, "ensemble__keep_states": True}
LATER = {"flow__initial": {"results": "first.h5"}}


@pytest.mark.parametrize("stepper", [pytest.param("snes", marks=pytest.mark.slow), "batched"])
def test_thinning_leaves_averages_and_histograms_as_they_are(stepper, monkeypatch):
    changes = {"solver__stepper": stepper, "ensemble__samples": 2, "time__burn_in": 0.1}
    changes |= {"observe__integrals": {"shear_flow": "du_dy"}}
    whole = solve(**changes, output="whole.h5")
    monkeypatch.setattr(quantities, "CHUNK", 4)  # so that a short run is reduced in parts
    thin = solve(**changes, observe__every=5)

    assert (64 * thin["time"]).tolist() == [0, 5, 10, 15, 16]
    for name in SERIES:
        kept = [0, 5, 10, 15, 16][: thin[f"paths/{name}"].shape[1]]
        np.testing.assert_array_equal(thin[f"paths/{name}"], whole[f"paths/{name}"][:, kept])
    for name in (name for name in whole if "@" not in name):
        if name.startswith(("histograms", "fields")):
            np.testing.assert_array_equal(thin[name], whole[name], err_msg=name)
        elif name.startswith("time_averages"):
            np.testing.assert_allclose(thin[name], whole[name], 1e-13, 1e-15, err_msg=name)
    assert in_attempts(load("job.toml"), "attempts.h5", 7) > 3
    assert_same("attempts.h5", "results.h5")


def test_a_checkpoint_follows_what_is_kept_and_the_lanes_that_are_used():
    long = {"time__end": 2**14, "observe__every": 1000, "solver__stepper": "batched"}
    tracemalloc.start()
    with stopping_after(5):
        ergoflow.run(load(**long, fluid__p=2, ensemble__samples=32), "results.h5")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * 8 * 2**20 * 2  # the noise of eight lanes' 2²⁰ steps would take this alone
    content = read("results.h5")
    shapes = [s for name, s in content.items() if "/flights/" in name and name.endswith("@shape")]
    assert {shape[-1] for shape in shapes} == {1}  # the noise-free run goes first


def test_the_size_of_the_results_counts_histograms():
    many = {"parameters__a": [*range(600)], "observe__keep_paths": 0, "time__end": 2**-6}
    many |= {"time__burn_in": 0}
    assert len(load(**many).settings.cases) == 600
    with pytest.raises(ValueError, match=r"observe\.probes: the results would take"):
        load(**many, observe__probes=[[0.5, 0.5]] * 500)


@pytest.mark.parametrize("step", [1e6, 1e12])
def test_the_noise_of_very_long_steps_is_cheap_and_has_the_right_law(step):
    changes = {"time__step": [step, 2 * step], "time__end": 256 * step, "fluid__p": 2}
    changes |= {"ensemble__samples": 4, "solver__stepper": "batched", "mesh__cells": [2, 2]}
    results = solve(**changes)
    coarse, fine = (results[name]["paths/wiener_increment"] for name in ("p2_n128", "p2_n256"))
    assert fine.var() == pytest.approx(step, rel=4 * (2 / fine.size) ** 0.5)
    np.testing.assert_allclose(coarse, fine[:, ::2] + fine[:, 1::2], atol=1e-14 * step**0.5)


def test_steps_under_1000_keep_their_noise():
    """They are sums of the increments over a length between 1 and 2."""
    case = solve(time__step=999, time__end=2 * 999, fluid__p=2, ensemble__samples=1)
    parts = (999 / 512) ** 0.5 * brownian.normals(np.random.Philox(), 1, 0, 0, 0, range(1024))
    np.testing.assert_array_equal(
        case["paths/wiener_increment"][0, :, 0], parts.reshape(2, -1).sum(1)
    )


@pytest.mark.parametrize("step", [0.003, 1.5, 48])
def test_an_increment_is_the_same_whichever_others_are_drawn(step):
    path = brownian.wiener_increments(1, 2, 3, step, 1500)
    for first, count in ((1, 1), (7, 64), (1023, 477)):
        part = brownian.wiener_increments(1, 2, 3, step, count, first)
        np.testing.assert_array_equal(part, path[first : first + count])


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split"])
@pytest.mark.parametrize("stepper", [pytest.param("snes", marks=pytest.mark.slow), "batched"])
def test_a_second_leg_equals_the_second_half_of_a_long_run(stepper, scheme):
    changes = {"solver__stepper": stepper, "time__scheme": scheme, "ensemble__samples": 2}
    long = solve(**changes)
    # A leg goes on from the datasets of `keep_states`, or else from the states that any run keeps.
    solve(**changes | FIRST | {"ensemble__keep_states": scheme == "split"}, output="first.h5")
    assert in_attempts(load(**changes, **LATER), "second.h5", 7) > 1
    (second,) = cases("second.h5").values()

    np.testing.assert_array_equal(second["time"], long["time"][8:])
    for name in SERIES:
        np.testing.assert_array_equal(second[f"paths/{name}"], long[f"paths/{name}"][:, 8:])
    noise_free = "deterministic/kinetic_energy"
    np.testing.assert_array_equal(second[noise_free], long[noise_free][8:])
    for name in (
        name for name in long if name.startswith(("time_averages/stat", "histo", "fields"))
    ):
        np.testing.assert_array_equal(second[name], long[name], err_msg=name)


@pytest.mark.slow
def test_legs_follow_each_other_gain_cases_and_run_in_shards():
    changes = {"solver__stepper": "batched", "ensemble__samples": 3, "ensemble__keep_states": True}
    for p in (3, [2, 3]):
        assert ergoflow.run(load(**changes | FIRST, fluid__p=p), "first.h5").complete
        for k in range(2):
            job = load(**changes, **LATER, fluid__p=p)
            assert ergoflow.run(job, f"{k}.h5", shard=(k, 2)).complete
    quick("merge", "0.h5", "1.h5", "-o", "second.h5")
    changes |= {"time__end": 0.375, "time__burn_in": None}
    third = solve(**changes, flow__initial={"results": "second.h5"})
    long = solve(**changes)
    np.testing.assert_array_equal(
        third["paths/probe_velocity"], long["paths/probe_velocity"][:, 16:]
    )
    assert third["@burn_in_step"] == 20  # half-way through this leg


def test_a_sample_that_one_leg_lost_stays_lost(stepper):
    increments = np.random.default_rng(1).normal(scale=2**-3, size=(2, 16, 2))
    increments[0, 5] = 1e300
    changes = {"ensemble__samples": 2, "ensemble__wiener_increments": "dW.npy"}
    changes["solver__stepper"] = stepper
    np.save("dW.npy", increments[:, :8])
    with pytest.warns(UserWarning, match="sample 0 is LOST"):
        first = FIRST | {"ensemble__keep_states": stepper == "snes"}
        ergoflow.run(load(**changes, **first), "first.h5")
    np.save("dW.npy", increments)
    with pytest.warns(UserWarning, match="sample 0 was LOST in the earlier run") as caught:
        assert ergoflow.run(load(**changes, **LATER), "second.h5").lost_samples == 1
    assert len(caught) == 1
    (second,) = cases("second.h5").values()
    assert (second["failures/sample"].tolist(), second["paths/sample"].tolist()) == ([0], [1])


def test_a_leg_that_cannot_go_on_is_refused():
    changes = {"solver__stepper": "batched", "ensemble__samples": 2}
    with mock.patch.object(size, "MAX_STATES_BYTES", 0):
        solve(**changes | FIRST | {"ensemble__keep_states": False}, output="first.h5")
    with pytest.raises(ValueError, match=r"no last state of sample 0 .*keep_states"):
        load(**changes, **LATER)

    solve(**changes | FIRST, output="first.h5")
    for change, message in [
        ({"time__end": 0.125, "time__burn_in": 0}, "time.end: it counts from time 0"),
        ({"ensemble__samples": 3}, "ensemble.samples: .* extend that run"),
        ({"ensemble__seed": 2}, "ensemble.seed"),
        ({"mesh__cells": [3, 3]}, "mesh.cells"),
        ({"fluid__p": 2}, "no case with the values"),
        ({"time__step": 2**-7}, "no case with the values"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(**changes | LATER | change)
    with pytest.raises(ValueError, match="would replace an input"):
        ergoflow.run(load(**changes, **LATER), "first.h5", overwrite=True)

    solve(**changes, **LATER, output="second.h5")
    solve(**changes | FIRST, flow__initial=None, output="first.h5")
    with pytest.raises(ValueError, match=r"flow\.initial"):
        ergoflow.run(load(**changes, **LATER), "second.h5")
