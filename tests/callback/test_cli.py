"""The callback, added to an ordinary LightningCLI run by a config file alone."""

import runpy
import sys
from pathlib import Path

import pytest
import pytorch_lightning.cli

from iacv_torch import IACVCallback, held_out
from tests.kit import ROOT, close, curve
from tests.validation.task import Validated, loaders

CONFIG = ROOT / "configs" / "lightning_cli.yaml"


@pytest.fixture
def run(monkeypatch):
    """Runs the example as a script, and returns the Trainer that it made."""
    made = []

    class Kept(pytorch_lightning.cli.LightningCLI):
        def before_fit(self):
            made.append(self.trainer)

    def run_script(config, *arguments):
        monkeypatch.setattr(sys, "argv", ["cli.py", "fit", "--config", str(config), *arguments])
        runpy.run_path(str(ROOT / "examples" / "cli.py"), run_name="__main__")
        return made[-1]

    monkeypatch.setattr(pytorch_lightning.cli, "LightningCLI", Kept)
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):  # so that the script's values are undone
        monkeypatch.setenv(name, "0")
    return run_script


def callback_of(trainer):
    (callback,) = (c for c in trainer.callbacks if isinstance(c, IACVCallback))
    return callback


def test_the_config_stops_the_run_and_its_saved_copy_repeats_it(run):
    trainer = run(CONFIG, "--trainer.enable_progress_bar=false")
    losses = curve(callback_of(trainer))
    assert len(losses) == losses.index(min(losses)) + 1 + 10 < trainer.max_epochs
    again = run(Path(trainer.log_dir) / "config.yaml", "--trainer.max_epochs=2")
    assert curve(callback_of(again)) == losses[:2]


@pytest.mark.parametrize(
    ("setting", "message"), [("patiense: 10", "patiense"), ("patience: soon", "patience")]
)
def test_a_bad_setting_is_named(run, capsys, setting, message):
    Path("bad.yaml").write_text(CONFIG.read_text().replace("patience: 10", setting))
    with pytest.raises(SystemExit):
        run("bad.yaml")
    assert message in capsys.readouterr().err.split("error:")[1]


def test_a_data_module_may_return_held_out(monkeypatch):
    class Data(pytorch_lightning.LightningDataModule):
        def train_dataloader(self):
            return loaders()[0]

        def val_dataloader(self):
            return held_out(loaders()[1])

    monkeypatch.setattr(sys, "argv", ["cli.py"])
    options = ["--trainer.callbacks=iacv_torch.IACVCallback", "--trainer.max_epochs=2"]
    trainer = pytorch_lightning.cli.LightningCLI(
        make_module,
        Data,
        args=["fit", *options, "--seed_everything=false"],
        save_config_callback=None,
    ).trainer
    close(trainer.callback_metrics["val_loss"].item(), curve(callback_of(trainer))[-1], 1e-5)


def make_module() -> Validated:
    return Validated()
