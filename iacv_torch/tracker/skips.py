"""Notices that a loop has given up a gradient without an update, as a GradScaler does.

The optimizer's hooks then never fire, and the skipped batches would be counted into the next
update.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from iacv_torch.step.rerun import are_finite


class SkippedUpdates:
    """`updates` is the number of optimizer steps so far."""

    def __init__(self, optimizers: Sequence[Optimizer]) -> None:
        self._optimizers = optimizers
        self._pending_at: int | None = None

    def expect_backward(self, output: Any, updates: int) -> None:
        """Call with what a step has returned. One that is no loss is refused by the run."""
        loss = output.get("loss") if isinstance(output, Mapping) else output
        if isinstance(loss, Tensor) and loss.requires_grad:
            loss.register_hook(lambda _: setattr(self, "_pending_at", updates))

    def happened(self, updates: int) -> bool:
        """Whether the gradient since the last update is gone, or is one that no update will use."""
        if self._pending_at != updates:
            return False
        groups = [group for optimizer in self._optimizers for group in optimizer.param_groups]
        gradients = [p.grad for group in groups for p in group["params"] if p.grad is not None]
        if gradients and are_finite(gradients):
            return False
        self._pending_at = None
        return True
