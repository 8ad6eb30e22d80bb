import gc
import os
import signal

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("support")

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")
# Outside the tests' own cluster, no command of SLURM may look for a real one.
os.environ["SLURM_CONF"] = os.devnull
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Hundreds of ranks start. Each would hook its memory for a fast network, and compile our modules.
os.environ.setdefault("UCX_MEM_EVENTS", "no")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Under nohup the runs would inherit that a hangup is ignored, and a test that sends one would hang.
signal.signal(signal.SIGHUP, signal.SIG_DFL)


@pytest.fixture(params=["snes", "batched"])
def stepper(request):
    return request.param


@pytest.fixture(autouse=True)
def _short_collections():
    """Firedrake's caches grow with every test, and each collection would walk through them all."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
