"""A metric gives what it would in a validation loop."""

import pytest
import torch
from torch.nn import functional as F
from torch.utils.data import TensorDataset
from torchmetrics import MeanMetric
from torchmetrics.classification import BinaryAccuracy, BinaryAUROC, MulticlassExactMatch
from torchmetrics.text import Perplexity

from tests.kit import Module, classes, close, mlp, shuffled, watched

pytestmark = pytest.mark.usefixtures("float64")


class Accuracy(BinaryAccuracy):
    pass


def test_a_subclass_gets_probabilities():
    x, y = classes(30, count=2).tensors

    def step(module, batch):  # logits between 0 and 1 look like probabilities
        return F.binary_cross_entropy_with_logits(module.net(batch[0]).sigmoid() / 2, batch[1])

    loader = shuffled(TensorDataset(x, y[:, None].double()), 10)
    callback = watched(Module(mlp(4, 1), step), loader, 1, folds=2, metrics=Accuracy())
    close(callback.history[0]["loo_Accuracy"], y.double().mean().item(), 1e-6)


def test_a_binary_metric_takes_a_softmax_over_two_classes():
    data = classes(30, count=2)
    callback = watched(Module(mlp(4, 2)), shuffled(data, 10), 1, metrics={"a": BinaryAUROC()})
    expected = BinaryAUROC()(callback.loo_predictions.softmax(1)[:, 1], data.tensors[1])
    close(callback.history[0]["loo_a"], expected.item(), 1e-6)


class WorstToken(MeanMetric):
    def update(self, logits, target):
        super().update(logits.amax(dim=(1, 2)))


@pytest.mark.parametrize("method", ["exact", "refit"])
@pytest.mark.parametrize("flat", [True, False])
def test_metrics_that_judge_a_whole_sample(method, flat):
    x, y = torch.randn(40, 3, 4), torch.randint(2, (40, 3))
    y[::2, 2] = -100

    def step(module, batch):
        logits = module.net(batch[0])
        if flat:
            return F.cross_entropy(logits.flatten(0, 1), batch[1].flatten())
        return F.cross_entropy(logits.transpose(1, 2), batch[1])

    metrics = {"exact": MulticlassExactMatch(2), "perplexity": Perplexity(), "own": WorstToken()}
    loader = shuffled(TensorDataset(x, y), 10)
    callback = watched(Module(mlp(4, 2), step), loader, 1, method=method, folds=2, metrics=metrics)
    logits = callback.loo_predictions if flat else callback.loo_predictions.transpose(1, 2)
    expected = {
        "exact": ((logits.argmax(2) == y) | (y < 0)).all(1).double().mean().item(),
        "perplexity": F.cross_entropy(logits.flatten(0, 1), y.flatten()).exp().item(),
        "own": logits.amax(dim=(1, 2)).mean().item(),
    }
    close(callback.history[0]["metrics"], expected, 1e-5)
    close(callback.estimate("perplexity").value, expected["perplexity"], 1e-5)
