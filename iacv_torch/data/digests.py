"""Numbers that stand for the contents of a sample, or of each row of a batch."""

import functools
from collections.abc import Iterator, Mapping
from numbers import Integral, Number
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from iacv_torch.data.batches import fields_of, tensors_in
from iacv_torch.data.layout import Layout

_DEEPEST = 5
_AS_INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}


class Field(NamedTuple):
    """One tensor, array, text or number of a sample. Digests hold within one process."""

    digest: int
    size: int
    is_label: bool  # one whole number or one word, as a class, an index or a file's name is


def fields(sample: Any, depth: int = 0) -> Iterator[Field]:
    if isinstance(sample, Tensor):
        if sample.layout != torch.strided:
            sample = sample.to_dense()
        size, whole = sample.numel(), not sample.is_floating_point()
        # A copy, since NumPy's view would pin the memory of the user's table.
        copy = sample.detach().to("cpu", copy=True)
        values = (copy.float() if copy.dtype == torch.bfloat16 else copy).numpy()
        yield Field(hash(values.tobytes()), size, whole and size == 1)
    elif isinstance(sample, np.ndarray) and not sample.dtype.hasobject:
        yield Field(
            hash(sample.tobytes()), sample.size, sample.dtype.kind != "f" and sample.size == 1
        )
    elif isinstance(sample, str | bytes):
        words = len(sample.split())
        yield Field(hash(sample), words, words <= 1)
    elif isinstance(sample, Number | np.generic):
        yield Field(hash(repr(sample)), 1, isinstance(sample, Integral))
    elif _is_sequence_of_tokens(sample):
        yield Field(hash(repr(sample)), len(sample), False)
    elif hasattr(sample, "__array_interface__") and not isinstance(sample, np.ndarray):  # an image
        yield from fields(np.asarray(sample))
    elif depth < _DEEPEST:
        if not isinstance(sample, list | tuple | np.ndarray):
            sample = (sample if isinstance(sample, Mapping) else fields_of(sample)).values()
        for part in sample:
            yield from fields(part, depth + 1)


def _is_sequence_of_tokens(sample: Any) -> bool:
    if not isinstance(sample, list) or not sample or not isinstance(sample[-1], Number | str):
        return False
    return len(set(map(type, sample))) == 1


def row_digests(batch: Any, layout: Layout, size: int) -> Tensor | None:
    """(tensors with rows, rows), on the batch's device. None if rows don't map to samples."""
    tensors = tensors_in(batch)
    if len(tensors) != len(layout.axes) or not size:
        return None
    lines = []
    for tensor, axis in zip(tensors, layout.axes, strict=True):
        if axis >= 0:
            if tensor.shape[axis : axis + 1] != (size,) or tensor.layout != torch.strided:
                return None
            lines.append(_of_rows(tensor.detach().movedim(axis, 0).reshape(size, -1)))
    if not lines or len({line.device for line in lines}) > 1:
        return torch.stack([line.cpu() for line in lines]) if lines else None
    return torch.stack(lines)


def _of_rows(rows: Tensor) -> Tensor:
    """In integers, whose sums don't depend on their order."""
    if rows.is_complex():
        rows = torch.view_as_real(rows).flatten(1)
    if rows.is_floating_point() and rows.itemsize in _AS_INTEGERS:
        rows = rows.view(_AS_INTEGERS[rows.itemsize])
    rows = rows if rows.dtype in (torch.int32, torch.int64) else rows.int()
    if rows.shape[1] == 1:
        return rows[:, 0].long()
    return (rows * _odd_numbers(rows.shape[1], rows.device)).sum(1, dtype=rows.dtype).long()


@functools.lru_cache(maxsize=16)
def _odd_numbers(count: int, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    halves = torch.randint(1 << 30, (count,), generator=generator, dtype=torch.int32)
    return (2 * halves + 1).to(device)
