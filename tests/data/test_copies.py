"""Copies of a sample share a fold, and samples that are equal by chance don't."""

import copy
from unittest import mock

import numpy as np
import pytest
import torch
from sklearn.model_selection import KFold
from torch import nn
from torch.nn import functional as F
from torch.utils.data import ConcatDataset, DataLoader, Dataset, Subset, TensorDataset

from iacv_torch import IACVCallback, IACVError, IACVWarning
from iacv_torch.run import training_set
from tests.kit import Module, classes, close, fit, mlp, shuffled, watched
from tests.oracle import check_against_cross_validation

N = 24
EACH, TWICE = torch.arange(N), torch.arange(2 * N) % N
PAIRS = torch.arange(2 * N) // 2
OVERSAMPLED = torch.tensor([*range(N), 3, 3, 3, 7, 7, 20])


class Changed(Dataset):
    """Gives `times` the samples of `data`, each after a `change` of its input."""

    def __init__(self, data, change, times=1):
        self.data, self.change, self.times = data, change, times

    def __len__(self):
        return round(len(self.data) * self.times)

    def __getitem__(self, index):
        x, y = self.data[index % len(self.data)]
        return self.change(x), y


def noisy(x):
    return x + 0.1 * torch.randn_like(x)


def unseeded(x):
    return x + 0.1 * np.random.default_rng().normal()


def joined(data, change):
    x, y = data.tensors
    return TensorDataset(torch.cat([x, change(x)]), torch.cat([y, y]))


SOME = torch.randperm(2 * N, generator=torch.Generator().manual_seed(0))[:40]
COPIES = {  # how to make the set from distinct samples, and the sample behind each index
    "the same set twice": (lambda d: ConcatDataset([d, d]), TWICE),
    "an augmented view": (lambda d: d + Changed(d, noisy), TWICE),
    "a view that no seed repeats": (lambda d: d + Changed(d, unseeded), TWICE),
    "a subset of two views": (lambda d: Subset(d + Changed(d, torch.neg), SOME), TWICE[SOME]),
    "views of a subset": (
        lambda d: Subset(d, range(4, N)) + Changed(Subset(d, range(4, N)), noisy),
        torch.arange(40) % 20,
    ),
    "overlapping subsets": (
        lambda d: Subset(d, range(16)) + Subset(d, range(10, N)),
        torch.tensor([*range(16), *range(10, N)]),
    ),
    "an oversampled subset": (lambda d: Subset(Changed(d, unseeded), OVERSAMPLED), OVERSAMPLED),
    "oversampled tensors": (lambda d: TensorDataset(*d[OVERSAMPLED]), OVERSAMPLED),
    "numbered rows": (
        lambda d: TensorDataset(*d[OVERSAMPLED], torch.arange(len(OVERSAMPLED))),
        OVERSAMPLED,
    ),
    "a multiplied length": (lambda d: Changed(d, noisy, 2), TWICE),
    "a length that is no multiple": (lambda d: Changed(d, noisy, 1.5), TWICE[:36]),
    "joined tensors": (lambda d: joined(d, noisy), TWICE),
    "a subset of joined tensors": (lambda d: Subset(joined(d, noisy), SOME), TWICE[SOME]),
    "views in a row": (
        lambda d: Changed(TensorDataset(noisy(d[PAIRS][0]), EACH[PAIRS] % 3), torch.clone),
        PAIRS,
    ),
}


def groups_of(callback):
    return callback.state_dict()["record"]["plan"]["groups"]


def alike(labels):
    return labels[:, None] == labels


@pytest.mark.parametrize("name", COPIES)
def test_copies_share_a_fold(name, capsys):
    make, behind = COPIES[name]
    callback = watched(Module(mlp()), shuffled(make(classes(N)), 12), 1, folds=4)
    assert torch.equal(alike(groups_of(callback)), alike(behind))
    assert alike(callback.fold_ids)[alike(behind)].all()
    assert (
        f"{int((alike(behind).sum(1) > 1).sum())} of the samples are taken for copies"
        in capsys.readouterr().out
    )


def flags(width, n=200):
    x = torch.randint(2, (n, width)).float()
    return TensorDataset(x, (x[:, 0] + torch.randn(n) > 0.5).long())


def one_hot(n=200):
    kinds = torch.randint(4, (n, 3))
    return TensorDataset(F.one_hot(kinds).flatten(1).float(), kinds.sum(1) % 3)


def with_blanks(n=60):
    x, y = classes(n).tensors
    return TensorDataset(x * (torch.rand(n, 1) > 0.3), y)


NO_COPIES = {
    "four flags": lambda: flags(4),
    "eight flags": lambda: flags(8),
    "categories that decide the label": one_hot,
    "blank samples": with_blanks,
    "classes in turn": lambda: TensorDataset(torch.randn(60, 4), torch.arange(60) % 3),
    "many classes in turn, one-hot": lambda: TensorDataset(
        torch.randn(200, 4), torch.arange(200) % 3, F.one_hot(torch.arange(200) % 20).float()
    ),
    "replicates of doses": lambda: TensorDataset(
        torch.randn(16, 4).repeat(10, 1), torch.randint(3, (160,)), torch.randn(160)
    ),
    "a tiled time": lambda: TensorDataset(*classes(160).tensors, torch.rand(16).repeat(10)),
    "fields that swap their values": lambda: TensorDataset(
        (x := torch.randn(N, 4)), torch.minimum(EACH, N - 1 - EACH) % 3, x.flip(0)
    ),
    "sorted classes": lambda: TensorDataset(torch.randn(96, 4), torch.arange(96) // 32),
    "equally long sets": lambda: classes(N) + classes(N, seed=2),
    "a set for each class": lambda: ConcatDataset(
        [TensorDataset(torch.randn(N, 4), torch.full((N,), label)) for label in range(3)]
    ),
    "sets that number their rows": lambda: ConcatDataset(
        [TensorDataset(*classes(N, seed=seed).tensors, EACH) for seed in (1, 2)]
    ),
    "a set shuffled within its classes": lambda: Subset(
        TensorDataset(torch.randn(N, 4), EACH // 8), EACH.view(3, 8).roll(1, 1).flatten()
    ),
}


@pytest.mark.parametrize("name", NO_COPIES)
def test_other_samples_are_not_grouped(name):
    data = NO_COPIES[name]()
    module = Module(nn.Linear(len(data[0][0]), 3))
    assert groups_of(watched(module, shuffled(data, 50), 1, folds=4)) is None


def test_oversampled_rows_of_flags_are_grouped():
    data = flags(14, 120)
    behind = torch.cat([torch.arange(120), torch.arange(20).repeat(8)])
    loader = shuffled(TensorDataset(*data[behind]), 70)
    assert alike(watched(Module(nn.Linear(14, 2)), loader, 1).fold_ids)[alike(behind)].all()


def test_a_table_of_flags_that_is_given_twice_is_grouped_by_position():
    data = joined(flags(4, 50), torch.clone)
    callback = watched(Module(mlp()), shuffled(data, 50), 1, folds=4)
    assert torch.equal(groups_of(callback), torch.arange(100) % 50)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("folds", ["auto", "loo", 3])
def test_the_curve_is_that_of_refits_without_all_copies(folds):
    data = classes(8)
    loader = DataLoader(data + data, 4)
    callback = check_against_cross_validation(Module(mlp()), loader, folds=folds)
    assert torch.equal(*callback.fold_ids.chunk(2))


def test_a_few_copies_leave_a_linear_model_the_papers_rule():
    data = Subset(classes(100), [*range(100), 5])
    assert "hessian rule" in watched(Module(nn.Linear(4, 3)), DataLoader(data, 101)).summary()


def test_the_users_own_folds_stay_and_get_a_warning():
    data = classes(N)
    loader = shuffled(data + data, 12)
    with pytest.warns(IACVWarning, match="100% of the samples have a copy in another"):
        callback = watched(Module(mlp()), loader, 1, folds=KFold(2))
    assert callback.fold_ids.tolist() == [0] * N + [1] * N
    assert callback.summary().count("have a copy") == 1
    assert "doubtful" not in watched(Module(mlp()), loader, 1, folds=3, groups=TWICE).summary()


def test_too_few_distinct_samples_are_refused():
    loader = DataLoader(ConcatDataset([classes(3)] * 4), 6)
    with pytest.raises(IACVError, match="5 folds need at least 5 distinct samples"):
        watched(Module(mlp()), loader, folds=5)
    with pytest.warns(IACVWarning, match="have a copy in another"):
        assert watched(Module(mlp()), loader, folds=5, groups=range(12)).history


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("folds", ["loo", 3])
def test_a_resumed_run_keeps_its_folds(folds):
    start, loader = Module(mlp()), DataLoader(joined(classes(16), torch.clone), 8)
    fit(copy.deepcopy(start), loader, IACVCallback(folds=folds)).save_checkpoint("half.ckpt")
    resumed = watched(copy.deepcopy(start), loader, 3, {"ckpt_path": "half.ckpt"}, folds=folds)
    close(resumed.history, watched(copy.deepcopy(start), loader, 3, folds=folds).history)

    earlier = IACVCallback(folds=folds)
    with mock.patch.object(training_set, "copy_groups", return_value=None):
        fit(copy.deepcopy(start), loader, earlier).save_checkpoint("ungrouped.ckpt")
    with pytest.warns(IACVWarning, match="have a copy in another"):
        resumed = watched(start, loader, 3, {"ckpt_path": "ungrouped.ckpt"}, folds=folds)
    assert torch.equal(resumed.fold_ids, earlier.fold_ids)


def test_the_summary_says_if_the_scored_samples_are_augmented():
    summary = watched(Module(mlp()), shuffled(Changed(classes(N), noisy)), 1, folds=2).summary()
    assert "with their random augmentation" in summary and "doubtful" not in summary
