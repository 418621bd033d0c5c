"""All else that a run offers, under `refit`."""

import copy
import math
from unittest.mock import Mock

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch import nn
from torch.nn import functional as F
from torch.profiler import profile
from torch.utils.data import DataLoader, TensorDataset, default_collate
from torchmetrics import MeanMetric
from torchmetrics.classification import MulticlassAccuracy

from iacv_torch import IACVCallback, IACVTracker
from iacv_torch.errors import IACVError
from tests.kit import Module, adam, classes, close, cross_entropy, curve, fit, mlp, watched
from tests.oracle import (
    check_against_cross_validation,
    check_against_refits,
    entropies,
    hold_to_refits,
    refitted,
)

pytestmark = pytest.mark.usefixtures("float64")


def loader(samples=18, size=6, **options):
    return DataLoader(classes(samples), size, **options)


def check(module, data=None, **options):
    options = {"method": "refit", "folds": 3} | options
    return check_against_cross_validation(module, data or loader(), **options)


def rooted(m, b):
    return cross_entropy(m, b).sqrt()


def penalty(m):
    return 0.1 * sum(weight.square().sum() for weight in m.parameters())


def held_out_logits(callback, start, data, epochs=2):
    x, logits = data.dataset.tensors[0], torch.zeros(len(data.dataset), 3)
    for fold in callback.fold_ids.unique():
        left_out = callback.fold_ids == fold
        logits[left_out] = refitted(start, data, left_out, epochs).net(x[left_out]).detach()
    return logits


def test_groups():
    groups = torch.arange(18) // 5
    assert check(Module(mlp(), rooted), folds=groups).fold_ids.equal(groups)


def test_accumulation_with_a_short_last_window_clipping_and_a_schedule():
    def scheduled(m):
        return [optimizer := adam(m)], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.3)]

    module = Module(mlp(4, 3, nn.BatchNorm1d(6)), rooted, scheduled)
    module.net[0].bias = None  # its gradient is rounding, which Adam would magnify
    trainer = {"accumulate_grad_batches": 2, "gradient_clip_val": 0.1}
    oracle = {"accumulate": 2, "clip": 0.1, "fewest": 2}
    check(module, loader(21, 7), trainer=trainer, oracle=oracle)


def test_a_summed_loss():
    check(Module(mlp(), lambda m, b: entropies(m, b).sum(), adam), oracle={"sums": True})


def test_a_coupled_loss_is_scored_and_scaled_with_its_penalty():
    check(Module(mlp(), lambda m, b: rooted(m, b) + penalty(m), adam))


def test_loss_fn_scores_without_its_penalty():
    def loss_fn(m, b):
        return {"loss": entropies(m, b), "penalty": penalty(m)}

    module = Module(mlp(), lambda m, b: cross_entropy(m, b) + penalty(m), adam)
    settings = {"method": "refit", "folds": 3, "loss_fn": loss_fn}
    weighted = lambda m, b, keep: (entropies(m, b) * keep).mean() + penalty(m)  # noqa: E731
    check_against_refits(module, loader(), weighted, entropies, settings=settings)


def test_mixed_precision():
    torch.set_default_dtype(torch.float32)
    start = Module(mlp())
    half, full = (
        watched(copy.deepcopy(start), loader(), trainer={"precision": precision}, method="refit")
        for precision in ("bf16-mixed", "32-true")
    )
    close(half.loo_losses, full.loo_losses, 2e-2)
    assert not half.loo_losses.equal(full.loo_losses)


def test_patience_restores_the_best_epoch():
    start = Module(mlp(), rooted, lambda m: torch.optim.Adam(m.parameters(), 0.2))
    stopped, short = copy.deepcopy(start), copy.deepcopy(start)
    callback = watched(stopped, loader(), 30, method="refit", folds=3, patience=1)
    epochs = len(callback.history)
    assert epochs < 30
    best = watched(short, loader(), epochs - 1, method="refit", folds=3)
    close(stopped.state_dict(), short.state_dict(), 0)
    close(callback.loo_losses, best.loo_losses)


def coupled_later(m, b):
    epoch = m.epoch if hasattr(m, "epoch") else m.current_epoch
    return rooted(m, b) if epoch and m.training else cross_entropy(m, b)


@pytest.mark.parametrize(
    ("first", "second", "epoch"),
    [("refit", "refit", 0), ("refit", "auto", 0), ("auto", "auto", 0), ("auto", "auto", 1)],
)
def test_resume(first, second, epoch):
    start = Module(mlp(4, 3, nn.BatchNorm1d(6)), coupled_later)
    saver, data = ModelCheckpoint("saved", "{epoch}", save_top_k=-1), loader(18, 9)
    before, after = (IACVCallback(method=method, folds=3) for method in (first, second))
    fit(copy.deepcopy(start), data, before, saver, epochs=epoch + 1, enable_checkpointing=True)
    module = copy.deepcopy(start)
    fit(module, data, after, epochs=3, ckpt_path=f"saved/epoch={epoch}.ckpt")
    module.epoch = 2
    hold_to_refits(after, start, module, data, 3)
    assert curve(after)[: epoch + 1] == curve(before)


def test_unfreezing():
    class Thaw(pl.Callback):
        def on_train_epoch_start(self, trainer, module):
            module.net[0].requires_grad_(trainer.current_epoch > 0)

    def frozen_at_first(m, b):
        hidden = m.net[0](b[0])
        return F.cross_entropy(m.net[1:](hidden if m.epoch else hidden.detach()), b[1]).sqrt()

    module, callback = Module(mlp(), rooted), IACVCallback(method="refit", folds=3)
    start = Module(copy.deepcopy(module.net), frozen_at_first)
    fit(module, loader(), Thaw(), callback)
    hold_to_refits(callback, start, module, loader(), 2)
    assert "net.0.weight" in callback.shadow_parameters()


@pytest.mark.parametrize("scaled", [False, True])
def test_the_plain_loop(scaled):
    torch.set_default_dtype(torch.float32 if scaled else torch.float64)
    module, data = Module(mlp(), rooted), loader()
    start, optimizer = copy.deepcopy(module), module.configure_optimizers()
    scaler = torch.amp.GradScaler("cpu", growth_interval=2, enabled=scaled)
    tracker = IACVTracker(module, optimizer, rooted, data, folds=3)
    for _ in range(2):
        for batch in tracker.batches():
            optimizer.zero_grad()
            scaler.scale(tracker.step(batch)).backward()
            scaler.step(optimizer)
            scaler.update()
        tracker.evaluate()
    close(tracker.loo_predictions, held_out_logits(tracker, start, data), 1e-5 if scaled else 1e-7)


def by_hand(m, b):
    logits = m.net(b[0])
    loss = -logits.log_softmax(1).gather(1, b[1][:, None]).mean()
    return {"loss": loss, "preds": logits, "target": b[1]}


@pytest.mark.parametrize("step", [cross_entropy, by_hand])
def test_each_samples_results(step):
    module, data = Module(mlp(), step, adam), loader(20)
    start, labels = copy.deepcopy(module), data.dataset.tensors[1]
    callback = check(module, data, metrics={"right": MulticlassAccuracy(3, average="micro")})
    logits, row = held_out_logits(callback, start, data), callback.history[-1]
    losses = F.cross_entropy(logits, labels, reduction="none")
    close((callback.loo_predictions, callback.loo_losses), (logits, losses))
    close(row["metrics"]["right"], (logits.argmax(1) == labels).double().mean().item(), 1e-6)
    close(row["loo_stderr"], losses.std().item() / 20**0.5)


def in_order_of(key):
    return lambda b: [part[key(b).argsort(stable=True)] for part in b]


@pytest.mark.parametrize("where", ["collate", "step"])
@pytest.mark.parametrize("key", ["input", "label", "constant in the probe"])
def test_sorted_rows_give_no_misordered_results(where, key):
    x, y = classes(24).tensors
    rank = torch.zeros(24).index_fill(0, torch.tensor([1, 2]), 1)
    column = {"input": 0, "label": 1, "constant in the probe": 2}[key]
    ordered = in_order_of(lambda b: b[column].reshape(len(b[1]), -1)[:, 0])
    step = (lambda m, b: cross_entropy(m, ordered(b))) if where == "step" else cross_entropy
    collate = (lambda samples: ordered(default_collate(samples))) if where == "collate" else None
    module, data = Module(mlp(), step), DataLoader(TensorDataset(x, y, rank), 6, collate_fn=collate)
    start, callback = copy.deepcopy(module), check(module, data)
    logits = held_out_logits(callback, start, data)
    close(callback.loo_losses, F.cross_entropy(logits, y, reduction="none"))
    close(callback.loo_predictions, logits)


@pytest.mark.parametrize("through_data", [False, True])
def test_rows_that_the_step_sorts_in_place_give_no_misordered_results(through_data):
    x, y = classes(24).tensors
    rank = torch.zeros(24).index_fill(0, torch.tensor([1, 2]), 1)  # constant in the probe

    def step(module, batch):
        order = batch[2].argsort(stable=True)
        for part in batch:
            (part.data if through_data else part).copy_(part[order])
        return cross_entropy(module, batch)

    module, data = Module(mlp(), step), DataLoader(TensorDataset(x, y, rank), 6)
    start, callback = copy.deepcopy(module), check(module, data)
    logits = held_out_logits(callback, start, data)
    close(callback.loo_losses, F.cross_entropy(logits, y, reduction="none"))


def test_a_coupled_loss_has_its_standard_error_over_batches():
    callback = check(Module(mlp(), rooted), loader(24, 4))
    folds = [(callback.fold_ids == fold).nonzero()[:, 0] for fold in range(3)]
    losses = callback.loo_losses[torch.cat(folds)].reshape(6, 4)
    close(losses, losses[:, :1].expand(6, 4))
    close(callback.history[-1]["loo_stderr"], losses[:, 0].std().item() / 6**0.5)


def test_too_few_kept_samples_give_a_zero_gradient():
    module = Module(mlp(4, 3, nn.BatchNorm1d(6)))
    groups = torch.tensor([0, 0, 0, 1, 1, 1, 2, 2] + [0, 1, 2, 2] * 2)
    check(module, loader(16, 4), folds=groups, oracle={"fewest": 2})


def test_a_coupled_loss_refuses_folds_of_one():
    with pytest.raises(IACVError, match="fold of one sample"):
        watched(Module(mlp(), rooted), loader(), method="refit", folds="loo")


def test_two_callbacks():
    module = Module(mlp(4, 3, nn.BatchNorm1d(6)))
    start, data = copy.deepcopy(module), loader(18, 9)
    first, second = IACVCallback(method="refit", folds=3), IACVCallback(folds=4, prefix="other")
    third = IACVCallback(method="refit", folds=2, prefix="third")
    fit(module, data, first, second, third)
    for callback in (first, second, third):
        hold_to_refits(callback, start, module, data, 2, fewest=2)


class Jittered(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + torch.randn(4) / 10, y


@pytest.mark.parametrize("method", ["auto", "refit"])
def test_the_real_run_is_untouched(method):
    def step(m, b):
        m.mean(loss := rooted(m, b))
        m.log_dict({"loss": loss.item(), "mean": m.mean}, on_epoch=True)
        m.seen.append(b[1].tolist())
        return loss

    def run(*callbacks):
        torch.manual_seed(0)
        module = Module(mlp(4, 3, nn.BatchNorm1d(6), nn.Dropout(0.3)), step, adam)
        module.mean, module.seen = MeanMetric(), []
        data = DataLoader(Jittered(*classes(18).tensors), 9, shuffle=True)
        logged = fit(module, data, *callbacks).callback_metrics
        logged = {key: value for key, value in logged.items() if "iacv" not in key}
        return module.state_dict(), module.seen, logged, torch.get_rng_state()

    close(run(IACVCallback(method=method, folds=3)), run(), 0)


def test_each_shadow_costs_one_step_for_each_batch():
    def calls(folds):
        spy = Mock()

        def step(m, b):
            spy(m.training)
            return cross_entropy(m, b)

        watched(Module(mlp(), step), loader(), 1, method="refit", folds=folds)
        return sum(call.args[0] for call in spy.call_args_list)

    assert calls(6) - calls(3) == 3 * 3


def test_working_memory_does_not_grow_with_the_shadows():
    def peak(folds):
        module = Module(nn.Linear(4, 3))
        optimizer, data = module.configure_optimizers(), loader(12, 12)

        def step(m, b):
            return m.net(b[0]).repeat(1, 2000).tanh().square().mean()

        tracker = IACVTracker(module, optimizer, step, data, method="refit", folds=folds)
        for _ in range(2):
            optimizer.zero_grad()
            tracker.step(*tracker.batches()).backward()
            with profile(profile_memory=True) as profiler:
                optimizer.step()
        events = sorted(profiler.events(), key=lambda event: event.time_range.start)
        return torch.tensor([event.self_cpu_memory_usage for event in events]).cumsum(0).max()

    assert 0 < peak(12) < 1.5 * peak(4)


def test_the_training_loss_of_many_samples_is_of_a_fixed_part():
    x, y = classes(1024).tensors
    x[700] = math.nan  # in a batch that only its shadow would have met

    def step(module, batch):
        is_sound = batch[0].isfinite().all(1) | (not module.training)
        return F.cross_entropy(module.net(batch[0][is_sound]), batch[1][is_sound], reduction="sum")

    module = Module(mlp(), step, lambda m: torch.optim.SGD(m.parameters(), 0))
    iacv = watched(module, DataLoader(TensorDataset(x, y), 32), method="refit", folds=2)
    losses = F.cross_entropy(module.net(x), y, reduction="none").detach()
    close(iacv.loo_losses, losses)
    first, second = curve(iacv, "train_loss")
    assert first == second and 0 < abs(first - losses.nanmean()) < 4 * losses[:700].std() / 16
