"""Scoring's shortcuts give what the long way gives."""

from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback, IACVError, IACVWarning
from iacv_torch.engines.traced import engine, memory
from tests.kit import Module, classes, close, fit, mlp, watched
from tests.oracle import check_against_refits, entropies, mean_of

pytestmark = pytest.mark.usefixtures("float64")


def spy_on(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def cnn():
    return nn.Sequential(nn.Conv2d(1, 4, 3), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(4, 3))


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: mlp(4, 3, nn.BatchNorm1d(6)), (4,)),
        (lambda: nn.Linear(4, 3), (4,)),
        (cnn, (1, 4, 4)),
    ],
)
def test_small_batches_score_as_refits_do(make, shape):
    loader, loss = DataLoader(classes(50, shape), 5), mean_of(entropies)
    check_against_refits(Module(make()), loader, loss, entropies, epochs=1, settings={"folds": 7})


@pytest.mark.parametrize("make", [mlp, lambda: nn.Linear(4, 3)])
@pytest.mark.parametrize("folds", [43, 50])
def test_batches_with_a_shadow_for_each_row_score_as_refits_do(make, folds):
    loader, loss = DataLoader(classes(50), 5), mean_of(entropies)
    settings = {"folds": folds, "method": "exact"}
    check_against_refits(Module(make()), loader, loss, entropies, epochs=1, settings=settings)


def test_small_batches_keep_their_class_weights():
    data = classes(48)
    module = Module(mlp(), lambda m, b: m.loss(m.net(b[0]), b[1]))
    module.loss = nn.CrossEntropyLoss(torch.tensor([1.0, 3.0, 0.5]))
    callback = watched(module, DataLoader(data, 4), 1, folds=8)
    close(callback.history[-1]["train_loss"], module.step(module, data.tensors).item())


@pytest.mark.parametrize("make", [mlp, lambda: nn.Linear(4, 3)])
@pytest.mark.parametrize("folds", [5, "loo"])
def test_small_batches_in_one_call_score_as_they_do_one_by_one(make, folds, monkeypatch):
    def scored():
        torch.manual_seed(0)
        with spy_on(engine, "scored_batch") as spy:
            callback = watched(Module(make()), DataLoader(classes(20), 4), 1, folds=folds)
        return spy.call_count, [callback.loo_losses, callback.loo_predictions]

    calls, together = scored()
    assert calls == 1 + 1
    monkeypatch.setattr(memory, "_SCORED_AT_ONCE", 0)
    calls, one_by_one = scored()
    assert calls == 1 + 5  # the rehearsal takes only the first
    assert one_by_one[0].isfinite().all()
    close(together, one_by_one)


def test_the_rehearsal_meets_a_missing_value_in_any_batch():
    data = classes(20)
    data.tensors[0][18] = torch.nan
    with pytest.warns(IACVWarning, match="after 0 steps.*missing values"):
        watched(Module(mlp()), DataLoader(data, 4), 1, folds=torch.arange(20) // 4)


def test_the_rehearsal_meets_an_error_in_any_batch():
    data = classes(20)
    data.tensors[1][18] = 7
    module, callback = Module(mlp()), IACVCallback(method="exact", folds=torch.arange(20) // 4)
    with pytest.raises(IACVError, match="when it scores"):
        fit(module, DataLoader(data, 4), callback)
    assert module.global_step == 0
