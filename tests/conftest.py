import gc
import importlib
import os
import runpy
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings, strategies
from matplotlib.figure import Figure

from tests.blank import save_blank
from tests.unwritten import ALLOCATORS, poisoned
from tests.ways import iterating, on_path

# Test files run side by side. Those that are about threads ask for `two_threads`.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

_STARTUP = Path(__file__).with_name("startup")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(_STARTUP), os.environ.get("PYTHONPATH")]))
runpy.run_path(str(_STARTUP / "sitecustomize.py"))
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Hypothesis's first run looks for who refers to its generator, and would not see a frozen object.
    given(strategies.none())(lambda nothing: None)()
    gc.freeze()  # each full collection would walk through all that has been imported


@pytest.fixture(scope="session", autouse=True)
def _private_environment(tmp_path_factory):
    """Keep the suite offline and out of the user's cache."""
    home = tmp_path_factory.mktemp("environment")
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        del os.environ[name]
    os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", LSKETCH_CACHE=str(home / "cache"))
    # W&B's probe of the machine can ask a cloud's metadata service.
    os.environ.update(WANDB__DISABLE_STATS="true", WANDB__DISABLE_MACHINE_INFO="true")
    for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        os.environ[name] = str(home / "wandb")


@pytest.fixture(scope="session", autouse=True)
def _poisoned_memory():
    with pytest.MonkeyPatch.context() as patch:
        for owner, name in ALLOCATORS:
            patch.setattr(owner, name, poisoned(getattr(owner, name)))
        yield


@pytest.fixture(autouse=True)
def _own_wandb_service():
    """A later test's processes would inherit this one's service, and killing them would not close their runs."""
    yield
    if "WANDB_SERVICE" in os.environ:
        importlib.import_module("wandb").teardown()


@pytest.fixture(autouse=True)
def _blank_pictures(request, monkeypatch):
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(Figure, "savefig", save_blank)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture(params=["kernels", "torch"])
def either_path(request):
    with on_path(request.param):
        yield


@pytest.fixture
def by_lanczos():
    with iterating():
        yield
