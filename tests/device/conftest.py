import importlib

import pytest
import pytorch_lightning as pl
import torch


def pytest_collection_finish(session):
    if session.config.getoption("device") == "sim":  # autograd counts devices at its first use
        importlib.import_module("tests.device.stand_in")


@pytest.fixture
def device(request, monkeypatch):
    """The stand-in lacks float64, as MPS does."""
    name = request.config.getoption("device")
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)  # to compare with the CPU
    if name == "sim":
        request.getfixturevalue("stand_in").forbids_float64.value = True
    return torch.device(name, 0)


@pytest.fixture
def stand_in(request):
    """The module, for tests that count its reads or change its kernels."""
    if request.config.getoption("device") != "sim":
        pytest.skip("needs the stand-in device")
    return importlib.import_module("tests.device.stand_in")


@pytest.fixture
def on_device(request, device):
    """Gives the options for one Trainer."""
    if device.type != "sim":
        return lambda: {"accelerator": device.type, "devices": 1}
    accelerator = request.getfixturevalue("stand_in").Accelerator
    return lambda: {
        "accelerator": "auto",
        "strategy": pl.strategies.SingleDeviceStrategy(device, accelerator=accelerator()),
    }
