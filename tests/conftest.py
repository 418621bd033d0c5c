import gc
import logging
import os
import sys
from pathlib import Path

import pytest
import torch

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["IACV_STRICT"] = "1"  # a bug of ours raises, and is never covered up by `refit`
torch.set_num_threads(1)  # the tests are small, and run side by side

TESTS = Path(__file__).parent
DEVICE_TESTS = TESTS / "device"
# `pytest -m quick`: the direct tests of each part, both engines against the oracle, both front
# ends.
QUICK = (
    *("step/", "checks/", "tracker/", "test_blame", "data/test_folds", "shadows/test_groups"),
    "engines/test_agreement",
    *(f"engines/test_equality.py::test_engines_equal_refits[{loss}" for loss in ("mean", "class")),
    "callback/test_trainer",
)


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        choices=["cuda", "mps", "sim"],
        help="Run tests/device on this device, and nothing else. sim is a stand-in for a GPU.",
    )
    parser.addoption(
        "--require-compiler",
        action="store_true",
        help="Fail, rather than skip, if the stand-in device can't be built.",
    )


def pytest_ignore_collect(collection_path, config):
    if config.getoption("device") and DEVICE_TESTS not in (collection_path, collection_path.parent):
        return True
    return None


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(QUICK):
            item.add_marker("quick")
    if not config.getoption("device"):
        config.hook.pytest_deselected(items=[i for i in items if i.path.parent == DEVICE_TESTS])
        items[:] = [item for item in items if item.path.parent != DEVICE_TESTS]
    # The longest goes first, or one worker would wait for it at the end.
    items.sort(key=lambda item: item.path.name != "test_stand_in_device.py")


@pytest.fixture(autouse=True, scope="module")
def short_collections():
    """Accelerate collects garbage in each fit, which would search all the imported libraries."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def quiet_and_seeded(tmp_path, monkeypatch):
    for name in ("pytorch_lightning", "lightning.pytorch", "lightning_fabric", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    monkeypatch.chdir(tmp_path)
    if dynamo := sys.modules.get("torch._dynamo.utils"):  # which remembers that a test has compiled
        dynamo.counters.clear()
    torch.manual_seed(0)


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)
