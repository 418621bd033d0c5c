"""Controls random masks and noise, so that batches of different rows can be compared."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import DispatchMode

_CONSTANTS = {
    **dict.fromkeys(("bernoulli", "bernoulli_", "exponential_"), 1.0),
    **dict.fromkeys(("randn", "randn_like"), 0.5),
    **dict.fromkeys(("rand", "rand_like"), 0.625),
}
_OF_ELEMENTS = {*_CONSTANTS, "native_dropout", "normal", "normal_", "uniform_"}
_OF_ELEMENTS |= {"randint", "randint_like"}


class EvenDraws(DispatchMode):
    """Draws that pick rows, such as a permutation, stay as they are."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, op.overloadpacket.__name__
        if name == "native_dropout":
            values, p, train = args  # autograd will apply the same factor
            factor = 1.0 if train is False else 1 / (1 - p) if p < 1 else 0.0
            return values * factor, torch.ones_like(values, dtype=torch.bool)
        result = op(*args, **kwargs)
        if name in _CONSTANTS:
            return result.fill_(_CONSTANTS[name])
        if name in ("normal_", "uniform_"):
            first, second = list(args[1:]) + [0.0, 1.0][len(args) - 1 :]
            middle = first + second / 2 if name == "normal_" else first + (second - first) * 0.625
            return result.fill_(middle)
        if name == "normal" and any(isinstance(arg, Tensor) for arg in args[:2]):
            return result.copy_(args[0] + (args[1] if len(args) > 1 else 1.0) / 2)
        if name in ("randint", "randint_like"):
            bounds = [arg for arg in args if isinstance(arg, int)]
            return result.fill_(bounds[0] if len(bounds) > 1 else 0)
        return result


class RealDraws(DispatchMode):
    """Notes the masks and noise of a whole batch. After `keep`, it hands out some rows of them."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size
        self._noted: list[tuple[str, Tensor]] = []
        self._rows: list[int] = []
        self._waiting: Iterator[tuple[str, Tensor]] | None = None

    def keep(self, rows: list[int]) -> "RealDraws":
        self._rows, self._waiting = rows, iter(self._noted)
        return self

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = op(*args, **(kwargs or {})), op.overloadpacket.__name__
        if name not in _OF_ELEMENTS:
            return result
        drawn = result[1] if name == "native_dropout" else result
        if self._waiting is None:
            self._noted.append((name, drawn.detach().clone()))
            return result
        real_name, real = next(self._waiting, ("", drawn))
        if real_name == name and (rows := self._cut(real, drawn.shape)) is not None:
            drawn.copy_(rows)
            if name == "native_dropout" and args[1] < 1:
                result[0].copy_(args[0] * drawn / (1 - args[1]))
        return result

    def _cut(self, real: Tensor, shape: torch.Size) -> Tensor | None:
        """Along the axis that has shrunk with the batch."""
        for axis, (whole, part) in enumerate(zip(real.shape, shape, strict=False)):
            if whole != part and not whole % self._size:
                rows = torch.tensor(self._rows, device=real.device)
                real = real.unflatten(axis, (self._size, -1)).index_select(axis, rows)
                real = real.flatten(axis, axis + 1)
        return real if real.shape == shape else None
