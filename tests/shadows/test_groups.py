"""A further group of shadows, with its own training rows and optimizer settings."""

import copy
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback
from iacv_torch.shadows.groups import groups_of
from iacv_torch.shadows.overrides import Overrides
from iacv_torch.shadows.states import weights_in
from tests.kit import Module, classes, close, curve, fit, mlp, numbers, squared_error, watched
from tests.oracle import Diary, entropies, lookup, mean_of, refit

pytestmark = pytest.mark.usefixtures("float64")

UNUSED = torch.arange(12) > torch.tensor([[5], [8], [11]])


def with_group(monkeypatch, **changes):
    def groups(plan, is_spare):
        (first,) = groups_of(plan, is_spare)
        return [first, replace(first, name="further", **changes)]

    monkeypatch.setattr("iacv_torch.run.shadows.groups_of", groups)


def hold_further_group(callback, start, diary, per_sample):
    state = callback.state_dict()
    shadows = weights_in(state["shadows"][1], state["weights"])
    for fold in range(3):
        left_out = (callback.fold_ids == fold) | UNUSED[fold]
        expected = refit(start, diary.steps, left_out, mean_of(per_sample))
        close(
            {n: stack[fold] for n, stack in shadows.items()},
            dict(expected.named_parameters()),
            1e-7,
        )


@pytest.mark.parametrize("method", ["exact", "refit"])
@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.AdamW, torch.optim.Adafactor])
def test_rows_and_optimizer_settings(monkeypatch, method, kind):
    def optimizer(lr, decay):
        def make(module):
            groups = [
                {"params": module.net[0].parameters(), "lr": lr / 2, "weight_decay": 0},
                {"params": module.net[2].parameters()},
            ]
            made = kind(groups, lr=lr, weight_decay=decay)
            return [made], [torch.optim.lr_scheduler.ExponentialLR(made, 0.5)]

        return make

    start, loader = Module(mlp(), optimizer=optimizer(0.02, 0.1)), DataLoader(classes(12), 4)
    alone = watched(copy.deepcopy(start), loader, method=method, folds=3)
    overrides = Overrides({"lr": 0.06, "weight_decay": 0.5}, {"lr": 0.02, "weight_decay": 0.1})
    with_group(monkeypatch, unused=UNUSED, overrides=overrides)
    callback, diary = IACVCallback(method=method, folds=3), Diary(lookup(loader.dataset))
    fit(copy.deepcopy(start), loader, callback, diary)
    close(curve(callback), curve(alone))
    start.make_optimizer = optimizer(0.06, 0.5)
    hold_further_group(callback, start, diary, entropies)


def test_the_papers_rule_with_unused_rows_is_exact_for_least_squares(monkeypatch):
    start, loader = Module(nn.Linear(4, 1), squared_error), DataLoader(numbers(12), 4)
    with_group(monkeypatch, unused=UNUSED)
    callback, diary = IACVCallback(method="hessian", folds=3), Diary(lookup(loader.dataset))
    fit(copy.deepcopy(start), loader, callback, diary)
    hold_further_group(callback, start, diary, lambda m, b: (m.net(b[0])[:, 0] - b[1]) ** 2)
