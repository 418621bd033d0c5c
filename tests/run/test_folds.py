"""Splitters, groups and stratified folds, through a Trainer."""

import copy

import numpy as np
import pytest
import torch
from sklearn import model_selection as sk
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import Metric, SpearmanCorrCoef
from torchmetrics.classification import BinaryAUROC

from iacv_torch import IACVCallback, IACVError, IACVWarning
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
from tests.oracle import Diary, entropies, lookup, mean_of, refit

pytestmark = pytest.mark.usefixtures("float64")
both = pytest.mark.parametrize("method", ["exact", "refit"])
GROUPS = np.arange(36) // 3

SPLITS = {
    "forward": (sk.TimeSeriesSplit(3, gap=2, max_train_size=14), None),
    "stratified": (sk.StratifiedKFold(3, shuffle=True, random_state=0), None),
    "stratified groups": (sk.StratifiedGroupKFold(3), GROUPS),
    "listed": ([(range(10), range(20, 36)), (np.arange(36) >= 12, torch.arange(8))], None),
}


@both
@pytest.mark.parametrize("name", SPLITS)
def test_each_split_equals_a_refit_on_its_training_rows(name, method):
    (folds, groups), data = SPLITS[name], classes(36)
    start, diary = Module(mlp(), optimizer=adam), Diary(lookup(data))
    callback = IACVCallback(method=method, folds=folds, groups=groups, audit=1)
    fit(copy.deepcopy(start), shuffled(data, 8), callback, diary)
    splits = folds if name == "listed" else folds.split(*data.tensors, groups)
    expected = torch.full((36,), torch.nan)
    for number, (train, test) in enumerate(splits):
        left_out = torch.ones(36, dtype=torch.bool)
        left_out[train] = False
        model = refit(start, diary.steps, left_out, mean_of(entropies))
        expected[test] = entropies(model, data.tensors).detach()[test]
        assert (callback.fold_ids[test] == number).all()
    close(callback.loo_losses, expected, 1e-7)
    close(callback.history[-1]["loo_loss"], expected.nanmean().item(), 1e-7)
    assert callback.history[-1]["audit_error"] < 1e-7
    assert ("held-out loss" in callback.summary()) == (name in ("forward", "listed"))


def test_a_splitter_goes_over_the_samples_that_train_and_stays_as_it_was():
    random = np.random.RandomState(0)
    rows, before = list(range(0, 24, 2)), random.get_state()[1].copy()
    loader = DataLoader(classes(24), 4, sampler=rows)
    ids = watched(
        Module(mlp()), loader, 1, folds=sk.KFold(3, shuffle=True, random_state=random)
    ).fold_ids
    assert ids[rows].bincount().tolist() == [4, 4, 4] and (ids[1::2] == -1).all()
    assert (random.get_state()[1] == before).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": sk.LeavePOut(5)}, "more than 200 repeats"),
        ({"folds": sk.KFold(5), "groups": GROUPS}, "one group on both sides"),
        ({"folds": sk.GroupKFold(3)}, "label as groups"),
        ({"folds": [([0, 1], [1, 2])]}, "sample 1 twice"),
        ({"folds": [([0, 1], [40])]}, "outside 0 to 35"),
    ],
)
def test_splits_that_cannot_be_followed(arguments, message):
    with pytest.raises(IACVError, match=message):
        watched(Module(mlp()), DataLoader(classes(36), 12), **arguments)


@pytest.mark.parametrize(
    "arguments", [{"folds": sk.TimeSeriesSplit(3)}, {"folds": 3, "groups": GROUPS}]
)
def test_a_run_resumes_with_the_same_folds_only(arguments):
    start, loader = Module(mlp(), optimizer=adam), DataLoader(classes(36), 12)
    fit(copy.deepcopy(start), loader, IACVCallback(**arguments)).save_checkpoint("half.ckpt")
    resume = {"ckpt_path": "half.ckpt"}
    resumed = watched(copy.deepcopy(start), loader, 4, resume, **arguments)
    assert resumed.history == watched(copy.deepcopy(start), loader, 4, **arguments).history
    for other in ({}, {"folds": sk.TimeSeriesSplit(3, gap=1)}, {"folds": 3, "groups": GROUPS // 2}):
        with pytest.raises(IACVError, match="other folds"):
            watched(copy.deepcopy(start), loader, 4, resume, **other)


def binary(module, batch):
    return F.binary_cross_entropy_with_logits(module.net(batch[0])[:, 0], batch[1])


X, RARE = numbers(100).tensors[0].double(), (torch.arange(100) >= 95)
LABELS = {
    "class numbers": (RARE.long(), lambda m, b: F.cross_entropy(m.net(b[0]), b[1])),
    "one-hot": (
        F.one_hot(RARE.long(), 3).double(),
        lambda m, b: F.cross_entropy(m.net(b[0]), b[1]),
    ),
    "binary": (RARE.double(), binary),
    "made in the step": (
        torch.arange(100.0),
        lambda m, b: binary(m, (b[0], (b[1] >= 95).double())),
    ),
    "margin": (RARE.long(), lambda m, b: F.multi_margin_loss(m.net(b[0]), b[1])),
    "signs": (2 * RARE.double() - 1, lambda m, b: F.soft_margin_loss(m.net(b[0])[:, 0], b[1])),
    "several labels": (
        torch.stack([X[:, 0] > 0, RARE, X[:, 1] > 0], 1).double(),
        lambda m, b: F.binary_cross_entropy_with_logits(m.net(b[0]), b[1]),
    ),
}


@pytest.mark.parametrize("name", LABELS)
def test_auto_gives_each_fold_its_share_of_a_rare_class(name):
    labels, step = LABELS[name]
    loader = shuffled(TensorDataset(X, labels, torch.arange(100) % 2), 25)
    ids = watched(Module(mlp(), step), loader, 1, method="refit", max_shadows=5).fold_ids
    assert sorted(ids[RARE].tolist()) == [0, 1, 2, 3, 4] and ids.bincount().tolist() == [20] * 5
    traced = watched(Module(mlp(), step), loader, 1, method="exact", max_shadows=5)
    assert torch.equal(traced.fold_ids, ids)


@pytest.mark.parametrize("folds", ["auto", 4, "loo"])
def test_a_group_stays_in_one_fold_and_is_the_unit_of_the_error(folds):
    callback = watched(Module(mlp()), shuffled(classes(36), 12), 1, folds=folds, groups=GROUPS)
    ids, means = callback.fold_ids.view(12, 3), callback.loo_losses.view(12, 3).mean(1)
    assert (ids == ids[:, :1]).all() and len(ids.unique()) == (4 if folds == 4 else 12)
    close(callback.history[0]["loo_stderr"], means.std().item() / 12**0.5)


class Area(Metric):
    def __init__(self):
        super().__init__()
        self.add_state("pairs", [], "cat")

    def update(self, scores, labels):
        self.pairs.append(torch.stack([labels, scores]))

    def compute(self):
        return torch.tensor(roc_auc_score(*torch.cat(self.pairs, 1)))


@pytest.mark.parametrize("kind", [BinaryAUROC, Area])
@pytest.mark.parametrize(("folds", "expected"), [("auto", 0.5), ("loo", 0.0)])
def test_auto_gives_a_ranking_metric_folds_that_do_not_bias_it(folds, expected, kind, capsys):
    """Without features a model learns only the prevalence, and ranks nothing."""

    def step(module, batch):
        return binary(module, (0 * batch[0], batch[1]))

    data = TensorDataset(numbers(120).tensors[0], (torch.arange(120) < 17).double())
    module = Module(nn.Linear(4, 1), step, lambda m: torch.optim.SGD(m.parameters(), 5.0))
    metrics = {"auroc": kind()}
    callback = watched(module, DataLoader(data, 120), 10, folds=folds, metrics=metrics)
    assert callback.history[-1]["loo_auroc"] == pytest.approx(expected, abs=0.02)
    for text in (capsys.readouterr().out, callback.summary()):
        assert ("biases the pooled auroc" in text) == (folds == "loo")


@pytest.mark.filterwarnings("ignore:.*will save all")
def test_a_correlation_gets_folds_with_like_targets():
    data = numbers(100)
    callback = watched(
        Module(nn.Linear(4, 1), squared_error),
        shuffled(data, 50),
        1,
        metrics={"rho": SpearmanCorrCoef()},
    )
    in_order = callback.fold_ids[data.tensors[1].argsort()].view(20, 5)
    assert (in_order.sort(1).values == torch.arange(5)).all()


def test_max_shadows_draws_its_folds():
    x, y = classes(48).tensors
    loader = shuffled(TensorDataset(x[y.argsort()], y.sort().values), 16)
    held = watched(Module(mlp()), loader, 1, folds="loo", max_shadows=6).fold_ids >= 0
    assert held.sum() == 6 and y.sort().values[held].unique().tolist() == [0, 1, 2]
    held = (
        watched(Module(mlp()), loader, 1, folds=torch.arange(48) // 2, max_shadows=6).fold_ids >= 0
    )
    assert held.sum() == 12 and held[24:].any() and torch.equal(held[::2], held[1::2])


def test_stopping_on_one_group_gets_a_warning():
    loader, groups = shuffled(classes(90), 30), torch.arange(90) // 30
    with pytest.warns(IACVWarning, match="30 of the 90 samples, in 1 group.*folds=2 or 3"):
        callback = watched(Module(mlp()), loader, folds=groups, max_shadows=1, patience=2)
    assert "doubtful" in callback.summary() and "in 1 group" in callback.summary()
