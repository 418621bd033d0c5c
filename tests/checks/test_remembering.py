"""What a step keeps for the next is each shadow's own, or else the curve gives no number."""

from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.nn import functional as F
from torch.utils.data import DataLoader

from iacv_torch import IACVError, IACVWarning
from tests.kit import Module, adam, classes, close, mlp, watched
from tests.oracle import check_against_cross_validation

pytestmark = pytest.mark.usefixtures("float64")
both = pytest.mark.parametrize("method", ["auto", "refit"])


class Centring(Module):
    """Subtracts a running centre from its inputs. It counts its steps, for what begins late."""

    def __init__(self, first, read, write, writes_from=0, reads_from=0):
        super().__init__(mlp(), optimizer=adam)
        self.kept, self.read, self.write = first, read, write
        self.steps, self.writes_from, self.reads_from = -1, writes_from, reads_from

    def on_train_batch_start(self, *_):
        self.steps += 1

    def training_step(self, batch, batch_idx):
        x, y = batch
        centre = self.read(self.kept) if self.steps >= self.reads_from else 0
        loss = F.cross_entropy(self.net(x - centre), y)
        if self.training and self.steps >= self.writes_from:
            self.kept = self.write(self.kept, x.mean(0))
        return loss


def or_zero(kept):
    return 0 if kept is None or not len(kept) else kept


def averaged(kept, new):
    return new if kept is None or not len(kept) else (kept + new) / 2


def in_place(kept, new):
    return kept.lerp_(new, 0.5)


def in_place_by_list(kept, new):
    torch._foreach_lerp_([kept], [new], 0.5)
    return kept


def appended(bank, new):
    bank.append(new)
    return bank


def on_helper(helper, new):
    helper.centre.lerp_(new, 0.5)
    return helper


SHARED = {
    "number": lambda: (0.0, float, lambda old, new: (old + new[0].item()) / 2),
    "array": lambda: (np.zeros(4), torch.tensor, lambda old, new: (old + new.numpy()) / 2),
    "dict": lambda: ({0: 0}, lambda kept: kept[0], lambda old, new: {0: (old[0] + new) / 2}),
    "bank": lambda: (deque(maxlen=3), sum, appended),
    "helper": lambda: (SimpleNamespace(centre=torch.zeros(4)), lambda h: h.centre, on_helper),
}


@both
@pytest.mark.parametrize("kind", SHARED)
def test_what_no_shadow_can_own_is_refused(kind, method):
    with pytest.raises(IACVError, match="updates kept and reads it back"):
        watched(Centring(*SHARED[kind]()), DataLoader(classes(16), 8), method=method, folds=2)


@both
@pytest.mark.parametrize("kind", SHARED)
def test_it_is_refused_too_if_only_eval_mode_reads_it(kind, method):
    first, read, write = SHARED[kind]()
    module = Centring(first, None, write)
    module.read = lambda kept: 0 if module.training else read(kept)
    with pytest.raises(IACVError, match="updates kept and reads it back"):
        watched(module, DataLoader(classes(16), 8), method=method, folds=2)


def test_it_is_refused_too_if_each_step_is_an_epoch():
    with pytest.raises(IACVError, match="updates kept and reads it back"):
        watched(Centring(*SHARED["bank"]()), DataLoader(classes(16), 16), 3, folds=2)


@both
@pytest.mark.parametrize(("epochs", "found_after"), [(6, 24), (20, 65)])
def test_a_late_memory_ends_on_weights_from_before_it(epochs, found_after, method):
    def fitted(epochs):
        torch.manual_seed(0)
        module = Centring(*SHARED["number"](), reads_from=18)
        settings = {"method": method, "folds": 2, "patience": 99}
        return module, watched(module, DataLoader(classes(16), 4), epochs, **settings)

    with pytest.warns(IACVWarning, match=f"after {found_after} steps.*reads it back"):
        module, callback = fitted(epochs)
    sound, expected = fitted(4)
    close(module.state_dict(), sound.state_dict(), 0)
    assert callback.estimate() == expected.estimate()


@both
def test_it_is_named_as_soon_as_it_begins(method):
    module = Centring(*SHARED["bank"](), writes_from=2)
    with pytest.warns(IACVWarning, match="updates kept and reads it back"):
        watched(module, DataLoader(classes(16), 8), method=method, folds=2)


class Clearing(Centring):
    def on_train_batch_start(self, *_):
        super().on_train_batch_start()
        self.kept = self.blank()

    def training_step(self, batch, batch_idx):
        self.kept = self.write(self.kept, batch[0].mean(0))
        return F.cross_entropy(self.net(batch[0] - self.read(self.kept)), batch[1])


@both
@pytest.mark.parametrize(
    ("blank", "read", "write"),
    [(list, sum, appended), (float, float, lambda old, new: old + new[0].item())],
)
def test_what_a_hook_clears_is_no_memory(blank, read, write, method):
    module = Clearing(blank(), read, write)
    module.blank = blank
    assert len(watched(module, DataLoader(classes(16), 8), method=method, folds=2).history) == 2


@both
@pytest.mark.parametrize("as_buffer", [False, True])
def test_a_cache_that_follows_the_batchs_shape_is_not_carried(as_buffer, method):
    def step(module, batch):
        if module.ones is None or module.ones.shape != batch[0].shape:
            module.ones = torch.ones_like(batch[0])
        return F.cross_entropy(module.net(batch[0] + module.ones), batch[1])

    module = Module(mlp(), step, adam)
    module.register_buffer("ones", None) if as_buffer else setattr(module, "ones", None)
    check_against_cross_validation(module, DataLoader(classes(22), 6), 5, method=method)


@both
def test_outputs_may_be_kept_in_a_buffer_of_another_shape(method):
    def step(module, batch):
        scores = module.net(batch[0])
        module.last = scores.detach()
        return F.cross_entropy(scores, batch[1])

    module = Module(mlp(), step, adam)
    module.register_buffer("last", torch.zeros(1))
    check_against_cross_validation(module, DataLoader(classes(22), 6), method=method)


@both
def test_a_log_and_a_generator_are_no_memory(method):
    def step(module, batch):
        noise = torch.randn(int(batch[1].sum()) + 1, generator=module.generator).mean()
        loss = F.cross_entropy(module.net(batch[0] + 0.1 * module.noise() + 0 * noise), batch[1])
        module.losses.append(loss.item())
        return loss

    module = Module(mlp(), step)
    module.losses, module.generator = [], torch.Generator()
    module.noise = lambda: torch.randn((), generator=module.generator)
    assert len(watched(module, DataLoader(classes(16), 8), method=method, folds=2).history) == 2


@both
@pytest.mark.parametrize("writes_from", [0, 3])
@pytest.mark.parametrize("first", [None, [], [0.0] * 4])
def test_a_tensor_is_each_shadows_own_from_its_first_write(first, writes_from, method):
    kept = None if first is None else torch.tensor(first)
    module = Centring(kept, or_zero, in_place if first else averaged, writes_from)
    check_against_cross_validation(module, DataLoader(classes(20), 10), 3, method=method)


def test_a_write_to_a_list_of_one_tensor_is_followed():
    module = Centring(torch.zeros(4), or_zero, in_place_by_list)
    check_against_cross_validation(module, DataLoader(classes(20), 10), folds=2)


@both
def test_a_tensor_that_is_read_only_later_is_named(method):
    module = Centring(torch.zeros(4), or_zero, averaged, reads_from=5)
    with pytest.warns(IACVWarning, match="has begun to read kept"):
        watched(module, DataLoader(classes(16), 4), 5, method=method, folds=2)
