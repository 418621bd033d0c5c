"""Arguments, folds, what `auto` picks, and the memory limit."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset
from torchmetrics import MeanMetric
from torchmetrics.classification import BinaryAUROC

from iacv_torch import IACVCallback, IACVError
from tests.kit import Module, adam, classes, mlp, numbers, shuffled, watched


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("method", value) for value in ("newton", None)),
        *(
            ("folds", value)
            for value in (
                "LOO",
                1,
                2.5,
                True,
                None,
                [],
                [3, 3],
                [1.0, np.nan],
                [[1], [2]],
                torch.ones(3, 2),
            )
        ),
        *(("patience", value) for value in (0, -1, 1.5, "3", True)),
        *(("min_delta", value) for value in (-1, np.nan, "0")),
        *(("max_memory", value) for value in ("lots", "2 GiBs", 0, None)),
        *(("metrics", value) for value in ("auroc", BinaryAUROC, {"a": len})),
        ("warmup", -1),
        ("every_n_steps", 0),
        ("audit", -1),
        ("loss_fn", "mse"),
        ("prefix", ""),
        ("monitor", "loo_auroc"),
        ("mode", "up"),
        ("restore_best_weights", "no"),
    ],
)
def test_bad_arguments_fail_in_the_constructor(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        IACVCallback(**{name: value})


def test_a_metric_without_a_direction_needs_a_mode():
    with pytest.raises(ValueError, match="mode="):
        IACVCallback(metrics={"mean": MeanMetric()}, monitor="loo_mean")


def test_random_folds_are_balanced_and_ignore_the_global_seed():
    folds = []
    for seed in (0, 1):
        torch.manual_seed(seed)
        folds.append(watched(Module(mlp()), shuffled(classes(22)), 1, folds=4).fold_ids)
    assert torch.equal(*folds) and folds[0].bincount().tolist() == [6, 6, 5, 5]
    assert not torch.equal(folds[0], torch.arange(22) % 4)


@pytest.mark.parametrize(
    "labels", [list("cabca"), np.array([9, -1, 4, 9, -1]), torch.tensor([2.5, 0, 1, 2.5, 0])]
)
def test_group_labels(labels):
    assert watched(Module(mlp()), shuffled(classes(5)), 1, folds=labels).fold_ids.tolist() == [
        2,
        0,
        1,
        2,
        0,
    ]


@pytest.mark.parametrize(
    ("folds", "message"), [([0, 1, 0], "3 labels.*13 samples"), (14, "at least 14")]
)
def test_folds_must_fit_the_data(folds, message):
    with pytest.raises(IACVError, match=message):
        watched(Module(mlp()), shuffled(classes()), folds=folds)


def wide(hidden=64):
    return nn.Sequential(nn.Linear(64, hidden), nn.ReLU(), nn.Linear(hidden, 10))


def hinge(module, batch):
    return F.relu(1 - module.net(batch[0])[:, 0] * batch[1].sign()).mean()


@pytest.mark.parametrize(
    ("net", "dataset", "step", "method", "count"),
    [
        (lambda: nn.Linear(4, 3), lambda: classes(500), None, "hessian", 500),
        (lambda: nn.Linear(40, 3), lambda: classes(50, (40,)), None, "exact", 50),
        (lambda: nn.Linear(4, 1), lambda: numbers(200), hinge, "exact", 200),
        (lambda: nn.Linear(384, 10), lambda: classes(500, (384,)), None, "exact", 32),
        (mlp, lambda: classes(60), None, "exact", 60),
        (wide, lambda: classes(256, (64,)), None, "exact", 30),
    ],
    ids=["linear", "few samples", "kinked loss", "wide head", "small network", "network"],
)
def test_auto(net, dataset, step, method, count):
    module = Module(net(), *filter(None, [step]), optimizer=adam)
    callback = watched(module, shuffled(dataset(), 32), 1, {"max_steps": 1})
    assert f"{method} rule" in callback.summary()
    assert len(callback.fold_ids.unique()) == count


def test_auto_takes_fewer_folds_to_fit_the_memory():
    runs = (
        watched(Module(mlp(), optimizer=adam), shuffled(classes(60), 32), 1, max_memory=limit)
        for limit in ("1MiB", "100KiB")
    )
    roomy, tight = (len(run.fold_ids.unique()) for run in runs)
    assert roomy == 60 and 3 <= tight <= 32


def test_a_plan_past_max_memory_is_refused_before_anything_is_allocated(monkeypatch):
    monkeypatch.setattr("iacv_torch.shadows.groups.Bank", None)
    message = r"needs [\d.]+ MiB for 256 shadows of 4,810 parameters, but max_memory is 1 MiB"
    with pytest.raises(IACVError, match=message):
        watched(Module(wide()), shuffled(classes(256, (64,))), folds="loo", max_memory="1MiB")


def test_a_count_of_folds_stratifies():
    data = TensorDataset(torch.randn(15, 4), torch.arange(15) // 5)
    fold_ids = watched(Module(mlp()), shuffled(data), 1, folds=5).fold_ids
    assert fold_ids.view(3, 5).sort().values.tolist() == [[0, 1, 2, 3, 4]] * 3
