"""Warnings about losses whose curve can't be taken at face value."""

from contextlib import nullcontext

import pytest
from torch import nn
from torch.nn import functional as F

from iacv_torch import IACVWarning
from tests.kit import Module, classes, close, cross_entropy, curve, mlp, shuffled, watched

pytestmark = pytest.mark.usefixtures("float64")
both = pytest.mark.parametrize("method", ["auto", "refit"])


@both
def test_softmax_only_in_eval_mode(method):
    def step(m, b):
        scores = m.net(b[0])
        return F.cross_entropy(scores if m.training else scores.softmax(1), b[1])

    with pytest.warns(IACVWarning, match="applies softmax before the loss in eval mode"):
        watched(Module(mlp(), step), shuffled(classes()), 1, method=method)


def test_softmax_for_a_metric_in_eval_mode_is_fine():
    def step(m, b):
        scores = m.net(b[0])
        m.probabilities = None if m.training else scores.softmax(1)
        return F.cross_entropy(scores, b[1])

    assert watched(Module(mlp(4, 3, nn.Dropout()), step), shuffled(classes()), 1).history


def burn_in(m, b):
    scores = m.net(b[0])
    return scores.square().mean() if m.current_epoch < 2 else F.cross_entropy(scores, b[1])


def switched_on(m, b):
    return cross_entropy(m, b) + (m.current_epoch >= 2) * (1 + m.net(b[0]).square()).mean()


@both
@pytest.mark.parametrize("step", [burn_in, switched_on])
def test_patience_starts_afresh_on_another_loss(step, method):
    module, data = Module(mlp(), step), classes(12)
    with pytest.warns(IACVWarning, match="has changed by epoch 2") as caught:
        callback = watched(module, shuffled(data, 6), 6, method=method, folds=2, patience=2)
    losses = curve(callback)
    best = losses.index(min(losses[2:]))
    assert len(caught.list) and max(losses[:2]) < losses[best] and len(losses) > 4
    assert f"Best epoch      {best}" in callback.summary()
    close(step(module, data.tensors).item(), callback.history[best]["train_loss"])


def test_unfreezing_and_a_gentle_schedule_are_no_other_loss():
    def step(m, b):
        return cross_entropy(m, b) * (1 + 0.01 * m.current_epoch)

    class Thawing(Module):
        def on_train_epoch_start(self):
            self.net[0].requires_grad_(self.current_epoch >= 2)

    assert watched(Thawing(mlp(), step), shuffled(classes()), 4, folds=2, patience=9).history


@pytest.mark.parametrize("read", [False, True])
def test_a_teacher_that_a_hook_updates_is_reported_if_the_step_reads_it(read):
    class Teaching(Module):
        def on_train_batch_end(self, *_):
            for old, new in zip(self.teacher.parameters(), self.net.parameters(), strict=True):
                old.data.lerp_(new.data, 0.05)

    def step(m, b):
        return cross_entropy(m, b) + (F.mse_loss(m.net(b[0]), m.teacher(b[0])) if read else 0)

    module = Teaching(mlp(), step)
    module.teacher = mlp().requires_grad_(False)
    with pytest.warns(IACVWarning, match="reads teacher.0.weight") if read else nullcontext():
        assert len(watched(module, shuffled(classes()), folds=2).history) == 2
