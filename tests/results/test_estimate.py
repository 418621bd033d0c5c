"""The number for the paper: the best score, the estimate, comparisons, and the summary."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from IPython.core.formatters import DisplayFormatter
from scipy.stats import binomtest
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import TimeSeriesSplit
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy, MulticlassAUROC

from iacv_torch import IACVCallback, IACVError, IACVWarning, compare
from iacv_torch.results.resampling import draws
from iacv_torch.results.results import record_of
from tests.kit import (
    ROOT,
    Module,
    adam,
    classes,
    close,
    curve,
    fit,
    mlp,
    shuffled,
    squared_error,
    watched,
)

pytestmark = pytest.mark.usefixtures("float64")
ACCURACY = {"accuracy": MulticlassAccuracy(3, average="micro")}


class Keeping(IACVCallback):
    """Keeps each evaluation's losses and predictions."""

    kept = ()

    def on_train_epoch_end(self, *arguments):
        super().on_train_epoch_end(*arguments)
        self.kept += ((self.loo_losses, self.loo_predictions),)


def noise(samples):
    return TensorDataset(torch.randn(samples, 4), torch.randint(3, (samples,)))


def jumpy(module):
    return torch.optim.SGD(module.parameters(), 1.0)


def bootstrap(scores, counts, level):
    """By plain loops. `scores` is (evaluations, samples), and lower is better."""
    chosen, fixed, best = [], [], scores.mean(1).argmin()
    for times in counts:
        winner = np.argmin([np.repeat(row, times).mean() for row in scores])
        chosen.append(scores[winner, times == 0].mean())
        fixed.append(scores[best, times == 0].mean())
    value = scores[best].mean() + np.mean(chosen) - np.mean(fixed)
    return value, *np.quantile(chosen, [(1 - level) / 2, (1 + level) / 2])


def lowered(estimate, row, folds):
    """By what the shadows' smaller training sets cost, in the form for equal folds."""
    gap = max(0, row["loo_loss"] - row["train_loss"])
    by = min(gap / (2 * folds - 1), row["loo_loss"] * (1 - (1 - 1 / folds) ** 0.35))
    value, low, high = map(float, estimate)
    return value - by, low - by, high


@pytest.mark.parametrize("settings", [{"folds": 3}, {"folds": 4, "max_shadows": 2}])
def test_samples_that_the_sampler_never_draws_do_not_move_the_estimate(settings):
    def estimated(loader):
        torch.manual_seed(0)
        return watched(Module(mlp(), optimizer=adam), loader, 6, **settings)

    data = noise(90)
    some = estimated(DataLoader(data, 10, sampler=range(30)))
    alone = estimated(DataLoader(TensorDataset(*data[:30]), 10))
    close(some.estimate().value, alone.estimate().value)
    assert alone.estimate().value < alone.history[-1]["loo_loss"]

    if "max_shadows" not in settings:
        state = some.state_dict() | {"format": 10}
        del state["record"]["plan"]["undrawn"]
        (loaded := IACVCallback(**settings)).load_state_dict(state)
        close(loaded.estimate().value, alone.estimate().value)


def test_writing_to_a_result_leaves_the_run_as_it_was():
    def results():
        return [iacv.loo_losses, iacv.loo_predictions, iacv.fold_ids, iacv.fold_scores()]

    iacv = watched(Module(mlp()), shuffled(classes()), folds=3)
    before = copy.deepcopy(results())
    for result in results():
        result.zero_()
    close(results(), before)


@pytest.mark.parametrize("size", [1, 4], ids=["samples", "groups"])
def test_the_estimate_chooses_again_on_each_draw(size):
    groups = torch.arange(80) // size
    callback = Keeping(folds=4, groups=groups if size > 1 else None)
    fit(Module(mlp(), optimizer=jumpy), shuffled(noise(80), 20), callback, epochs=12)
    losses = torch.stack([losses for losses, _ in callback.kept]).numpy()
    counts = torch.cat(list(draws(groups, 2000))).numpy()
    assert (counts.sum(1) == 80).all() and (counts[:, ::size] == counts[:, size - 1 :: size]).all()
    estimate = callback.estimate(confidence_level=0.8, best=True)
    best = callback.history[callback.best_epoch]
    close(tuple(estimate), lowered(chosen := bootstrap(losses, counts, 0.8), best, 4))
    assert callback.best_score == min(curve(callback)) < chosen[0]
    assert callback.best_epoch == losses.mean(1).argmin() < 11
    of_the_model = lowered(bootstrap(losses[-1:], counts, 0.8), callback.history[-1], 4)
    close(tuple(callback.estimate(confidence_level=0.8)), of_the_model)


def test_the_estimate_of_a_monitored_metric():
    data, callback = (
        noise(64),
        Keeping(folds=4, metrics=ACCURACY, monitor="loo_accuracy", patience=9),
    )
    fit(Module(mlp(), optimizer=jumpy), shuffled(data, 16), callback, epochs=6)
    right = torch.stack([p.argmax(1) == data.tensors[1] for _, p in callback.kept]).double()
    counts = torch.cat(list(draws(torch.arange(64), 300))).numpy()
    value, high, low = (-x for x in bootstrap(-right.numpy(), counts, 0.95))
    close(tuple(callback.estimate("loo_accuracy")), (float(value), float(low), float(high)), 1e-6)
    assert value < callback.best_score == max(curve(callback, "loo_accuracy"))
    assert f"accuracy {value:.4g} on new data" in callback.summary()
    assert "accuracy" in callback.plot().axes[1].get_ylabel()
    with pytest.raises(ValueError, match="loo_loss, loo_accuracy"):
        callback.estimate("auroc")


def test_a_perfect_score_has_the_exact_binomial_interval():
    labels = torch.arange(30) % 3
    loader = DataLoader(TensorDataset(5 * torch.eye(4)[labels], labels), 30)
    module = Module(nn.Linear(4, 3), optimizer=jumpy)
    callback = watched(module, loader, 1, folds=3, metrics=ACCURACY)
    exact = binomtest(30, 30).proportion_ci(0.95)
    close(tuple(callback.estimate("loo_accuracy")), (1.0, exact.low, exact.high))


def test_with_class_weights_a_draw_has_their_weighted_mean():
    weights, data = torch.tensor([1.0, 1, 9]), classes(40)

    def step(module, batch):
        return nn.functional.cross_entropy(module.net(batch[0]), batch[1], weights)

    callback = watched(Module(mlp(), step), shuffled(data, 20), 1, folds=2)
    each = weights[data.tensors[1]] * (torch.cat(list(draws(torch.arange(40), 2000))) == 0)
    ends = (each @ callback.loo_losses / each.sum(1)).quantile(torch.tensor([0.025, 0.975]))
    close(tuple(callback.estimate()), lowered((callback.best_score, *ends), callback.history[0], 2))


@pytest.mark.parametrize("folds", [2, 3])
def test_the_estimate_of_least_squares_has_the_expected_loss_of_all_samples(folds):
    """With p Gaussian features and noise of variance one, that is 1 + p / (n - p - 1)."""
    samples, width, scores = 200, 16, []
    for _ in range(12):
        data = TensorDataset(torch.randn(samples, width), torch.randn(samples))
        module = Module(nn.Linear(width, 1, bias=False), squared_error, halving)
        options = {"folds": folds, "every_n_steps": 25}
        callback = watched(module, DataLoader(data, samples), 25, **options)
        noise_here = data.tensors[1].square().mean().item()
        scores.append([callback.estimate().value / noise_here, curve(callback)[-1] / noise_here])
    corrected, plain = np.mean(scores, 0) / (1 + width / (samples - width - 1))
    assert abs(corrected - 1) < (plain - 1) / 2


def halving(module):
    return torch.optim.SGD(module.parameters(), 0.5)


def test_a_forward_split_is_not_lowered():
    callback = watched(Module(mlp()), shuffled(classes(40), 20), 1, folds=TimeSeriesSplit(3))
    assert callback.estimate().value == callback.best_score > curve(callback, "train_loss")[0]


def test_its_memory_is_bounded_and_it_survives_a_checkpoint():
    start, loader = Module(mlp(), optimizer=adam), DataLoader(classes(24), 24)
    settings = {"folds": 3, "metrics": ACCURACY}
    whole = watched(copy.deepcopy(start), loader, 60, **settings)
    kept = [one["index"] for one in record_of(whole).candidates]
    assert len(kept) == 32 and whole.best_epoch in kept and max(np.diff(kept)) < 10
    fit(copy.deepcopy(start), loader, IACVCallback(**settings), epochs=40).save_checkpoint("a.ckpt")
    resumed = watched(start, loader, 60, {"ckpt_path": "a.ckpt"}, **settings)
    loaded = IACVCallback()
    loaded.load_state_dict(resumed.state_dict())
    assert loaded.estimate() == whole.estimate()
    assert resumed.estimate("accuracy") == whole.estimate("accuracy")
    with pytest.raises(IACVError, match="Pass it again"):
        loaded.estimate("accuracy")


def test_a_run_of_an_earlier_format_has_columns_and_no_estimate():
    old = IACVCallback()
    old.load_state_dict(
        torch.load(ROOT / "tests/fixtures/format_4.ckpt")["callbacks"][old.state_key]
    )
    assert pd.DataFrame(old.history)["loo_MulticlassAccuracy"].notna().all()
    assert old.best_score == min(curve(old)) and "earlier release" in old.summary()
    with pytest.raises(IACVError, match="earlier release"):
        old.estimate()


def test_comparing_by_a_metric():
    data, metrics = classes(90), {"auroc": MulticlassAUROC(3)}
    first, second = (
        watched(Module(net), shuffled(data, 30), 1, metrics=metrics) for net in (mlp(), mlp())
    )

    def gap(rows):
        one, other = (
            roc_auc_score(
                data.tensors[1][rows], run.loo_predictions[rows].softmax(1), multi_class="ovr"
            )
            for run in (first, second)
        )
        return one - other

    spread = np.std([gap(torch.randint(90, (90,))) for _ in range(100)])
    difference, stderr = compare(first, second, "loo_auroc")
    assert difference == pytest.approx(gap(torch.arange(90)), abs=1e-6)
    assert stderr == pytest.approx(spread, rel=0.25)


def test_the_summary_tells_a_doubtful_run_from_a_sound_one():
    data = classes(40)
    sound = watched(Module(mlp(), optimizer=adam), shuffled(data, 20), 4, folds=2).summary()
    assert "still falling" in sound and "no leak was found" in sound and "Warning" not in sound
    assert "Augmented" not in sound
    with pytest.warns(IACVWarning, match="100% of the scored samples are of a class that"):
        by_class = watched(Module(mlp()), shuffled(data, 20), folds=data.tensors[1])
    loaded = IACVCallback()
    loaded.load_state_dict(by_class.state_dict())
    assert "doubtful" in loaded.summary() and "never trains on" in loaded.summary()
    assert "still" not in watched(Module(mlp(), optimizer=adam), shuffled(noise(20)), 25).summary()


@pytest.mark.parametrize(
    ("noise_of", "is_random"),
    [
        (lambda module, x: torch.randn_like(x), True),
        (lambda module, x: x.flip(1) * (np.random.rand() < 0.5), True),
        (lambda module, x: torch.randn_like(x) * module.training, False),
    ],
)
def test_the_summary_tells_of_a_step_that_augments_in_eval_mode(noise_of, is_random):
    def step(module, batch):
        return F.cross_entropy(module.net(batch[0] + noise_of(module, batch[0])), batch[1])

    summary = watched(Module(mlp(), step), shuffled(classes(40), 20), 1, folds=2).summary()
    assert ("draws at random in eval mode" in summary) == is_random
    assert "doubtful" not in summary


def test_a_notebook_shows_the_summary_and_the_plot_once(monkeypatch):
    from matplotlib import pyplot

    callback = watched(Module(mlp()), shuffled(classes()), folds=2)
    assert DisplayFormatter().format(callback.summary())[0] == {}
    monkeypatch.setattr("matplotlib.get_backend", lambda: "inline")
    figure = callback.plot()
    assert pyplot.fignum_exists(figure.number)  # so the end of a cell would show it
    assert DisplayFormatter().format(figure)[0] and not pyplot.fignum_exists(figure.number)


def test_the_summary_doubts_a_metric_on_a_very_rare_class():
    loader = shuffled(TensorDataset(torch.randn(30, 4), (torch.arange(30) < 2).long()), 15)
    text = watched(Module(mlp()), loader, 1, folds=2, metrics=ACCURACY).summary()
    assert "doubtful" in text and "only 2 of the scored samples" in text


def test_forward_splits_go_by_blocks_of_neighbours():
    callback = watched(Module(mlp()), shuffled(classes(48)), 1, folds=TimeSeriesSplit(3))
    losses = callback.loo_losses[12:].numpy()
    error = losses.reshape(6, 6).mean(1).std(ddof=1) / 6**0.5
    assert callback.history[-1]["loo_stderr"] == pytest.approx(error)
    counts = torch.cat(list(draws(torch.arange(36) // 6, 2000))).numpy()
    means = [losses[times == 0].mean() for times in counts if (times == 0).any()]
    assert callback.estimate()[1:] == pytest.approx(np.quantile(means, [0.025, 0.975]))
