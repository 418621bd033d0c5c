"""`auto` fails closed, and only where it must."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset, default_collate

from iacv_torch.engines.traced.engine import TracedEngine
from iacv_torch.errors import IACVError, IACVWarning
from tests.engines.refit.test_families import Clipped, ranking
from tests.engines.refit.test_features import coupled_later, penalty
from tests.kit import Module, adam, classes, cross_entropy, curve, mlp, numbers, watched
from tests.oracle import check_against_cross_validation, hold_to_refits


def errors(m, b):
    return (m.net(b[0])[:, 0] - b[1]).square()


def through_numpy(m, b):
    losses = errors(m, b)
    weights = np.tanh(losses.detach().numpy())
    return (torch.from_numpy(weights) * losses).mean()


def through_item(m, b):
    loss = errors(m, b).mean()
    size = 1 + loss.item()
    return loss / size


def centred(m, b):
    x = b[0].clone()
    x = x - x.mean(0)
    return errors(m, (x, b[1])).mean()


def coupled(m, b):
    loss = errors(m, b).mean()
    return loss.sqrt()


def only_in_eval_mode(m, b):
    losses = errors(m, b)
    if not m.training:
        losses = losses / (1 + losses.mean().item())
    return losses.mean()


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (through_numpy, "leaves torch"),
        (through_item, "outside torch"),
        (only_in_eval_mode, "In eval mode"),
        (centred, "couples samples"),
        (coupled, "couples samples"),
        (
            lambda m, b: F.mse_loss(Clipped.apply(m.net(b[0]))[:, 0], b[1]),
            "custom backward",
        ),
    ],
)
def test_the_first_line_says_why(step, cause, capsys, float64):
    check_against_cross_validation(Module(mlp(), step), DataLoader(numbers(16), 8), 1, folds=2)
    line = capsys.readouterr().out.splitlines()[0]
    assert "refit engine" in line and cause in line


@pytest.mark.parametrize("method", ["auto", "refit"])
def test_an_accidental_broadcast_warns_with_the_shapes(method):
    module = Module(mlp(4, 1), lambda m, b: (m.net(b[0]) - b[1]).square().mean())
    with pytest.warns(IACVWarning, match=r"\(8, 1\).*\(8,\)") as caught:
        watched(module, DataLoader(numbers(16), 8), method=method)
    assert sum(warning.category is IACVWarning for warning in caught) == 1


def test_a_deliberate_broadcast_does_not_warn():
    assert watched(Module(mlp(), ranking), DataLoader(numbers(16), 8), 1, method="refit").history


def test_a_switch_keeps_the_curve(capsys, float64):
    module, loader = Module(mlp(), coupled_later, adam), DataLoader(classes(18), 6)
    start, callback = copy.deepcopy(module), watched(module, loader, 3, folds=3)
    first, second = capsys.readouterr().out.splitlines()
    assert "exact rule" in first and "refit engine after 3 steps" in second
    module.epoch = 2
    hold_to_refits(callback, start, module, loader, 3)


def test_too_many_shadows_to_switch_end_the_curve():
    with pytest.warns(IACVWarning, match='not with 70 shadows.*method="refit"'):
        callback = watched(Module(mlp(), coupled_later), DataLoader(classes(70), 35), folds="loo")
    assert len(callback.history) == 1


@pytest.mark.parametrize(
    ("method", "step"),
    [("hessian", coupled), ("linearized", through_item), ("exact", through_numpy)],
)
def test_a_named_rule_is_refused_and_offers_refit(method, step):
    with pytest.raises(IACVError, match='method="refit"'):
        watched(Module(mlp(), step), DataLoader(numbers(16), 8), method=method)


class Attending(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.head = nn.TransformerEncoderLayer(4, 2, 8, 0.2, batch_first=True), mlp()

    def forward(self, x):
        return self.head(self.layer(x).mean(1))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.LSTM(4, 3, 2, batch_first=True, dropout=0.2)

    def forward(self, x):
        return self.layers(x)[0][:, -1]


class Adapted(nn.Module):
    """LoRA on a frozen layer."""

    def __init__(self):
        super().__init__()
        self.base = nn.Linear(4, 3).requires_grad_(False)
        self.down, self.up = nn.Parameter(torch.randn(4, 2)), nn.Parameter(torch.zeros(2, 3))

    def forward(self, x):
        return self.base(x) + F.dropout(x, 0.1, self.training) @ self.down @ self.up


def zeroed():
    nn.init.zeros_((net := mlp())[-1].weight)
    nn.init.zeros_(net[-1].bias)
    return net


def deep():
    blocks = [(nn.Linear(6, 6), nn.BatchNorm1d(6), nn.ReLU()) for _ in range(6)]
    return mlp(4, 3, *(layer for block in blocks for layer in block))


def frozen_backbone():
    backbone = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Dropout(0.2))
    return nn.Sequential(backbone.requires_grad_(False), mlp())


def variational(m, b):
    mean, spread, _ = m.net(b[0]).unbind(1)
    code = torch.distributions.Normal(mean, spread.exp()).rsample() + torch.randn_like(mean)
    return F.mse_loss(code, b[0][:, 0]) + (mean.square() + spread.exp() - spread).mean()


def tokens(m, b):
    labels = b[0].argmax(2).where(b[0].argmax(2) < 3, -100)
    return F.cross_entropy(m.net(b[0]).flatten(0, 1), labels.flatten())


def logging(m, b):
    loss = F.cross_entropy(logits := m.net(b[0]), b[1])
    m.log_dict({"loss": loss.item(), "right": np.mean((logits.argmax(1) == b[1]).numpy())})
    return loss


def weighted(m, b):
    weights = torch.tensor([0.2, 1, 3])
    return F.cross_entropy(m.net(b[0]), b[1], weights, label_smoothing=0.1) + penalty(m)


ORDINARY = {
    "attention": (Attending, cross_entropy, (3, 4)),
    "lstm": (Recurrent, cross_entropy, (3, 4)),
    "tokens": (mlp, tokens, (3, 4)),
    "noise": (mlp, variational, (4,)),
    "dropout and logging": (lambda: mlp(4, 3, nn.Dropout(0.5)), logging, (4,)),
    "weights, smoothing and a penalty": (mlp, weighted, (4,)),
    "frozen backbone": (frozen_backbone, cross_entropy, (4,)),
    "lora": (Adapted, cross_entropy, (4,)),
    "deep": (deep, cross_entropy, (4,)),
    "zeros": (zeroed, cross_entropy, (4,)),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_module_stays_traced(name, capsys):
    net, step, shape = ORDINARY[name]
    watched(Module(net(), step, adam), DataLoader(classes(24, shape), 8), folds=3)
    printed = capsys.readouterr().out
    assert "exact rule" in printed and "refit" not in printed


def test_a_collate_function_that_adds_noise_stays_traced():
    def noisy(samples):
        x, y = default_collate(samples)
        return x + torch.from_numpy(np.random.randn(*x.shape)).float() / 10, y

    loader = DataLoader(classes(16), 8, collate_fn=noisy)
    assert "exact rule" in watched(Module(mlp()), loader, 1, folds=3).summary()


AUDITED = {
    "plain": (mlp, cross_entropy, (4,)),
    "penalty": (mlp, lambda m, b: cross_entropy(m, b) + penalty(m), (4,)),
    "summed": (mlp, lambda m, b: len(b[1]) * cross_entropy(m, b) + penalty(m), (4,)),
    "dropout": (lambda: mlp(4, 3, nn.BatchNorm1d(6), nn.Dropout(0.5)), cross_entropy, (4,)),
    "attention": ORDINARY["attention"],
}


@pytest.mark.parametrize("name", AUDITED)
def test_the_audit_of_exact_finds_nothing(name, float64):
    net, step, shape = AUDITED[name]
    loader = DataLoader(classes(16, shape), 8)
    callback = watched(Module(net(), step), loader, method="exact", folds=3, audit=3)
    assert max(curve(callback, "audit_error")) < 1e-9


def test_the_audit_of_exact_finds_a_fault(monkeypatch):
    gradients = TracedEngine.gradients

    def leaking(self, readings, stack):
        found, buffers = gradients(self, readings, stack)
        is_audit = stack.plan.method == "refit"
        return found if is_audit else [torch.zeros_like(part) for part in found], buffers

    monkeypatch.setattr(TracedEngine, "gradients", leaking)
    noise = TensorDataset(torch.randn(16, 30), torch.arange(16) % 3)
    with pytest.warns(IACVWarning, match='audit finds.*method="refit"'):
        watched(Module(mlp(30)), DataLoader(noise, 4), 5, method="exact", folds=4, audit=4)
