"""Where a batch keeps its rows.

To leave a sample out of a batch, IACV must know which axis of each tensor runs over the samples.
Sizes can't tell, since a batch of 32 may have 32 features or be laid out time first. So batches are
compared that differ in known ways, the `Probes`. The row axis is the one that grows by one when a
sample is added.

A row must also depend on its sample alone. If swapping the last sample changes the other rows, as
under mixup, the tensor counts as having no rows, since cutting one out would not remove the sample.
"""

import copy
from collections.abc import Callable, Mapping, MutableMapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from iacv_torch._torch import upload
from iacv_torch.data.batches import copy_batch, fields_of, tensors_in

# In place of a row axis:
SHARED = -1  # the tensor's shape does not depend on the number of samples
UNMAPPED = -2  # the tensor has no separate row for each sample

# (a batch or a part of one, its number of samples, the positions to take) -> a copy of those
Slicer = Callable[[Any, int, Tensor], Any]


class NoRows(Exception):
    """This batch can't be cut into samples."""


@dataclass(frozen=True)
class Layout:
    """Where a loader's batches keep their rows. `axes` is in the order of `tensors_in`."""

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
        """The probes that result from applying `part` to each batch."""
        swaps = [(part(first), part(second)) for first, second in self.swaps]
        return Probes(self.count, part(self.base), part(self.longer), part(self.again), swaps)

    def all(self) -> list[Any]:
        return [self.base, self.longer, self.again, *(one for pair in self.swaps for one in pair)]


def layout_of(probes: Probes) -> Layout:
    """The layout that the probes show. No tensor has rows if their number of tensors varies."""
    tensors = probes.each(tensors_in)
    axes = [UNMAPPED] * len(tensors.longer)
    if len(set(map(len, tensors.all()))) == 1:
        axes = [_row_axis(tensors.each(_item(position))) for position in range(len(axes))]
    try:
        return Layout(axes, _slicer(probes))
    except NoRows:
        return Layout(axes)


def layout_of_one(batch: Any) -> Layout:
    """The layout for a loader with one sample in each batch, where any axis of size one will do."""
    return Layout([t.shape.index(1) if 1 in t.shape else UNMAPPED for t in tensors_in(batch)])


def _row_axis(probes: Probes) -> int:
    """The row axis of one tensor, given as it is in each probe, or `SHARED` or `UNMAPPED`."""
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
        # Another last sample may change the padding, so compare only what both have.
        common = [slice(min(pair)) for pair in zip(first.shape, second.shape, strict=True)]
        common[grown[0]] = slice(count)
        return same(first.to_dense()[tuple(common)], second.to_dense()[tuple(common)])

    repeatable = same_but_last(longer, probes.again)
    mixes = repeatable and not all(same_but_last(*pair) for pair in probes.swaps)
    return UNMAPPED if mixes else grown[0]


def _slicer(probes: Probes) -> Slicer:
    """Build the function that takes rows from a batch, or from this part of one.

    A part that is the same in all probes is copied whole. A tensor is indexed along its row
    axis, and a sequence with an item for each sample by position. Any other container is sliced
    part by part. Raises `NoRows` if some part is none of these, and the slicer raises it for a
    batch that is unlike the probes.
    """
    longer, count = probes.longer, probes.count
    if any(type(one) is not type(longer) for one in probes.all()) or _hides_tensors(longer):
        raise NoRows
    if all(same(longer, one) for one in probes.all()):
        return lambda value, size, positions: copy_batch(value)
    if isinstance(longer, Tensor):
        axis = _row_axis(probes)
        # Draws that no seed repeats could hide a mixing of rows.
        if axis < 0 or not same(longer, probes.again):
            raise NoRows
        return partial(_rows, axis=axis)
    if isinstance(longer, list | tuple | np.ndarray) and len(probes.base) != len(longer):
        in_place = all(same(first[:count], second[:count]) for first, second in probes.swaps)
        if (len(probes.base), len(longer)) != (count, count + 1) or not in_place:
            raise NoRows
        return _items
    parts = probes.each(_parts)
    if any(one.keys() != parts.longer.keys() for one in parts.all()):
        raise NoRows
    slicers = {key: _slicer(parts.each(_item(key))) for key in parts.longer}

    def each_part(value: Any, size: int, positions: Tensor) -> Any:
        found = _parts(value)
        if found.keys() != slicers.keys():
            raise NoRows
        for key, part in found.items():
            found[key] = slicers[key](part, size, positions)
        return _rebuilt(value, found)

    return each_part


def _hides_tensors(value: Any) -> bool:
    """Whether a container has tensors in attributes too, which a slice of its items keeps whole."""
    if not isinstance(value, list | tuple | Mapping):
        return False
    return not set(map(id, tensors_in(fields_of(value)))) <= set(map(id, tensors_in(value)))


def _rows(tensor: Any, size: int, positions: Tensor, axis: int) -> Tensor:
    if not isinstance(tensor, Tensor) or tensor.shape[axis : axis + 1] != (size,):
        raise NoRows
    return tensor.index_select(axis, upload(positions, tensor.device))


def _items(items: Any, size: int, positions: Tensor) -> Any:
    if len(items) != size:
        raise NoRows
    if isinstance(items, np.ndarray):
        return items[positions.tolist()]
    return type(items)(copy_batch(items[position]) for position in positions.tolist())


def _parts(value: Any) -> dict[Any, Any]:
    """What a container holds, by position, key or attribute. `NoRows` if it is no container."""
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    parts = dict(value) if isinstance(value, MutableMapping) else fields_of(value)
    if not parts:
        raise NoRows
    return parts


def _rebuilt(value: Any, parts: dict[Any, Any]) -> Any:
    """A container like `value` that holds `parts`, which are keyed as `_parts` gives them."""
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
    """Whether two batches, or parts of them, are equal. Float tensors may differ by rounding."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, Tensor):
        if first.shape != second.shape or first.dtype != second.dtype:
            return False
        a, b = first.to_dense().cpu(), second.to_dense().cpu()
        if a.equal(b):  # as most are, and this test is the cheaper
            return True
        return a.is_floating_point() and torch.allclose(a, b, rtol=1e-4, atol=1e-6, equal_nan=True)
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
