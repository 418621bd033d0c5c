"""Runs a step with its graph, but without the activations that a backward pass would need.

The listener finds a loss's terms by the graph, and differentiates only the last few operations, on
scalars. So most reruns need no large saved tensor. That matters: a probe holds several runs at
once, and in eval mode a model may keep all that it would checkpoint in training.

A step that takes gradients itself, as for a gradient penalty, does need them. It is run again, and
from then on keeps them.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

_KEPT_ELEMENTS = 4096  # a saved tensor up to this size stays
_WORTH_THE_HOOKS = 1 << 20  # bytes that a run drops


class _Needed(RuntimeError):
    """The step itself has asked for a tensor that was dropped."""


class Activations:
    """Drops large saved tensors from reruns, for as long as that is possible and worth it."""

    def __init__(self) -> None:
        self._drops = True
        self._is_running = self._were_needed = False
        self._dropped = 0  # the most bytes of any run

    def without(self, run: Callable[[], T]) -> T:
        """Return the result of `run`, whose graph gives no weight's gradient. It may run twice."""
        if self._drops:
            try:
                result = self._dropping(run)
            except Exception as error:
                # `torch.func.grad` refuses to run under such hooks.
                if not self._were_needed and "saved tensor hooks" not in str(error):
                    raise
            else:
                if not self._were_needed:
                    self._drops = self._dropped >= _WORTH_THE_HOOKS
                    return result
            self._drops = False
        return run()

    def _dropping(self, run: Callable[[], T]) -> T:
        total = 0

        def pack(tensor: Tensor) -> Any:
            nonlocal total
            is_plain = type(tensor) is Tensor and tensor.layout == torch.strided
            if not is_plain or tensor.is_nested or not tensor.is_floating_point():
                return tensor.detach()
            if tensor.numel() <= _KEPT_ELEMENTS:
                return tensor.detach()
            total += tensor.nbytes
            return tensor.shape, tensor.stride(), tensor.dtype, tensor.device

        try:
            self._is_running = True
            with torch.autograd.graph.saved_tensors_hooks(pack, self._unpack):
                return run()
        finally:
            self._is_running, self._dropped = False, max(self._dropped, total)

    def _unpack(self, saved: Any) -> Tensor:
        if isinstance(saved, Tensor):
            return saved
        if self._is_running:
            self._were_needed = True
            raise _Needed
        # For a backward pass that only shows what is connected. Zeros could give 0 / 0 there.
        shape, strides, dtype, device = saved
        return torch.empty_strided(shape, strides, dtype=dtype, device=device).fill_(1)
