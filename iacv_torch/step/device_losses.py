"""Makes two of torch's losses behave in a rerun on a GPU as they do on the CPU."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

GUARDED = (functional.binary_cross_entropy, functional.ctc_loss)


def guarded_arguments(func: Any, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments with which to call one of `GUARDED`."""
    first = args[0]
    if first.is_cpu:
        return args
    if func is functional.ctc_loss:
        # Under a dispatch mode it takes a kernel that allows no lengths on the host.
        return tuple(arg.to(first.device) if isinstance(arg, Tensor) else arg for arg in args)
    # CUDA's kernel would assert, and so end the real run's process.
    if not ((first >= 0) & (first <= 1)).all():
        raise RuntimeError("The input of binary_cross_entropy is not between 0 and 1.")
    return args


def guarded_losses(device: torch.device) -> AbstractContextManager[Any]:
    """A context for a step that no `LossListener` hears. That guards them itself."""
    return nullcontext() if device.type == "cpu" else _Guard()


class _Guard(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*(guarded_arguments(func, args) if func in GUARDED else args), **(kwargs or {}))
