"""Shadows that don't fit on the device live in host memory."""

import pytest
import pytorch_lightning as pl
import torch

from iacv_torch import IACVCallback
from iacv_torch.shadows.states import stacks_in
from tests.device.models import method_of, problem, run, same_results
from tests.kit import adam, fit, sgd


@pytest.fixture
def short_device(monkeypatch):
    monkeypatch.setattr("iacv_torch.settings.USUAL_MEMORY", 100)
    monkeypatch.setattr(
        "iacv_torch.shadows.memory.spare_bytes", lambda device: (device.type == "cpu") << 30
    )


class Own(torch.optim.Adam):
    """It isn't known to be elementwise, so each shadow gets an optimizer of its own."""


@pytest.mark.parametrize("optimizer", [sgd, adam, lambda m: Own(m.parameters(), 0.02)])
def test_they_give_the_same_results_and_resume(short_device, on_device, optimizer):
    homes, clip = set(), {"gradient_clip_val": 0.3}

    def note(trainer, module):
        shadows = stacks_in(trainer.callbacks[0].state_dict()["shadows"][0])
        homes.update(stack.device.type for stack in shadows.values())

    noting = pl.callbacks.LambdaCallback(on_train_epoch_end=note)
    first = fit(
        *problem("mlp", optimizer=optimizer), IACVCallback(folds=3), epochs=1, **on_device() | clip
    )
    first.save_checkpoint("half.ckpt")
    found = IACVCallback(folds=3)
    options = on_device() | clip | {"ckpt_path": "half.ckpt"}
    fit(*problem("mlp", optimizer=optimizer), found, noting, **options)
    assert homes == {"cpu"} and method_of(found) == "refit"
    same_results(found, run("mlp", clip, optimizer=optimizer, max_memory="1GiB"))
