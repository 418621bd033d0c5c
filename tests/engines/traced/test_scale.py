"""The score has the step's scale, however the loss is spelled and the samples are batched."""

import copy

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch.results.pooling import Pool, ScoredBatch
from tests.kit import Module, classes, close, mlp, watched
from tests.oracle import (
    check_against_cross_validation,
    check_against_refits,
    entropies,
    mean_of,
)

pytestmark = pytest.mark.usefixtures("float64")

METHODS = ["exact", "refit"]
SAMPLES = 11

# Each loss: its value on all samples for batches of `size`, and its spellings. They take two
# per-sample losses and a weight for each sample.
LOSSES = {
    "mean": (
        lambda a, b, w, size: a.mean(),
        lambda a, b, w: a.mean(),
        lambda a, b, w: (a / len(a)).sum(),
        lambda a, b, w: a @ torch.ones(len(a)) / len(a),
        lambda a, b, w: a @ torch.full_like(a, 1 / len(a)),
        lambda a, b, w: sum(one for one in a) / len(a),
        lambda a, b, w: (a.sqrt() / len(a) ** 0.5).square().sum(),
        lambda a, b, w: (a / torch.tensor(len(a))).sum(),
    ),
    "weighted mean": (
        lambda a, b, w, size: a @ w / w.sum(),
        lambda a, b, w: (a * w).sum() / w.sum(),
        lambda a, b, w: (a * w / w.sum()).sum(),
        lambda a, b, w: a @ (w / w.sum()),
        lambda a, b, w: a @ F.normalize(w, p=1, dim=0),
        lambda a, b, w: (a * w).mean() / w.mean(),
        lambda a, b, w: (a * (w / w.mean())).mean(),
        lambda a, b, w: 1 / w.sum() * (a * w).sum(),
        lambda a, b, w: (a * w).sum() / w.sum().item(),
        lambda a, b, w: sum(one for one in a * w) / w.sum(),
    ),
    "sum": (
        lambda a, b, w, size: a.mean() / 2 + 0.5,
        lambda a, b, w: (a + 1).sum() / 2,
        lambda a, b, w: (a.mean() + 1) * len(a) / 2,
        lambda a, b, w: sum(one / 2 for one in a) + len(a) / 2,
    ),
    "mean and sum": (
        lambda a, b, w, size: a.mean() + size * b.mean(),
        lambda a, b, w: a.mean() + b.sum(),
        lambda a, b, w: (a / len(a) + b).sum(),
        lambda a, b, w: (a + len(a) * b).mean(),
        lambda a, b, w: (a / len(a)).sum() + sum(one for one in b),
    ),
    "over n squared": (
        lambda a, b, w, size: a.mean() / size,
        lambda a, b, w: a.mean() / len(a),
        lambda a, b, w: (a / len(a) ** 2).sum(),
    ),
}


def terms(module, batch):
    activity = 0.05 * module.net(batch[0]).square().sum(1)
    return entropies(module, batch), activity, batch[2]


def scores(spelling, start, size, method):
    data = TensorDataset(*classes(SAMPLES).tensors, torch.linspace(0.5, 3, SAMPLES))
    module = Module(copy.deepcopy(start), lambda m, b: spelling(*terms(m, b)))
    callback = watched(module, DataLoader(data, size), 1, method=method, folds=3)
    row = callback.history[-1]
    values = [row[key] for key in ("train_loss", "loo_loss", "loo_stderr")]
    return values, callback.loo_losses, terms(module, data.tensors)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", LOSSES)
@settings(max_examples=2, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(size=st.sampled_from([4, 2, 3, 5, 8]), seed=st.integers(0, 99))
def test_any_spelling_of_one_loss_gives_one_curve(method, name, size, seed):
    torch.manual_seed(seed)
    (formula, first, *others), start = LOSSES[name], nn.Linear(4, 3)
    values, losses, parts = scores(first, start, size, method)
    close(values[0], formula(*parts, size).item())
    for spelling in others:
        close(scores(spelling, start, size, method)[:2], (values, losses))


@pytest.mark.parametrize("spelling", ["apart", "together", "summed"])
def test_noise_in_eval_mode_does_not_hide_the_scale(spelling):
    def step(module, batch):
        a = entropies(module, batch)
        a = a * (1 + 0.01 * torch.randn_like(a))
        if spelling == "summed":
            return a.sum()
        return a.mean() + a.sum() if spelling == "apart" else (a / len(a) + a).sum()

    module, data = Module(mlp(), step), classes(20)
    row = watched(module, DataLoader(data, 6), 1, method="exact", folds=3).history[-1]
    expected = entropies(module, data.tensors).mean().item() * (1 if spelling == "summed" else 7)
    close(row["train_loss"], expected, 1e-2)


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_no_scored_batch_is_larger_than_the_loaders(size):
    def step(module, batch):
        assert len(batch[1]) <= size
        return entropies(module, batch).mean()

    loader = DataLoader(classes(7), size)
    check_against_refits(Module(mlp(), step), loader, mean_of(entropies), entropies, epochs=1)


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_a_linear_models_batches_are_scored_together_as_they_are_apart(reduction):
    x, y = classes(14).tensors
    y[2:4] = -100
    weights = torch.tensor([0.2, 1.0, 3.0])
    start = Module(
        nn.Linear(4, 3),
        lambda m, b: F.cross_entropy(m.net(b[0]), b[1], weights, reduction=reduction),
    )
    order = [[0, 2], [1, 3], [4, 5], [6, 7], [8, 9], [10, 11], [12, 13]]
    loader, found = DataLoader(TensorDataset(x, y), batch_sampler=order), []
    for audit in (0, 1):  # an audit keeps the batches apart
        callback = watched(copy.deepcopy(start), loader, method="hessian", folds="loo", audit=audit)
        row = callback.history[-1]
        found.append(
            (row["loo_loss"], row["train_loss"], callback.loo_losses, callback.loo_predictions)
        )
    close(*found)


def test_batch_norm_without_running_statistics_is_scored_on_each_fold():
    module = Module(mlp(4, 3, nn.BatchNorm1d(6, track_running_stats=False)))
    check_against_cross_validation(module, DataLoader(classes(12), 6), folds=torch.arange(12) % 3)


def test_a_pool_of_some_samples_is_in_ascending_order():
    def batch(*indices):
        parts = torch.tensor([indices]).double()
        ones = torch.ones_like(parts)
        return ScoredBatch(torch.tensor(indices), ("loss",), ones, 0.0, parts, parts)

    batches = [batch(9, 2), batch(4)]
    pool = Pool(batches)
    losses = pool.values([one.held_out for one in batches])
    assert pool.indices.tolist() == pool.per_sample(losses).tolist() == [2, 4, 9]
    assert pool.mean(losses) == 5
