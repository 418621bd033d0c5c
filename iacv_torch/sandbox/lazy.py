"""Lazy layers, such as `nn.LazyLinear`, which get their tensors in their first forward pass.

Initialization is the one change that the sandbox never undoes: the layer keeps the weights that the
real step gave it. But a rerun of that step must still match it. So the rerun gets the layer's
buffers as they were when new, and draws the random numbers that the initialization drew, so that
later draws, such as dropout's, are the real step's.
"""

import copy
from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from iacv_torch._torch import buffer_table, parameter_table
from iacv_torch.sandbox.randomness import RandomState
from iacv_torch.sandbox.records import ObjectRecord


def is_unborn(value: Any) -> bool:
    """Whether a tensor, or a parameter or buffer directly in a module, is yet to be initialized."""
    if isinstance(value, Tensor):
        return is_lazy(value)
    return any(map(is_lazy, (*parameter_table(value).values(), *buffer_table(value).values())))


class Uninitialized(ObjectRecord):
    """A layer or tensor that has no values yet. Its initialization is noticed, but not undone."""

    def changed(self) -> bool:
        return not is_unborn(self.target)


class InitializedLayer:
    """A lazy layer that a step has initialized, as that step's reruns must find it.

    A scratch copy is initialized in the layer's place. That gives the initial `buffers`, and uses
    up the same random numbers without touching the real weights.
    """

    def __init__(self, layer: nn.Module) -> None:
        self._layer = layer
        self._scratch = copy.deepcopy(layer)
        self._hook: Any = None
        tensors = [*layer.parameters(), *layer.buffers()]
        random_state = RandomState(tensors[0].device)
        self._initialize()
        random_state.restore()
        self.buffers = {
            k: v.clone() for k, v in buffer_table(self._scratch).items() if v is not None
        }

    def install(self) -> None:
        """Reset the buffers, and have the next call draw as much as the initialization did.

        Call it inside a sandbox, which takes the buffers and the hook away again.
        """
        for key, value in self.buffers.items():
            buffer_table(self._layer)[key] = value.clone()
        if self._hook:
            self._hook.remove()
        self._hook = self._layer.register_forward_pre_hook(self._at_first_call)

    def _at_first_call(self, *_: Any) -> None:
        self._hook.remove()
        self._initialize()

    def _initialize(self) -> None:
        getattr(self._scratch, "reset_parameters", lambda: None)()
