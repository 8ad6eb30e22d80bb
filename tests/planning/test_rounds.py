"""A job that states a tolerance finds its own plan, and knows when to stop."""

import math
import re
from pathlib import Path

import h5py
import pandas as pd
import pytest

import accurate
import ergoflow
from accurate import ENERGY, ONE_MESH, WAVE, course
from ergoflow.job.rounds import Change, Ending
from ergoflow.parallel.options import Options
from ergoflow.parallel.run import run_ensemble
from ergoflow.parallel.world import world
from ergoflow.planning import next_plan
from ergoflow.planning.next_plan import PointPlanner
from ergoflow.planning.prices import Prices
from ergoflow.planning.rounds import Planner
from ergoflow.store.reading import read_header, read_run_state
from support import JOBS, assert_same, counting_steps, in_attempts, load, quick

PLAIN_MEANS = ONE_MESH | {"ensemble__control_variates": False}  # which take more rounds
STEADY = {"flow__additive_noise": None}


def plans(path="shear.h5"):
    return list(read_header(Path(path)).settings.plans.values())


def answer(record):
    (standing,) = record.last_judged.standings
    return standing


def test_a_tolerance_alone_gives_the_answer_and_a_plan_that_repeats_it_by_hand():
    said = quick("run", accurate.write(accuracy__tolerance=0.008))
    limit = ergoflow.limits("shear.h5").iloc[0]
    assert abs(limit.limit - ENERGY) < limit.bound < 0.008 * limit.limit
    assert limit.mesh_error > 0
    assert re.search(r"largest error is from .*\nRound \d adds .* the tolerance should take", said)
    assert "The tolerance of 0.8% is reached" in quick("status", "shear.h5")
    assert "finished already" in quick("run", "shear.toml")

    with h5py.File("shear.h5") as file:
        assert "accuracy" not in file.attrs["job"]
        Path("by-hand.toml").write_text(file.attrs["job"])
    quick("run", "by-hand.toml")
    assert_same("shear.h5", "by-hand.h5")


@pytest.mark.slow
def test_a_tighter_tolerance_goes_on_and_pays_only_for_what_is_new():
    accurate.run(**PLAIN_MEANS)
    (loose,) = plans()
    with counting_steps() as steps:
        tight = answer(accurate.run(accuracy__tolerance=0.02, **PLAIN_MEANS))
    (plan,) = plans()

    def paths(plan):
        return sum((count + 1) * round(plan.end / s) for (_, s), count in plan.samples.items())

    assert abs(tight.value - ENERGY) < tight.bound < 0.02 * tight.value
    assert steps.total() == paths(plan) - paths(loose) > 0
    assert plan.meshes == [0]


@pytest.mark.slow
def test_stops_and_shards_do_not_change_the_course():
    assert len(accurate.run("whole.h5", accuracy__tolerance=0.005, **ONE_MESH).rounds) > 2
    assert in_attempts(load("shear.toml"), "stopped.h5", 61) > 8
    assert course("stopped.h5") == course("whole.h5")

    additions, _ = course("whole.h5")
    shards = [f"shear.shard-{k}-of-2.h5" for k in range(2)]
    for left in reversed(range(len(additions))):
        for k in range(2):
            quick("run", "shear.toml", "--shard", f"{k}/2")
        for _ in range(2):  # A merge that is given again changes nothing.
            quick("merge", *shards, "-o", "shear.h5", status=75 if left else 0)
    assert course("shear.h5") == course("whole.h5")
    assert_same("shear.h5", "whole.h5")


@pytest.mark.slow
def test_each_point_of_a_sweep_gets_its_own_plan():
    """The second flow is the first one, 64 times as fast and without noise."""
    swept = {"parameters__k": [1, 64], "fluid__viscosity": "k / (2 * pi**2)"}
    swept |= {"flow__force": [f"k * {WAVE}", 0], "flow__additive_noise": [[f"{WAVE} / 2 / k", 0]]}
    record = accurate.run(**swept, **PLAIN_MEANS)
    (slow, fast), truths = plans(), [ENERGY, 1 / 4]
    assert slow.end == 64 * fast.end
    assert max(slow.samples.values()) > max(fast.samples.values())
    for standing, truth in zip(record.last_judged.standings, truths, strict=True):
        assert abs(standing.value - truth) < standing.bound + 0.002 * truth < 0.053 * truth
    assert len(ergoflow.limits("shear.h5")) == 4

    with h5py.File("shear.h5") as file:
        Path("by-hand.toml").write_text(file.attrs["job"])
    quick("run", "by-hand.toml")
    assert_same("shear.h5", "by-hand.h5")
    quick("report", "shear.h5", "--only", "kinetic_energy")
    assert "The tolerance of 5% is reached" in Path("report/index.html").read_text()
    (drawn,) = Path("report").rglob("kinetic_energy-against-k*.csv")
    assert list(pd.read_csv(drawn).k) == [1, 64]


def test_each_round_shows_its_own_progress():
    shown, job = [], load(accurate.write(**STEADY, **ONE_MESH))
    options = Options(Path("shear.h5"), plan_round=Planner(), on_progress=shown.append)
    count = len(run_ensemble(job, options, world()).run_state.rounds.rounds)
    assert count > 1
    assert f"% of round {count}, " in shown[-1].text(60)
    for number in range(1, count + 1):
        assert next(one.share for one in shown if one.round == number) < 0.1


def test_one_given_step_asks_for_the_mean_at_that_step():
    """Implicit Euler's amplitude has the variance ¼ / (2 + τ), and not ⅛."""
    fixed = {"time__step": 2, "time__scheme": "implicit-euler", "flow__force": None}
    found = answer(accurate.run(**fixed, **ONE_MESH))
    assert abs(found.value - 1 / 64) < found.bound < 0.1 / 64
    assert plans()[0].steps() == [2]
    assert "for this step" in ergoflow.limits("shear.h5").remark[0]


@pytest.mark.slow
def test_a_budget_cuts_the_course_short_and_a_larger_one_completes_it():
    whole = accurate.run("whole.h5", accuracy__tolerance=0.02, **ONE_MESH)
    job = accurate.write(accuracy__tolerance=0.02, accuracy__budget="0.01s", **ONE_MESH)
    with counting_steps() as steps:
        assert "The first round alone takes" in quick("run", job, status=4)
    assert not steps
    # The first round is allowed, and no machine is fast enough for all of them.
    budget = f"accuracy.budget={1.001 * whole.rounds[0].seconds:.4f}s"
    said = quick("run", job, "--set", budget, status=4)
    assert re.search(r"NOT reached.*exceed the budget.*It would take .* more", said)
    quick("run", job, "--set", "accuracy.budget=1h")
    assert course("shear.h5") == course("whole.h5")


def test_a_mesh_beyond_the_memory_ends_the_run_until_there_is_more(monkeypatch):
    job = accurate.write(mesh__cells=[4, 8], **STEADY)
    with monkeypatch.context() as patch:
        patch.setenv("SLURM_MEM_PER_CPU", "300")
        said = quick("run", job, status=4)
    assert re.search(
        r"0.249.* on the first mesh alone.* too small: refinement 1.*\n.*at least", said
    )
    assert plans()[0].meshes == [0]
    quick("run", job)


LID = {"mesh__periodic": None, "mesh__cells": [3, 3], "boundary__top": [1, 0], "flow__force": None}
GRADIENT = {"boundary__top": None, "flow__additive_noise": [[1, 0]]}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (STEADY | LID | {"accuracy__quantities": "dissipation"}, "the stress is infinite"),
        (STEADY | {"flow__multiplicative_noise": 0.95}, "its tail is heavy"),
        (STEADY | {"flow__force": [f"(1 + t / 1000) * {WAVE}", 0]}, "never stop changing"),
        (STEADY | {"flow__force": ["where(t < 1e12, 1, 0)", 0]}, "has not settled"),
        ({"flow__additive_noise": [[f"{WAVE} + 1e-3", 0]]}, "no wall or drag resists"),
        (LID | GRADIENT | {"solver__tolerance": 1e-5}, "the pressure balances"),
        (STEADY | LID | {"boundary__top": ["exp(-t) * x * (1 - x)", 0]}, "comes to rest"),
        (
            {"ensemble__samples": 8, "time__end": 20, **PLAIN_MEANS},
            "fixes mesh.refinements, time.end",
        ),
        ({"accuracy__tolerance": 2e-5, **PLAIN_MEANS}, "cannot be run: ensemble.samples"),
    ],
)
def test_what_cannot_be_reached_ends_with_its_cause(changes, cause):
    said = quick("run", accurate.write(**changes), status=4)
    assert cause in said.split("\n\n")[-2]
    assert "is NOT reached" in quick("status", "shear.h5")
    assert ergoflow.run(load("shear.toml"), "shear.h5").accurate is False


def test_a_faint_mean_flow_between_slip_walls_is_waited_for():
    """Each mode has the variance g²/2λ, and the mean flow's λ is the drag."""
    slip = {"mesh__periodic": ["x"], "boundary__top": ["free", 0], "boundary__bottom": ["free", 0]}
    fluid = {"fluid__viscosity": 2, "fluid__drag": 0.5, "flow__force": None}
    noise = {"flow__additive_noise": [["0.3 + 3 * cos(pi*y)", 0]], "mesh__refinements": 0}
    (answer,) = accurate.run(**slip, **fluid, **noise).last_judged.standings
    assert abs(answer.value - 0.09 / 2 - 9 / 8 / (math.pi**2 + 0.5)) <= answer.bound


def test_a_step_that_loses_samples_is_dropped(monkeypatch):
    from ergoflow.solvers.interfaces import Outcome
    from ergoflow.solvers.schemes import ImplicitStepper

    step = ImplicitStepper.step

    def failing_if_long(self, interval, *arguments):
        taken = step(self, interval, *arguments)
        if self.tau > 0.2 and interval.start > 3:
            taken.outcome[0] = Outcome.FAILED
        return taken

    monkeypatch.setattr(ImplicitStepper, "step", failing_if_long)
    record = accurate.run(**ONE_MESH)
    assert [one.additions[0].changes for one in record.rounds[1:3]] == [[Change.SHORTER_STEPS]] * 2
    assert plans()[0].steps()[0] == 0.125
    assert record.ending == Ending.REACHED
    assert abs(answer(record).value - ENERGY) < answer(record).bound


@pytest.mark.slow
def test_a_forcing_whose_period_divides_every_round_step_is_resolved():
    """Steps of ½, ¼ and ⅛ would all see no force. The amplitude's mean square is 32 / (1 + ω²)."""
    found = answer(
        accurate.run(flow__force=[f"8 * sin(16*pi*t) * {WAVE}", 0], **STEADY, **ONE_MESH)
    )
    truth = 8 / (1 + (16 * math.pi) ** 2)
    assert abs(found.value - truth) < found.bound + 0.002 * truth < 0.06 * truth


def test_a_fault_in_planning_loses_nothing_of_the_round_before(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(Exception, match="division"):
        patch.setattr(PointPlanner, "propose", lambda *_: 1 / 0)
        accurate.run(**ONE_MESH)
    assert read_run_state(Path("shear.h5"))[0].finished


@pytest.mark.slow
def test_a_budget_serves_the_cheap_points_of_a_sweep_first():
    """Without the noise there is little to sample."""
    swept = {"parameters__k": [0.01, 2], "flow__additive_noise": [[f"k * {WAVE}", 0]]}
    record = accurate.run(accuracy__tolerance=0.002, accuracy__budget="10s", **swept, **PLAIN_MEANS)
    assert [one.ending for one in record.last_judged.standings] == [Ending.REACHED, None]
    assert record.ending == Ending.BUDGET


def test_shards_draw_the_noise_of_a_run_whose_first_steps_were_very_long():
    slow = {"fluid__viscosity": "2**-12 / (2 * pi**2)", "flow__force": [f"{WAVE} / 2**12", 0]}
    slow |= {"flow__additive_noise": [[f"{WAVE} / 2**7", 0]], **PLAIN_MEANS}
    pilot = accurate.run("whole.h5", **slow).rounds[0]
    quick("run", "shear.toml", "--largest-round", pilot.seconds, status=76)
    quick("run", "shear.toml", "--shard", "1/2")
    whole, shard = (read_header(Path(f"shear{name}.h5")) for name in ("", ".shard-1-of-2"))
    assert min(shard.settings.time.step) < 1000 < max(shard.settings.time.step)
    assert shard.time_unit == whole.time_unit > 1


def test_a_run_that_was_made_by_hand_is_built_on_and_kept():
    by_hand = {"time__step": 0.5, "time__end": 256, "ensemble__samples": 32}
    quick("run", accurate.write(accuracy__tolerance=None, **by_hand, **ONE_MESH))
    before = Path("shear.h5").read_bytes()
    assert "shear.h5.until-256 keeps it" in quick("run", accurate.write(**ONE_MESH))
    assert Path("shear.h5.until-256").read_bytes() == before
    assert plans()[0].end == 256 and plans()[0].samples[0, 0.5] >= 32


def test_a_flow_that_never_settles_gets_no_step_whose_noise_is_slow_to_draw(monkeypatch):
    force = [f"({WAVE} + where(t < 1e12, 1, 0)) / 2**10", 0]
    slow = {"fluid__viscosity": "2**-10 / (2 * pi**2)", "flow__force": force}
    slow |= {"flow__additive_noise": [[f"{WAVE} / 2**6", 0]]}
    monkeypatch.setitem(next_plan.PATIENCE, Change.LONGER, 2)
    record = accurate.run(**slow, **ONE_MESH)
    assert Change.LONGER in record.rounds[1].additions[0].changes
    assert plans()[0].steps() == [512]


def test_shards_follow_a_merge_that_has_replaced_their_pilot():
    """The pressure takes up the force, which seems to shear this thinning fluid hard."""
    job = accurate.write(
        **LID | {"fluid__p": 1.5, "flow__force": [0, -1e3], "mesh__refinements": 0}
    )
    shards, ends = [f"shear.shard-{k}-of-2.h5" for k in range(2)], []
    for _ in range(2):
        for k in range(2):
            quick("run", job, "--shard", f"{k}/2")
        ends.append(plans(shards[0])[0].end)
        quick("merge", *shards, "-o", "shear.h5", status=75)
    assert ends[1] < ends[0]


def test_a_tolerance_may_ask_for_one_entry_of_a_quantity():
    probe = {"observe__probes": [[0.5, 0.25]], "accuracy__quantities": "probe_velocity[0, 0]"}
    found = answer(accurate.run(**probe, **STEADY, **ONE_MESH))
    assert found.value == pytest.approx(1, rel=0.01)  # the wave's crest


def test_check_gives_a_first_figure_and_leaves_no_file():
    said = quick("check", accurate.write(**ONE_MESH), "--estimate")
    assert "ergoflow chooses time.step, time.end" in said
    assert re.search(r"time +roughly \d+ core-seconds", said)
    assert [path.name for path in Path().iterdir()] == ["shear.toml"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"accuracy__tolerance": 2}, "accuracy.tolerance: 2 is no share .* write 0.02"),
        ({"accuracy__tolerance": None, "accuracy__budget": "1h"}, "accuracy.tolerance: .*required"),
        ({"accuracy__budget": 20}, "accuracy.budget: '20' has no unit"),
        ({"accuracy__quantities": "kinetic energy"}, "quantities: .* did you mean kinetic_energy"),
        ({"time__step": [0.5, 0.25]}, "time.step: .* three values"),
        ({"flow__ito_noise": [[0, "abs(t) * v"]]}, "accuracy: .* never stop changing"),
        ({"flow__multiplicative_noise": 1e4}, "accuracy: .* over the limit .* give time.step"),
        ({"time__step": -1}, "time.step: -1.* greater than 0"),
        ({"ensemble__samples": [8, 4, 2]}, "ensemble.samples: a count for each step needs"),
        ({"flow__initial": {"results": "a.h5"}}, "flow.initial: .* leave .accuracy. out"),
        ({"time__end": 1, "time__burn_in": 2}, "time.burn_in: 2 leaves no step"),
    ],
)
def test_bad_input_names_its_key(changes, message):
    assert re.search(message, quick("check", accurate.write(**changes), status=2))


def test_small_rounds_share_a_checkpoint(monkeypatch):
    from ergoflow.parallel import checkpoints

    def rounds_in_checkpoints(output, soon):
        monkeypatch.setattr(checkpoints, "SOON", soon)
        written.clear()
        return len(accurate.run(output, **PLAIN_MEANS).rounds), list(written)

    write, written = checkpoints.Checkpoints.write, []

    def noted(self):
        written.append(len(self.run_state.rounds.rounds))
        write(self)

    monkeypatch.setattr(checkpoints.Checkpoints, "write", noted)
    rounds, each = rounds_in_checkpoints("each.h5", soon=0)
    assert each == [*range(1, rounds + 1), rounds] and rounds > 2
    assert rounds_in_checkpoints("shared.h5", soon=math.inf) == (rounds, [1, rounds])
    assert_same("shared.h5", "each.h5")


@pytest.mark.slow
def test_a_run_is_shortened_where_the_noise_makes_the_flow_forget_its_start():
    job = JOBS / "exp1-limit.toml"
    overrides = {"fluid.p": 2, "mesh.refinements": 0, "accuracy.tolerance": 0.1}
    first = ergoflow.load_job(job, overrides)
    ergoflow.run(first, "shear.h5")
    assert plans()[0].end < first.settings.time.end / 4
    found = answer(read_header(Path("shear.h5")).rounds)
    assert abs(found.value - 0.0060746) < found.bound  # the exact mean, from tests/data/limits.json


def test_a_run_stays_long_where_the_noise_only_shifts_the_flow():
    shifted = STEADY | {"flow__noise": [[0, 2 / math.pi]], "accuracy__tolerance": 0.2}
    first = load(accurate.write(**shifted, **ONE_MESH)).settings.time.end
    accurate.run(**shifted, **ONE_MESH)
    assert plans()[0].end >= first


@pytest.fixture
def only_steps_cost(monkeypatch):
    """Prices by which a small flow's third mesh is as dear, beside the others, as a large one's."""
    monkeypatch.setattr("ergoflow.planning.rounds.NEW_KERNELS", 0)
    monkeypatch.setattr(Prices, "seconds", Prices.steps)
    monkeypatch.setattr(Prices, "_step", lambda self, level, n: 1e-4 * n * 20 ** level[0])


COARSE = {"mesh__cells": [2, 3], "accuracy__tolerance": 0.005}


def degree(path="shear.h5"):
    return read_header(Path(path)).settings.mesh.degree


@pytest.mark.slow
def test_a_higher_degree_replaces_finer_meshes_alike_after_stops_and_in_shards(only_steps_cost):
    flow = COARSE | {"flow__additive_noise": [[f"{WAVE} / 32", 0]]}
    found = answer(accurate.run("whole.h5", **flow))
    assert degree("whole.h5") == 3
    assert abs(found.value - (1 + 1 / 2048) / 4) < found.bound < 0.005 * found.value
    assert "leaves out" not in quick("run", "shear.toml", "-o", "whole.h5")

    assert in_attempts(load("shear.toml"), "stopped.h5", 301) > 4
    assert course("stopped.h5") == course("whole.h5")
    for left in reversed(range(len(course("whole.h5")[0]))):
        for k in range(2):
            quick("run", "shear.toml", "--shard", f"{k}/2")
        for _ in range(2):
            shards = Path().glob("shear.shard-?-of-2.h5")
            quick("merge", *shards, "-o", "shear.h5", status=75 if left else 0)
    assert_same("shear.h5", "whole.h5")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, 3),
        ({"mesh__degree": 2}, 2),
        ({"mesh__periodic": ["x"], "flow__force": ["abs(y - 0.3) / (y - 0.3)", 0]}, 2),
    ],
    ids=["smooth", "named", "jumping force"],
)
def test_the_degree_rises_only_if_it_is_free_and_the_flow_is_smooth(
    only_steps_cost, changes, expected
):
    record = accurate.run(**COARSE | STEADY | changes, accuracy__budget="20s")
    assert degree() == expected
    assert len(plans()[0].meshes) > 2, record


@pytest.mark.slow
def test_a_smaller_tolerance_never_drops_an_answer_for_a_higher_degree(only_steps_cost):
    accurate.run(**COARSE | STEADY | {"accuracy__tolerance": 0.05})
    (loose,) = plans()
    accurate.run(**COARSE | STEADY | {"accuracy__tolerance": 0.0004})
    assert degree() == 2
    assert plans()[0].meshes > loose.meshes


@pytest.mark.slow
def test_an_answer_is_not_given_up_for_a_degree_that_the_budget_cannot_pay(only_steps_cost):
    whole = accurate.run("whole.h5", **COARSE | STEADY)
    changes = [one.additions[0].changes for one in whole.rounds]
    so_far = sum(one.seconds for one in whole.rounds[: changes.index([Change.HIGHER_DEGREE]) + 1])
    record = accurate.run(**COARSE | STEADY, accuracy__budget=f"{4 * so_far:.4f}s")
    assert (record.ending, degree()) == (Ending.BUDGET, 2)


def test_a_loose_solver_tolerance_hides_no_slow_drift():
    """A porous half drags a clear half along, ever so slowly. In the end v = 1 everywhere."""
    porous = "10 * (sin(2*pi*x) + abs(sin(2*pi*x)))"
    flow = {"fluid__viscosity": 1e-5, "fluid__drag": porous, "flow__force": [0, porous]}
    flow |= {"mesh__cells": [4, 3], "mesh__refinements": 0, "flow__noise": [[1e-7, 0]]}
    flow |= {"time__step": 1 / 16, "time__burn_in": 13 / 16, "time__end": 38 / 16}
    record = accurate.run(**flow | STEADY, accuracy__budget="2s")
    assert read_header(Path("shear.h5")).settings.solver.tolerance == 1e-5
    assert record.rounds[0].standings[0].reason == "DRIFT"
