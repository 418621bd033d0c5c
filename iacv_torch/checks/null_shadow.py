"""A shadow that leaves nothing out must take the real steps.

`gradient` holds the shadows' gradients to the real one, and `anchor` sees to the time between
steps. This is the link between them: one more shadow, the *null shadow*, is given the real gradient
and goes through the same replay of the optimizer. It ends up elsewhere if anything reaches the real
optimizer that doesn't reach its copies, whatever that is.

A gap stays once it has opened, so the two need only be compared now and then.
"""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from iacv_torch._torch import is_copy
from iacv_torch.checks.anchor import Anchor
from iacv_torch.engines.protocol import Update
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.schedule import Schedule
from iacv_torch.shadows.bank import Bank
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.groups import Tensors
from iacv_torch.shadows.overrides import Overrides
from iacv_torch.step.readback import Numbers
from iacv_torch.step.weights import LARGE_BYTES
from iacv_torch.tolerances import rounding_of_steps


class NullShadow:
    """It is compared with the weights of the `anchor`. `on_host` says where shadows are kept."""

    def __init__(
        self, model: TrackedModel, anchor: Anchor, on_host: Callable[[], bool], schedule: Schedule
    ) -> None:
        self._model, self._anchor, self._on_host = model, anchor, on_host
        self._bank: Bank | None = None
        self._step: Callable[[], None] | None = None
        self._schedule = schedule
        self._steps = 0  # since the last comparison
        self._largest = 0.0  # of the weights' norms so far

    def forget(self) -> None:
        """Start anew from the real weights and the real optimizer, at the next step."""
        self._bank, self._step, self._steps = None, None, 0

    def prepare_step(self, update: Update) -> None:
        """Call just before the real optimizer steps, and `step` just after it."""
        model = self._model
        is_due = self._schedule.is_thorough
        # Without any state in the optimizer, there is nothing to follow between comparisons.
        if not model.weights or not (self._bank or is_due or model.has_optimizer_state):
            return
        if self._bank is None:
            self._bank = Bank(
                model.optimizers, 1, self._on_host(), Overrides(), may_use_offsets=False
            )
        if len(self._bank.weights) != len(model.weights):
            self._bank.track(model.weights, {})
        stacks = self._bank.weights.values()
        gradients = _real_gradients(model, stacks, update.gradient)
        self._step = self._bank.prepare_step(gradients, [], [], Clipping())

    def step(self) -> None:
        step, self._step = self._step, None
        if step:
            step()
            self._steps += 1
        if self._schedule.is_thorough:
            self.compare()

    def compare(self) -> None:
        """Raise if it has parted from the real weights."""
        if self._bank is None or not self._steps:
            return
        stacks = self._bank.weights
        real = [self._anchor.weights[name].to(stack) for name, stack in stacks.items()]
        gaps = [torch.dist(stack[0], one) for stack, one in zip(stacks.values(), real, strict=True)]
        found = Numbers([*gaps, *(torch.linalg.vector_norm(one) for one in real)]).read()
        self._largest = max(self._largest, math.hypot(*found[len(gaps) :]))
        dtypes = [weight.dtype for weight in self._model.weights.values()]
        if math.hypot(*found[: len(gaps)]) > rounding_of_steps(self._steps, dtypes) * self._largest:
            worst = max(zip(found, stacks, strict=False))[1]
            raise IACVError(
                f"The optimizer has moved {worst} otherwise than a copy of it does with the same "
                "gradients, so the shadows can't follow it. Its state may have been cleared or "
                "edited between steps, or it reads something outside itself. For a warm restart, "
                "change only the learning rate, or start a new fit."
            )
        for stack, one in zip(stacks.values(), real, strict=True):
            stack[0].copy_(one)
        self._steps = 0
        if not self._model.has_optimizer_state:
            self.forget()


def _real_gradients(model: TrackedModel, stacks: Iterable[Tensor], read: Tensors) -> list[Tensor]:
    """Return a copy of each weight's gradient, as (1, *shape), since the optimizer may write to it.

    `read` is what the engine has found. Where that is large and equal, it serves as the copy.
    """
    scale = getattr(model.optimizer, "grad_scale", None)  # left by a GradScaler, if fused
    copies = []
    for weight, stack, ours in zip(model.weights.values(), stacks, read, strict=True):
        if weight.grad is None:
            copies.append(stack)  # it is not read
        elif scale is None and ours.nbytes >= LARGE_BYTES and is_copy(weight.grad, ours):
            copies.append(ours[None].to(stack))
        else:
            copy = weight.grad.to_dense()[None].to(stack, copy=True)
            copies.append(copy if scale is None else copy.div_(scale.to(copy.device)))
    return copies
