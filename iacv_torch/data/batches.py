"""Finds the tensors in a batch, whatever holds them.

A batch may be a tensor, or any nesting of lists, tuples, mappings and objects with attributes, such
as dataclasses and graphs. Other modules identify a batch's tensor by its position in `tensors_in`,
so `map_tensors` must keep that order.
"""

import copy
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from itertools import chain
from types import MemberDescriptorType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

_ATOMS = (str, bytes, int, float, type(None), type)


def tensors_in(batch: Any) -> list[Tensor]:
    """All tensors in `batch`, depth first. One that is held twice is listed twice."""
    if isinstance(batch, Tensor):
        return [batch]
    if not isinstance(batch, list | tuple):
        batch = (batch if isinstance(batch, Mapping) else fields_of(batch)).values()
    found = []
    for item in batch:
        if isinstance(item, Tensor):
            found.append(item)
        elif not isinstance(item, _ATOMS):
            found += tensors_in(item)
    return found


def map_tensors(function: Callable[[Tensor], Any], batch: Any) -> Any:
    """A copy of `batch` and its containers, with `function` applied to each tensor.

    Containers keep their types, except that a read-only mapping becomes a dict. Any other object is
    copied only if it holds a tensor.
    """
    return map_leaves(function, batch, Tensor)


def copy_batch(batch: Any) -> Any:
    """A copy of `batch` whose tensors and arrays a step may change in place."""
    return map_leaves(_copy, batch, (Tensor, np.ndarray))


def map_leaves(function: Callable[[Any], Any], batch: Any, leaves: Any) -> Any:
    """As `map_tensors`, for the values of the types `leaves`."""
    if isinstance(batch, leaves):
        return function(batch)
    if isinstance(batch, _ATOMS):
        return batch
    if isinstance(batch, list | tuple):
        items = [
            function(i) if isinstance(i, leaves) else map_leaves(function, i, leaves) for i in batch
        ]
        kind: Any = type(batch)
        return kind(*items) if hasattr(batch, "_fields") else kind(items)
    if isinstance(batch, MutableMapping):
        mapped = copy.copy(batch)
        for key, value in batch.items():
            mapped[key] = map_leaves(function, value, leaves)
        return mapped
    if isinstance(batch, Mapping):
        return {key: map_leaves(function, value, leaves) for key, value in batch.items()}
    if tensors_in(batch):
        mapped = copy.copy(batch)
        for name, value in fields_of(mapped).items():  # a copy's fields may point back to it
            object.__setattr__(mapped, name, map_leaves(function, value, leaves))
        return mapped
    return batch


def _copy(tensor: Tensor | np.ndarray) -> Any:
    if isinstance(tensor, np.ndarray):
        return tensor.copy(order="K")
    return tensor.detach().clone().requires_grad_() if tensor.requires_grad else tensor.clone()


def end_to_end(tensors: Sequence[Tensor]) -> Tensor:
    """The elements of all `tensors` as one detached vector, on the first one's device."""
    device = tensors[0].device
    return torch.cat([tensor.flatten().to(device) for tensor in tensors]).detach()


def fields_of(record: Any) -> dict[str, Any]:
    """The attributes and slots of an object that holds data. Classes and callables give none."""
    # A graph of torch_geometric can be called too, but it has keys.
    if isinstance(record, type | Module) or (callable(record) and not hasattr(record, "keys")):
        return {}
    slots = {name: getattr(record, name, None) for name in _slots_of(type(record))}
    return slots | getattr(record, "__dict__", {})


def _slots_of(kind: type) -> list[str]:
    """Return the names of a class's slots, with the inherited and the private ones."""
    members = (vars(base).items() for base in kind.__mro__ if "__slots__" in vars(base))
    return [name for name, one in chain(*members) if isinstance(one, MemberDescriptorType)]
