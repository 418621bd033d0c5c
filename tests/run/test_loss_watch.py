"""Losses whose curve can't be taken at face value."""

import copy
import random
from contextlib import nullcontext
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVError, IACVWarning
from tests.kit import Module, classes, close, cross_entropy, curve, mlp, shuffled, watched
from tests.oracle import check_against_cross_validation

pytestmark = pytest.mark.usefixtures("float64")
both = pytest.mark.parametrize("method", ["auto", "refit"])


class Unscaling(nn.Module):
    def forward(self, z):
        return z if self.training else 3 * z + 5


def regression(step, kind=Module):
    torch.manual_seed(0)
    module = kind(nn.Sequential(mlp(4, 1, nn.Dropout(0.1)), Unscaling()), step)
    x = classes().tensors[0]
    return module, DataLoader(TensorDataset(x, x[:, :1]), 5)


def squared(m, b):
    return F.mse_loss(m.net(b[0]), b[1])


@both
def test_outputs_that_eval_mode_alone_rescales(method):
    with pytest.raises(IACVError, match="rescales its predictions in eval mode alone"):
        watched(*regression(squared), method=method)

    def scored(step, **settings):
        return curve(watched(*regression(step), method=method, folds=3, **settings))

    def in_raw_units(m, b):
        return F.mse_loss(m.net(b[0]), m.net[1](b[1]))

    def scaled_errors(m, b):
        return F.mse_loss(m.net[0](b[0]), b[1], reduction="none")[:, 0]

    scaled = scored(lambda m, b: F.mse_loss(m.net[0](b[0]), b[1]))
    close(scored(in_raw_units), [9 * loss for loss in scaled])
    close(scored(squared, loss_fn=scaled_errors), scaled)


@both
def test_a_transform_that_validation_leaves_in_train_mode_is_scored_so(method):
    class Scaled(Module):
        def on_validation_model_eval(self):
            super().on_validation_model_eval()
            for layer in self.modules():
                layer.training = isinstance(layer, Unscaling | nn.Dropout)

    def scored(step, kind):
        module, loader = regression(step, kind)
        losses = curve(watched(module, loader, method=method, folds=3))
        return losses, module.state_dict(), [layer.training for layer in module.modules()]

    close(scored(squared, Scaled), scored(lambda m, b: F.mse_loss(m.net[0](b[0]), b[1]), Module))


@both
def test_softmax_only_in_eval_mode(method):
    def step(m, b):
        scores = m.net(b[0])
        return F.cross_entropy(scores if m.training else scores.softmax(1), b[1])

    with pytest.raises(IACVError, match="applies softmax before the loss in eval mode"):
        watched(Module(mlp(), step), shuffled(classes()), 1, method=method)

    def on_logits(m, b):
        return F.cross_entropy(m.net(b[0]), b[1], reduction="none")

    module, data = Module(mlp(), step), classes()
    callback = watched(module, shuffled(data), 1, method=method, loss_fn=on_logits)
    close(callback.history[-1]["train_loss"], cross_entropy(module, data.tensors).item())


def test_a_gate_that_is_soft_only_in_eval_mode_is_fine():
    def step(m, b):
        gate = (m.gate > 0) + m.gate - m.gate.detach() if m.training else m.gate.sigmoid()
        return cross_entropy(m, (b[0] * gate, b[1]))

    module = Module(mlp(), step)
    module.gate = nn.Parameter(torch.ones(4))
    assert watched(module, shuffled(classes()), 1, folds=2).history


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


class Teaching(Module):
    """Its teacher lies in a list, and in the module too if it is `registered`."""

    def __init__(self, read_from, registered=True, in_step=False):
        super().__init__(mlp())
        self.teachers, self.read_from, self.in_step = (
            [mlp().requires_grad_(False)],
            read_from,
            in_step,
        )
        self.teacher = self.teachers[0] if registered else None

    def average(self):
        for old, new in zip(self.teachers[0].parameters(), self.net.parameters(), strict=True):
            old.data.lerp_(new.data, 0.05)

    def on_train_batch_end(self, *_):
        if not self.in_step:
            self.average()

    def training_step(self, batch, batch_idx):
        loss = cross_entropy(self, batch)
        if self.training and self.in_step:
            self.average()
        if self.training and self.current_epoch >= self.read_from:
            loss = loss + F.mse_loss(self.net(batch[0]), self.teachers[0](batch[0]))
        return loss


@pytest.mark.parametrize(
    ("registered", "name"), [(True, "teacher.0.weight"), (False, r"teachers\[0\].0.weight")]
)
def test_a_teacher_that_a_hook_updates_is_refused_if_the_step_reads_it(registered, name):
    assert len(watched(Teaching(9, registered), shuffled(classes()), folds=2).history) == 2
    with pytest.raises(IACVError, match=f"reads {name}"):
        watched(Teaching(0, registered), shuffled(classes()), folds=2)
    with pytest.warns(IACVWarning, match=f"stopped tracking.*reads {name}"):
        assert len(watched(Teaching(2, registered), shuffled(classes()), 4, folds=2).history) == 2


@pytest.mark.parametrize("registered", [True, False])
def test_a_teacher_that_is_copied_once_ends_the_curve(registered):
    class Distilling(Teaching):
        def on_train_batch_end(self, *_):
            pass

        def on_train_epoch_start(self):
            if self.current_epoch == 2:
                self.teachers = [copy.deepcopy(self.net).requires_grad_(False)]
                self.later = self.teachers[0] if registered else None

    with pytest.warns(IACVWarning, match="stopped tracking.*all shadows share"):
        assert len(watched(Distilling(2), shuffled(classes()), 4, folds=2).history) == 2


@both
@pytest.mark.parametrize("grows", [False, True])
def test_a_cache_in_a_buffer_is_no_teacher(grows, method):
    def step(m, b):
        if m.made_for != m.current_epoch:
            size, m.made_for = 4 + m.current_epoch * grows, m.current_epoch
            m.angles = torch.arange(size).div(100 + m.current_epoch).cos()
        return cross_entropy(m, (b[0] * m.angles[:4], b[1]))

    module = Module(mlp(), step)
    module.made_for = 0
    module.register_buffer("angles", torch.ones(4))
    assert len(watched(module, shuffled(classes()), 4, folds=2, method=method).history) == 4


@both
def test_a_teacher_that_the_step_updates_equals_refits(method):
    module = Teaching(0, in_step=True)
    check_against_cross_validation(module, DataLoader(classes(12), 6), method=method, folds=2)


SCHEDULES = {
    "class weights": lambda epoch: torch.tensor([1.0, 1.0, 1.0, 1.0 + 0.01 * epoch]),
    "a mask": lambda epoch: (torch.arange(8).view(2, 4) < 7 - epoch % 2).float(),
    "a temperature": lambda epoch: nn.Parameter(torch.tensor(1 + 0.01 * epoch), False),
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_a_schedule_is_no_teacher(name):
    class Scheduled(Module):
        def on_train_epoch_start(self):
            self.factor = SCHEDULES[name](self.current_epoch)

    module = Scheduled(mlp(), lambda m, b: cross_entropy(m, (b[0] * m.factor.mean(), b[1])))
    if name != "a temperature":
        module.register_buffer("factor", SCHEDULES[name](0))
    assert len(watched(module, shuffled(classes()), 3, folds=2).history) == 3


def test_prototypes_in_a_plain_attribute_are_refused():
    class Centring(Module):
        def on_train_batch_end(self, output, batch, _):
            self.means = self.means.index_add(0, batch[1], self.net(batch[0]).detach(), alpha=0.1)

    module = Centring(mlp(4, 5), lambda m, b: F.cross_entropy(m.net(b[0]) @ m.means.T, b[1]))
    module.means = torch.randn(3, 5)
    with pytest.raises(IACVError, match="reads means, which all"):
        watched(module, shuffled(classes()), folds=2)


@pytest.mark.parametrize("start", [torch.zeros, torch.randn])
def test_a_bank_that_a_hook_adds_to_is_refused(start):
    class Banking(Module):
        def on_train_batch_end(self, output, batch, _):
            self.bank = torch.cat([self.bank, self.net(batch[0]).detach()])

    def step(m, b):
        return cross_entropy(m, b) + (m.net(b[0]) - m.bank.mean(0)).square().mean()

    module = Banking(mlp(), step)
    module.bank = start(2, 3)
    with pytest.raises(IACVError, match="reads bank"):
        watched(module, shuffled(classes()), folds=2)


KEEPING = {  # how a hook keeps a matrix, and how the step takes it out
    "attribute": (lambda means: means, lambda kept: kept),
    "dict": (lambda means: dict(enumerate(means)), lambda kept: torch.stack([*kept.values()])),
    "object": (lambda means: SimpleNamespace(means=means), lambda kept: kept.means),
    "array": (lambda means: means.numpy(), lambda kept: torch.tensor(kept * 1)),
}


def with_prototypes(keep, take, when):
    """From the update `when` on, its step uses class means that a hook has made just then."""

    class Centring(Module):
        def on_train_batch_start(self, batch, _):
            self.unread = torch.randn(5, 5)
            if self.global_step == when:
                features = self.net(classes().tensors[0]).detach()
                self.kept = keep(torch.zeros(3, 3).index_add(0, classes().tensors[1], features))

    def step(m, b):
        logits = m.net(b[0])
        return F.cross_entropy(logits @ take(m.kept).T if hasattr(m, "kept") else logits, b[1])

    return Centring(mlp(), step)


@both
@pytest.mark.parametrize("name", KEEPING)
def test_prototypes_end_the_curve_however_a_hook_keeps_them(name, method):
    module = with_prototypes(*KEEPING[name], when=4)
    with pytest.warns(IACVWarning, match="stopped tracking.*reads kept"):
        assert len(watched(module, shuffled(classes()), 4, folds=2, method=method).history) == 1


@pytest.mark.parametrize("epochs", [24, 70])
def test_prototypes_between_two_looks_cost_the_evaluations_that_they_may_have_touched(epochs):
    module, loader = with_prototypes(*KEEPING["attribute"], when=20), DataLoader(classes(), 99)
    module.kept = torch.eye(3)
    with pytest.warns(IACVWarning, match="stopped tracking.*reads kept"):
        callback = watched(module, loader, epochs, folds=2)
    assert len(callback.history) <= 32 and callback.best_epoch < 16


@pytest.mark.parametrize("make", [torch.tensor, np.array])
def test_tables_that_the_step_makes_as_it_goes_are_no_prototypes(make):
    def step(m, b):
        if m.current_epoch not in m.tables:
            m.tables[m.current_epoch] = make(
                np.eye(4, 5) + np.sin(np.arange(5) + m.current_epoch) / 99
            )
        return cross_entropy(m, (b[0] @ torch.as_tensor(m.tables[m.current_epoch])[:, :4], b[1]))

    module = Module(mlp(), step)
    module.tables = {}
    loader = DataLoader(classes(), 4)
    assert len(watched(module, loader, 3, folds=2).history) == 3


@both
@pytest.mark.parametrize("view", [torch.Tensor.detach, lambda weight: weight.detach().numpy()])
def test_a_log_of_views_of_the_weights_is_no_teacher(view, method):
    class Logging(Module):
        def on_train_batch_end(self, *_):
            self.seen.append(view(self.net[2].weight))

    module = Logging(mlp())
    module.seen = []
    assert len(watched(module, shuffled(classes()), 3, folds=2, method=method).history) == 3


def test_an_array_in_shared_memory_is_never_given_other_values():
    class Sharing(Module):
        def on_train_batch_start(self, *_):
            self.shared[:] = np.sin(np.arange(25) + self.global_step).reshape(5, 5)

    def step(m, b):
        spy(np.abs(m.shared).max())
        return cross_entropy(m, b)

    module, spy = Sharing(mlp(), step), Mock()
    module.shared = torch.zeros(5, 5).share_memory_().numpy()
    watched(module, shuffled(classes()), folds=2)
    assert 0.9 < max(call.args[0] for call in spy.call_args_list) <= 1


@pytest.mark.parametrize("name", ["dict", "object", "array"])
def test_prototypes_that_a_hook_renews_are_refused_however_it_keeps_them(name):
    class Centring(Module):
        def on_train_batch_start(self, *_):
            features = self.net(x).detach()
            self.kept = keep(torch.zeros(3, 7).index_add(0, y, features, alpha=0.1))

    (keep, take), (x, y) = KEEPING[name], classes().tensors
    module = Centring(mlp(4, 7), lambda m, b: F.cross_entropy(m.net(b[0]) @ take(m.kept).T, b[1]))
    with pytest.raises(IACVError, match="reads kept"):
        watched(module, shuffled(classes()), folds=2)


def test_prototypes_that_were_there_from_the_start_leave_no_best_epoch():
    class Centring(Module):
        def on_train_epoch_start(self):
            self.means = torch.zeros(3, 7).index_add(0, y, self.net(x).detach(), alpha=0.1)

    x, y = classes().tensors
    module = Centring(mlp(4, 7), lambda m, b: F.cross_entropy(m.net(b[0]) @ m.means.T, b[1]))
    with pytest.warns(IACVWarning, match="stopped tracking.*reads means"):
        callback = watched(module, shuffled(classes()), 3, folds=2)
    assert len(callback.history) == 1 and callback.best_epoch is None


HARMLESS = {  # what a hook keeps in a dict, by the epoch
    "noise": lambda epoch: torch.randn(16, 8),
    "shares": lambda epoch: np.random.default_rng(epoch).beta(1, 1, 40),
    "a centred table": lambda epoch: torch.arange(-9.0 - epoch, 9 + epoch).sin().view(-1, 2),
    "a few weights": lambda epoch: torch.arange(4.0) + 0.01 * epoch,
}


@pytest.mark.parametrize("name", HARMLESS)
def test_what_a_hook_draws_or_resizes_is_no_teacher(name):
    class Drawing(Module):
        def on_train_epoch_start(self):
            self.kept = {f"task{n}": HARMLESS[name](self.current_epoch + n) for n in range(2)}

    def step(m, b):
        factor = 1 + 0.1 * m.training * torch.as_tensor(m.kept["task0"]).square().mean()
        return factor * cross_entropy(m, b)

    assert len(watched(Drawing(mlp(), step), shuffled(classes()), 4, folds=2).history) == 4


def test_kept_probabilities_that_the_step_only_logs_are_not_read():
    class Keeping(Module):
        def on_train_batch_end(self, output, batch, _):
            self.kept.append(self.net(batch[0]).detach().sigmoid())

    def step(m, b):
        if m.kept:
            m.log("entropy", F.binary_cross_entropy(m.kept[0], m.kept[0]))
        return cross_entropy(m, b)

    module = Keeping(mlp(), step)
    module.kept = []
    assert len(watched(module, shuffled(classes()), folds=2).history) == 2


@pytest.mark.parametrize("shape", [(4,), (2, 2)])
def test_unlabelled_batches_in_a_list_are_no_prototypes(shape):
    class Consistent(Module):
        def on_train_batch_start(self, *_):
            self.unlabelled = [torch.randn(5, *shape), torch.randint(99, (5, 9))]

    def step(m, b):
        extra = m.net(m.unlabelled[0].flatten(1)).square().mean() * m.unlabelled[1].max() / 99
        return F.cross_entropy(m.net(b[0].flatten(1)), b[1]) + m.training * extra

    x, y = classes().tensors
    loader = DataLoader(TensorDataset(x.view(-1, *shape), y), 8)
    assert len(watched(Consistent(mlp(), step), loader, 3, folds=2).history) == 3


@pytest.mark.parametrize("read", [False, True])
@pytest.mark.parametrize("kept", [2, 99])
def test_a_replay_memory_that_a_hook_fills_is_refused_if_the_step_reads_it(kept, read):
    class Replaying(Module):
        def on_train_batch_end(self, output, batch, _):
            self.memory.append([part.clone() for part in batch])
            del self.memory[:-kept]

    def step(m, b):
        is_replayed = read and m.training and m.memory
        return cross_entropy(m, b) + (
            cross_entropy(m, random.choice(m.memory)) if is_replayed else 0
        )

    module = Replaying(mlp(), step)
    module.memory = []
    with pytest.raises(IACVError, match="not in its batch") if read else nullcontext():
        assert len(watched(module, shuffled(classes(48)), folds=2).history) == 2
