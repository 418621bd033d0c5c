"""On a mean or a sum of per-sample terms, `exact`, `refit` and plain refits are one."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVCallback
from tests.engines.refit.oracle import refitted
from tests.kit import Module, classes, close, fit

pytestmark = pytest.mark.usefixtures("float64")

LAYERS = [lambda: nn.BatchNorm1d(6), lambda: nn.LayerNorm(6), lambda: nn.Linear(6, 6), nn.GELU]
LOSSES = [
    lambda logits, y: F.cross_entropy(logits, y, reduction="none"),
    lambda logits, y: (logits - F.one_hot(y, 3)).square().mean(1),
    lambda logits, y: F.softplus(logits[:, 0] * (1 - y)),
]
REDUCTIONS = [(torch.mean, False), (torch.sum, True), (lambda x: x.sum() / len(x), False)]


@settings(max_examples=5, derandomize=True, deadline=None, database=None)
@given(
    layers=st.lists(st.sampled_from(LAYERS), min_size=1, max_size=3),
    loss=st.sampled_from(LOSSES),
    reduction=st.sampled_from(REDUCTIONS),
    weighted=st.booleans(),
    size=st.sampled_from([4, 5, 7, 14]),
    drop_last=st.booleans(),
    seed=st.integers(0, 99),
)
def test_engines_equal_refits(layers, loss, reduction, weighted, size, drop_last, seed):
    torch.manual_seed(seed)
    reduce, sums = reduction
    net = nn.Sequential(nn.Linear(4, 6), *(layer() for layer in layers), nn.Tanh(), nn.Linear(6, 3))
    data = TensorDataset(*classes(14, seed=seed).tensors, torch.rand(14) + 0.5)
    loader = DataLoader(data, size, sampler=torch.randperm(14).tolist(), drop_last=drop_last)

    def losses(m, b):
        return loss(m.net(b[0]), b[1]) * (b[2] if weighted else 1)

    start = Module(
        net,
        lambda m, b: reduce(losses(m, b)),
        lambda m: torch.optim.SGD(m.parameters(), 0.02, momentum=0.5),
    )
    callbacks = [IACVCallback(method=name, folds=3, prefix=name) for name in ("exact", "refit")]
    fit(copy.deepcopy(start), loader, *callbacks)
    fewest = 2 if LAYERS[0] in layers else 1
    for fold in range(3):
        left_out = callbacks[0].fold_ids == fold
        refit = refitted(start, loader, left_out, 2, sums, fewest=fewest)
        for callback in callbacks:
            shadow = {name: stack[fold] for name, stack in callback.shadow_parameters().items()}
            close(shadow, dict(refit.named_parameters()), 1e-7)
            close(callback.loo_losses[left_out], losses(refit, data[left_out]), 1e-7)
