"""What a job must have in common with the run that it continues, and what that run keeps."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import ergoflow
from ergoflow import observers
from ergoflow.ensemble import quantities
from ergoflow.store import loading
from ergoflow.store.migrations.wrong_equations import refuse_if_solved_wrongly
from ergoflow.store.reading import read_run_state
from support import DATA, assert_same, cases, command, load, quick, read, solve, stopping_after

pytestmark = pytest.mark.filterwarnings("ignore:.*leaves out")
BRIEF = {"time__end": 2**-4, "time__burn_in": None, "ensemble__samples": 1, "fluid__p": 2}


@pytest.mark.slow
def test_a_key_that_is_left_out_keeps_its_stored_value_and_the_run_says_so_once():
    chosen = {"ensemble__seed": 5, "fluid__viscosity": 2, "mesh__degree": 3}
    solve(**BRIEF | chosen | {"ensemble__samples": 2})
    solve(**BRIEF, **chosen, output="job.h5")
    load(**BRIEF | {"ensemble__samples": 2, "time__scheme": None})
    said = command("run", "job.toml", "-n", 2)  # on two ranks, of which only one may say it
    assert said.count("leaves out") == 1
    for kept in ("ensemble.seed = 5", "viscosity = 2", "degree = 3", 'scheme = "crank-nicolson"'):
        assert kept in said
    assert_same("job.h5", "results.h5")


def test_a_run_with_todays_defaults_continues_without_a_word(recwarn):
    solve(**BRIEF, time__scheme=None)
    assert ergoflow.run(load("job.toml", ensemble__samples=2), "results.h5").complete
    assert not [warning for warning in recwarn if "leaves out" in str(warning.message)]


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"time__end": 2**-5}, "time.end"),  # and not the burn-in, which follows it
        ({"flow__noise": None}, "flow.noise"),  # nor the scheme
        ({"mesh__element": "mini"}, "mesh.element"),  # nor the degree
        ({"flow__force": None}, "flow.force"),
        ({"boundary__top": None}, "boundary.top"),
        ({"flow__leaky_corners": True}, "flow.leaky_corners"),
        ({"time__damped_start": False}, "time.damped_start"),
    ],
)
def test_a_refusal_names_the_key_that_was_changed(change, key):
    solve(**BRIEF, time__scheme=None)
    with pytest.raises(ValueError, match=rf"job.toml: {key}: it is"):
        ergoflow.run(load(**BRIEF | change, time__scheme=None), "results.h5")


def square_with_a_watched_side(path, watched):
    """A square of 4 × 4 cells in Gmsh's format 2.2, with its lid and one more side named."""
    points = [(x / 4, y / 4) for y in range(5) for x in range(5)]
    corners = [5 * y + x + 1 for y in range(4) for x in range(4)]
    first, stride = {"left": (1, 5), "right": (5, 5)}[watched]
    elements = [f"1 2 1 1 {k} {k + 1}" for k in range(21, 25)]
    elements += [f"1 2 2 2 {first + k * stride} {first + (k + 1) * stride}" for k in range(4)]
    elements += [f"2 2 3 1 {k} {k + a} {k + b}" for k in corners for a, b in ((1, 6), (6, 5))]
    sections = {
        "MeshFormat": ["2.2 0 8"],
        "PhysicalNames": ["3", '1 1 "top"', '1 2 "watched"', '2 3 "fluid"'],
        "Nodes": ["25", *(f"{k} {x} {y} 0" for k, (x, y) in enumerate(points, 1))],
        "Elements": [str(len(elements)), *(f"{k} {e}" for k, e in enumerate(elements, 1))],
    }
    lines = [line for name, body in sections.items() for line in (f"${name}", *body, f"$End{name}")]
    Path(path).write_text("\n".join(lines) + "\n")


def test_the_sides_whose_forces_are_recorded_belong_to_the_run():
    on_file = BRIEF | {
        "mesh__cells": None,
        "mesh__file": "square.msh",
        "observe__forces": "watched",
    }
    square_with_a_watched_side("square.msh", "left")
    solve(**on_file)
    with pytest.raises(ValueError, match=r"job.toml: boundary.watched: it is"):
        ergoflow.run(load(**on_file, boundary__watched=[0, 0]), "results.h5")
    square_with_a_watched_side("square.msh", "right")
    with pytest.raises(ValueError, match=r"job.toml: mesh.file: it is"):
        ergoflow.run(load(**on_file | {"ensemble__samples": 2}), "results.h5")


def test_a_leg_has_its_own_burn_in_and_refuses_an_earlier_one():
    solve(**BRIEF, ensemble__keep_states=True, flow__leaky_corners=True, output="first.h5")
    later = BRIEF | {"flow__initial": {"results": "first.h5"}, "time__end": 2**-3}
    assert solve(**later)["@burn_in_step"] == 6
    with pytest.raises(ValueError, match=r"time.burn_in: 0.03125 lies before 0.0625"):
        load(**later | {"time__burn_in": 2**-5})
    # Nor does a stored run with another burn-in let it through, as another shard's would be.
    stored = read_run_state(Path("results.h5"))[0].settings
    with pytest.raises(ValueError, match=r"time.burn_in: 0.03125 lies before 0.0625"):
        loading.load(Path("job.toml"), {}, stored)


def test_shards_that_go_on_from_different_runs_do_not_merge():
    later = BRIEF | {"flow__initial": {"results": "first.h5"}, "time__end": 2**-3}
    for k, noise in enumerate([[["y", "0"]], [["2*y", "0"]]]):
        first = BRIEF | {"ensemble__samples": 2, "ensemble__keep_states": True}
        solve(**first, flow__noise=noise, output="first.h5")
        ergoflow.run(load(**later | {"ensemble__samples": 2}), f"{k}.h5", shard=(k, 2))
    assert "flow.initial" in quick("merge", "0.h5", "1.h5", "-o", "both.h5", status=2)


def test_the_attributes_that_its_owner_added_stay_with_a_file():
    solve(**BRIEF)
    with h5py.File("results.h5", "r+") as file:
        file.attrs["note"] = "for figure 3"
        file["cases/p2_n4/moments/kinetic_energy/mean"].attrs["units"] = "J"
        file["mesh"].attrs["quality"] = [0.5, 0.9]
        file.create_group("notes").attrs["authors"] = ["A", "B"]
    grown = load("job.toml", ensemble__samples=2, mesh__refinements=[0, 1])
    with stopping_after(2):
        assert not ergoflow.run(grown, "results.h5").complete
    assert ergoflow.run(grown, "results.h5").complete
    quick("merge", "results.h5", "-o", "merged.h5")
    for content in (read("results.h5"), read("merged.h5")):
        assert content["@note"] == "for figure 3"
        assert content["cases/p2_refinements0_n4/moments/kinetic_energy/mean@units"] == "J"
        assert content["meshes/refinements0@quality"].tolist() == [0.5, 0.9]
        assert content["notes@authors"].tolist() == ["A", "B"]

    with h5py.File("results.h5", "r+") as file:
        file["notes/fit"] = np.arange(3)
    with pytest.raises(ValueError, match=r"/notes/fit: .*would drop it"):
        ergoflow.run(load("job.toml", ensemble__samples=3, mesh__refinements=[0, 1]), "results.h5")


def test_a_checkpoint_does_not_depend_on_the_order_of_the_observers(monkeypatch):
    monkeypatch.setattr(quantities, "CHUNK", 4)  # so that a block in progress has histograms too
    changes = {"ensemble__samples": 2, "fluid__p": 2, "time__burn_in": 0}
    solve(**changes, observe__integrals={"shear_flow": "du_dy"}, observe__forces="top")
    with stopping_after(2 * 16 + 10):
        ergoflow.run(load("job.toml"), "job.h5")
    observers.OBSERVERS.reverse()
    try:
        assert ergoflow.run(load("job.toml"), "job.h5").complete
    finally:
        observers.OBSERVERS.reverse()
    assert_same("job.h5", "results.h5")


@pytest.mark.parametrize("name", ["noise-with-divergence", "backflow", "pulse"])
def test_a_stored_run_of_the_wrong_equation_opens_but_gets_no_more_samples(name):
    job, results = (
        shutil.copy(DATA / "format-2" / f"{name}.{kind}", ".") for kind in ("toml", "h5")
    )
    before = Path(results).read_bytes()
    assert len(ergoflow.estimates(results)) > 0
    with pytest.raises(ValueError, match=r"the release that began this run .*--overwrite"):
        ergoflow.run(load(job, ensemble__samples=3), results)
    assert Path(results).read_bytes() == before


@pytest.mark.parametrize(("name", "wall"), [("pair", "left"), ("seam", "seam")])
def test_a_stored_run_whose_walls_were_guessed_opens_but_gets_no_more_samples(name, wall):
    shutil.copytree(DATA / "format-2", ".", dirs_exist_ok=True)
    job, results, refusal = f"{name}.toml", f"{name}.h5", "guessed at its mesh"
    assert len(ergoflow.estimates(results)) > 0
    said = quick("submit", job, "--dry-run", status=2)
    assert refusal in said and "--overwrite" in said and "[0, 0] under [boundary]" in said
    with pytest.raises(ValueError, match=refusal):
        ergoflow.load_job(job, output=results)
    with pytest.raises(ValueError, match=refusal):
        ergoflow.run(ergoflow.load_job(job, {f"boundary.{wall}": [0, 0]}), results)


@pytest.mark.parametrize("told", [{"output": "channel.h5"}, {"overrides": {"mesh.regions": True}}])
def test_python_goes_on_from_a_stored_run_with_several_groups_of_cells(told):
    shutil.copytree(DATA / "format-2", ".", dirs_exist_ok=True)
    with pytest.raises(ValueError, match="regions = true if all cells"):
        ergoflow.load_job("channel.toml")
    assert ergoflow.run(ergoflow.load_job("channel.toml", **told), "channel.h5").complete


def test_a_start_from_rest_is_not_taken_for_backflow():
    """The inflow grows as t², so at the outlet the mean over time is 1.1 standard deviations."""
    shutil.copytree(DATA / "format-2", ".", dirs_exist_ok=True)
    assert ergoflow.run(load("ramp.toml"), "ramp.h5").complete


def test_a_shard_of_the_wrong_equation_does_not_merge_with_a_new_one():
    shutil.copytree(DATA / "format-2", ".", dirs_exist_ok=True)
    job = load("noise-with-divergence.toml", ensemble__samples=2)
    old, new = "noise-with-divergence.shard-0-of-2.h5", "noise-with-divergence.shard-1-of-2.h5"
    assert ergoflow.run(job, new, shard=(1, 2)).complete
    for shards in ((old, new), (new, old)):
        said = quick("merge", *shards, "-o", "merged.h5", status=2)
        assert f"{old}: flow.noise: the release that began this run" in said


def test_backflow_in_new_samples_does_not_condemn_the_old_ones():
    """An old run is judged once, before the first new sample joins it."""
    path = Path(shutil.copy(DATA / "format-2" / "backflow.h5", "."))
    run_state, _ = read_run_state(path)
    with pytest.raises(ValueError, match="outflow side"):
        refuse_if_solved_wrongly(run_state.job(path), run_state, path)
    run_state.add_attempt({})
    refuse_if_solved_wrongly(run_state.job(path), run_state, path)


@pytest.mark.slow
def test_a_stored_channel_goes_on_from_its_unchanged_job_and_so_does_its_second_leg():
    """It has a mesh file with two groups of cells, forces, convection and an outflow side."""
    shutil.copytree(DATA / "format-2", ".", dirs_exist_ok=True)
    leg = ["--set", 'flow.initial={results="channel.h5"}', "--set", "time.end=0.5"]
    before = cases("channel-leg.h5")["p2_n8"]["paths/kinetic_energy"]
    command("run", "channel.toml", "--set", "ensemble.samples=2")
    # This leg's burn-in lies before its start, which only a leg that is begun already may have.
    command("run", "channel.toml", "--set", "ensemble.samples=2", *leg, "-o", "channel-leg.h5")
    after = cases("channel-leg.h5")["p2_n8"]["paths/kinetic_energy"]
    assert len(after) == 2 and (after[0] == before[0]).all()
    assert after[1, 0] == cases("channel.h5")["p2_n4"]["paths/kinetic_energy"][1, -1]
