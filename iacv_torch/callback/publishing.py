"""Hands the results to loggers, the progress bar, and whatever monitors them.

A *watcher* is a callback or a scheduler that monitors one of our keys. It must never act on a value
that is out of date, and never fail for lack of one. So while there is no value, the keys are NaN.
Before the first, the watchers' patience is suspended. Once the curve has ended, callbacks act as on
any validation loss that has turned NaN. A scheduler would cut a sound run's rate to nothing, so it
is switched off.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from iacv_torch.callback._lightning import before_timed_checkpoint, checkpoint_interval
from iacv_torch.front_end.patches import Patches
from iacv_torch.run.logs import Rescoring, draw_losses, lay_out_charts, logged_values

_WHILE_WAITING = {"patience": math.inf, "check_finite": False, "wait_count": 0, "num_bad_epochs": 0}


class Publisher:
    """Goes around `LightningModule.log`, which would round to float32 and drop some steps."""

    def __init__(self, trainer: Any, prefix: str, patches: Patches) -> None:
        self._trainer, self._prefix, self._patches = trainer, prefix, patches
        self._has_chart = self._has_value = self._withdrawn = False
        self._waiting = Patches()
        patches.on_undo(self._waiting.undo)

    def show(self, row: dict[str, Any]) -> dict[str, float]:
        """Give the row to the watchers and the progress bar, and return it by its keys."""
        values = logged_values(row, self._prefix)
        self._show(values)
        self._has_value = True
        return values

    def log(self, row: dict[str, Any], losses: Tensor | None, estimate: str) -> None:
        """Show the row, and write it to the loggers. `losses` are the samples', for a histogram."""
        self._waiting.undo()
        values, trainer = self.show(row), self._trainer
        step = row["step"] - 1  # as Lightning numbers what it logs
        for logger in trainer.loggers if trainer.is_global_zero else ():
            logger.log_metrics(values | {"epoch": row["epoch"]}, step=step)
            if any(kind.__name__ == "TensorBoardLogger" for kind in type(logger).__mro__):
                self._draw(logger.experiment, row, losses, step, estimate)
            logger.save()
        self._has_chart = True

    def withdraw(self) -> None:
        """Turn the keys to NaN for good, since the curve has ended."""
        if not self._withdrawn:
            self._withdrawn = True
            self._waiting.undo()
            self._show_nan()
            for watcher in self._watchers():
                if hasattr(getattr(watcher, "scheduler", None), "patience"):
                    self._patches.set(watcher.scheduler, "patience", math.inf)

    def wait(self) -> None:
        """A GradScaler may skip every update before an evaluation, which leaves no value yet."""
        if not self._watchers() or self._has_value:
            return
        self._show_nan()
        for watcher in self._watchers():
            impatient = getattr(watcher, "scheduler", watcher)
            for name, value in _WHILE_WAITING.items():
                if hasattr(impatient, name):
                    self._waiting.set(impatient, name, value)

    def rescore(self, rescoring: Rescoring) -> None:
        for watcher in self._watchers():
            rescoring.apply(getattr(watcher, "scheduler", watcher), watcher.monitor)

    def _show_nan(self) -> None:
        keys = [key for key in self._trainer.callback_metrics if self._is_ours(key)]
        keys += [watcher.monitor for watcher in self._watchers()]
        self._show(dict.fromkeys([f"{self._prefix}/loo_loss", *keys], math.nan))

    def is_watched(self) -> bool:
        return bool(self._watchers())

    def has_checkpoint_watcher(self) -> bool:
        return any(watcher in self._trainer.checkpoint_callbacks for watcher in self._watchers())

    def has_unrelated_plateau(self) -> bool:
        """Whether a scheduler monitors a key that is not ours."""
        schedules = self._trainer.lr_scheduler_configs
        return any(one.reduce_on_plateau and not self._is_ours(one.monitor) for one in schedules)

    def before_timed_reads(self, action: Callable[[], None]) -> None:
        """Do `action` whenever a watcher that goes by the clock is about to read a value."""
        for watcher in self._watchers():
            before_timed_checkpoint(watcher, self._patches, action)

    def is_read_at_this_step(self) -> bool:
        trainer = self._trainer
        return any(
            getattr(watcher, "interval", None) == "step"
            or trainer.global_step % (checkpoint_interval(watcher) or math.inf) == 0
            for watcher in self._watchers()
        )

    def _watchers(self) -> list[Any]:
        candidates = [*self._trainer.callbacks, *self._trainer.lr_scheduler_configs]
        return [one for one in candidates if hasattr(one, "monitor") and self._is_ours(one.monitor)]

    def _is_ours(self, key: Any) -> bool:
        return isinstance(key, str) and key.rpartition("/")[0] == self._prefix

    def _show(self, values: dict[str, float]) -> None:
        trainer, key = self._trainer, f"{self._prefix}/loo_loss"
        device = trainer.strategy.root_device
        dtype = torch.float64 if device.type in ("cpu", "cuda") else torch.float32
        tensors = {name: torch.tensor(v, dtype=dtype, device=device) for name, v in values.items()}
        trainer.callback_metrics.update(tensors)
        trainer.logged_metrics.update(tensors)
        trainer.progress_bar_metrics[key] = values[key]

    def _draw(
        self, writer: Any, row: dict[str, Any], losses: Tensor | None, step: int, estimate: str
    ) -> None:
        if not self._has_chart:
            keys = " ".join(callback.state_key for callback in self._trainer.callbacks)
            estimates = dict.fromkeys(re.findall(r"IACVCallback\[(.*?)\]", keys), "held-out")
            lay_out_charts(writer, estimates | {self._prefix: estimate})
        draw_losses(writer, self._prefix, row, losses, step)
