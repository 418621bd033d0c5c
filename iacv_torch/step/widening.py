"""Turns autocast off while samples are scored.

A shadow's weights can differ from the real ones by less than 16-bit arithmetic resolves. Under
autocast, the gap between the held-out loss and the training loss would then be lost in rounding.
The user's step may enter autocast itself, so it is not enough to disable it around the step. It is
disabled for each torch call.
"""

from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from iacv_torch._torch import any_autocast, without_autocast
from iacv_torch.data.batches import tensors_in


class Widened(TorchFunctionMode):
    """Runs each torch function without autocast, wherever the step has turned it on.

    A call with a floating-point argument of under 32 bits stays under autocast, because it may need
    the casts to make its dtypes agree.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not any_autocast():
            return func(*args, **kwargs)
        tensors = tensors_in([*args, *kwargs.values()])
        if not tensors or any(map(_is_narrow, tensors)):
            return func(*args, **kwargs)
        with without_autocast():
            return func(*args, **kwargs)


def _is_narrow(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and tensor.element_size() < 4
