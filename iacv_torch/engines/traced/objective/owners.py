"""Says which row of the batch each element of a tensor comes from.

A sample can be left out by masking only where each element depends on a single row. Shapes can't
tell us that, since a step may transpose, flatten or shuffle its batch. So each value gets an owner:
an integer tensor on the CPU, with as many axes as the value, that broadcasts to the value's shape.
Each entry is a row's number, `NOBODY` (no row) or `MIXED` (several rows). `None` stands for a value
that no row touches, such as a weight.

For a batch `x` of shape (2, 3):

    x               [[0], [1]]
    x.T             [[0, 1]]
    x.flatten()     [0, 0, 0, 1, 1, 1]
    x @ weight      [[0], [1]]
    x @ x.T         [[0, MIXED], [MIXED, 1]]

An axis along which the owner doesn't change is kept at size one where possible, so most owners hold
one number for each row, however large the value. This module is the algebra of owners, and `flow`
applies it to operators.
"""

import functools
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

# `merge` and `pool` rely on NOBODY < every row's number < MIXED. Both fit in int32.
NOBODY = -1
MIXED = 1 << 30

Owner = Tensor | None


def everywhere(code: int, dims: int) -> Tensor:
    """The owner that gives `code` to every element of a value with `dims` axes."""
    return torch.full((1,) * dims, code, dtype=torch.int32)


def along_axis(size: int, axis: int, dims: int) -> Tensor:
    """The owner of a value with `dims` axes, whose index i along `axis` is row i of `size`."""
    shape = [size if other == axis else 1 for other in range(dims)]
    return torch.arange(size, dtype=torch.int32).reshape(shape)


def in_full(owner: Owner, shape: Sequence[int]) -> Tensor:
    """The owner expanded to the value's `shape`, as a view. `None` becomes `NOBODY` throughout."""
    return (everywhere(NOBODY, len(shape)) if owner is None else owner).expand(shape)


def compact(owner: Tensor) -> Tensor:
    """Shrink to size one each axis along which the owner is the same."""
    if not owner.numel():
        return owner
    # Expanded axes go first: they shrink without a comparison, and leave less to compare.
    for axis in sorted(range(owner.dim()), key=owner.stride):
        first = owner.narrow(axis, 0, 1)
        if owner.stride(axis) == 0 or torch.equal(owner, first.expand_as(owner)):
            owner = first
    return owner.clone()


def merge(owners: Iterable[Owner], dims: int = 0) -> Owner:
    """The owner of an elementwise function of several values, with at least `dims` axes.

    The owners broadcast as the values do. `NOBODY` yields to a row, and two different rows give
    `MIXED`.
    """
    present = [owner for owner in owners if owner is not None]
    if not present:
        return None
    merged = functools.reduce(_merge_two, present)
    return merged.reshape((1,) * (dims - merged.dim()) + tuple(merged.shape))


def _merge_two(first: Tensor, second: Tensor) -> Tensor:
    agree = (first == second) | (torch.minimum(first, second) == NOBODY)
    return torch.where(agree, torch.maximum(first, second), MIXED)


def pool(owner: Owner, axes: Iterable[int]) -> Owner:
    """The owner of a function of all elements along `axes`, which are kept at size one.

    As in `merge`, `NOBODY` yields to a row, and two different rows give `MIXED`.
    """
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
    """Whether index i of the first axis is row i, for `size` rows. `owner` must be compact."""
    return owner is not None and torch.equal(owner, along_axis(size, 0, max(1, owner.dim())))
