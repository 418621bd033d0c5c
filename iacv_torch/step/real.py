"""One step of the real run, kept so that it can be run again at other weights.

It holds a copy of the batch and the state in which the step began. Nothing is computed from it
until the update, when the real gradient is known and can vouch for what an engine makes of the
step.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from iacv_torch.sandbox.step_state import StepState
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.step.outputs import Step, loss_of
from iacv_torch.step.readback import Numbers

Edits = list[tuple[str, Tensor, Tensor]]  # a carried tensor's name, and its value before and after


class Listener(Protocol):
    """Takes from the real step what an engine would otherwise compute again."""

    def listening(self) -> AbstractContextManager[None]:
        """The real step runs inside this."""

    def finish(self, output: Any) -> None:
        """Called with what the real step returned."""

    def forecast(self) -> tuple[list[Numbers], Sequence[Tensor] | None]:
        """The numbers that the engine will ask for, and the step's gradient if all is as usual.

        It reads nothing from the device, so that the caller can read all numbers at once.
        """

    def close(self) -> None:
        """Called once the backward pass is over, or will not come."""


@dataclass(eq=False)
class RealStep:
    """One batch of the real run, with all that is needed to run its step again."""

    step: Step
    batch: Any  # a copy, from before the step
    indices: Tensor
    scale: float  # the update takes this many times its gradient
    start: StepState
    update: int  # how many came before
    loss: Tensor | None = None
    listener: Listener | None = None
    seeds: list[Tensor] = field(default_factory=list)  # what the backward pass brought to the loss
    changed: list[str] = field(default_factory=list)  # the places of the state that it wrote to
    writes_anew: bool = False  # whether to a place or a container that no step had written to
    edits: Edits = field(default_factory=list)  # that hooks made since the step before
    repeatable: bool = True  # whether a rerun from `start` makes the same draws

    def finish(self, output: Any) -> None:
        if (loss := loss_of(output)) is not None:
            self.loss = loss.detach().clone()
            if loss.requires_grad:
                seeds = self.seeds  # not `self`, which a kept loss would keep alive
                loss.register_hook(unserializable_hook(lambda seed: seeds.append(seed)))
        assert self.listener
        self.listener.finish(output)

    @cached_property
    def numbers(self) -> Numbers:
        """The loss, and its seed if there is one. Ask after the backward pass."""
        assert self.loss is not None
        return Numbers([self.loss, *self.seeds[-1:]])

    @property
    def loss_value(self) -> float:
        return self.numbers.read()[0]

    @cached_property
    def loss_scale(self) -> float:
        """A GradScaler's, or one."""
        _, *seeds = self.numbers.read()
        found = seeds[0] / self.scale if seeds else 1.0
        return 2.0 ** round(math.log2(found)) if _is_power_of_two(found) else found or 1.0


def total_gradient(
    model: TrackedModel, reals: Sequence[RealStep], gradients: Sequence[Sequence[Tensor]]
) -> Sequence[Tensor]:
    """That of an update, from the gradient of each of its steps."""
    total: Sequence[Tensor] = []
    for real, gradient in zip(reals, gradients, strict=True):
        gradient = gradient if real.scale == 1 else [part * real.scale for part in gradient]
        total = [a + b for a, b in zip(total, gradient, strict=True)] if total else gradient
    return total or [torch.zeros_like(weight) for weight in model.weight_values()]


def _is_power_of_two(value: float) -> bool:
    """Up to the rounding of 16 bits."""
    return 0 < value < math.inf and abs(math.log2(value) - round(math.log2(value))) < 0.01
