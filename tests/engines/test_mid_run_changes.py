"""A step that begins to do something new, between two scheduled checks, still equals refits."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from tests.kit import Module, adam, classes, close, cross_entropy, fit, mlp, watched
from tests.oracle import check_against_cross_validation, check_against_refits, entropies

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.parametrize("method", ["auto", "refit"]),
]
EPOCHS, BEGINS_AT = 7, 20  # of 28 steps, after the check at step 16
FOLDS = torch.arange(24) % 3


def loader():
    return DataLoader(classes(24), 6)


class Counting(Module):
    """Counts its steps in a hook, which the oracle calls too."""

    def __init__(self, net, step):
        super().__init__(net, step, adam)
        self.steps = -1
        self.register_buffer("centre", torch.zeros(4))

    def on_train_batch_start(self, *_):
        self.steps += 1

    @property
    def has_begun(self):
        return self.training and self.steps >= BEGINS_AT


@pytest.mark.filterwarnings("ignore:The step's loss has changed")
def test_a_penalty(method):
    def ridge(module, epoch):
        return 0.1 * module.net[0].weight.square().sum() if epoch >= 5 else 0

    module = Module(mlp(), lambda m, b: cross_entropy(m, b) + ridge(m, m.current_epoch), adam)
    check_against_refits(
        module,
        loader(),
        lambda m, b, keep: (entropies(m, b) * keep).mean() + ridge(m, m.epoch),
        entropies,
        epochs=EPOCHS,
        settings={"method": method, "folds": FOLDS},
    )


def test_a_second_term(method):
    def step(module, batch):
        activity = module.net(batch[0]).square().mean() if module.has_begun else 0
        return cross_entropy(module, batch) + 0.1 * activity

    check_against_cross_validation(
        Counting(mlp(), step), loader(), EPOCHS, method=method, folds=FOLDS
    )


def centring(module, batch):
    loss = cross_entropy(module, (batch[0] - module.centre.clone(), batch[1]))
    if module.has_begun:
        module.centre.lerp_(batch[0].mean(0), 0.5)
    return loss


def test_a_buffer(method):
    module = Counting(mlp(), centring)
    check_against_cross_validation(module, loader(), EPOCHS, method=method, folds=FOLDS)


def test_a_buffer_that_a_hook_begins_to_write_too(method):
    class Decaying(Counting):
        def on_train_batch_start(self, *_):
            super().on_train_batch_start()
            if self.has_begun:
                self.centre.mul_(0.9)

    module = Decaying(mlp(), centring)
    check_against_cross_validation(module, loader(), EPOCHS, method=method, folds=FOLDS)


def test_a_random_draw(method):
    """It draws as much for any batch, so that a shadow's smaller one gets the real numbers."""

    def shifted(batch, epoch, training):
        return (batch[0] + torch.randn(4), batch[1]) if training and epoch >= 5 else batch

    module = Module(mlp(), lambda m, b: cross_entropy(m, shifted(b, m.current_epoch, m.training)))
    check_against_refits(
        module,
        loader(),
        lambda m, b, keep: (entropies(m, shifted(b, m.epoch, True)) * keep).mean(),
        entropies,
        epochs=EPOCHS,
        settings={"method": method, "folds": FOLDS},
    )


def test_a_write_that_only_a_shadow_makes(method):
    def step(module, batch):
        if module.has_begun and len(batch[0]) < 6:
            module.short_batches.append(len(batch[0]))
            module.centre.add_(1)
        return F.cross_entropy(module.net(batch[0] - module.centre * 0), batch[1])

    module = Counting(nn.Sequential(mlp()), step)
    module.short_batches = []
    plain = copy.deepcopy(module)
    check_against_cross_validation(module, loader(), EPOCHS, method=method, folds=FOLDS)
    fit(plain, loader(), epochs=EPOCHS)
    close(module.state_dict(), plain.state_dict(), 0)
    assert module.short_batches == []


def test_a_floor_that_single_samples_reach_late_is_not_scored_by_sample(method):
    def flooded(module, batch):
        return (F.cross_entropy(module.net(batch[0]), batch[1]) - 0.3).abs() + 0.3

    x, y = classes(24).tensors
    module = Module(mlp(), flooded, adam)
    callback = watched(module, DataLoader(classes(24), 12), 25, folds=2, method=method)
    folds = [callback.fold_ids == fold for fold in range(2)]
    each = [F.cross_entropy(callback.shadow(k).net(x), y, reduction="none") for k in range(2)]
    assert min(losses[fold].min() for losses, fold in zip(each, folds, strict=True)) < 0.3
    expected = sum(flooded(callback.shadow(k), (x[at], y[at])) for k, at in enumerate(folds)) / 2
    close(callback.history[-1]["loo_loss"], expected.item(), 1e-7)
