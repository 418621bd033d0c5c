"""Reads several scalars from an accelerator in one transfer.

Each `.item()` on a GPU tensor waits for all the work that is queued there, and the checks of one
step need several scalars. So a check wraps its tensors in `Numbers` without reading them, and
`read_together` later fetches those of all checks at once. The tensors must not be changed before
they are read.
"""

from collections.abc import Iterable, Sequence
from itertools import islice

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
            read_together([self])
        assert self.values is not None
        return self.values


def read_together(wanted: Iterable[Numbers]) -> None:
    """Set the `values` of all in `wanted` that are still unread, with at most one transfer."""
    unread = [numbers for numbers in wanted if numbers.values is None]
    tensors = [tensor for numbers in unread for tensor in numbers.tensors]
    on_device = [tensor.reshape(()) for tensor in tensors if not tensor.is_cpu]
    transferred = []
    if on_device:
        # Stacking promotes to the widest type, which holds the others exactly.
        transferred = torch.stack([t.to(on_device[0].device) for t in on_device]).tolist()
    fetched = iter(transferred)
    values = (tensor.item() if tensor.is_cpu else next(fetched) for tensor in tensors)
    for numbers in unread:
        numbers.values = list(islice(values, len(numbers.tensors)))
