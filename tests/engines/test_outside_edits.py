"""What hooks do to the module's state between steps, they do to each shadow's."""

import copy

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback
from tests.engines.refit.test_families import centres
from tests.kit import Module, classes, close, cross_entropy, fit, mlp
from tests.oracle import check_against_cross_validation, hold_to_refits

pytestmark = pytest.mark.usefixtures("float64")


class Editing(Module):
    def __init__(self, step=cross_entropy, each_epoch=None, each_batch=None):
        super().__init__(mlp(4, 3, nn.BatchNorm1d(6)), step)
        self.centre, self.each_epoch, self.each_batch = torch.zeros(3), each_epoch, each_batch

    def on_train_epoch_start(self):
        if self.each_epoch:
            self.each_epoch(self)

    def on_train_batch_start(self, batch, batch_idx):
        if self.each_batch and batch_idx == 3:
            self.each_batch(self)


def reset(m):
    m.net[1].reset_running_stats()


def centres_unless_cleared(m, b):
    if m.centre is None:
        m.centre = torch.ones(3)
    return centres(m, b)


def loader():
    return DataLoader(classes(24), 6)


@pytest.mark.parametrize("method", ["exact", "refit"])
@pytest.mark.parametrize(
    "edit",
    [reset, lambda m: m.net[1].running_var.mul_(0.5), lambda m: m.net[1].running_mean[0].zero_()],
)
def test_a_buffer(edit, method):
    module = Editing(each_epoch=edit)
    check_against_cross_validation(module, loader(), method=method, folds=3, oracle={"fewest": 2})


@pytest.mark.parametrize("value", [torch.tensor([1.0, -2, 0.5], dtype=torch.float64), None])
def test_an_attribute_that_is_assigned_inside_a_window(value):
    module = Editing(centres_unless_cleared, each_batch=lambda m: setattr(m, "centre", value))
    trainer, oracle = {"accumulate_grad_batches": 2}, {"fewest": 2, "accumulate": 2}
    check_against_cross_validation(module, loader(), trainer=trainer, oracle=oracle, folds=3)


def test_a_pass_in_train_mode_does_not_hand_over_the_real_statistics():
    def forward(m):
        if m.current_epoch:
            m.net(classes(24).tensors[0])

    # Each shadow must have rows of every batch, or the pass would fade more slowly in one of them.
    settings = {"method": "refit", "folds": torch.arange(24) % 3}
    module, callback = Editing(each_epoch=forward), IACVCallback(**settings)
    quiet, reference = copy.deepcopy(module), IACVCallback(**settings)
    quiet.each_epoch = None
    fit(module, loader(), callback)
    fit(quiet, loader(), reference)

    def spread(run):
        means = run.state_dict()["shadows"][0]["buffers"]["net.1.running_mean"]
        return means - means.mean(0)

    close(spread(callback), spread(reference))


def test_a_reset_just_after_resuming():
    start, saver = Editing(each_epoch=reset), ModelCheckpoint("saved", "last")
    first, second = (IACVCallback(method="refit", folds=3) for _ in range(2))
    fit(copy.deepcopy(start), loader(), first, saver, epochs=1, enable_checkpointing=True)
    fit(module := copy.deepcopy(start), loader(), second, ckpt_path="saved/last.ckpt")
    hold_to_refits(second, start, module, loader(), 2, fewest=2)
