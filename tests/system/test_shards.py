"""Shards, and their merge."""

from pathlib import Path

import pytest

import ergoflow
from support import assert_same, cases, command, load, quick, read, solve, stopping_after


def run_shards(count, **changes):
    paths = [f"job.shard-{index}-of-{count}.h5" for index in range(count)]
    for index, path in enumerate(paths):
        assert ergoflow.run(load(**changes), path, shard=(index, count)).complete
    return paths


@pytest.mark.parametrize("convergence", [False, True])
@pytest.mark.slow
def test_merged_shards_equal_one_run_and_can_be_extended(stepper, convergence):
    changes = {"time__step": [2**-5, 2**-6], "observe__convergence": convergence}
    changes |= {"solver__stepper": stepper, "observe__keep_paths": 4}
    solve(**changes, ensemble__samples=[5, 2])
    shards = run_shards(3, **changes, ensemble__samples=[5, 2])
    assert "p3_n16" in quick("status", *shards)
    quick("merge", *reversed(shards), "-o", "merged.h5")
    assert_same("merged.h5", "results.h5")

    solve(**changes, ensemble__samples=[6, 4])
    assert ergoflow.run(load("job.toml"), "merged.h5").complete
    assert_same("merged.h5", "results.h5")


def test_the_default_output_names_the_shard():
    load()
    command("run", "job.toml", "--shard", "1/4")
    assert cases("job.shard-1-of-4.h5")["p3_n16"]["paths/sample"].tolist() == [1, 5]


def test_a_merge_refuses_what_is_not_one_whole_run():
    first, second = run_shards(2)
    ergoflow.run(load(fluid__kappa=1), "other.h5", shard=(1, 2))
    with stopping_after(20):
        ergoflow.run(load(), "unfinished.h5", shard=(1, 2))
    Path("copy.h5").write_bytes(Path(second).read_bytes())
    for files, cause in [
        ([first], "missing"),
        ([first, "unfinished.h5"], "1/2 is unfinished"),
        ([first, second, "copy.h5"], "copy.h5"),
        ([first, "other.h5"], "fluid.kappa"),
    ]:
        assert cause in quick("merge", *files, "-o", "merged.h5", status=2)
        assert not Path("merged.h5").exists()


def test_a_partial_merge_says_so_and_can_be_finished():
    first, _ = run_shards(2)
    quick("merge", first, "-o", "merged.h5", "--partial")
    content = read("merged.h5")
    assert content["@partial_merge"]
    assert not content["@complete"]
    solve()
    assert ergoflow.run(load(), "merged.h5").complete
    assert_same("merged.h5", "results.h5")


def test_a_pattern_may_match_the_side_files_of_a_run():
    first, second = run_shards(2)
    for side in (f"{first}.lock", f"{second}.tmp"):
        Path(side).touch()
    matched = sorted(Path().glob("job.shard-*"))
    assert "in 2 shards" in quick("status", *matched)
    assert "is finished" in quick("merge", *matched, "-o", "merged.h5")
