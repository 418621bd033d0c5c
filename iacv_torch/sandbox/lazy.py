"""Lazy layers, which the real step initializes once and for all."""

import copy
from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from iacv_torch._torch import buffer_table, parameter_table
from iacv_torch.sandbox.randomness import RandomState
from iacv_torch.sandbox.records import Record


def is_unborn(value: Any) -> bool:
    if isinstance(value, Tensor):
        return is_lazy(value)
    return any(map(is_lazy, (*parameter_table(value).values(), *buffer_table(value).values())))


class Unborn(Record):
    """A layer or tensor that has no values yet. Its initialization is never undone."""

    def changed(self) -> bool:
        return not is_unborn(self.target)


class Newborn:
    """A layer that a step has initialized, as that step's reruns must find it."""

    def __init__(self, layer: nn.Module) -> None:
        self._layer, self._scratch = layer, copy.deepcopy(layer)
        self._hook: Any = None
        tensors = [*layer.parameters(), *layer.buffers()]
        random_state = RandomState(tensors[0].device)
        self._initialize()
        random_state.restore()
        self.buffers = {
            k: v.clone() for k, v in buffer_table(self._scratch).items() if v is not None
        }

    def install(self) -> None:
        """Inside a sandbox. Its first call draws as much as its initialization did."""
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
