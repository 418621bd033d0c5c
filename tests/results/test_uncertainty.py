"""Temperatures, intervals and sets, against scikit-learn, SciPy and MAPIE."""

import math

import numpy as np
import pytest
import torch
from mapie.classification import SplitConformalClassifier
from mapie.regression import SplitConformalRegressor
from scipy.optimize import minimize
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

from iacv_torch import IACVCallback, IACVError
from iacv_torch.results.calibration import fit_calibration, fit_temperature
from iacv_torch.results.held_out import HeldOut
from tests.kit import (
    Module,
    adam,
    classes,
    close,
    fit,
    mlp,
    numbers,
    shuffled,
    squared_error,
    watched,
)

pytestmark = pytest.mark.usefixtures("float64")
ENGINES = pytest.mark.parametrize("method", ["exact", "refit"])
N = 39


class Echo(RegressorMixin, BaseEstimator):
    """Its inputs are predictions already."""

    def fit(self, x, y):
        self.fitted_, self.n_features_in_ = True, x.shape[1]
        return self

    def predict(self, x):
        return x[:, 0]


class EchoProbabilities(ClassifierMixin, BaseEstimator):
    def fit(self, x, y):
        self.classes_, self.n_features_in_ = np.arange(x.shape[1]), x.shape[1]
        return self

    def predict_proba(self, x):
        return x

    def predict(self, x):
        return x.argmax(1)


def mapie_interval(held_out, target, outputs, level):
    x, y = held_out.reshape(-1, 1).numpy(), target.flatten().numpy()
    oracle = SplitConformalRegressor(Echo().fit(x, y), level).conformalize(x, y)
    bounds = torch.tensor(oracle.predict_interval(outputs.reshape(-1, 1).numpy())[1])
    return bounds[:, 0, 0], bounds[:, 1, 0]


def mapie_set(held_out, labels, probabilities, level):
    x, y = held_out.numpy(), labels.numpy()
    oracle = SplitConformalClassifier(EchoProbabilities().fit(x, y), level).conformalize(x, y)
    return torch.tensor(oracle.predict_set(probabilities.numpy())[1][..., 0])


def best_temperature(logits, labels):
    """By golden sections on torch's own loss."""
    low, high = -6.0, 6.0
    for _ in range(80):
        ends = high - 0.618 * (high - low), low + 0.618 * (high - low)
        first, second = (
            F.cross_entropy(logits / math.exp(end), labels, label_smoothing=1 / (len(labels) + 1))
            for end in ends
        )
        low, high = (low, ends[1]) if first < second else (ends[0], high)
    return math.exp(low)


def run(net, step, dataset, method="exact", epochs=2, **settings):
    loader = shuffled(dataset, 20)
    return watched(Module(net, step, adam), loader, epochs, method=method, folds=3, **settings)


def entropy(module, batch):
    return F.cross_entropy(module.net(batch[0]), batch[1])


@ENGINES
def test_classes(method):
    dataset, logits = classes(N), torch.randn(300, 3) / 3
    iacv, labels = run(mlp(), entropy, dataset, method), dataset.tensors[1]
    held_out = iacv.loo_predictions
    close(iacv.calibrate(logits), logits / best_temperature(held_out, labels), 1e-5)
    limit = (1 - held_out.softmax(1)[range(N), labels]).sort().values[35]  # ⌈0.9 · 40⌉ = 36
    assert torch.equal(iacv.predict_set(logits), 1 - logits.softmax(1) <= limit)
    expected = mapie_set(held_out.softmax(1), labels, logits.softmax(1), 0.8)
    assert torch.equal(iacv.predict_set(logits, 0.8), expected)


@ENGINES
def test_binary_logits(method):
    x, y = classes(N, count=2).tensors
    iacv = run(
        mlp(4, 1),
        lambda m, b: F.binary_cross_entropy_with_logits(m.net(b[0])[:, 0], b[1]),
        TensorDataset(x, y.double()),
        method,
    )
    held_out, logits = iacv.loo_predictions, torch.randn(200, 1)
    soft = y * (1 - 1 / (N + 1)) + 0.5 / (N + 1)
    oracle = LogisticRegression(C=np.inf, fit_intercept=False, tol=1e-12).fit(
        held_out.repeat(2)[:, None], [1] * N + [0] * N, torch.cat([soft, 1 - soft]).numpy()
    )
    close(iacv.calibrate(logits), logits * oracle.coef_.item(), 1e-5)
    both = (torch.stack([-z, z], 1).sigmoid() for z in (held_out, logits[:, 0]))
    expected = mapie_set(next(both), y, next(both), 0.8)
    for given in (logits, logits[:, 0]):
        assert torch.equal(iacv.predict_set(given, 0.8), expected)


def test_log_probabilities_stay_such():
    dataset, logits = classes(N), torch.randn(5, 3)
    iacv = run(mlp(), lambda m, b: F.nll_loss(m.net(b[0]).log_softmax(1), b[1]), dataset)
    temperature = best_temperature(iacv.loo_predictions, dataset.tensors[1])
    close(iacv.calibrate(logits.log_softmax(1)), (logits / temperature).log_softmax(1), 1e-5)


def test_a_separable_set_and_impossible_classes_have_a_temperature():
    labels = torch.arange(20) % 2
    logits = F.one_hot(labels) * 3.0
    expected = best_temperature(logits, labels)
    close(fit_temperature(logits, F.one_hot(labels).double()), expected, 1e-6)
    masked = F.pad(logits, (0, 1), value=-math.inf)
    close(fit_temperature(masked, F.one_hot(labels, 3).double()), expected, 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_intercepts_that_hide_a_faint_signal(seed):
    torch.manual_seed(seed)
    signal = 5 * torch.randn(300, 10)
    labels, logits = signal.softmax(1).multinomial(1)[:, 0], signal / 100 + torch.randn(10)

    def loss(scores):
        return F.cross_entropy(scores, labels, label_smoothing=1 / 301).item()

    best = minimize(lambda v: loss(signal * v[0] + torch.from_numpy(v[1:])), np.zeros(11)).fun
    form = {"weighing": None, "ignored_label": None, "flattened": False, "link": "softmax"}
    samples = {"losses": torch.zeros(300), "predictions": logits, "identified": True, "repeats": 1}
    calibration = fit_calibration(HeldOut(samples | {"labels": form | {"target": labels}}))
    close(loss(calibration(logits)), best, 1e-5)


@ENGINES
def test_each_output_has_its_own_interval(method):
    x = numbers(N).tensors[0]
    y, outputs = torch.randn(N, 2) * torch.tensor([1, 9]), torch.randn(6, 2)
    iacv = run(mlp(4, 2), squared_error, TensorDataset(x, y), method)
    lower, upper = iacv.predict_interval(outputs, 0.8)
    for column in range(2):
        parts = (part[:, column] for part in (iacv.loo_predictions, y, outputs))
        close((lower[:, column], upper[:, column]), mapie_interval(*parts, 0.8))
    with pytest.raises(IACVError, match="as the loss takes them"):
        iacv.predict_interval(torch.randn(6, 3))


def test_unscored_samples_are_left_out():
    dataset, rows, outputs = numbers(N), range(5, 30), torch.randn(6, 1)
    loader = DataLoader(dataset, 13, sampler=SubsetRandomSampler(rows))
    iacv = watched(Module(mlp(4, 1), squared_error), loader, folds=3)
    expected = mapie_interval(iacv.loo_predictions[5:30], dataset.tensors[1][5:30], outputs, 0.9)
    close(iacv.predict_interval(outputs), tuple(bound[:, None] for bound in expected))


@pytest.mark.parametrize(
    ("method", "loss", "axis"),
    [
        ("exact", lambda z, y: F.cross_entropy(z.flatten(0, 1), y.flatten()), 2),
        ("refit", lambda z, y: F.cross_entropy(z.transpose(1, 2), y), 1),
        ("refit", lambda z, y: F.cross_entropy(z.transpose(1, 2), y, torch.arange(1.0, 4)), 1),
    ],
)
def test_ignored_tokens_are_left_out(method, loss, axis):
    x, y, logits = torch.randn(N, 5, 4), torch.randint(3, (N, 5)), torch.randn(7, 5, 3)
    y[torch.rand(N, 5) < 0.4] = -100
    x[..., :3] += F.one_hot(y.clamp(min=0))
    iacv = run(mlp(), lambda m, b: loss(m.net(b[0]), b[1]), TensorDataset(x, y), method, 4)
    held_out, labels = iacv.loo_predictions.movedim(axis, -1)[y >= 0], y[y >= 0]
    close(iacv.calibrate(logits), logits / best_temperature(held_out, labels), 1e-5)
    errors = (1 - held_out.softmax(1)[range(len(labels)), labels]).sort().values
    limit = errors[math.ceil(0.75 * (len(labels) + 1)) - 1]
    assert torch.equal(iacv.predict_set(logits, 0.75), 1 - logits.softmax(2) <= limit)


@ENGINES
def test_uneven_weights_on_a_samples_elements_are_refused(method):
    def step(module, batch):
        each = F.cross_entropy(module.net(batch[0]).transpose(1, 2), batch[1], reduction="none")
        return (each * batch[2]).sum() / batch[2].sum()

    weights = 0.1 + (torch.arange(5) <= torch.arange(N)[:, None] % 5).double()
    dataset = TensorDataset(torch.randn(N, 5, 4), torch.randint(3, (N, 5)), weights)
    with pytest.raises(IACVError, match="ignore_index"):
        run(mlp(), step, dataset, method, 1).calibrate(torch.randn(2, 5, 3))


def test_the_temperature_is_that_of_the_weights_and_survives_a_checkpoint(capsys):
    dataset, logits = classes(N), torch.randn(5, 3)

    def trained(**settings):
        torch.manual_seed(0)
        module = Module(mlp(), optimizer=lambda m: torch.optim.Adam(m.parameters(), 0.3))
        iacv = IACVCallback(folds=3, **settings)
        fit(module, shuffled(dataset, 20), iacv, epochs=12).save_checkpoint("last.ckpt")
        return iacv

    latest, restored, loaded = trained(), trained(patience=20), IACVCallback()
    loaded.load_state_dict(torch.load("last.ckpt")["callbacks"][loaded.state_key])
    for iacv in (latest, restored, loaded):
        temperature = best_temperature(iacv.loo_predictions, dataset.tensors[1])
        close(iacv.calibrate(logits), logits / temperature, 1e-5)
    close(latest.calibrate(logits, best=True), loaded.calibrate(logits))
    assert not torch.allclose(latest.calibrate(logits), restored.calibrate(logits))
    expected = best_temperature(latest.loo_predictions, dataset.tensors[1])
    assert f"{expected:.3g}: these weights are too sure" in latest.summary()


def test_what_makes_no_sense_says_why():
    values = torch.randn(4, 3)
    regressor = run(mlp(4, 1), squared_error, numbers(8), epochs=1)
    classifier = run(mlp(), entropy, classes(8), epochs=1)
    coupled = run(
        nn.Linear(4, 4), lambda m, b: m.net(b[0]).std(0).sum(), numbers(12), "refit", epochs=1
    )
    for call, message in [
        (regressor.calibrate, "use predict_interval"),
        (regressor.predict_set, "use predict_interval"),
        (regressor.predict_interval, "needs 9 held-out labels, and there are 8"),
        (classifier.predict_interval, "Use predict_set"),
        (coupled.predict_interval, "couples samples"),
        (IACVCallback().calibrate, "Train first"),
    ]:
        with pytest.raises(IACVError, match=message):
            call(values)
    with pytest.raises(ValueError, match="between 0 and 1"):
        classifier.predict_set(values, 90)
    assert "Temperature" not in regressor.summary()


def test_each_label_has_its_own_set():
    x, logits = numbers(N).tensors[0], torch.randn(50, 2) / 3
    y = (x[:, :2] > 0).double()
    iacv = run(
        mlp(4, 2),
        lambda m, b: F.binary_cross_entropy_with_logits(m.net(b[0]), b[1]),
        TensorDataset(x, y),
    )
    for label in range(2):
        held_out, new = (
            torch.stack([-z[:, label], z[:, label]], 1).sigmoid()
            for z in (iacv.loo_predictions, logits)
        )
        expected = mapie_set(held_out, y[:, label].long(), new, 0.8)
        assert torch.equal(iacv.predict_set(logits, 0.8)[:, label], expected)


def test_logits_that_a_loss_fn_names():
    def focal(module, batch):
        logits = module.net(batch[0])
        log_p = logits.log_softmax(1).gather(1, batch[1][:, None])[:, 0]
        return {"loss": -((1 - log_p.exp()) ** 2) * log_p, "preds": logits, "target": batch[1]}

    dataset, logits = classes(N), torch.randn(5, 3)
    iacv = run(mlp(), lambda m, b: focal(m, b)["loss"].mean(), dataset, loss_fn=focal)
    temperature = best_temperature(iacv.loo_predictions, dataset.tensors[1])
    close(iacv.calibrate(logits), logits / temperature, 1e-5)
