"""Makes random masks and noise the same for every row, so that batches can be compared."""

from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import DispatchMode

_CONSTANTS = {
    **dict.fromkeys(("bernoulli", "bernoulli_", "exponential_"), 1.0),
    **dict.fromkeys(("randn", "randn_like"), 0.5),
    **dict.fromkeys(("rand", "rand_like"), 0.625),
}


class EvenDraws(DispatchMode):
    """Draws that pick rows, such as a permutation, stay as they are."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, op.overloadpacket.__name__
        if name == "native_dropout":
            return args[0].clone(), torch.ones_like(args[0], dtype=torch.bool)
        result = op(*args, **kwargs)
        if name in _CONSTANTS:
            return result.fill_(_CONSTANTS[name])
        if name in ("normal_", "uniform_"):
            first, second = [*args[1:], *[0.0, 1.0][len(args) - 1 :]]
            middle = first + second / 2 if name == "normal_" else first + (second - first) * 0.625
            return result.fill_(middle)
        if name == "normal" and any(isinstance(arg, Tensor) for arg in args[:2]):
            return result.copy_(args[0] + (args[1] if len(args) > 1 else 1.0) / 2)
        if name in ("randint", "randint_like"):
            bounds = [arg for arg in args if isinstance(arg, int)]
            return result.fill_(bounds[0] if len(bounds) > 1 else 0)
        return result
