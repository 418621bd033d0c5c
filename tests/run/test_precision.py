"""Sixteen bits lose neither the shadows' gradients nor their distance from the real run."""

import copy

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVCallback, IACVError
from tests.kit import Module, adam, classes, close, curve, fit, mlp, sgd, squared_error, watched
from tests.oracle import refitted


def half_precision(scale):
    scaler = torch.amp.GradScaler("cpu", init_scale=scale)
    return {"plugins": [pl.plugins.MixedPrecision("16-mixed", "cpu", scaler)]}


def spread(callback):
    shadows = callback.shadow_parameters().values()
    return torch.cat([(stack - stack.mean(0)).flatten() for stack in shadows])


@pytest.mark.parametrize(
    ("deep", "method"),
    [(False, "hessian"), (True, "linearized"), (True, "exact"), (True, "refit")],
)
def test_small_gradients_get_the_loss_scale(deep, method):
    def run(trainer):
        torch.manual_seed(0)
        module = Module(
            mlp() if deep else nn.Linear(4, 3),
            lambda m, b: 1e-8 * F.cross_entropy(m.net(b[0]), b[1]),
            lambda m: torch.optim.SGD(m.parameters(), 1e7),
        )
        return spread(
            watched(module, DataLoader(classes(12), 6), 2, trainer, method=method, folds=3)
        )

    found, expected = run(half_precision(2.0**30)), run({})
    assert torch.dist(found, expected) < 0.02 * expected.norm()


def test_a_shadow_that_overflows_takes_a_smaller_scale():
    def run(trainer):
        net = nn.Linear(1, 1, bias=False)
        nn.init.zeros_(net.weight)
        # The samples' gradients cancel, unless one is left out.
        data = TensorDataset(torch.full((2, 1), 8.0), torch.tensor([1.0, -1.0]))
        module = Module(net, squared_error, lambda m: torch.optim.SGD(m.parameters(), 0.01))
        return spread(watched(module, DataLoader(data, 2), 1, trainer, method="exact", folds=2))

    close(run(half_precision(2.0**14)), run({}), 1e-3)


def test_a_monitor_survives_a_skipped_first_epoch():
    callback, monitor = IACVCallback(folds=3), pl.callbacks.EarlyStopping("iacv/loo_loss", 0, 9)
    loader = DataLoader(classes(12), 12)
    trainer = fit(Module(mlp()), loader, callback, monitor, epochs=6, **half_precision(2.0**20))
    assert trainer.current_epoch == 6 and 0 < len(callback.history) < 6


@pytest.mark.parametrize("method", ["hessian", "exact", "refit"])
def test_scoring_keeps_a_shift_below_the_rounding(method):
    def gap(trainer):
        torch.manual_seed(0)
        x, net = torch.randn(64, 4), nn.Linear(4, 1)
        nn.init.constant_(net.bias, 40)
        loader = DataLoader(TensorDataset(x, x[:, 0] + torch.randn(64) + 40), 64)
        callback = watched(Module(net, squared_error), loader, 8, trainer, method=method, folds=8)
        weights, last = callback.shadow_parameters(), callback.history[-1]
        own = callback.fold_ids
        outputs = (weights["net.weight"][own, 0] * x).sum(1) + weights["net.bias"][own, 0]
        close(last["loo_loss"], F.mse_loss(outputs, loader.dataset.tensors[1]).item(), 1e-4)
        return last["loo_loss"] - last["train_loss"]

    assert gap({"precision": "bf16-mixed"}) == pytest.approx(gap({}), rel=0.25)


def test_a_loss_fn_matches_a_mixed_step():
    def losses(module, batch):
        return F.mse_loss(module.net(batch[0])[:, 0], batch[1], reduction="none")

    x, net = torch.randn(12, 4), nn.Linear(4, 1)
    nn.init.constant_(net.bias, 40)
    loader = DataLoader(TensorDataset(x, torch.randn(12) + 40), 6)
    found, expected = (
        watched(
            Module(copy.deepcopy(net), squared_error), loader, 2, {"precision": "bf16-mixed"}, **s
        )
        for s in ({"method": "exact", "loss_fn": losses}, {"method": "exact"})
    )
    close(curve(found), curve(expected), 1e-4)


@pytest.mark.parametrize("optimizer", [sgd, adam])
def test_bfloat16_weights_equal_refits_bit_for_bit(optimizer):
    x, y = classes(16).tensors
    loader = DataLoader(TensorDataset(x.bfloat16(), y), 8)
    start, folds = Module(mlp(), optimizer=optimizer).bfloat16(), torch.arange(16) % 4
    options = {"precision": "bf16-true"}
    first = fit(copy.deepcopy(start), loader, IACVCallback(folds=folds), epochs=1, **options)
    first.save_checkpoint("first.ckpt")
    options["ckpt_path"] = "first.ckpt"
    callback = watched(copy.deepcopy(start), loader, 3, options, folds=folds)
    for fold in range(4):
        refit = refitted(start, loader, folds == fold, 3)
        for name, stack in callback.shadow_parameters().items():
            close(stack[fold], refit.get_parameter(name).detach().float(), 0)
        expected = F.cross_entropy(refit.net(x.bfloat16()), y, reduction="none").detach()
        close(callback.loo_losses[folds == fold].float(), expected[folds == fold].float(), 1e-2)


def test_bfloat16_weights_need_refit():
    with pytest.raises(IACVError, match=r'round its own updates.*method="refit"'):
        watched(
            Module(mlp()), DataLoader(classes(), 6), 1, {"precision": "bf16-true"}, method="exact"
        )
