"""Both engines find the prediction in a loss that calls none of torch's, or else give none."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVError
from tests.kit import Module, close, numbers, watched

pytestmark = pytest.mark.usefixtures("float64")
both = pytest.mark.parametrize("method", ["exact", "refit"])


def predictions(step, method):
    torch.manual_seed(0)
    x = numbers(12).tensors[0]
    loader = DataLoader(TensorDataset(x, x.roll(1, 1).round().long()), 6)
    module = Module(nn.Linear(4, 4), lambda m, b: step(m.net(b[0]), *b))
    return watched(module, loader, method=method, folds=torch.arange(12) % 3).loo_predictions


@both
@pytest.mark.parametrize(
    "step",
    [
        lambda z, x, y: (z - y).square().mean(),
        lambda z, x, y: (y.double() - z).square().mean(),
        lambda z, x, y: (z - y).norm() ** 2 / z.numel(),
    ],
)
def test_a_difference_from_a_tensor_of_the_batch(step, method):
    close(predictions(step, method), predictions(lambda z, x, y: F.mse_loss(z, y.double()), method))


@both
@pytest.mark.parametrize(
    "step",
    [
        lambda z, x, y: ((x - z) - y / 2).square().mean(),
        lambda z, x, y: (z * y).sigmoid().mean() + 0.1 * (z - x).square().mean(),
        lambda z, x, y: (torch.ones_like(z) - y * z).relu().mean(),
    ],
)
def test_no_other_difference_is_taken_for_it(step, method):
    with pytest.raises(IACVError, match="prediction"):
        predictions(step, method)


def test_the_papers_rule_takes_a_loss_without_curvature():
    def shadows(method):
        torch.manual_seed(0)
        module = Module(nn.Linear(4, 1), lambda m, b: (m.net(b[0])[:, 0] - b[1]).abs().mean())
        loader = DataLoader(numbers(12), 12)
        return watched(module, loader, 1, method=method, folds="loo").shadow_parameters()

    close(shadows("hessian"), shadows("exact"))
