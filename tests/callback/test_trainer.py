"""The callback among the Trainer's other parts."""

import copy
import pickle

import lightning.pytorch as unified
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import (
    EarlyStopping,
    LambdaCallback,
    LearningRateFinder,
    ModelCheckpoint,
)
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.strategies import FSDPStrategy
from pytorch_lightning.tuner import Tuner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVCallback, IACVError
from iacv_torch.callback.support import check_setup
from tests.kit import (
    QUIET,
    Module,
    adam,
    classes,
    close,
    cross_entropy,
    curve,
    fit,
    mlp,
    shuffled,
    watched,
)


class Validated(Module):
    def validation_step(self, batch, batch_idx):
        self.log("val", cross_entropy(self, batch))


def overfitting(kind=Module):
    torch.manual_seed(0)
    return kind(mlp(4, 3, nn.BatchNorm1d(6)), optimizer=adam), DataLoader(classes(24), 8)


@pytest.fixture(scope="module")
def whole_curve():
    losses = curve(watched(*overfitting(), 30))
    assert 2 <= losses.index(min(losses)) <= 20
    return losses


def test_tensorboard_holds_the_curve(tmp_path):
    logger = TensorBoardLogger(tmp_path)
    callback = watched(*overfitting(), 3, {"logger": logger})
    events = EventAccumulator(logger.log_dir, {"histograms": 0}).Reload()
    for key in ("loo_loss", "loo_stderr", "train_loss"):
        points = events.Scalars(f"iacv/{key}")
        assert [point.value for point in points] == pytest.approx(curve(callback, key))
        assert [point.step for point in points] == [2, 5, 8]
    histogram = events.Histograms("iacv/loo_losses")[-1].histogram_value
    assert histogram.sum == pytest.approx(callback.loo_losses.sum().item())
    layout = events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]
    assert b"iacv/losses" in layout
    for run, key in (("training", "train_loss"), ("held-out", "loo_loss")):  # for two colours
        points = (
            EventAccumulator(f"{logger.log_dir}/iacv_losses_{run}").Reload().Scalars("iacv/losses")
        )
        assert [point.value for point in points] == pytest.approx(curve(callback, key))


def test_progress_bar_and_opening_line(capsys):
    watched(*overfitting(), 2, {"enable_progress_bar": True})
    printed = capsys.readouterr().out
    assert "iacv/loo_loss" in printed
    assert printed.count("exact rule, leave-one-out over 24 samples; 24 shadows of 63 par") == 1


def test_the_unified_package(whole_curve):
    class Other(unified.LightningModule):
        training_step, configure_optimizers = Module.training_step, Module.configure_optimizers

    (ours, loader), module, callback = overfitting(), Other(), IACVCallback()
    module.net, module.step, module.make_optimizer = ours.net, ours.step, adam
    unified.Trainer(**QUIET, max_epochs=3, callbacks=[callback]).fit(module, loader)
    assert curve(callback) == whole_curve[:3]


@pytest.mark.parametrize("ours_first", [True, False])
@pytest.mark.parametrize("validates", [True, False])
def test_stock_callbacks_monitor_fresh_values(whole_curve, ours_first, validates):
    checkpoint = ModelCheckpoint(".", monitor="iacv/loo_loss")
    callbacks = [IACVCallback(), EarlyStopping("iacv/loo_loss", patience=3), checkpoint]
    module, loader = overfitting(Validated if validates else Module)
    trainer = fit(
        module,
        loader,
        *(callbacks if ours_first else callbacks[::-1]),
        epochs=30,
        val=others_like(loader) if validates else None,
        enable_checkpointing=True,
    )
    best = whole_curve.index(min(whole_curve))
    assert trainer.current_epoch == best + 4
    assert checkpoint.best_model_score == min(whole_curve)
    assert f"epoch={best}-" in checkpoint.best_model_path


def others_like(loader):
    x, y = loader.dataset.tensors
    return DataLoader(TensorDataset(x + 1, y), loader.batch_size)


def test_plateau_scheduler_monitors_the_loss(whole_curve):
    def optimizer(module):
        plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
            made := adam(module), patience=0, threshold=0
        )
        return {"optimizer": made, "lr_scheduler": plateau, "monitor": "iacv/loo_loss"}

    module, loader = overfitting()
    module.make_optimizer = optimizer
    rise = next(epoch for epoch in range(1, 30) if whole_curve[epoch] >= whole_curve[epoch - 1])
    trainer = fit(module, loader, IACVCallback(), epochs=rise + 1)
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.002)


def test_values_are_fresh_between_epochs():
    by_step = curve(watched(*overfitting(), 2, every_n_steps=1))
    seen = {}
    note = LambdaCallback(
        on_validation_end=lambda t, m: seen.update(
            {t.global_step: t.callback_metrics.get("iacv/loo_loss")}
        )
    )
    checkpoint = ModelCheckpoint(".", monitor="iacv/loo_loss", every_n_train_steps=4, save_top_k=-1)
    (module, loader), callback = overfitting(Validated), IACVCallback()
    fit(
        module,
        loader,
        note,
        checkpoint,
        callback,
        val=others_like(loader),
        val_check_interval=2,
        enable_checkpointing=True,
    )
    assert seen == {0: None, 2: by_step[1], 5: by_step[4]}
    assert list(checkpoint.best_k_models.values()) == [by_step[3]]
    assert curve(callback) == by_step[2::3]


def test_every_n_steps_counts_optimizer_steps():
    callback = watched(*overfitting(), 4, {"accumulate_grad_batches": 2}, every_n_steps=3)
    assert [(row["step"], row["epoch"]) for row in callback.history] == [(3, 1), (6, 2)]


@pytest.mark.parametrize("extra", [3, 1], ids=["by patience", "by max_epochs"])
def test_stopping_restores_the_best_epoch(whole_curve, extra, capsys):
    best = whole_curve.index(min(whole_curve))
    module, loader = overfitting()
    callback = watched(module, loader, 30 if extra == 3 else best + 2, patience=3)
    assert curve(callback) == whole_curve[: best + 1 + extra]
    printed = capsys.readouterr().out
    assert f"best epoch is {best} " in printed
    assert ("has not improved in 3 evaluations" in printed) == (extra == 3)
    short, loader = overfitting()
    at_best = watched(short, loader, best + 1)
    close(module.state_dict(), short.state_dict(), 0)
    close(callback.loo_losses, at_best.loo_losses, 0)
    close(callback.loo_predictions, at_best.loo_predictions, 0)
    latest = watched(*overfitting(), best + 1 + extra)
    close(callback.shadow_parameters(), latest.shadow_parameters(), 0)


def test_restoring_can_be_turned_off():
    (module, loader), (plain, _) = overfitting(), overfitting()
    callback = watched(module, loader, 30, patience=2, restore_best_weights=False)
    fit(plain, loader, epochs=len(callback.history))
    close(module.state_dict(), plain.state_dict(), 0)


def test_min_delta_and_warmup():
    assert len(watched(*overfitting(), 30, patience=2, min_delta=10).history) == 3
    assert len(watched(*overfitting(), 30, patience=2, min_delta=10, warmup=4).history) == 7


def test_no_stop_is_latched_before_min_epochs():
    def step(module, batch):  # worse at epochs 1 and 2, then better and better
        return cross_entropy(module, batch) + [0, 9, 9, -9, -18, -27, -36][module.current_epoch]

    options = {"min_epochs": 4}
    assert (
        len(watched(Module(mlp(), step), shuffled(classes()), 7, options, patience=1).history) == 7
    )
    assert len(watched(*overfitting(), 9, options, patience=1, min_delta=10).history) == 4


def test_fast_dev_run_and_max_steps():
    assert curve(watched(*overfitting(), 5, {"fast_dev_run": True}), "step") == [1]
    assert curve(watched(*overfitting(), 5, {"max_steps": 4}), "step") == [3, 4]


@pytest.mark.parametrize("as_callback", [False, True])
def test_learning_rate_finder_leaves_no_trace(whole_curve, as_callback):
    def steps(*callbacks):
        module, loader = overfitting()
        module.lr = 0.02
        finder = [LearningRateFinder(num_training_steps=5, update_attr=False)] * as_callback
        trainer = pl.Trainer(**QUIET, max_epochs=3, callbacks=[*callbacks, *finder])
        if not as_callback:
            Tuner(trainer).lr_find(module, loader, num_training=5, update_attr=False)
        trainer.fit(module, loader)
        return trainer.global_step

    if steps() < 9:
        pytest.skip("This Lightning's finder itself cuts the first epoch short.")
    steps(callback := IACVCallback())
    assert curve(callback) == whole_curve[:3]


def test_two_callbacks_with_their_own_prefixes(whole_curve):
    first, second = IACVCallback(), IACVCallback(prefix="few", folds=3)
    trainer = fit(*overfitting(), first, second, epochs=3)
    assert curve(first) == whole_curve[:3]
    assert curve(second) == curve(watched(*overfitting(), 3, folds=3))
    assert trainer.callback_metrics["few/loo_loss"] == curve(second)[-1]


@pytest.mark.parametrize(("precision", "tolerance"), [("64-true", 1e-4), ("bf16-mixed", 0.03)])
@pytest.mark.parametrize("net", [lambda: nn.Linear(4, 3), mlp], ids=["linear", "network"])
@pytest.mark.parametrize("method", ["auto", "linearized"])
def test_precision(precision, tolerance, net, method):
    def run(**options):
        torch.manual_seed(0)
        module = Module(net(), optimizer=adam)
        return watched(module, shuffled(classes(80), 20), 5, options, method=method)

    callback = run(precision=precision)
    assert curve(callback) == pytest.approx(curve(run()), rel=tolerance)
    assert callback.loo_losses.dtype == (torch.float64 if precision == "64-true" else torch.float32)


def test_a_callback_can_be_copied_and_pickled_at_any_time():
    callback, copies = IACVCallback(embed_state=True), []
    copying = LambdaCallback(on_train_epoch_end=lambda *_: copies.append(copy.deepcopy(callback)))
    fit(*overfitting(), callback, copying)
    assert copies[0].history == callback.history[:1]
    close(pickle.loads(pickle.dumps(callback)).shadow_parameters(), callback.shadow_parameters(), 0)


def test_refused_trainers():
    with pytest.raises(IACVError, match="Train weights in bfloat16, float32"):
        watched(*overfitting(), 1, {"precision": "16-true"})
    sharded = type("Trainer", (), {"strategy": FSDPStrategy()})
    iterating = Module(mlp())
    iterating.training_step = lambda dataloader_iter: None
    with pytest.raises(IACVError, match=r"(?s)FSDPStrategy.*dataloader_iter"):
        check_setup(sharded, iterating)


def test_a_step_that_takes_the_iterator_is_refused():
    class Fetching(Module):
        def training_step(self, dataloader_iter):
            return self.step(self, next(dataloader_iter)[0])

    with pytest.raises(IACVError, match="dataloader_iter"):
        watched(Fetching(mlp()), shuffled(classes()))
