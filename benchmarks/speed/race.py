"""Times several fits by turns, so that a shared machine's drifting speed meets them all alike."""

import contextlib
import gc
import io
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

import pytorch_lightning as pl
import torch
from greenlet import getcurrent, greenlet
from torch.utils.data import DataLoader

from benchmarks.common import Model, fit

_TURN = 0.1  # seconds, in which the caches get warm again


@dataclass(frozen=True)
class Entrant:
    model: Model
    loader: DataLoader
    callbacks: Sequence[pl.Callback] = ()
    val: DataLoader | None = None


@dataclass(frozen=True)
class Timing:
    whole: float  # seconds
    first: float  # the first epoch, which holds the cost of starting
    epoch: float  # the median after that

    def __add__(self, other: "Timing") -> "Timing":
        return Timing(self.whole + other.whole, self.first + other.first, self.epoch + other.epoch)

    def over(self, base: "Timing") -> str:
        """Return the ratio of the whole fits, with that of the median epochs in brackets."""
        return f"{self.whole / base.whole:.2f}× ({self.epoch / base.epoch:.2f})"


class _Pause(pl.Callback):
    def on_train_batch_start(self, trainer: Any, *_: Any) -> None:
        getcurrent().parent.switch(trainer.global_step)


class _Runner:
    def __init__(self, entrant: Entrant, epochs: int, device: str) -> None:
        arguments = entrant.model, entrant.loader, epochs, _Pause(), *entrant.callbacks
        self.fit = greenlet(partial(fit, *arguments, val=entrant.val, device=device))
        self._wait = torch.get_device_module(device).synchronize
        self.seconds, self._batches, self._step = [0.0] * epochs, len(entrant.loader), 0

    def progress(self) -> float:
        return self._step / self._batches

    def take_turn(self) -> None:
        end = time.perf_counter() + _TURN
        while not self.fit.dead and (start := time.perf_counter()) < end:
            epoch, self._step = self._step // self._batches, self.fit.switch()
            self._wait()  # or the next fit would be charged for what this one has queued
            self.seconds[epoch] += time.perf_counter() - start


def race(entrants: Sequence[Entrant], epochs: int, device: str = "cpu") -> list[Timing]:
    """The fit that is furthest behind goes next. All run in one thread, and share its workers."""
    runners = [_Runner(entrant, epochs, device) for entrant in entrants]
    gc.collect()
    gc.freeze()  # or one fit would pay for a sweep over all the others' objects
    with contextlib.redirect_stdout(io.StringIO()):
        while waiting := [runner for runner in runners if not runner.fit.dead]:
            min(waiting, key=_Runner.progress).take_turn()
    gc.unfreeze()
    return [Timing(sum(r.seconds), r.seconds[0], median(r.seconds[1:])) for r in runners]
