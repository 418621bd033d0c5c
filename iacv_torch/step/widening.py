"""Scores without autocast, whose rounding is coarser than a shadow's distance from the real run."""

from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from iacv_torch._torch import any_autocast, without_autocast
from iacv_torch.data.batches import tensors_in


class Widened(TorchFunctionMode):
    """It holds wherever the step turns autocast on. What is stored in 16 bits keeps its casts."""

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
