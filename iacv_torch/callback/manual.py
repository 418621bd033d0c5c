"""Follows a `training_step` that does its own optimization.

Such a step computes a loss, calls `manual_backward`, and steps its optimizers. To the run, the step
ends at `manual_backward`: the real one reports its loss there, and a rerun is left by an exception.
Whatever follows is done once, by the real step, as if it came between steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import clip_grad

from iacv_torch._torch import CLIP_BY_NORM, TOTAL_NORM, final_divisor
from iacv_torch.errors import IACVError
from iacv_torch.front_end.patches import Patches
from iacv_torch.run.run import Run
from iacv_torch.shadows.clipping import Clip
from iacv_torch.step.outputs import Step

_SEVERAL_PASSES = (
    "This step makes several backward passes, as a GAN's does, so it has no one loss that shadows "
    "could train on. IACV follows one manual_backward, after which each optimizer steps once."
)
_NO_PASS = (
    "An optimizer stepped, but IACV heard of no loss. Call self.manual_backward(loss) in place of "
    "loss.backward(), and before the optimizer's step."
)
_CLIPS_LATE = (
    "This step clips gradients after one of its optimizers has stepped. Clip all of them first."
)


# A rerun passes through the wrappers of every callback, and none may take it for the real step.
_is_rerun = ContextVar("is_rerun", default=False)


class _LossIsKnown(BaseException):
    """Leaves a rerun. The user's `except Exception` lets it pass."""

    def __init__(self, loss: Tensor) -> None:
        self.loss = loss


class _Windows:
    """Tells whether the step divides its loss to accumulate a *window*: one update's batches."""

    def __init__(self) -> None:
        self._update, self._epoch_length = -1, 0.0
        self._divisors: list[float] = []  # of each loss in the latest window
        self._lengths: set[int] = set()  # of the windows before it

    def note(self, update: int, divisor: float, epoch_length: float) -> None:
        if update != self._update:
            self._lengths.add(len(self._divisors))
            self._update, self._divisors = update, []
        self._divisors.append(divisor)
        self._epoch_length = epoch_length

    def count(self) -> int:
        """Return the N by which the latest window's losses were divided for accumulation, or 1.

        A window may be short. So N may be the length of any, or more if one is a whole epoch.
        """
        length = len(self._divisors)
        count = round(self._divisors[-1]) if length and math.isfinite(self._divisors[-1]) else 1
        is_cut_short = 1 < length == self._epoch_length < count
        is_count = count == length or count in self._lengths or is_cut_short
        is_divided = all(math.isclose(one, count, rel_tol=1e-6) for one in self._divisors)
        return count if is_count and is_divided else 1


class ManualOptimization:
    """`clips` are those of the coming update."""

    def __init__(self, trainer: Any, run: Run, patches: Patches) -> None:
        self._trainer, self._run = trainer, run
        self.clips: list[Clip] = []
        self._batches = 0
        self._passes = 0  # backward ones, in this batch
        self._norm_type = 2.0
        self._windows = _Windows()
        patches.wrap(trainer.strategy, "backward", self._backward)
        optimizers = trainer.lightning_module.optimizers()
        for optimizer in optimizers if isinstance(optimizers, list) else [optimizers]:
            patches.wrap(optimizer, "step", self._step_optimizer)
        # Lightning's own clipping ends up in these too.
        patches.wrap(clip_grad, TOTAL_NORM, self._note_norm_type)
        patches.wrap(clip_grad, CLIP_BY_NORM, self._note_norm)
        patches.wrap(torch.nn.utils, "clip_grad_value_", self._note_value)

    def begin_batch(self) -> None:
        self._batches, self._passes = self._batches + 1, 0

    def until_backward(self, step: Step) -> Step:
        """The step as a function from a batch to its loss, or to None if it makes no pass."""

        def rerun(batch: Any) -> Tensor | None:
            outer = _is_rerun.set(True)
            try:
                step(batch)
            except _LossIsKnown as known:
                return known.loss if self._trainer.training else self._undivided(known.loss)
            finally:
                _is_rerun.reset(outer)
            return None

        return rerun

    def _undivided(self, loss: Tensor) -> Tensor:
        """For scoring. A step that accumulates N batches divides each one's loss by N."""
        count = self._windows.count()
        return loss * count if count > 1 else loss

    def _backward(
        self, backward: Callable[..., Any], loss: Tensor, *args: Any, **kwargs: Any
    ) -> Any:
        if _is_rerun.get():
            raise _LossIsKnown(loss)
        self._passes += 1
        if self._passes > 1:
            self._refuse(_SEVERAL_PASSES)
        self._windows.note(self._run.steps, final_divisor(loss), self._trainer.num_training_batches)
        self.clips = []
        self._run.end_step(loss)
        return backward(loss, *args, **kwargs)

    def _step_optimizer(self, step: Callable[..., Any], closure: Any = None, **kwargs: Any) -> Any:
        if _is_rerun.get():
            return closure and closure()
        if closure is None and not self._passes:
            self._refuse(_NO_PASS)
        return step(closure, **kwargs)

    def _refuse(self, cause: str) -> None:
        if self._batches == 1:  # though its first optimizer may have stepped
            raise IACVError(cause)
        self._run.refuse(IACVError(cause))

    def _note_norm_type(self, total_norm: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self._norm_type = float(args[1] if len(args) > 1 else kwargs.get("norm_type", 2))
        return total_norm(*args, **kwargs)

    def _note_norm(
        self, clip: Callable[..., Any], parameters: Any, max_norm: float, *args: Any, **kwargs: Any
    ) -> Any:
        parameters = _listed(parameters)
        self._note(Clip(float(max_norm), None, self._norm_type, set(parameters)))
        return clip(parameters, max_norm, *args, **kwargs)

    def _note_value(
        self,
        clip: Callable[..., Any],
        parameters: Any,
        clip_value: float,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        parameters = _listed(parameters)
        self._note(Clip(value=float(clip_value), parameters=set(parameters)))
        return clip(parameters, clip_value, *args, **kwargs)

    def _note(self, clip: Clip) -> None:
        if self._run.is_mid_update:
            self._refuse(_CLIPS_LATE)
        self.clips.append(clip)


def _listed(parameters: Tensor | Iterable[Tensor]) -> list[Tensor]:
    return [parameters] if isinstance(parameters, Tensor) else list(parameters)
