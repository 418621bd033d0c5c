"""`compare` with a baseline's out-of-fold predictions."""

from functools import partial

import pandas as pd
import pytest
import torch
from sklearn.model_selection import RepeatedKFold
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy

from iacv_torch import IACVError, compare
from tests.kit import Module, adam, classes, close, mlp, watched

pytestmark = pytest.mark.usefixtures("float64")
N = 24
X, Y = (part.double() if part.is_floating_point() else part for part in classes(N).tensors)
VALUES, TOKENS = 2 * X[:, 1:], torch.stack([Y, Y.roll(1), Y.roll(2)], 1)

LOSSES = {  # each with its target
    "cross-entropy": (F.cross_entropy, Y),
    "smoothed": (partial(F.cross_entropy, label_smoothing=0.1), Y),
    "soft labels": (F.cross_entropy, VALUES.softmax(1)),
    "positives weighted": (
        partial(F.binary_cross_entropy_with_logits, pos_weight=torch.tensor(3.0)),
        (VALUES > 0).double(),
    ),
    "halved squares": (lambda p, t: F.mse_loss(p, t) / 2, VALUES),
    "absolute": (F.l1_loss, VALUES),
    "huber": (F.smooth_l1_loss, VALUES),
}


def run(loss, target, outputs=3, **settings):
    torch.manual_seed(0)
    module = Module(mlp(4, outputs), lambda m, b: loss(m.net(b[0]), b[1]), adam)
    return watched(module, DataLoader(TensorDataset(X, target), 8), **{"folds": 3} | settings)


@pytest.mark.parametrize("name", LOSSES)
def test_the_difference_and_its_error_are_the_paired_ones(name):
    (loss, target), baseline = LOSSES[name], 2 * torch.randn(N, 3)
    iacv = run(loss, target)
    theirs = torch.stack([loss(p[None], t[None]) for p, t in zip(baseline, target, strict=True)])
    gaps = iacv.loo_losses - theirs
    difference, stderr = gaps.mean().item(), gaps.std().item() / N**0.5
    close(list(compare(iacv, baseline.numpy())), [difference, stderr], 1e-7)
    close(list(compare(pd.DataFrame(baseline), iacv)), [-difference, stderr], 1e-7)


@pytest.mark.parametrize("repeats", [1, 2])
def test_class_weights_count_in_each_repeat(repeats):
    loss, baseline = partial(F.cross_entropy, weight=torch.tensor([1.0, 4, 0.5])), torch.randn(N, 3)
    iacv = run(loss, Y, folds=RepeatedKFold(n_splits=3, n_repeats=repeats, random_state=0))
    expected = iacv.history[-1]["loo_loss"] - loss(baseline, Y).item()
    close(compare(iacv, baseline).difference, expected, 1e-7)
    own = torch.zeros(repeats, N, 3)
    for fold in range(3 * repeats):
        mask = torch.atleast_2d(iacv.fold_ids)[fold // 3] == fold
        own[fold // 3, mask] = iacv.shadow(fold).net(X[mask]).detach()
    close(list(compare(iacv, own)), [0.0, 0.0], 1e-7)


def test_ignored_tokens_count_for_nothing():
    def loss(outputs, target):
        return F.cross_entropy(outputs.view(-1, 3), target.flatten())

    target, baseline = TOKENS.masked_fill(VALUES > 1, -100), torch.randn(N, 3, 3)
    iacv = run(loss, target, outputs=9)
    expected = iacv.history[-1]["loo_loss"] - loss(baseline, target).item()
    close(compare(iacv, baseline).difference, expected, 1e-7)


def test_a_metric_and_the_models_evaluation():
    accuracy = {"accuracy": MulticlassAccuracy(3, average="micro")}
    iacv = run(F.cross_entropy, Y, metrics=accuracy, min_delta=9)
    perfect = 9.0 * F.one_hot(Y) - 1
    found = compare(iacv, perfect, "loo_accuracy")
    right = (iacv.loo_predictions.argmax(1) == Y).double()
    close(found.difference, right.mean().item() - 1, 1e-6)
    assert found.stderr == pytest.approx(right.std().item() / N**0.5, rel=0.2)
    close(compare(iacv, iacv.loo_predictions).difference, 0.0, 1e-9)
    expected = iacv.best_score - iacv.history[-1]["loo_loss"]
    close(compare(iacv, iacv.loo_predictions, best=True).difference, expected, 1e-7)


def test_what_cannot_be_compared_is_named():
    iacv, logits = run(F.cross_entropy, Y), torch.randn(N, 3)
    for given, error, message in [
        (logits.softmax(1), IACVError, "predict_log_proba"),
        (logits[1:], IACVError, r"\(23, 3\), and loo_predictions has \(24, 3\)"),
        (logits.T, IACVError, "have shape"),
        (logits.where(logits < 1, torch.nan), IACVError, "has NaN"),
        (nn.Linear(4, 3), TypeError, "not a Linear"),
    ]:
        with pytest.raises(error, match=message):
            compare(iacv, given)
    with pytest.raises(TypeError, match="callback or tracker"):
        compare(logits, logits)
    with pytest.raises(IACVError, match="as a plain function"):
        compare(run(partial(F.huber_loss, delta=3.0), 3 * VALUES), logits)
