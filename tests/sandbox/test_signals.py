"""Whenever a signal comes, its handler finds the real model and a state that resumes."""

import copy
import itertools
import random
import signal
import sys
from contextlib import contextmanager, suppress

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from iacv_torch import IACVTracker
from iacv_torch.sandbox.signals import SignalHold
from tests.kit import classes, close, mlp

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs POSIX signals"),
]
both = pytest.mark.parametrize("method", ["exact", "refit"])


@contextmanager
def handling(number, handler):
    before = signal.signal(number, handler)
    try:
        yield
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, before)


@contextmanager
def sending(number, moments):
    """Sends the signal at these of the function calls inside. Yields a count of the calls."""
    calls = itertools.count()

    def at_each_call(frame, event, _):
        if event == "call" and next(calls) in moments:
            signal.raise_signal(number)

    sys.setprofile(at_each_call)
    try:
        yield calls
    finally:
        sys.setprofile(None)


class Loop:
    def __init__(self, method):
        torch.manual_seed(0)
        self.model = mlp(4, 3, nn.BatchNorm1d(6))
        self.optimizer = torch.optim.Adam(self.model.parameters(), 0.05)
        loader = DataLoader(classes(12), 12)
        step = lambda model, batch: F.cross_entropy(model(batch[0]), batch[1])  # noqa: E731
        self.tracker = IACVTracker(self.model, self.optimizer, step, loader, method=method, folds=3)

    def backward(self):
        for batch in self.tracker.batches():
            self.optimizer.zero_grad()
            self.tracker.step(batch).backward()
        return self

    def update(self):
        self.optimizer.step()
        self.tracker.evaluate()
        return self

    def checkpoint(self):
        parts = self.model, self.optimizer, self.tracker
        return copy.deepcopy([part.state_dict() for part in parts])


def weights_and_shadows(checkpoint):
    model, optimizer, state = checkpoint
    return model, optimizer["state"], state["weights"], state["shadows"]


def is_same(first, second):
    with suppress(AssertionError):
        close(weights_and_shadows(first), weights_and_shadows(second), 0)
        return True
    return False


def before_and_after(method):
    """The checkpoints around the third update, and the number of calls that it takes."""
    loop = Loop(method).backward().update().backward().update().backward()
    before = loop.checkpoint()
    with sending(signal.SIGUSR1, ()) as calls:
        loop.update()
    return before, loop.checkpoint(), next(calls)


@both
def test_a_handler_saves_a_checkpoint_that_resumes(method):
    before, after, calls = before_and_after(method)
    loop, saved = Loop(method).backward().update().backward().update().backward(), []

    def save(*_):
        counting = sys.getprofile()
        sys.setprofile(None)  # or the handler's own calls would use up the moments
        saved.append(loop.checkpoint())
        sys.setprofile(counting)

    moments = set(random.Random(0).sample(range(calls), 200))
    with (
        handling(signal.SIGUSR1, save),
        sending(signal.SIGUSR1, moments),
    ):
        loop.update()
    assert all(is_same(one, before) or is_same(one, after) for one in saved)
    assert is_same(saved[0], before) and is_same(saved[-1], after)
    assert is_same(loop.checkpoint(), after)
    resumed = Loop(method)
    for part, state in zip(
        (resumed.model, resumed.optimizer, resumed.tracker), saved[-1], strict=True
    ):
        part.load_state_dict(state)
    curves = [one.backward().update().tracker.history[-1]["loo_loss"] for one in (loop, resumed)]
    close(*curves)


@both
def test_ctrl_c_leaves_the_model_before_or_after_the_update(method):
    before, after, calls = before_and_after(method)
    for moment in random.Random(0).sample(range(calls * 9 // 10), 12):
        loop = Loop(method).backward().update().backward().update().backward()
        with (
            handling(signal.SIGINT, signal.default_int_handler),
            pytest.raises(KeyboardInterrupt),
            sending(signal.SIGINT, {moment}),
        ):
            loop.update()
        assert is_same(loop.checkpoint(), before) or is_same(loop.checkpoint(), after), moment
        assert all(layer.training for layer in loop.model.modules())


def test_a_hold_ends_with_a_call_that_raises():
    heard = []

    def call():
        SignalHold(during=sys._getframe())  # noqa: SLF001
        signal.raise_signal(signal.SIGUSR1)
        assert not heard

    with handling(signal.SIGUSR1, lambda *_: heard.append(1)):
        call()
        signal.raise_signal(signal.SIGUSR1)
        assert heard == [1]
