"""After `patience`, every way to the model gives the best weights."""

from pathlib import Path

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback
from tests.kit import Module, adam, classes, close, cross_entropy, fit, mlp

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*Checkpoint directory.*",
    "ignore:.*Be aware that.*",
    "ignore:.*was called without a model.*",
    "ignore:.*no `val_dataloader`.*",
)

LOADER = DataLoader(classes(12), 6)
VALIDATION = DataLoader(classes(6, seed=9), 3)


class Served(Module):
    def validation_step(self, batch, batch_idx):
        self.log("loss", cross_entropy(self, batch))

    test_step = validation_step

    def predict_step(self, batch, batch_idx):
        return self.net(batch[0])


def run(patience=2, epochs=9, saver=None, settings=None, **options):
    """The second evaluation is the best."""
    torch.manual_seed(0)
    module = Served(mlp(4, 3, nn.BatchNorm1d(6)), optimizer=adam)
    callback = IACVCallback(folds=2, patience=patience, min_delta=9, warmup=1, **settings or {})
    options["enable_checkpointing"] = saver is not None
    savers = [] if saver is None else [ModelCheckpoint("saved", **saver)]
    return module, callback, fit(module, LOADER, *savers, callback, epochs=epochs, **options)


@pytest.fixture(scope="module")
def best():
    return run(None, 2)[0].state_dict()


@pytest.mark.parametrize(
    ("saver", "options", "files"),
    [
        ({}, {}, 1),
        ({}, {"epochs": 3, "val": VALIDATION}, 1),
        ({"filename": "model"}, {}, 1),
        ({"save_last": True}, {"val": VALIDATION, "val_check_interval": 1}, 2),
        ({"save_last": "link"}, {}, 3),
        ({"save_top_k": -1}, {}, 5),
        ({"every_n_train_steps": 3}, {}, 1),
        ({"every_n_train_steps": 99}, {}, 1),
        ({"save_weights_only": True}, {}, 1),
    ],
)
def test_the_best_checkpoint_holds_the_best_weights(best, saver, options, files):
    module, callback, trainer = run(saver=saver, **options)
    path = trainer.checkpoint_callback.best_model_path
    assert Path(path).stem == saver.get("filename", "best-epoch=1-step=4")
    assert sum(file.exists() for file in Path("saved").glob("*.ckpt")) == files
    states = 0 if "save_weights_only" in saver else files - (saver.get("save_last") == "link")
    assert len(list(Path("saved").glob("_iacv/*"))) == states
    close(torch.load(path, weights_only=True)["state_dict"], best, 0)
    for serve in (trainer.test, trainer.validate, trainer.predict):
        serve(dataloaders=LOADER)
        close(module.state_dict(), best, 0)
    if saver.get("save_weights_only"):
        return
    for start in [path, *["saved/last.ckpt"] * ("save_last" in saver)]:
        module, resumed, again = run(ckpt_path=start, **options)
        assert resumed.history == callback.history and again.global_step == trainer.global_step
        assert resumed.summary() == callback.summary()
        close(module.state_dict(), best, 0)


@pytest.mark.parametrize("settings", [{}, {"every_n_steps": 2}])
def test_more_patience_goes_on_as_if_the_run_had_not_stopped(settings):
    path = run(saver={}, settings=settings)[2].checkpoint_callback.best_model_path
    module, callback, trainer = run(4, saver={}, settings=settings, ckpt_path=path)
    assert callback.history == run(4, settings=settings)[1].history
    assert len(callback.history) == 6
    close(
        torch.load(trainer.checkpoint_callback.best_model_path)["state_dict"], module.state_dict()
    )


def test_a_checkpoint_saved_after_the_fit_stays_stopped(best):
    _, callback, trainer = run()
    trainer.save_checkpoint("after.ckpt")
    module, resumed, _ = run(ckpt_path="after.ckpt")
    assert resumed.history == callback.history
    close(module.state_dict(), best, 0)
    assert len(run(3, ckpt_path="after.ckpt")[1].history) > len(callback.history)


def test_a_monitor_of_the_users_own_decides():
    trainer = run(saver={"monitor": "step", "mode": "max"})[2]
    assert [file.name for file in Path("saved").glob("*.ckpt")] == ["epoch=3-step=8.ckpt"]
    assert trainer.checkpoint_callback.best_model_path.endswith("epoch=3-step=8.ckpt")
