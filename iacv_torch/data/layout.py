"""Where a batch keeps its rows. It is found by changing the batch, since sizes can coincide."""

import copy
from collections.abc import Callable, Mapping, MutableMapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from iacv_torch.data.batches import fields_of, tensors_in

SHARED, UNMAPPED = -1, -2

# (a batch or a part of one, its number of samples, the positions to take) -> those rows
Slicer = Callable[[Any, int, list[int]], Any]


class NoRows(Exception):
    """This batch can't be cut into samples."""


@dataclass(frozen=True)
class Layout:
    axes: list[int]  # for each tensor: the axis that runs over samples, `SHARED` or `UNMAPPED`
    slicer: Slicer | None = None  # if all of the batch is rows or constants


@dataclass(frozen=True)
class Probes:
    """Batches that differ in known ways, or the same part of each."""

    count: int  # of the samples in `base`
    base: Any
    longer: Any  # with its first sample once more, which leaves any padding as it was
    again: Any  # the same as `longer`
    swaps: list[tuple[Any, Any]]  # like `longer`, under the same draws, with other last samples

    def each(self, part: Callable[[Any], Any]) -> "Probes":
        swaps = [(part(first), part(second)) for first, second in self.swaps]
        return Probes(self.count, part(self.base), part(self.longer), part(self.again), swaps)

    def all(self) -> list[Any]:
        return [self.base, self.longer, self.again, *(one for pair in self.swaps for one in pair)]


def layout_of(probes: Probes) -> Layout:
    tensors = probes.each(tensors_in)
    axes = [UNMAPPED] * len(tensors.longer)
    if len(set(map(len, tensors.all()))) == 1:
        axes = [_row_axis(tensors.each(_item(position))) for position in range(len(axes))]
    try:
        return Layout(axes, _slicer(probes))
    except NoRows:
        return Layout(axes)


def layout_of_one(batch: Any) -> Layout:
    """Where a batch holds one sample, any axis of size one will do."""
    return Layout([t.shape.index(1) if 1 in t.shape else UNMAPPED for t in tensors_in(batch)])


def _row_axis(probes: Probes) -> int:
    base, longer, count = probes.base, probes.longer, probes.count
    if base.shape == longer.shape:
        return SHARED
    sizes = list(zip(base.shape, longer.shape, strict=False))
    grown = [axis for axis, (a, b) in enumerate(sizes) if a != b]
    if len(grown) != 1 or sizes[grown[0]] != (count, count + 1):
        return UNMAPPED

    def same_but_last(first: Tensor, second: Tensor) -> bool:
        if first.dim() != second.dim():
            return False
        common = [slice(min(pair)) for pair in zip(first.shape, second.shape, strict=True)]
        common[grown[0]] = slice(count)
        return same(first.to_dense()[tuple(common)], second.to_dense()[tuple(common)])

    repeatable = same_but_last(longer, probes.again)
    mixes = repeatable and not all(same_but_last(*pair) for pair in probes.swaps)
    return UNMAPPED if mixes else grown[0]


def _slicer(probes: Probes) -> Slicer:
    longer, count = probes.longer, probes.count
    if any(type(one) is not type(longer) for one in probes.all()):
        raise NoRows
    if all(same(longer, one) for one in probes.all()):
        return lambda value, size, positions: value
    if isinstance(longer, Tensor):
        # Draws that no seed repeats could hide a mixing of rows.
        if (axis := _row_axis(probes)) < 0 or not same(longer, probes.again):
            raise NoRows
        return lambda value, size, positions: _rows(value, size, positions, axis)
    if isinstance(longer, list | tuple | np.ndarray) and len(probes.base) != len(longer):
        in_place = all(same(first[:count], second[:count]) for first, second in probes.swaps)
        if (len(probes.base), len(longer)) != (count, count + 1) or not in_place:
            raise NoRows
        return _items
    parts = probes.each(_parts)
    if any(one.keys() != parts.longer.keys() for one in parts.all()):
        raise NoRows
    slicers = {key: _slicer(parts.each(_item(key))) for key in parts.longer}

    def each_part(value: Any, size: int, positions: list[int]) -> Any:
        if (found := _parts(value)).keys() != slicers.keys():
            raise NoRows
        return _rebuilt(value, {k: slicers[k](part, size, positions) for k, part in found.items()})

    return each_part


def _rows(tensor: Any, size: int, positions: list[int], axis: int) -> Tensor:
    if not isinstance(tensor, Tensor) or tensor.shape[axis : axis + 1] != (size,):
        raise NoRows
    return tensor.index_select(axis, torch.tensor(positions, device=tensor.device))


def _items(items: Any, size: int, positions: list[int]) -> Any:
    if len(items) != size:
        raise NoRows
    if isinstance(items, np.ndarray):
        return items[positions]
    return type(items)(items[position] for position in positions)


def _parts(value: Any) -> dict[Any, Any]:
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if not (parts := dict(value) if isinstance(value, MutableMapping) else fields_of(value)):
        raise NoRows
    return parts


def _rebuilt(value: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(value, list | tuple):
        kind: Any = type(value)
        return kind(*parts.values()) if hasattr(value, "_fields") else kind(parts.values())
    rebuilt = copy.copy(value)
    for key, part in parts.items():
        if isinstance(rebuilt, MutableMapping):
            rebuilt[key] = part
        else:
            object.__setattr__(rebuilt, key, part)
    return rebuilt


def same(first: Any, second: Any) -> bool:
    if first is second or type(first) is not type(second):
        return first is second
    if isinstance(first, Tensor):
        if first.shape != second.shape or first.dtype != second.dtype:
            return False
        a, b = first.to_dense().cpu(), second.to_dense().cpu()
        return torch.allclose(a, b, 1e-4, 1e-6, True) if a.is_floating_point() else a.equal(b)
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second, equal_nan=first.dtype.kind == "f")
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, Mapping):
        return first.keys() == second.keys() and all(same(first[k], second[k]) for k in first)
    if fields := fields_of(first):
        return same(fields, fields_of(second))
    return (first == second) in (True, np.True_)


def _item(key: Any) -> Callable[[Any], Any]:
    return lambda holder: holder[key]
