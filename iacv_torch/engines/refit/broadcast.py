"""Spots a prediction of shape (n, 1) that meets a target of shape (n,).

That slip pairs every sample with every other, and is common. `refit` follows the loss as it is
written, so this only leads to a warning.
"""

from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from iacv_torch.lines import at, users_line
from iacv_torch.step.predictions import SYMMETRIC

_PAIRING = {"add", "sub", "mul", "div", *(loss.__name__ for loss in SYMMETRIC)}


class BroadcastWatch(TorchFunctionMode):
    """A loss over all pairs subtracts like from like, and passes."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size
        self.slip: str | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        pair, size = [arg for arg in args[:2] if isinstance(arg, Tensor)], self._size
        if (
            getattr(func, "__name__", "") in _PAIRING
            and size > 1
            and {tuple(tensor.shape) for tensor in pair} == {(size, 1), (size,)}
            and pair[0].requires_grad != pair[1].requires_grad
        ):
            self.slip = self.slip or (
                f"Shapes {tuple(pair[0].shape)} and {tuple(pair[1].shape)} broadcast to "
                f"{(size, size)}{at(users_line())}. That pairs each sample with every other, "
                "which is rarely meant. Give both one shape, with squeeze or unsqueeze. IACV "
                "follows the loss as it is written."
            )
        return func(*args, **(kwargs or {}))
