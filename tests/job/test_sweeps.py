"""A job's lists make its cases, and a run grows with them."""

import re
import shutil
from unittest import mock

import numpy as np
import pytest

import ergoflow
from support import (
    assert_same,
    cases,
    counting_steps,
    load,
    quick,
    read,
    solve,
    stopping_after,
    write_job,
)

SHORT = {"time__end": 2**-4, "time__burn_in": 2**-5, "ensemble__samples": 2}
USES = {
    "flow__noise": [["a * sin(pi*y)", "0"]],
    "boundary__top": ["a", 0],
    "observe__integrals": {"scaled": "a * u**2"},
}


def assert_same_bits(case, other):
    paths = [name for name in case if name.startswith(("paths/", "time_av", "determ"))]
    assert len(paths) > 20
    for name in (name for name in paths if "@" not in name):
        np.testing.assert_array_equal(case[name], other[name], err_msg=name)


@pytest.mark.slow
def test_a_swept_case_equals_a_job_of_its_own(stepper):
    lists = {"parameters__a": [2, 0.5], "fluid__kappa": [0.1, 1], "mesh__refinements": [0, 1]}
    common = SHORT | {"solver__stepper": stepper, "mesh__cells": [2, 2]}
    swept = solve(**common, **USES, **lists, fluid__viscosity="1 / a", parameters__b=3)
    energies = {case["paths/kinetic_energy"][0, -1] for case in swept.values()}
    assert len(energies) == 8
    assert len({case["paths/wiener_increment"].tobytes() for case in swept.values()}) == 1

    alone = solve(
        **common | {"mesh__cells": [4, 4]},
        flow__noise=[["2 * sin(pi*y)", "0"]],
        boundary__top=[2, 0],
        observe__integrals={"scaled": "2 * u**2"},
        fluid__kappa=1,
        fluid__viscosity=0.5,
    )
    case = swept["p3_kappa1_a2_refinements1_n4"]
    assert_same_bits(case, alone)
    values = {name: case[f"@{name}"] for name in ("a", "b", "kappa", "viscosity", "refinements")}
    assert values == {"a": 2, "b": 3, "kappa": 1, "viscosity": 0.5, "refinements": 1}


@pytest.mark.slow
def test_one_refinement_of_12_cells_gives_the_paths_of_24():
    common = SHORT | {"solver__stepper": "batched", "fluid__p": 2}
    refined = solve(**common, mesh__cells=[12, 12], mesh__refinements=1)
    assert_same_bits(refined, solve(**common, mesh__cells=[24, 24]))


def test_check_prints_each_case_and_mesh():
    said = quick("check", write_job(**USES, parameters__a=[10, 2], mesh__refinements=[0, 1]))
    assert re.findall(r"(\d+) triangles", said) == ["32", "128"]
    rows = re.findall(r"^p3_a\S+ +3 +(\d+) +(\d)", said, re.M)
    assert rows == [("2", "0"), ("2", "1"), ("10", "0"), ("10", "1")]
    assert "no formula uses it" in quick("check", write_job(parameters__a=[1, 2]))


def test_a_parameter_may_not_be_named_like_a_variable_an_attribute_or_a_column():
    attributes = [name[1:] for name in solve(**SHORT) if name.startswith("@")]
    columns = [*ergoflow.estimates("results.h5"), *ergoflow.limits("results.h5")]
    columns = set(columns) - {"burn_in", "drift_error"}  # released jobs may have such parameters
    for name in {*attributes, *columns, "x", "t", "u", "du_dx", "pi", "sin", "and", "2a"}:
        with pytest.raises(ValueError, match=f"job.toml: parameters.{name}: "):
            load(**{f"parameters__{name}": [1, 2]})
    assert load(parameters__lambda=[1, 2], flow__force=["lambda * x", 0])


@pytest.mark.parametrize(("stepper", "convergence"), [("snes", False), ("batched", True)])
@pytest.mark.slow
def test_a_grown_run_equals_one_made_at_once(stepper, convergence):
    changes = SHORT | USES | {"solver__stepper": stepper, "observe__convergence": convergence}
    changes |= {"parameters__a": 1, "time__step": [2**-5, 2**-6], "mesh__cells": [2, 2]}
    assert ergoflow.run(load(**changes), "grown.h5").complete

    changes["parameters__a"] = [2, 1]
    with counting_steps() as steps, stopping_after(9):
        assert not ergoflow.run(load(**changes), "grown.h5").complete
    assert {name.split("_")[1] for name in steps} == {"a2"}

    changes |= {"time__step": [2**-5, 2**-6, 2**-7], "mesh__refinements": [0, 1]}
    changes["ensemble__samples"] = [[3, 2, 2], [2, 0, 0]]
    assert ergoflow.run(load(**changes), "grown.h5").complete
    assert len(solve(**changes)) == 8
    assert_same("grown.h5", "results.h5")


def test_a_table_of_samples_skips_cases_and_can_grow():
    changes = SHORT | {"time__step": [2**-5, 2**-6], "mesh__refinements": [1, 0]}
    changes |= {"mesh__cells": [2, 2], "solver__stepper": "batched"}
    results = solve(**changes | {"ensemble__samples": [[2, 0], [4, 3]]})
    counts = {name.removeprefix("p3_refinements"): c["@samples"] for name, c in results.items()}
    assert counts == {"0_n2": 4, "0_n4": 3, "1_n2": 2}
    tree = ergoflow.open_results("results.h5")
    for name, case in tree["cases"].items():
        nodes = tree[case.attrs["mesh"]]["velocity/points"]
        assert len(nodes) == (25 if "refinements0" in name else 81)
        assert case["fields/stationary/velocity/mean"].shape == nodes.shape

    with counting_steps() as steps:
        ergoflow.run(load(**changes | {"ensemble__samples": [[3, 1], [4, 3]]}), "results.h5")
    assert steps == {
        "p3_refinements1_n2": 2,
        "p3_refinements1_n4": 2 * 4,
    }  # with the new noise-free run


@pytest.mark.slow
def test_shards_grow_and_merge_again():
    changes, shards = SHORT | {"solver__stepper": "batched"}, []
    for p in (3, [2, 3]):
        for index in range(2):
            shards.append(f"job.shard-{index}-of-2.h5")
            with counting_steps() as steps:
                ergoflow.run(load(**changes, fluid__p=p), shards[-1], shard=(index, 2))
            assert list(steps) == ["p3_n4" if p == 3 else "p2_n4"]
            if p != 3 and index == 0:
                assert "each shard again" in quick("merge", *shards[1:], "-o", "job.h5", status=2)
                plan = quick("submit", "job.toml", "--shards", 2, "--dry-run")
                assert re.search(r"--array=1\b", plan)
        quick("merge", *shards[-2:], "-o", "job.h5")
    solve(**changes, fluid__p=[2, 3])
    assert_same("job.h5", "results.h5")


def test_a_list_cannot_lose_a_value():
    solve(**SHORT, fluid__kappa=[0.1, 1])
    shutil.copy("results.h5", "before.h5")
    with pytest.raises(ValueError, match=r"fluid\.kappa.*must keep"):
        ergoflow.run(load(**SHORT, fluid__kappa=[0.1, 2]), "results.h5")
    assert read("results.h5")["@checksum"] == read("before.h5")["@checksum"]
    assert list(cases("results.h5")) == ["p3_kappa0.1_n4", "p3_kappa1_n4"]


def test_a_mesh_that_a_run_comes_back_to_is_set_up_once(monkeypatch):
    from ergoflow.solvers import simulation

    job = {"fluid__p": 2, "mesh__refinements": [0, 1], "solver__stepper": "batched"}
    set_up = mock.Mock(wraps=simulation.FlowSetup)
    monkeypatch.setattr(simulation, "FlowSetup", set_up)
    solve(output="kept.h5", **job)  # The coarse mesh is tried first, and solved last.
    assert set_up.call_count == 2
    monkeypatch.setattr(simulation, "SMALL_UNKNOWNS", 0)
    solve(output="anew.h5", **job)
    assert set_up.call_count == 2 + 3
    assert_same("kept.h5", "anew.h5")
