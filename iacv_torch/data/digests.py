"""Cuts samples and batches into the parts of which `signatures` takes digests.

Comparing digests tells whether data has changed, without keeping a copy of it. `fields` goes
through a sample as the data set gives it, whatever it nests. `tensors_with_rows` picks the tensors
of a collated batch for `signatures.row_digests`. The two kinds of digest can't be compared.
"""

from collections.abc import Mapping, Sequence
from numbers import Integral, Number
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Subset, TensorDataset

from iacv_torch.data.batches import fields_of
from iacv_torch.data.layout import Layout
from iacv_torch.signatures import digest, digests_by_row

_DEEPEST = 5  # levels of containers that are searched in a sample
_COPIED_AT_ONCE = 1 << 20  # bytes


class Field(NamedTuple):
    """One tensor, array, text, number or list of tokens in a sample."""

    digest: int
    size: int  # in elements, words or tokens
    is_label: bool  # one whole number or one word, as a class, an index or a file's name is


def fields(sample: Any) -> list[Field]:
    """The fields of a sample, or of any nesting of samples, depth first."""
    found: list[Field] = []
    _collect(sample, found, 0)
    return found


def _collect(sample: Any, found: list[Field], depth: int) -> None:
    if isinstance(sample, Tensor):
        size = sample.numel()
        is_label = size == 1 and not sample.is_floating_point()
        found.append(Field(digest(sample), size, is_label))
    elif depth < _DEEPEST and (type(sample) is tuple or _holds_tuples(sample)):
        # The usual containers, taken here to spare them the slower checks below.
        for part in sample:
            _collect(part, found, depth + 1)
    elif isinstance(sample, np.ndarray) and not sample.dtype.hasobject:
        is_label = sample.dtype.kind != "f" and sample.size == 1
        found.append(Field(hash(sample.tobytes()), sample.size, is_label))
    elif isinstance(sample, str | bytes):
        words = len(sample.split())
        found.append(Field(hash(sample), words, words <= 1))
    elif isinstance(sample, Number | np.generic):
        found.append(Field(hash(repr(sample)), 1, isinstance(sample, Integral)))
    elif _is_sequence_of_tokens(sample):
        found.append(Field(hash(repr(sample)), len(sample), False))
    elif hasattr(sample, "__array_interface__") and not isinstance(sample, np.ndarray):  # an image
        _collect(np.asarray(sample), found, depth)
    elif depth < _DEEPEST:
        if not isinstance(sample, list | tuple | np.ndarray):
            sample = (sample if isinstance(sample, Mapping) else fields_of(sample)).values()
        for part in sample:
            _collect(part, found, depth + 1)


def combined(digests: np.ndarray) -> np.ndarray:
    """Reduce (samples, fields) to one digest for each sample, in which the fields' order counts."""
    return digests @ (2 * np.arange(digests.shape[1]) + 1)


def table_digests(dataset: Any, indices: list[int]) -> np.ndarray | None:
    """The digests that `fields` would give for these samples, as (indices, fields), but faster.

    Returns None unless `dataset` is a plain `TensorDataset` of dense tensors, or a `Subset` of one.
    """
    while type(dataset) is Subset:
        indices = [int(dataset.indices[index]) for index in indices]
        dataset = dataset.dataset
    if type(dataset) is not TensorDataset or not dataset.tensors or not indices:
        return None
    if not all(type(t) is Tensor and t.layout == torch.strided for t in dataset.tensors):
        return None
    columns = []
    for table in dataset.tensors:
        width = table[0].nbytes
        column: list[int] = []
        for rows in torch.tensor(indices).split(max(1, _COPIED_AT_ONCE // max(1, width))):
            column += digests_by_row(table[rows])
        columns.append(column)
    return np.array(columns, np.int64).T


def _holds_tuples(sample: Any) -> bool:
    return type(sample) is list and bool(sample) and type(sample[-1]) is tuple


def _is_sequence_of_tokens(sample: Any) -> bool:
    if not isinstance(sample, list) or not sample or not isinstance(sample[-1], Number | str):
        return False
    return len(set(map(type, sample))) == 1


def tensors_with_rows(tensors: Sequence[Tensor], layout: Layout, size: int) -> list[Tensor] | None:
    """Those of a batch's `tensors` that have a row for each sample, with that axis moved first.

    `size` is the batch's number of samples. Returns None if there is no such tensor, or if the
    batch does not fit `layout`.
    """
    if len(tensors) != len(layout.axes) or not size:
        return None
    found = []
    for tensor, axis in zip(tensors, layout.axes, strict=True):
        if axis >= 0:
            if tensor.shape[axis : axis + 1] != (size,) or tensor.layout != torch.strided:
                return None
            found.append(tensor.movedim(axis, 0) if axis else tensor)
    return found or None
