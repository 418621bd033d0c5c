"""Metrics, predictions, standard errors, audits, summaries, plots and comparisons."""

import pytest
import torch
from sklearn.metrics import accuracy_score, r2_score, roc_auc_score
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset
from torchmetrics import MetricCollection, R2Score
from torchmetrics.classification import BinaryAUROC, MulticlassAccuracy, MulticlassAUROC

from iacv_torch import IACVCallback, IACVError, IACVWarning, compare
from iacv_torch.results.results import record_of
from tests.kit import (
    Module,
    adam,
    classes,
    close,
    curve,
    fit,
    mlp,
    numbers,
    shuffled,
    squared_error,
    watched,
)
from tests.oracle import entropies

pytestmark = pytest.mark.usefixtures("float64")


def held_out_outputs(callback, module, x):
    shadows = callback.shadow_parameters()
    return torch.cat(
        [
            torch.func.functional_call(
                module.net, {n[4:]: w[fold] for n, w in shadows.items()}, row[None]
            )
            for fold, row in zip(callback.fold_ids, x, strict=True)
        ]
    )


def binary(module, batch):
    return F.binary_cross_entropy_with_logits(
        module.net(batch[0]), (batch[1][:, None] > 0).double()
    )


@pytest.mark.parametrize(
    "make", [lambda: nn.Linear(4, 1), lambda: mlp(4, 1)], ids=["linear", "network"]
)
def test_auroc_is_over_the_pooled_predictions(make):
    dataset, module, metric = numbers(150), Module(make(), binary), BinaryAUROC()
    callback = IACVCallback(metrics=metric)
    trainer = fit(module, shuffled(dataset, 16), callback)
    scores = held_out_outputs(callback, module, dataset.tensors[0])
    close(callback.loo_predictions, scores)
    expected = roc_auc_score(dataset.tensors[1] > 0, scores)
    assert trainer.callback_metrics["iacv/loo_BinaryAUROC"].item() == pytest.approx(expected)
    assert metric.update_count == 0


def named(module, batch):
    predictions = module.net(batch[0])[:, 0]
    loss = (predictions - batch[1]).cosh().log().mean() + predictions.abs().mean()
    return {"loss": loss, "preds": predictions, "target": batch[1]}


@pytest.mark.parametrize(
    "step",
    [
        squared_error,
        lambda m, b: F.mse_loss(b[1], m.net(b[0])[:, 0]),
        lambda m, b: (m.net(b[0])[:, 0] - b[1]).pow(2).mean(),
        named,
    ],
)
def test_r2(step):
    dataset, module = numbers(150), Module(mlp(4, 1), step)
    callback = watched(module, shuffled(dataset, 16), metrics={"r2": R2Score()}, folds=10)
    expected = r2_score(dataset.tensors[1], held_out_outputs(callback, module, dataset.tensors[0]))
    assert callback.history[-1]["metrics"] == {"r2": pytest.approx(expected)}


def test_a_collection_of_metrics_skips_ignored_tokens():
    x, y = torch.randn(30, 5, 4), torch.randint(3, (30, 5))
    y[::2, 3:] = -100
    module = Module(mlp(), lambda m, b: F.cross_entropy(m.net(b[0]).flatten(0, 1), b[1].flatten()))
    metrics = MetricCollection(
        {"accuracy": MulticlassAccuracy(3, average="micro"), "auroc": MulticlassAUROC(3)}
    )
    callback = watched(module, shuffled(TensorDataset(x, y)), metrics=metrics)
    close(callback.loo_predictions, scores := held_out_outputs(callback, module, x))
    scores, y = scores[y >= 0].softmax(1), y[y >= 0]
    expected = {
        "accuracy": accuracy_score(y, scores.argmax(1)),
        "auroc": roc_auc_score(y, scores, multi_class="ovr"),
    }
    assert callback.history[-1]["metrics"] == pytest.approx(expected)


def test_accuracy_under_a_divergence_from_soft_labels():
    def step(module, batch):
        scores = module.net(batch[0]).log_softmax(1)
        return F.kl_div(scores, F.one_hot(batch[1], 3) * 0.7 + 0.1, reduction="batchmean")

    dataset, module = classes(30), Module(mlp(), step)
    callback = watched(
        module, shuffled(dataset), metrics={"top": MulticlassAccuracy(3, average="micro")}
    )
    guesses = held_out_outputs(callback, module, dataset.tensors[0]).argmax(1)
    assert callback.history[-1]["metrics"]["top"] == pytest.approx(
        accuracy_score(dataset.tensors[1], guesses)
    )


@pytest.mark.parametrize(("folds", "name"), [("loo", "LOO loss"), (5, "5-fold CV loss")])
def test_text_names_the_estimate(folds, name, capsys):
    module = Module(mlp(4, 3, nn.BatchNorm1d(6)))
    callback = watched(module, shuffled(classes(12)), folds=folds, patience=1, min_delta=9)
    first, closing = capsys.readouterr().out.splitlines()
    legend = callback.plot().axes[0].get_legend_handles_labels()[1]
    assert name in first and name in callback.summary() and name in legend
    assert closing.count("loo_loss" if folds == "loo" else name) == 2
    assert "BatchNorm" not in first + callback.summary()


def test_stopping_on_a_metric():
    settings = {
        "metrics": {"auroc": MulticlassAUROC(3)},
        "monitor": "iacv/loo_auroc",
        "patience": 4,
    }
    callback = watched(Module(mlp(), optimizer=adam), shuffled(classes(40), 8), 60, **settings)
    values = [row["auroc"] for row in curve(callback, "metrics")]
    assert values.index(max(values)) == len(values) - 5


def test_unidentified_predictions_say_how_to_name_them():
    def step(module, batch):
        return -module.net(batch[0]).log_softmax(1).gather(1, batch[1][:, None]).mean()

    with pytest.raises(IACVError, match='"preds"'):
        watched(Module(mlp(), step), shuffled(classes()), metrics=MulticlassAUROC(3))
    with pytest.raises(IACVError, match='"preds"'):
        _ = watched(Module(mlp(), step), shuffled(classes())).loo_predictions

    def loss_fn(module, batch):
        return {
            "loss": entropies(module, batch),
            "preds": module.net(batch[0]).argmax(1),
            "target": batch[1],
        }

    assert watched(
        Module(mlp(), step), shuffled(classes()), loss_fn=loss_fn
    ).loo_predictions.shape == (13,)


@pytest.mark.parametrize(
    ("metric", "message"),
    [(BinaryAUROC(), "rejected"), (MulticlassAUROC(3, None), "several numbers")],
)
def test_unsuitable_metrics_are_refused_at_the_first_step(metric, message):
    with pytest.raises(IACVError, match=message):
        watched(Module(mlp()), shuffled(classes()), metrics=metric)


def test_standard_error_respects_groups():
    x, y = classes(8).tensors
    copies = TensorDataset(x.repeat_interleave(3, 0), y.repeat_interleave(3))
    callback = watched(Module(mlp()), shuffled(copies), folds=torch.arange(24) // 3)
    close(curve(callback, "loo_stderr")[-1], callback.loo_losses[::3].std().item() / 8**0.5)


def test_audit_is_quiet_on_logistic_regression():
    def run(**settings):
        torch.manual_seed(0)
        callback = IACVCallback(**settings)
        return callback, fit(
            Module(nn.Linear(4, 1), binary, adam), shuffled(numbers(100), 20), callback, epochs=15
        )

    (callback, trainer), (exact, _) = run(method="hessian", audit=5), run(method="exact")
    audited = record_of(callback).plan.audited
    expected = (callback.loo_losses[audited].sum() / exact.loo_losses[audited].sum() - 1).abs()
    close(trainer.callback_metrics["iacv/audit_error"], expected)
    assert len(audited) == 5 and 0 < max(curve(callback, "audit_error")) < 0.01
    assert "no leak was found" in callback.summary()


def test_audit_flags_hessian_drifting_on_a_network():
    net = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 3))
    with pytest.warns(IACVWarning, match='audit finds.*method="exact"') as caught:
        callback = watched(
            Module(net, optimizer=adam),
            shuffled(classes(48), 16),
            25,
            method="hessian",
            folds=8,
            audit=4,
        )
    assert sum("audit" in str(warning.message) for warning in caught) == 1
    assert "no leak was found" not in callback.summary()


def test_summary_and_plot(capsys):
    callback = IACVCallback(patience=3, folds=6)
    assert "no evaluation" in callback.summary()
    fit(Module(mlp(), optimizer=adam), shuffled(classes(24), 8), callback, epochs=60)
    best = min(callback.history, key=lambda row: row["loo_loss"])
    capsys.readouterr()
    callback.summary()
    printed = capsys.readouterr().out
    for part in (
        f"Best epoch      {best['epoch']} ",
        f"{best['loo_loss']:.4g} ± {best['loo_stderr']:.2g}",
        f"{best['train_loss']:.4g}",
        "exact rule, 6 folds",
        "has not improved in 3 evaluations",
        "not audited",
    ):
        assert part in printed
    (axes,) = callback.plot().axes
    train, held_out, chosen = axes.lines
    assert list(train.get_ydata()) == curve(callback, "train_loss")
    assert list(held_out.get_ydata()) == curve(callback)
    assert chosen.get_xdata()[0] == best["epoch"] and len(axes.collections) == 1


def test_paired_comparison():
    first, second = (
        watched(Module(net), shuffled(classes(40)), patience=9) for net in (mlp(), nn.Linear(4, 3))
    )
    differences = first.loo_losses - second.loo_losses
    close(
        tuple(compare(first, second)),
        (differences.mean().item(), differences.std().item() / 40**0.5),
    )
    for other in (watched(Module(mlp()), shuffled(classes(40, seed=2))), IACVCallback()):
        with pytest.raises(IACVError, match=r"same samples|Train it first"):
            compare(first, other)
