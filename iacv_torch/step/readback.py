"""Numbers that are read from the device together, since each read waits for all its work."""

from collections.abc import Iterable, Sequence
from itertools import islice

import torch
from torch import Tensor


class Numbers:
    """The values of tensors with one element each."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.tensors = tensors
        self.values: list[float] | None = None

    def read(self) -> list[float]:
        if self.values is None:
            read_together([self])
        assert self.values is not None
        return self.values


def read_together(wanted: Iterable[Numbers]) -> None:
    unread = [numbers for numbers in wanted if numbers.values is None]
    tensors = [tensor for numbers in unread for tensor in numbers.tensors]
    away = [tensor.reshape(()) for tensor in tensors if not tensor.is_cpu]
    # Stacking promotes to the widest type, which holds the others exactly.
    fetched = iter(torch.stack([t.to(away[0].device) for t in away]).tolist() if away else ())
    values = (tensor.item() if tensor.is_cpu else next(fetched) for tensor in tensors)
    for numbers in unread:
        numbers.values = list(islice(values, len(numbers.tensors)))
