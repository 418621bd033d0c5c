"""Finds where a step lets the model's output decide, in Python, what it computes.

A trace keeps the branch that the real run took at, say, `if loss.item() > 1:`. Comparing it with
the step at other weights may miss that, because those weights may take the same branch while some
shadow would not. So the step is rerun with the numbers that one line reads from the weights made
much smaller, then much larger. If the loss changes, that line decides something.

A number that is only logged leaves the loss alone, and must not be reported.
"""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from iacv_torch._torch import WeakTensorMap
from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.batches import tensors_in
from iacv_torch.lines import Line, users_line
from iacv_torch.step.outputs import Step, under

_SCALARS = {"item", "__float__", "__int__", "__bool__"}  # turn a tensor into a Python number
_GUARDS = {"isnan", "isinf", "isfinite"}  # which a healthy shadow answers as the real run does
# These take only a shape, type or device from their tensor.
_SHAPED_LIKE = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_tensor"}
_FACTORS = (1e-3, 1e3)  # far enough in each direction to cross a likely threshold
_MOST_LINES = 8  # each line that is tried costs a rerun for each factor
_LEAST_CHANGE = 1e-3  # relative to the loss; a smaller change may be rounding


class _ScalarReads(TorchFunctionMode):
    """Notes the lines that read a Python number computed from the weights.

    At `line`, the step gets each such number times `factor`, and each such boolean negated.
    """

    def __init__(self, line: Line | None = None, factor: float = 1.0) -> None:
        super().__init__()
        self._line = line
        self._factor = factor
        # `requires_grad` alone would lose the trail at a detach or a comparison.
        self._from_weights = WeakTensorMap()
        self.lines: dict[Line, None] = {}  # an ordered set

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        if name in _GUARDS or name in _SHAPED_LIKE:
            return result
        sources = args[:1] if name in ("to", "type_as") else args
        if not any(t.requires_grad or t in self._from_weights for t in tensors_in(sources)):
            return result
        if name in _SCALARS and (line := users_line()):
            self.lines[line] = None
            if line == self._line:
                if isinstance(result, bool):
                    return not result
                return type(result)(result * self._factor)
        for tensor in tensors_in(result):
            self._from_weights[tensor] = True
        return result


def deciding_line(run: Callable[[Callable[[Step], Step]], Tensor | None]) -> Line | None:
    """The first line at which a number read from the weights affects the loss, or None.

    `run` takes a wrapper for the step, reruns the wrapped step, and gives its loss. A step that
    raises or skips the batch on a distorted number doesn't count as deciding.
    """

    def loss(mode: _ScalarReads) -> float:
        try:
            found = run(lambda step: under(mode, step))
        except Exception as error:
            raise_unless_the_users(error)
            return math.nan
        return math.nan if found is None else found.item()

    reads = _ScalarReads()
    usual = loss(reads)
    for line in list(reads.lines)[:_MOST_LINES]:
        for factor in _FACTORS:
            if abs(loss(_ScalarReads(line, factor)) - usual) > _LEAST_CHANGE * abs(usual):
                return line
    return None
