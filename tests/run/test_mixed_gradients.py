"""In 16 bits, the gradient check tells an error from rounding."""

import pytest
import torch
from torch import nn

from iacv_torch import IACVError
from tests.kit import Module, classes, mlp, shuffled, watched

BF16 = {"precision": "bf16-mixed"}


@pytest.fixture(autouse=True)
def float32():
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    yield
    torch.set_default_dtype(before)


def shrink(gradient):
    gradient.mul_(0.8)


def turn(gradient):
    noise, size = torch.randn_like(gradient), gradient.norm()
    gradient.add_(noise, alpha=float(0.2 * size / noise.norm()))
    gradient.mul_(size / gradient.norm())


@pytest.mark.parametrize("method", ["auto", "exact", "refit"])
@pytest.mark.parametrize("edit", [shrink, turn])
def test_a_gradient_that_is_a_fifth_off_is_refused(method, edit):
    class Editing(Module):
        def on_before_optimizer_step(self, optimizer):
            for parameter in self.parameters():
                edit(parameter.grad)

    with pytest.raises(IACVError, match="Something else changes it"):
        watched(Editing(mlp()), shuffled(classes(16), 8), 1, BF16, method=method, folds=2)


def test_a_hook_that_shrinks_the_gradient_is_not_traced():
    module = Module(mlp())
    for parameter in module.parameters():
        parameter.register_hook(lambda gradient: 0.8 * gradient)
    with pytest.raises(IACVError, match="a gradient hook"):
        watched(module, shuffled(classes(16), 8), 1, BF16, method="exact", folds=2)


def test_a_deep_networks_rounding_raises_no_alarm():
    layers = [(nn.Conv1d(4, 4, 3, padding=1), nn.BatchNorm1d(4), nn.ReLU()) for _ in range(10)]
    net = nn.Sequential(*(part for layer in layers for part in layer), nn.Flatten(), mlp(32))
    loader = shuffled(classes(32, (4, 8)), 16)
    assert len(watched(Module(net), loader, 3, BF16, method="exact", folds=2).history) == 3
