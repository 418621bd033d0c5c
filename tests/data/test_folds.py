"""Dealing samples into folds, and the plans and groups that those give."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback, IACVError
from iacv_torch.data import assignment
from iacv_torch.data.folds import Plan
from iacv_torch.results.results import settings_of
from iacv_torch.shadows.groups import groups_of
from tests.kit import Module, classes, mlp, watched


@pytest.mark.parametrize(("samples", "count"), [(10, 3), (7, 7), (100, 32)])
def test_random_folds_are_even_fixed_and_leave_the_random_state(samples, count):
    state = torch.get_rng_state()
    folds = assignment.random_folds(samples, count)
    sizes = folds.bincount()
    assert len(sizes) == count and sizes.max() - sizes.min() <= 1
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(99)
    assert torch.equal(assignment.random_folds(samples, count), folds)


@pytest.mark.parametrize("count", [2, 5, 13])
def test_stratified_folds_share_each_class_evenly(count):
    strata = torch.multinomial(torch.tensor([0.8, 0.15, 0.05]), 90, replacement=True)
    folds = assignment.stratified_folds(strata, count)
    for part in (folds, *(folds[strata == one] for one in range(3))):
        sizes = part.bincount(minlength=count)
        assert sizes.max() - sizes.min() <= 1


def test_folds_of_groups_are_whole_and_share_the_rare_class():
    groups = torch.arange(40).repeat_interleave(torch.randint(1, 6, (40,)))
    rare = (groups < 5).long()
    folds = assignment.folds_of_groups(groups, rare, 5)
    assert all(len(folds[groups == group].unique()) == 1 for group in range(40))
    assert folds[rare == 1].unique().tolist() == [0, 1, 2, 3, 4]
    sizes = assignment.folds_of_groups(groups, None, 5).bincount()
    assert sizes.max() - sizes.min() <= 1


def test_the_ranking_bias_is_that_of_predicting_each_shadows_prevalence():
    labels, folds = (torch.rand(80) < 0.2).long(), assignment.random_folds(80, 9)
    predicted = [labels[folds != fold].double().mean() for fold in folds]
    expected = 0.5 - roc_auc_score(labels, predicted)
    assert assignment.ranking_bias(folds, labels) == pytest.approx(expected) and expected > 0.05


def test_fewer_shadows_than_folds():
    plan = Plan("refit", torch.arange(10) % 5, False, torch.empty(0)).only(torch.tensor([1, 4]))
    assert plan.fold_ids.tolist() == [-1, 0, -1, -1, 1] * 2
    assert plan.describe() == "refit engine, 2 of 5 folds, over 4 samples"


def test_the_audit_has_the_rows_of_its_folds():
    unused = torch.rand(6, 18) < 0.2
    plan = Plan("hessian", torch.arange(18) % 6, False, torch.tensor([1, 4]), unused=unused)
    curve, audit = groups_of(plan)
    assert (curve.method, audit.name, audit.method) == ("hessian", "audit", "exact")
    for shadow, fold in enumerate(audit.folds):
        assert torch.equal(audit.scored_by == shadow, curve.scored_by == fold)
        assert torch.equal(audit.unused[shadow], curve.unused[fold])


DAYS = pd.Series(pd.to_datetime(["2021-03-01", "2020-01-01", "2021-03-01", "2020-06-01"]))


@pytest.mark.parametrize(
    "labels",
    [
        DAYS,
        DAYS.dt.date,
        DAYS.dt.to_period("M"),
        DAYS.to_numpy("datetime64[D]"),
        DAYS.to_numpy("datetime64[ns]"),
        DAYS.set_axis([7, 5, 3, 1]).astype("category"),
        {3: "b", 2: "c", 1: "a", 0: "c"},
        [("x", 2), ("w", 9), ("x", 2), ("x", 1)],
        np.array([2.5, -1, 2.5, 0]),
        ["z", 1, "z", 2],
    ],
)
def test_labels_are_numbered_in_sorted_order(labels):
    assert settings_of(IACVCallback(folds=labels)).folds.tolist() == [2, 0, 2, 1]
    assert settings_of(IACVCallback(groups=labels)).groups.tolist() == [2, 0, 2, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": {"ann": 0, "bo": 1}}, "can't be read from this dict"),
        ({"groups": {1, 2}}, "can't be read from this set"),
        ({"groups": pd.DataFrame({"a": [1, 2], "b": [3, 4]})}, "this DataFrame"),
        ({"groups": [datetime.date.today(), pd.NaT]}, "not missing"),
        ({"groups": pd.array([1, None])}, "not missing"),
        ({"folds": [0, 1], "groups": [0, 1]}, "already has a label"),
        ({"folds": [([0.5], [1])]}, "pair of indices"),
    ],
)
def test_what_is_no_list_of_labels(arguments, message):
    with pytest.raises(ValueError, match=message):
        IACVCallback(**arguments)


@pytest.mark.parametrize(
    ("arguments", "size", "message"),
    [
        ({"folds": 5}, 4, "5 folds need at least 5 samples"),
        ({"folds": 3, "groups": [0, 0, 1, 1]}, 4, "need at least 3 groups"),
        ({"folds": "loo"}, 1, "nothing to train on"),
        ({"folds": [0, 1]}, 4, "folds has 2 labels"),
        ({"groups": [0, 1]}, 4, "groups has 2 labels"),
    ],
)
def test_folds_that_do_not_suit_the_data(arguments, size, message):
    with pytest.raises(IACVError, match=message):
        watched(Module(mlp()), DataLoader(classes(size), 2), **arguments)
