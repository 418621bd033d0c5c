"""Finds where a step lets the model's output decide, in Python, what it computes.

A trace keeps the real run's decision. Other weights may well take the same, and a shadow not.
"""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from iacv_torch._torch import WeakTensorMap
from iacv_torch.data.batches import tensors_in
from iacv_torch.lines import Line, users_line
from iacv_torch.step.outputs import Step, under

_SCALARS = {"item", "__float__", "__int__", "__bool__"}
_GUARDS = {"isnan", "isinf", "isfinite"}  # which a healthy shadow answers as the real run does
_SHAPED_LIKE = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_tensor"}
_FACTORS, _MOST_LINES = (1e-3, 1e3), 8


class _Numbers(TorchFunctionMode):
    """Notes the lines that read a number computed from the weights, and distorts those of one."""

    def __init__(self, line: Line | None = None, factor: float = 1.0) -> None:
        super().__init__()
        self._line, self._factor, self._computed = line, factor, WeakTensorMap()
        self.lines: dict[Line, None] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        if name in _GUARDS or name in _SHAPED_LIKE:
            return result
        sources = args[:1] if name in ("to", "type_as") else args
        if not any(t.requires_grad or t in self._computed for t in tensors_in(sources)):
            return result
        if name in _SCALARS and (line := users_line()):
            self.lines[line] = None
            if line == self._line:
                return (
                    not result if isinstance(result, bool) else type(result)(result * self._factor)
                )
        for tensor in tensors_in(result):
            self._computed[tensor] = True
        return result


def deciding_line(run: Callable[[Callable[[Step], Step]], Tensor | None]) -> Line | None:
    """`run` takes a wrapper for the step, and gives its loss. To raise or skip is no decision."""

    def loss(mode: _Numbers) -> float:
        try:
            found = run(lambda step: under(mode, step))
        except Exception:
            return math.nan
        return math.nan if found is None else found.item()

    usual = loss(numbers := _Numbers())
    for line in list(numbers.lines)[:_MOST_LINES]:
        for factor in _FACTORS:
            if abs(loss(_Numbers(line, factor)) - usual) > 1e-3 * abs(usual):
                return line
    return None
