"""Folds, plans and the groups that they give."""

import pytest
import torch

from iacv_torch.data.folds import check_folds, folds_among, plan_for, random_folds
from iacv_torch.errors import IACVError
from iacv_torch.shadows.groups import groups_of


@pytest.mark.parametrize(("samples", "count"), [(10, 3), (7, 7), (100, 32)])
def test_random_folds_are_even_fixed_and_leave_the_random_state(samples, count):
    state = torch.get_rng_state()
    folds = random_folds(samples, count)
    sizes = folds.bincount()
    assert len(sizes) == count and sizes.max() - sizes.min() <= 1
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(99)
    assert torch.equal(random_folds(samples, count), folds)


def test_a_plan_for_some_rows_is_widened_to_the_data_set():
    labels, rows = torch.tensor([0, 0, 1, 2, 2, 3]), torch.tensor([0, 1, 3, 5])
    plan = plan_for("exact", folds_among(labels, rows), 4, audit=0).among(rows, 6)
    assert plan.fold_ids.tolist() == [0, 0, -1, 1, -1, 2]
    assert plan.describe() == "exact rule, 3 groups over 4 samples"


def test_fewer_shadows_than_folds():
    plan = plan_for("refit", 5, 20, audit=4).first(2, audit=4)
    assert (plan.count, plan.unfollowed, plan.samples, plan.audited.tolist()) == (2, 3, 8, [0, 1])


def test_the_audit_scores_the_samples_of_its_folds():
    plan = plan_for("hessian", 6, 18, audit=2)
    curve, audit = groups_of(plan)
    assert (curve.name, curve.method, audit.name, audit.method) == (
        "folds",
        "hessian",
        "audit",
        "exact",
    )
    for shadow, fold in enumerate(audit.folds):
        assert torch.equal(audit.scored_by == shadow, curve.scored_by == fold)
    assert (audit.scored_by >= 0).sum() == 6


@pytest.mark.parametrize(
    ("folds", "size", "message"),
    [
        (5, 4, "5 folds need at least 5"),
        ("loo", 1, "nothing to train on"),
        (torch.tensor([0, 1]), 4, "2 labels"),
    ],
)
def test_folds_that_do_not_suit_the_data(folds, size, message):
    with pytest.raises(IACVError, match=message):
        check_folds(folds, size, torch.arange(size))
