"""Scores are those that `eval()` would give, for layers that override `train`."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from iacv_torch import IACVError
from tests.kit import Module, adam, classes, close, mlp, watched
from tests.oracle import check_against_cross_validation, refitted

pytestmark = pytest.mark.usefixtures("float64")


class Flagged(nn.Module):
    factor = 3

    def train(self, mode=True):
        self.factor = 3 if mode else 1
        return super().train(mode)

    def forward(self, x):
        return self.factor * x


class Clearing(nn.Linear):
    """Keeps what training has last computed, until it is told of a change of mode."""

    def __init__(self):
        super().__init__(6, 6)
        self.cache = {}

    def train(self, mode=True):
        if self.training:
            self.cache.clear()
        return super().train(mode)

    def forward(self, x):
        if self.training or not self.cache:
            self.cache["weight"] = (weight := self.weight.tanh()).detach()
            return x @ weight.T + self.bias
        return x @ self.cache["weight"].T + self.bias


class Filling(nn.Linear):
    def __init__(self):
        super().__init__(6, 6)

    def train(self, mode=True):
        self.squashed = None if mode else self.weight.detach().clone().tanh_()
        return super().train(mode)

    def forward(self, x):
        return F.linear(x, self.weight.tanh() if self.training else self.squashed, self.bias)


class Asking(Flagged):
    def train(self, mode=True):
        nn.Module.train(self, mode)
        self.factor = 3 if self.training else 1
        return self


class Merging(nn.Linear):
    """Adds its adapter to its frozen weight for eval mode."""

    def __init__(self):
        super().__init__(6, 6)
        self.adapter, self.is_merged = nn.Parameter(torch.zeros(6, 6)), False
        self.weight.requires_grad_(False)

    def train(self, mode=True):
        if mode == self.is_merged:
            self.is_merged = not mode
            self.weight.data += self.adapter.data * (-1 if mode else 1)
        return super().train(mode)

    def forward(self, x):
        return super().forward(x) + (0 if self.is_merged else x @ self.adapter.T)


@pytest.mark.parametrize("method", ["auto", "refit"])
@pytest.mark.parametrize("layer", [Flagged, Clearing, Filling, Asking, Merging])
def test_the_curve_and_the_shadows_are_those_of_refits_in_eval_mode(layer, method):
    module, loader = Module(mlp(4, 3, layer()), optimizer=adam), DataLoader(classes(16), 8)
    start, x = copy.deepcopy(module), classes(16).tensors[0]
    callback = check_against_cross_validation(module, loader, folds=2, method=method)
    refit = refitted(start, loader, callback.fold_ids == 1, 2).eval()
    close(callback.shadow(1).net(x), refit.net(x), 1e-7)


@pytest.mark.parametrize("method", ["auto", "refit"])
def test_a_layer_that_cannot_enter_eval_mode_is_refused(method):
    class Failing(Flagged):
        def train(self, mode=True):
            if not mode:
                raise ValueError("calibrate me first")
            return super().train(mode)

    module = Module(mlp(4, 3, Failing()))
    with pytest.raises(IACVError, match="calibrate me first"):
        watched(module, DataLoader(classes(16), 8), 1, folds=2, method=method)
    assert module.global_step == 0 and all(layer.training for layer in module.modules())
