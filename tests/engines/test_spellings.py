"""Losses whose form shows only late, or only on some samples."""

import copy

import pytest
import torch
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from tests.kit import Module, classes, close, cross_entropy, curve, mlp, numbers, watched
from tests.oracle import check_against_cross_validation, check_against_refits, entropies

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore:The step's loss has changed"),
]
both = pytest.mark.parametrize("method", ["exact", "refit"])
CLASS_WEIGHTS = torch.tensor([0.2, 1.0, 3.0], dtype=torch.float64)


def epoch_of(module):
    return module.epoch if hasattr(module, "epoch") else module.current_epoch


@pytest.mark.parametrize("method", ["auto", "refit"])
@pytest.mark.parametrize("kind", [float, torch.tensor])
def test_a_coupled_term_that_warms_up_from_zero(method, kind):
    def step(module, batch):
        p, y = module.net(batch[0]).softmax(1), F.one_hot(batch[1], 3)
        dice = 1 - (2 * (p * y).sum() + 1) / (p.square().sum() + y.sum() + 1)
        return cross_entropy(module, batch) + kind(0.5 * getattr(module, "epoch", 0)) * dice

    class Warming(Module):
        def on_train_epoch_start(self):
            self.epoch = self.epochs = getattr(self, "epochs", -1) + 1

    loader = DataLoader(classes(18), 6)
    check_against_cross_validation(Warming(mlp(), step), loader, 3, method=method, folds=3)


@both
@pytest.mark.parametrize("first", [None, torch.ones(3, dtype=torch.float64)])
def test_class_weights_that_begin_later(method, first):
    def weighted(module, batch, keep):
        weights = CLASS_WEIGHTS[batch[1]] if module.epoch else torch.ones(len(keep))
        return (entropies(module, batch) * weights) @ keep / weights.sum()

    def step(module, batch):
        weights = CLASS_WEIGHTS if epoch_of(module) else first
        return F.cross_entropy(module.net(batch[0]), batch[1], weights)

    settings = {"method": method, "folds": 3}
    check_against_refits(
        Module(mlp(), step), DataLoader(classes(18), 6), weighted, settings=settings
    )


def errors(module, batch):
    return (module.net(batch[0])[:, 0] - batch[1]).square()


def branching(module, batch):
    loss = 0 * module.net(batch[0]).sum()
    if batch[2].any():
        loss = loss + F.mse_loss(module.net(batch[0])[batch[2], 0], batch[1][batch[2]])
    return loss


def looping(module, batch):
    outputs, total, count = module.net(batch[0]), 0 * module.net(batch[0]).sum(), 0
    for row in range(len(outputs)):
        if batch[2][row]:
            total, count = total + F.mse_loss(outputs[row, 0], batch[1][row]), count + 1
    return total / max(count, 1)


def normalizing_in_place(module, batch):
    mask = batch[2].double()
    mask /= mask.mean().clamp(min=1e-9)
    return (errors(module, batch) * mask).mean()


MASKED = {
    "branch": branching,
    "loop": looping,
    "in place": normalizing_in_place,
    "all less the others": lambda m, b: (
        errors(m, b)[b[2]].sum() / (len(b[2]) - (~b[2]).sum()).clamp(min=1)
    ),
    "a total as a number": lambda m, b: errors(m, b)[b[2]].sum() / max(1, int(b[2].sum())),
    "Python count": lambda m, b: errors(m, b)[b[2]].sum() / max(1, len(b[2].nonzero())),
}


@both
@pytest.mark.parametrize("name", MASKED)
@pytest.mark.parametrize("every", [2, 4, 1], ids=["half", "a quarter", "all but one"])
def test_a_mean_over_the_labelled_rows(method, name, every):
    labelled = torch.arange(40) % every == 0
    labelled[29] = False
    data = TensorDataset(*numbers(40).tensors, labelled)

    def weighted(module, batch, keep):
        return (errors(module, batch) * batch[2]) @ keep / batch[2].sum()

    def per_sample(module, batch):
        # Every row has a part in the zero that `branching` starts from, and so has a loss.
        return errors(module, batch).masked_fill(~batch[2], 0 if name == "branch" else torch.nan)

    if method == "exact" and name != "in place":  # the traced engine can't mask selected rows
        method = "auto"
    module, settings = Module(mlp(4, 1), MASKED[name]), {"method": method, "folds": 4}
    callback = check_against_refits(
        module, DataLoader(data, 20), weighted, per_sample, settings=settings
    )
    close(curve(callback)[-1], callback.loo_losses[labelled].mean().item())


def test_a_divisor_that_is_no_total_couples_samples():
    module = Module(mlp(4, 1), lambda m, b: errors(m, b).mean() / b[1].var())
    check_against_cross_validation(module, DataLoader(numbers(18), 6), folds=3)


def test_class_weights_under_autocast():
    torch.set_default_dtype(torch.float32)
    start = Module(mlp(), lambda m, b: F.cross_entropy(m.net(b[0]), b[1], CLASS_WEIGHTS.float()))
    half, full = (
        watched(copy.deepcopy(start), DataLoader(classes(18), 6), 2, trainer, method="refit")
        for trainer in ({"precision": "bf16-mixed"}, {})
    )
    close(curve(half), curve(full), 2e-2)
