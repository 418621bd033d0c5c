"""Learns which samples each batch holds, without changing the batches or their order."""

import struct
from collections import deque
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from iacv_torch._torch import reroute_loader
from iacv_torch.errors import IACVError


def checked_loader(loader: Any) -> DataLoader:
    """The user's own loader, if its batches can be traced back to samples."""
    loader = getattr(loader, "iacv_original", loader)
    if not isinstance(loader, DataLoader):
        raise IACVError(
            f"IACV needs one torch DataLoader to train on, and got a {type(loader).__name__}. "
            "Join several data sets with ConcatDataset, and give them one DataLoader."
        )
    if isinstance(loader.dataset, IterableDataset) or not hasattr(loader.dataset, "__len__"):
        raise IACVError(
            "IACV can't follow an iterable data set: its samples have no indices to leave out. "
            "Use a map-style data set, with __getitem__ and __len__."
        )
    if type(loader).__iter__ is not DataLoader.__iter__:
        raise IACVError(
            f"{type(loader).__name__} overrides __iter__, so IACV can't tell which samples its "
            "batches hold. Move that work into collate_fn or the data set."
        )
    if loader.num_workers and not loader.in_order:
        raise IACVError("IACV can't tell batches apart under in_order=False. Use in_order=True.")
    return loader


class BatchIndices:
    """`loader` yields the user's batches, and `pop` gives the indices of each in turn."""

    def __init__(self, loader: DataLoader) -> None:
        self._drawn: deque[Any] = deque()
        self._active: list[deque[Any]] = []  # the queue of each delivery since the last pop
        self._popped: deque[Any] | None = None
        self.loader = reroute_loader(loader, lambda s: _Recording(s, self), self._deliveries)

    def pop(self) -> Any:
        # Other code may peek into the loader too. Stay with the iterator that is being trained on.
        active, self._active = self._active, []
        if active and not any(queue is self._popped for queue in active):
            self._popped = active[-1]
        return self._popped.popleft() if self._popped else None

    def _deliveries(self, batches: Iterator[Any]) -> Iterator[Any]:
        drawn = self._drawn
        delivered: deque[Any] = deque()

        def deliver() -> Iterator[Any]:
            for batch in batches:
                indices = drawn.popleft()
                if batch is not None:  # such a batch reaches no step
                    delivered.append(indices)
                    self._active.append(delivered)
                yield batch

        return deliver()

    def note(self, draws: Iterator[Any]) -> Iterator[Any]:
        drawn = self._drawn = deque()

        def noted() -> Iterator[Any]:
            for indices in draws:
                drawn.append(indices.copy() if isinstance(indices, list) else indices)
                yield indices

        return noted()


class _Recording:
    def __init__(self, sampler: Any, indices: BatchIndices) -> None:
        self._sampler, self._indices = sampler, indices

    def __iter__(self) -> Iterator[Any]:
        # Not a generator: the sampler must draw its seed when it would have.
        return self._indices.note(iter(self._sampler))

    def __len__(self) -> int:
        return len(self._sampler)


def as_index_tensor(indices: Any) -> Tensor:
    if isinstance(indices, Tensor) and indices.dim() == 1 and indices.dtype != torch.bool:
        return indices.to("cpu", torch.long, copy=True)
    try:
        values = tuple(indices)
        packed = bytearray(struct.pack(f"{len(values)}q", *values))
    except (TypeError, struct.error):
        raise IACVError(
            "IACV needs each batch to come from a list of integer sample indices, and got "
            f"{indices!r:.60}. Give the DataLoader a batch_size or a batch_sampler, over a data "
            "set indexed by integers."
        ) from None
    return (
        torch.frombuffer(packed, dtype=torch.long) if packed else torch.empty(0, dtype=torch.long)
    )
