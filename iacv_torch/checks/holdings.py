"""Finds the tensors and arrays that a module holds, also inside containers and other objects."""

from collections import OrderedDict, deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils.data import DataLoader, Dataset

from iacv_torch._torch import buffer_table, parameter_table
from iacv_torch.results.members import plain_name
from iacv_torch.sandbox.holders import ATOMS, is_searched
from iacv_torch.signatures import sketch

Values = Tensor | np.ndarray

SKETCHED = 64  # elements
_MOST_ITEMS, _FIRST_ITEMS = 256, 8  # a longer container is known by its first few
_PLAIN_CONTAINERS = {dict, OrderedDict, list, tuple, set}
_MOST_OBJECTS = 100_000  # in all, of which the nearest come first


def holdings(module: nn.Module) -> Iterator[tuple[str, Values, Any]]:
    """Yield each with its name, such as "ema.shadow[3]", and the object that holds it."""
    waiting: deque[tuple[str, Any]] = deque([("", module)])
    seen = {id(module)}
    while waiting and len(seen) < _MOST_OBJECTS:
        path, holder = waiting.popleft()
        for key, part in _parts(holder):
            kind = type(part)
            # Most of a layer's attributes are numbers, or empty tables of hooks.
            if kind in ATOMS or (kind in _PLAIN_CONTAINERS and not part) or id(part) in seen:
                continue
            seen.add(id(part))
            name = f"{path}[{key}]" if isinstance(key, int) else f"{path}.{key}"
            if not issubclass(kind, Values):
                waiting.append((name, part))
            elif _is_plain(part):
                yield plain_name(name[1:]), part, holder


def sketch_of(values: Values) -> Tensor:
    """Return a few of the elements, or none unless they are floats."""
    if isinstance(values, Tensor):
        return sketch(values, SKETCHED)
    if values.dtype.kind != "f":
        return torch.empty(0)
    return torch.tensor(values.flat[:: 1 + values.size // SKETCHED].astype(np.float32))


def _parts(holder: Any) -> Iterable[tuple[int | str, Any]]:
    """Return a container's items by their positions, or an object's attributes by their names."""
    if isinstance(holder, dict | list | tuple | deque):
        items = holder.values() if isinstance(holder, dict) else holder
        return enumerate(islice(items, _FIRST_ITEMS if len(holder) > _MOST_ITEMS else None))
    if isinstance(holder, nn.Module):
        registered = parameter_table(holder).items(), buffer_table(holder).items()
        return [*chain(*registered, holder.named_children(), vars(holder).items())]
    kind = type(holder)
    is_open = is_searched(kind) and not issubclass(kind, Dataset | DataLoader)
    return vars(holder).items() if is_open and kind.__dictoffset__ else ()


def _is_plain(values: Values) -> bool:
    if isinstance(values, np.ndarray):
        return True
    wraps_others = type(values).__torch_dispatch__ is not Tensor.__torch_dispatch__
    return not (wraps_others or is_lazy(values) or values.is_nested)
