"""Reads several scalars from an accelerator in one transfer.

Each `.item()` on a GPU tensor waits for all the work that is queued there, and the checks of one
step need several scalars. So a check wraps its tensors in `Numbers` without reading them, and
`read_together` later fetches those of all checks at once. The tensors must not be changed before
they are read.
"""

from collections.abc import Iterable, Sequence
from itertools import islice
from operator import attrgetter

import torch
from torch import Tensor


class Numbers:
    """Tensors of one element each, whose `values` are None until they are read."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.tensors = tensors
        self.values: list[float] | None = None

    def read(self) -> list[float]:
        """Return the values as Python numbers, and fetch them first if that has not been done."""
        if self.values is None:
            self.values = _fetched(self.tensors)
        return self.values


def read_together(wanted: Iterable[Numbers]) -> None:
    """Set the `values` of all in `wanted` that are still unread, with at most one transfer."""
    unread = [numbers for numbers in wanted if numbers.values is None]
    values = iter(_fetched([tensor for numbers in unread for tensor in numbers.tensors]))
    for numbers in unread:
        numbers.values = list(islice(values, len(numbers.tensors)))


def _fetched(tensors: Sequence[Tensor]) -> list[float]:
    if all(map(attrgetter("is_cpu"), tensors)):
        return list(map(Tensor.item, tensors))
    on_device = [tensor.reshape(()) for tensor in tensors if not tensor.is_cpu]
    # Stacking promotes to the widest type, which holds the others exactly.
    transferred = iter(torch.stack([t.to(on_device[0].device) for t in on_device]).tolist())
    return [tensor.item() if tensor.is_cpu else next(transferred) for tensor in tensors]
