"""Finds weight averaging that a front end can't follow, by its names and by what it holds.

It is a guess. A callback that averages usually loads its average at the end, over any restored
weights. An average on the module may well be a teacher, and only leads to a warning.
"""

import re
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.swa_utils import AveragedModel

_CLASS = re.compile(
    r"(?<!SCH)(EMA|SWA|Ema|Swa)(?![a-z])|Polyak|MovingAv|(Weight|Model|Param\w*)s?Averag"
)
_ATTRIBUTE = re.compile(
    r"(^|_)(ema|swa|shadow|avg|averaged?)_(models?|module|weights|state(_dict)?|param(eter)?s?)$"
)


def averaging_among(objects: list[Any], module: nn.Module) -> list[Any]:
    """Those of the user's `objects`, such as callbacks, that seem to average weights."""
    found = []
    for user in objects:
        holds_one = any(
            _ATTRIBUTE.search(name) or isinstance(value, AveragedModel) or _is_named(value)
            for name, value in vars(user).items()
            if value is not module
        )
        if holds_one or _is_named(user):
            found.append(user)
    return found


def other_averagers(module: nn.Module, optimizer: Optimizer, callbacks: list[Any]) -> list[Any]:
    """Those of the user's objects, and of the module's, that seem to average weights."""
    found = averaging_among([*callbacks, optimizer], module)
    trained = {p for group in optimizer.param_groups for p in group["params"]}
    for layer in module.modules():
        for value in (*layer.children(), *vars(layer).values()):
            if isinstance(value, AveragedModel) or (_is_named(value) and _copies(value, trained)):
                found.append(value)
    return found


def _is_named(value: Any) -> bool:
    return any(_CLASS.search(kind.__name__) for kind in type(value).__mro__)


def _copies(holder: Any, trained: set[Tensor]) -> bool:
    """Layers are named after averages too, but hold no second set of the weights."""
    shapes = {tensor.shape for tensor in _tensors(holder, depth=3) if tensor not in trained}
    sizes = [(p.numel(), p.shape in shapes) for p in trained if p.requires_grad]
    return 2 * sum(size for size, copied in sizes if copied) > sum(size for size, _ in sizes)


def _tensors(value: Any, depth: int) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif depth:
        if isinstance(value, nn.Module):
            yield from (*value.parameters(), *value.buffers())
        table = value if isinstance(value, dict) else getattr(value, "__dict__", {})
        for item in value if isinstance(value, list | tuple) else table.values():
            yield from _tensors(item, depth - 1)
