"""Says which row of the batch each element of a tensor comes from.

An owner is an integer tensor that broadcasts to the value's shape. It holds a row's number,
`NOBODY` or `MIXED`. `None` stands for a value that no row touches.
"""

import functools
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

NOBODY, MIXED = -1, 1 << 30

Owner = Tensor | None


def everywhere(code: int, dims: int) -> Tensor:
    return torch.full((1,) * dims, code, dtype=torch.int32)


def along_axis(size: int, axis: int, dims: int) -> Tensor:
    shape = [size if other == axis else 1 for other in range(dims)]
    return torch.arange(size, dtype=torch.int32).reshape(shape)


def in_full(owner: Owner, shape: Sequence[int]) -> Tensor:
    return (everywhere(NOBODY, len(shape)) if owner is None else owner).expand(shape)


def compact(owner: Tensor) -> Tensor:
    """Shrink to size one each axis along which the owner is the same."""
    if not owner.numel():
        return owner
    for axis in sorted(range(owner.dim()), key=owner.stride):
        first = owner.narrow(axis, 0, 1)
        if owner.stride(axis) == 0 or torch.equal(owner, first.expand_as(owner)):
            owner = first
    return owner.clone()


def merge(owners: Iterable[Owner], dims: int = 0) -> Owner:
    """The owner of an elementwise function of several values."""
    present = [owner for owner in owners if owner is not None]
    if not present:
        return None
    merged = functools.reduce(_merge_two, present)
    return merged.reshape((1,) * (dims - merged.dim()) + tuple(merged.shape))


def _merge_two(first: Tensor, second: Tensor) -> Tensor:
    agree = (first == second) | (torch.minimum(first, second) == NOBODY)
    return torch.where(agree, torch.maximum(first, second), MIXED)


def pool(owner: Owner, axes: Iterable[int]) -> Owner:
    """The owner of a function of all elements along `axes`, which are kept at size one."""
    if owner is None or not owner.dim():
        return owner
    axes = [axis % owner.dim() for axis in axes]
    if not axes:
        return owner
    if not owner.numel():
        shape = [1 if axis in axes else size for axis, size in enumerate(owner.shape)]
        return owner.new_full(shape, MIXED)
    highest = owner.amax(axes, keepdim=True)
    lowest = torch.where(owner == NOBODY, MIXED, owner).amin(axes, keepdim=True)
    return torch.where((lowest == highest) | (highest == NOBODY), highest, MIXED)


def is_per_row(owner: Owner) -> bool:
    """Whether each element comes from exactly one row."""
    return owner is not None and bool(((owner != NOBODY) & (owner != MIXED)).all())


def is_leading(owner: Owner, size: int) -> bool:
    """Whether index i of the first axis is row i."""
    return owner is not None and torch.equal(owner, along_axis(size, 0, max(1, owner.dim())))
