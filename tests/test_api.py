"""What scripts and notebooks rely on."""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import ergoflow
from support import SHEAR, load, steps_saved, stopping_after


def tables(**changes):
    return {
        "mesh": {"cells": [2, 2]},
        "fluid": {"p": [2, 3]},
        "flow": {"force": SHEAR, "noise": [["a * y", 0]]},
        "parameters": {"a": [0.5, 1, 1.5]},
        "time": {"step": 0.25, "end": 1},
        "ensemble": {"samples": 2},
        "observe": {"probes": [[0.5, 0.25]], "convergence": False},
    } | changes


def test_a_dict_with_numpy_values_is_the_same_job():
    given = tables(
        mesh={"cells": np.array([2, 2])},
        fluid={"p": np.arange(2, 4)},
        time={"step": np.float32(0.25), "end": np.int64(1)},
        observe={"probes": [np.array([0.5, 0.25])], "convergence": np.False_},
    )
    overrides = {"parameters.a": np.linspace(0.5, 1.5, 3), "ensemble.samples": np.int32(2)}
    ours = ergoflow.load_job(given, overrides).settings.to_toml()
    assert ours == ergoflow.load_job(tables()).settings.to_toml()
    assert given["parameters"]["a"] == [0.5, 1, 1.5]  # the caller's dict is left alone
    with pytest.raises(ValueError, match=r"fluid\.p: .*finite"):
        ergoflow.load_job(tables(fluid={"p": np.array([2, np.nan])}))


def test_dir_lists_the_public_names_alone():
    public = [name for name in dir(ergoflow) if not name.startswith("_")]
    assert public == ["estimates", "limits", "load_job", "open_results", "replay", "run"]
    assert all(callable(getattr(ergoflow, name)) for name in public)


def test_a_run_leaves_the_signal_handlers_as_they_were_and_works_in_any_thread():
    job, before = load(ensemble__samples=1), signal.getsignal(signal.SIGINT)
    assert ergoflow.run(job, "results.h5").complete
    assert signal.getsignal(signal.SIGINT) is before
    with ThreadPoolExecutor() as pool:
        assert pool.submit(ergoflow.run, job, "results.h5").result().complete


def test_an_interrupt_ends_the_loop_of_a_notebook_but_not_of_a_script(monkeypatch, capsys):
    job = load(ensemble__samples=1)
    with stopping_after(5):
        assert not ergoflow.run(job, "results.h5").complete
    assert not capsys.readouterr().out

    # A stand-in for a notebook, since the stack has no Jupyter kernel.
    ipython = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    with stopping_after(5), pytest.raises(KeyboardInterrupt, match=r"results\.h5 is saved"):
        ergoflow.run(job, "results.h5")
    assert "gone, 10 time steps" in capsys.readouterr().out
    assert steps_saved("results.h5") == 10
