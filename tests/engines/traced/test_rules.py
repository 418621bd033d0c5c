"""The approximate rules against the authors' figures, and against their formulas written out."""

import copy

import pytest
import torch
from torch import nn
from torch.autograd.functional import hessian, jacobian
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVCallback
from iacv_torch.engines.traced import rule_choice
from iacv_torch.rules import kernel
from tests.kit import (
    Module,
    adam,
    classes,
    close,
    curve,
    fit,
    mlp,
    numbers,
    reference,
    reference_curve,
    shuffled,
    squared_error,
    watched,
)
from tests.oracle import Diary, lookup

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize(
    ("method", "column"),
    [("hessian", "cv_iacv"), ("exact", "cv_exact"), ("linearized", "cv_exact")],
)
def test_the_authors_figures(method, column):
    figures = reference()
    lr, decay = figures["lr"], figures["gd"]["weight_decay"]
    losses = reference_curve(
        method, lambda m: torch.optim.SGD(m.parameters(), lr, weight_decay=decay)
    )
    close(losses, figures["gd"][column])


@pytest.mark.parametrize("method", ["hessian", "linearized"])
def test_rule_equals_its_formula_with_dense_matrices(method):
    dataset, net, lr, ridge = classes(9), mlp(), 0.3, 0.02
    shapes = {name: p.shape for name, p in net.named_parameters()}
    theta = parameters_to_vector(net.parameters()).detach()
    blank, diary = copy.deepcopy(net), Diary(lookup(dataset))
    module = Module(
        net,
        lambda m, b: (
            F.cross_entropy(m.net(b[0]), b[1])
            + ridge * parameters_to_vector(m.parameters()).pow(4).sum()
        ),
        lambda m: torch.optim.SGD(m.parameters(), lr),
    )
    callback = IACVCallback(method=method, folds=3)
    fit(module, shuffled(dataset), callback, diary)

    def outputs(weights, x):
        parts = weights.split([shape.numel() for shape in shapes.values()])
        named = {name: part.view(shapes[name]) for name, part in zip(shapes, parts, strict=True)}
        return torch.func.functional_call(blank, named, x)

    def gradient(shadow, keep, x, y):
        def data_loss(z):
            return (F.cross_entropy(z, y, reduction="none") * keep).mean()

        def loss(weights):
            return data_loss(outputs(weights, x)) + ridge * weights.pow(4).sum()

        if method == "hessian":
            return jacobian(loss, theta) + hessian(loss, theta) @ (shadow - theta)
        tangent = jacobian(lambda weights: outputs(weights, x), theta)
        slope = jacobian(data_loss, outputs(theta, x) + tangent @ (shadow - theta))
        return torch.einsum("rc,rcp->p", slope, tangent) + 4 * ridge * shadow**3

    shadows = theta.repeat(3, 1)
    for step in diary.steps:
        folds = callback.fold_ids[step.indices]
        slopes = [gradient(shadows[k], folds != k, *step.batch) for k in range(3)]
        shadows, theta = (
            shadows - lr * torch.stack(slopes),
            theta - lr * gradient(theta, 1, *step.batch),
        )
    close(torch.cat([p.flatten(1) for p in callback.shadow_parameters().values()], 1), shadows)


class Written(nn.Module):
    def __init__(self, formula):
        super().__init__()
        self.formula = formula
        self.w, self.b = nn.Parameter(torch.randn(4) / 4), nn.Parameter(torch.zeros(()))
        self.first, self.second = nn.Linear(2, 1), nn.Linear(2, 1, bias=False)

    def forward(self, x):
        return self.formula(self, x)


def softplus_loss(module, batch):
    z = module.net(batch[0]).reshape(-1)
    return (F.softplus(z) - z * (batch[1] > 0)).mean()


def weighted_with_penalty(module, batch):
    loss = F.cross_entropy(module.net(batch[0]), batch[1], torch.tensor([1.0, 2.0, 0.5]))
    return loss + 0.1 * module.net.weight.norm() ** 2 + 0.1 * module.net.bias.exp().sum()


def behind_a_backbone():
    return nn.Sequential(mlp(4, 5).requires_grad_(False), nn.Dropout(0.3), nn.Linear(5, 3))


LINEAR = {
    "one output": lambda: (Module(nn.Linear(4, 1), softplus_loss), numbers(24)),
    "many outputs": lambda: (Module(nn.Linear(4, 3), optimizer=adam), classes(24)),
    "penalty": lambda: (Module(nn.Linear(4, 3), weighted_with_penalty), classes(24)),
    "backbone": lambda: (Module(behind_a_backbone()), classes(24)),
    "x @ w + b": lambda: (Module(Written(lambda m, x: x @ m.w + m.b), softplus_loss), numbers(24)),
    "(x * w).sum": lambda: (
        Module(Written(lambda m, x: (x * m.w).sum(1)), softplus_loss),
        numbers(24),
    ),
    "einsum": lambda: (
        Module(Written(lambda m, x: torch.einsum("rp,p->r", x, m.w)), softplus_loss),
        numbers(24),
    ),
    "two layers side by side": lambda: (
        Module(Written(lambda m, x: m.first(x[:, :2]) + m.second(x[:, 2:])), softplus_loss),
        numbers(24),
    ),
}


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize(
    ("form", "folds", "batch_size"),
    [("_dense", "loo", 24), ("_dense", 5, 10), ("_factored", "loo", 10), ("_factored", 5, 24)],
)
def test_kernel_equals_the_general_rule(name, form, folds, batch_size, monkeypatch):
    calls, chosen = [], getattr(kernel, form)
    for either in ("_dense", "_factored"):
        monkeypatch.setattr(kernel, either, lambda *args: calls.append(1) or chosen(*args))

    def run():
        torch.manual_seed(0)
        module, dataset = LINEAR[name]()
        return watched(module, shuffled(dataset, batch_size), 3, method="hessian", folds=folds)

    fast, steps = run(), len(calls)
    monkeypatch.setattr(rule_choice, "linear_head", lambda trace: None)
    monkeypatch.setattr("iacv_torch.engines.traced.scorer.linear_head", lambda trace: None)
    general = run()
    assert len(calls) == steps == 3 * -(-24 // batch_size)
    close(fast.shadow_parameters(), general.shadow_parameters())
    close(fast.loo_losses, general.loo_losses)


@pytest.mark.parametrize("method", ["hessian", "linearized", "exact"])
@pytest.mark.parametrize("make", [lambda: nn.Linear(4, 3), lambda: mlp(4, 3, nn.BatchNorm1d(6))])
def test_chunks_change_nothing(method, make, monkeypatch):
    def run():
        torch.manual_seed(0)
        return watched(Module(make()), shuffled(classes(12)), method=method, folds="loo")

    whole = run()
    monkeypatch.setattr("iacv_torch.engines.traced.memory.LARGEST_WORKSPACE", 5000)
    chunked = run()
    close(chunked.shadow_parameters(), whole.shadow_parameters())
    close(chunked.loo_losses, whole.loo_losses)


def test_float32_keeps_tiny_offsets_at_100000_samples():
    x, y = numbers(100_000).tensors

    def optimism(dtype):
        torch.set_default_dtype(dtype)
        net = nn.Linear(4, 1)
        for parameter in net.parameters():
            nn.init.constant_(parameter, 0.25)
        module = Module(net, softplus_loss, lambda m: torch.optim.SGD(m.parameters(), 2.0))
        dataset = TensorDataset(x.to(dtype), y.to(dtype))
        loader = DataLoader(dataset, batch_size=None, sampler=[list(range(len(x)))])
        callback = watched(module, loader, 30, method="hessian", folds="loo")
        offsets = callback.state_dict()["shadows"][0]["offsets"]["net.weight"]
        return curve(callback)[-1] - curve(callback, "train_loss")[-1], offsets.double()

    (gap, offsets), (true_gap, true_offsets) = optimism(torch.float32), optimism(torch.float64)
    assert true_offsets.abs().max() < 1e-3
    # Shadows held as float32 weights could do no better than about 1e-3.
    assert (offsets - true_offsets).norm() < 1e-4 * true_offsets.norm()
    assert gap == pytest.approx(true_gap, rel=1e-3)


def test_a_hessian_that_is_summed_in_blocks_keeps_the_rows_left_over():
    def curve_under(method):
        torch.manual_seed(0)
        module, loader = Module(nn.Linear(4, 1), squared_error), DataLoader(numbers(4099), 4099)
        return curve(watched(module, loader, 3, method=method, folds=32))

    close(curve_under("hessian"), curve_under("refit"))  # the rule is exact for a quadratic loss
