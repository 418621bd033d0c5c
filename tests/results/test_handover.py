"""Undoing class weights, sets for each class, and an exported file with all of it inside."""

import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from iacv_torch import IACVError
from iacv_torch.results.calibration import fit_temperature
from tests.kit import Module, classes, close, mlp, numbers, shuffled, squared_error, watched

pytestmark = pytest.mark.usefixtures("float64")
N = 211


class Net(Module):
    def forward(self, x):
        return self.net(x)


def imbalanced(labels=1):
    x = torch.randn(N, 4)
    return x, (torch.rand(N, labels) < (1.5 * x[:, :labels] - 2).sigmoid()).double()


def trained(outputs, loss, loader, **settings):
    fast = lambda module: torch.optim.Adam(module.parameters(), 0.1)  # noqa: E731
    module = Net(nn.Linear(4, outputs), lambda m, b: loss(m(b[0]), b[1]), fast)
    return watched(module, loader, 8, folds=3, patience=9, **settings), module


def weighted_binary(weights=(6.0,)):
    x, y = imbalanced(len(weights))
    loss = nn.BCEWithLogitsLoss(pos_weight=torch.tensor(weights))
    return *trained(len(weights), loss, shuffled(TensorDataset(x, y), 53)), x, y


def test_a_positive_weight_is_undone_as_by_logistic_regression():
    iacv, _, _, y = weighted_binary()
    held_out, logits = iacv.loo_predictions, torch.randn(7, 1)
    soft = (y * N + 0.5)[:, 0] / (N + 1)
    oracle = LogisticRegression(C=np.inf, tol=1e-12).fit(
        held_out.repeat(2, 1), [1] * N + [0] * N, torch.cat([soft, 1 - soft]).numpy()
    )
    close(iacv.calibrate(logits), logits * oracle.coef_.item() + oracle.intercept_.item(), 1e-4)
    assert "overrate some classes" in iacv.summary()
    with pytest.raises(IACVError, match="gives 1 for each"):
        iacv.calibrate(torch.randn(7, 2))


def test_each_label_gets_its_own_intercept():
    iacv, _, _, y = weighted_binary((1.0, 9.0))
    close(iacv.calibrate(iacv.loo_predictions).sigmoid().mean(0), y.mean(0), 0.01)


@pytest.mark.parametrize("layout", ["channels", "last", "flat"])
def test_labels_beside_a_further_axis_get_their_own_intercepts(layout):
    x = torch.randn(60, 8, 4)
    y, weights = (torch.rand(60, 8, 2) < (x[..., :2] - 2).sigmoid()).double(), torch.tensor([1, 9])
    shaped = {"channels": lambda t: t.mT, "last": lambda t: t, "flat": lambda t: t.flatten(0, 1)}
    loss = nn.BCEWithLogitsLoss(pos_weight=weights[:, None] if layout == "channels" else weights)
    loader = shuffled(TensorDataset(x, y), 15)
    iacv, _ = trained(2, lambda *pair: loss(*map(shaped[layout], pair)), loader)
    probabilities = iacv.calibrate(iacv.loo_predictions).sigmoid()
    probabilities = probabilities.mT if layout == "channels" else probabilities
    close(probabilities.mean((0, 1)), y.mean((0, 1)), 0.01)


@pytest.mark.parametrize("last", [torch.softmax, torch.log_softmax])
def test_what_has_been_through_a_softmax_comes_back_in_kind(last):
    data = classes(N)
    iacv, _ = trained(3, lambda z, y: F.cross_entropy(last(z, 1), y), shuffled(data, 53))
    logits = iacv.loo_predictions.log() if last is torch.softmax else iacv.loo_predictions
    temperature = fit_temperature(logits, F.one_hot(data.tensors[1]).double())
    close(iacv.calibrate(iacv.loo_predictions), last(logits / temperature, 1), 1e-3)
    raw = torch.tensor([[3.0, 1.0, 0.5]])  # the step may be what applies the softmax
    close(iacv.calibrate(raw), (raw / temperature).log_softmax(1), 1e-2)


@pytest.mark.parametrize("by", ["weights", "sampler"])
def test_the_classes_get_their_true_shares_back(by):
    x, y = imbalanced()
    data, weights = TensorDataset(x, y := y[:, 0].long()), torch.tensor([1.0, 6.0])
    loader, loss = shuffled(data, 53), nn.CrossEntropyLoss(weights)
    if by == "sampler":
        loader = DataLoader(data, 53, sampler=WeightedRandomSampler(weights[y], N))
        loss = F.cross_entropy
    iacv, _ = trained(2, loss, loader)
    logits = iacv.loo_predictions
    assert logits.softmax(1)[:, 1].mean() > y.double().mean() + 0.1
    close(iacv.calibrate(logits).softmax(1)[:, 1].mean(), y.double().mean(), 0.01)
    with pytest.raises(IACVError, match="has 2 classes"):
        iacv.calibrate(torch.randn(7, 3))


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_a_masked_class_changes_no_temperature(method):
    def calibrated(fill):
        torch.manual_seed(0)
        loss = lambda z, y: F.cross_entropy(F.pad(z, (0, 1), value=fill), y)  # noqa: E731
        return trained(3, loss, shuffled(classes(60), 30), method=method)[0].calibrate(
            torch.ones(1, 4)
        )

    for fill in (-1e2, -1e9):
        close(calibrated(fill), calibrated(-math.inf), 1e-7)


@pytest.mark.parametrize("fill", [-1e2, -1e4, -math.inf])
def test_a_masked_class_is_in_no_set(fill):
    loss = lambda z, y: F.cross_entropy(F.pad(z, (0, 1), value=fill), y)  # noqa: E731
    iacv, _ = trained(3, loss, shuffled(classes(60), 30))
    sets = iacv.predict_set(F.pad(torch.randn(9, 3), (0, 1), value=fill), per_class=True)
    assert sets[:, :3].any() and not sets[:, 3].any()


def test_probabilities_are_refused_where_the_loss_took_logits():
    iacv, _ = trained(3, F.cross_entropy, shuffled(classes(60), 30))
    for method in (iacv.calibrate, iacv.predict_set):
        with pytest.raises(IACVError, match="These are probabilities"):
            method(torch.randn(5, 3).softmax(1))


@pytest.mark.parametrize("outputs", [1, 2])
def test_sets_that_cover_each_class(outputs):
    x, y = imbalanced()
    labels, loss = (
        (y, F.binary_cross_entropy_with_logits)
        if outputs == 1
        else (y[:, 0].long(), F.cross_entropy)
    )
    iacv, _ = trained(outputs, loss, shuffled(TensorDataset(x, labels), 53))
    logits, y = iacv.loo_predictions, y[:, 0].long()
    covered = iacv.predict_set(logits, 0.9, per_class=True)[range(N), y]
    for label in (0, 1):
        assert covered[y == label].sum() == math.ceil(0.9 * ((y == label).sum() + 1) - 1e-9)
    assert iacv.predict_set(logits, 0.9)[range(N), y][y == 1].double().mean() < 0.8
    assert iacv.predict_set(logits, 0.99, per_class=True)[:, 1].all()  # too few to leave it out


class Packed(nn.Module):
    def __init__(self, iacv, finish):
        super().__init__()
        self.ensemble, self.finish = iacv.ensemble(), finish

    def forward(self, x):
        return self.finish(self.ensemble(x))


LOAD = """
import sys, torch
sys.modules["iacv_torch"] = sys.modules["pytorch_lightning"] = None
for name, (x, expected) in torch.load("expected.pt").items():
    torch.testing.assert_close(tuple(torch.export.load(f"{name}.pt2").module()(x)), expected)
"""


def test_an_exported_file_takes_any_batch_needs_torch_alone_and_holds_no_labels():
    binary = weighted_binary()[0]
    several = watched(Net(mlp(4, 3, nn.BatchNorm1d(6))), shuffled(classes(N), 53), folds=3)
    regressor = watched(Net(mlp(4, 1), squared_error), shuffled(numbers(N), 53), folds=3)
    models = {
        "binary": Packed(binary, lambda z: (binary.calibrate(z), binary.predict_set(z))),
        "several": Packed(
            several, lambda z: (several.calibrate(z), several.predict_set(z, per_class=True))
        ),
        "regressor": Packed(regressor, regressor.predict_interval),
    }
    expected, x = {}, torch.randn(9, 4)
    for name, model in models.items():
        sizes = [{0: torch.export.Dim("batch")}]
        program = torch.export.export(
            model, (torch.zeros(2, 4),), dynamic_shapes=sizes, strict=False
        )
        stored = [*program.state_dict.values(), *program.constants.values()]
        assert max(tensor.untyped_storage().nbytes() for tensor in stored) < 8 * N
        torch.export.save(program, f"{name}.pt2")
        expected[name] = x, tuple(part.detach() for part in model(x))
    torch.save(expected, "expected.pt")
    subprocess.run([sys.executable, "-c", LOAD], check=True)
