"""Manual optimization in Lightning."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVCallback, IACVError
from tests.front_ends.trainers import Automatic, Manual, step
from tests.kit import classes, close, curve, fit, mlp, watched

pytestmark = pytest.mark.usefixtures("float64")


def loader():
    return DataLoader(TensorDataset(*classes(24).tensors, torch.ones(24)), 6)


def written(training_step, base=Manual):
    members = {"automatic_optimization": False, "training_step": training_step}
    return type("Written", (base,), members)


def accumulating(self, batch, batch_idx):
    self.manual_backward(step(self.net, batch) / 2)
    if batch_idx % 2:
        self.optimizers().step()
        self.optimizers().zero_grad()


def with_the_bare_optimizer(self, batch, batch_idx):
    self.zero_grad()
    self.manual_backward(step(self.net, batch))
    self.optimizers(use_pl_optimizer=False).step()


def with_a_closure(self, batch, batch_idx):
    def closure():
        self.zero_grad()
        self.manual_backward(loss := step(self.net, batch))
        return loss

    self.optimizers().step(closure=closure)


@pytest.mark.parametrize("method", ["exact", "refit"])
@pytest.mark.parametrize(
    ("training_step", "batches"),
    [(accumulating, 2), (with_a_closure, 1), (with_the_bare_optimizer, 1)],
)
def test_it_gives_the_shadows_of_automatic_optimization(training_step, batches, method):
    net, settings = mlp(), {"method": method, "folds": 3}
    ours = watched(written(training_step, Automatic)(copy.deepcopy(net)), loader(), **settings)
    expected = watched(
        Automatic(net), loader(), 2, {"accumulate_grad_batches": batches}, **settings
    )
    close(ours.shadow_parameters(), expected.shadow_parameters())
    close(ours.history, expected.history)


WINDOWS = {  # for each of an epoch's four batches, its divisor and whether an update follows
    "a short first one": [(3, True), (3, False), (3, False), (3, True)],
    "a short last one": [(3, False), (3, False), (3, True), (3, True)],
    "a last one with its own divisor": [(3, False), (3, False), (3, True), (1, True)],
    "longer than the epoch": [(8, False), (8, False), (8, False), (8, True)],
}


@pytest.mark.parametrize("method", ["exact", "refit"])
@pytest.mark.parametrize("name", WINDOWS)
def test_the_curve_is_undivided_whatever_the_windows(name, method):
    def training_step(self, batch, batch_idx):
        divisor, updates = WINDOWS[name][batch_idx]
        self.manual_backward(step(self.net, batch) / divisor)
        if updates:
            self.optimizers().step()
            self.optimizers().zero_grad()

    module = written(training_step, Automatic)(mlp())
    callback = watched(module, loader(), method=method, folds=3)
    close(callback.history[-1]["train_loss"], step(module.net, loader().dataset.tensors).item())


def test_two_callbacks_get_what_each_gets_alone():
    start = written(accumulating, Automatic)(mlp())
    callbacks = [IACVCallback(folds=count, prefix=f"cv{count}") for count in (2, 3)]
    fit(copy.deepcopy(start), loader(), *callbacks)
    for count, callback in zip((2, 3), callbacks, strict=True):
        close(callback.history, watched(copy.deepcopy(start), loader(), folds=count).history)


@pytest.mark.parametrize("kind", [Manual, written(with_the_bare_optimizer, Automatic)])
def test_it_resumes_and_evaluates_by_updates(kind):
    start, settings = kind(mlp()), {"folds": 3, "every_n_steps": 3}
    whole = watched(copy.deepcopy(start), loader(), 3, **settings)
    assert curve(whole, "step") == [3, 6, 9, 12]
    fit(copy.deepcopy(start), loader(), IACVCallback(**settings)).save_checkpoint("half.ckpt")
    close(
        watched(start, loader(), 3, {"ckpt_path": "half.ckpt"}, **settings).history, whole.history
    )


def two_passes(self, batch, batch_idx):
    for optimizer in self.optimizers():
        self.zero_grad()
        self.manual_backward(step(self.net, batch))
        optimizer.step()


def taking_turns(self, batch, batch_idx):
    self.zero_grad()
    self.manual_backward(step(self.net, batch))
    self.optimizers()[batch_idx % 2].step()


def past_lightning(self, batch, batch_idx):
    step(self.net, batch).backward()
    self.optimizers()[0].step()


def clipping_late(self, batch, batch_idx):
    self.manual_backward(step(self.net, batch))
    self.optimizers()[0].step()
    nn.utils.clip_grad_norm_(self.parameters(), 0.1)


@pytest.mark.parametrize(
    ("training_step", "message"),
    [
        (two_passes, "several backward passes"),
        (taking_turns, "only some of the optimizers"),
        (past_lightning, "manual_backward"),
        (clipping_late, "Clip all of them first"),
    ],
)
def test_what_cannot_be_followed(training_step, message):
    clip = nn.utils.clip_grad_value_
    with pytest.raises(IACVError, match=message):
        watched(written(training_step)(mlp()), loader(), folds=2)
    assert nn.utils.clip_grad_value_ is clip
