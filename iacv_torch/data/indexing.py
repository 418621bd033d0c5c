"""Learns which samples each batch holds, without changing the batches or their order.

A DataLoader yields batches without their indices. So the run trains on a stand-in for the loader
whose sampler is wrapped, and each list of indices joins a queue as it is drawn. Workers load ahead,
but batches arrive in the order of the draws, so each batch belongs to the oldest entry in the
queue. The stand-in must draw the same random numbers, at the same moments, as the user's loader
would.
"""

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
    """The user's original loader, also when given our stand-in.

    Raises an `IACVError` if its batches can't be traced back to samples.
    """
    loader = getattr(loader, "iacv_original", loader)
    if not isinstance(loader, DataLoader):
        way_out = "Put the tensors into a TensorDataset, and give that to a DataLoader."
        if _holds_loaders(loader):
            way_out = "Join several data sets with ConcatDataset, and give them one DataLoader."
        raise IACVError(
            "IACV needs one torch DataLoader to train on, whose sampler tells which samples a "
            f"batch holds, and got a {type(loader).__name__}. {way_out}"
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


def _holds_loaders(value: Any) -> bool:
    value = getattr(value, "flattened", value)  # as a CombinedLoader lists them
    items = value.values() if isinstance(value, dict) else value
    is_collection = isinstance(value, dict | list | tuple)
    return is_collection and any(isinstance(item, DataLoader) for item in items)


class BatchIndices:
    """A stand-in for the user's loader, `loader`, and the indices of the batches that it yields.

    Each iterator over `loader` has two queues: indices that were drawn but whose batch has not come
    yet, and indices whose batch was yielded but that `pop` has not given out.
    """

    def __init__(self, loader: DataLoader) -> None:
        self._drawn: deque[Any] = deque()  # the first queue of the newest iterator
        self._active: list[deque[Any]] = []  # the second queue, for each batch since the last pop
        self._popped: deque[Any] | None = None  # the second queue of the training iterator
        self.loader = reroute_loader(
            loader, lambda s: _RecordingSampler(s, self), self._track_batches
        )

    def pop(self) -> Any:
        """The indices of the oldest batch not yet asked for, as the sampler gave them, or None."""
        # Other code may peek into the loader too. Stay with the iterator that is being trained on.
        active, self._active = self._active, []
        if active and id(self._popped) not in map(id, active):
            self._popped = active[-1]
        return self._popped.popleft() if self._popped else None

    def _track_batches(self, batches: Iterator[Any]) -> Iterator[Any]:
        """Pass on an iterator's batches, and move each one's indices to the second queue."""
        drawn = self._drawn
        yielded: deque[Any] = deque()

        def tracked() -> Iterator[Any]:
            for batch in batches:
                indices = drawn.popleft()
                if batch is not None:  # such a batch reaches no step
                    yielded.append(indices)
                    self._active.append(yielded)
                yield batch

        return tracked()

    def note(self, draws: Iterator[Any]) -> Iterator[Any]:
        """Pass on one epoch of the sampler's `draws`, and put each in a new first queue."""
        drawn = self._drawn = deque()

        def noted() -> Iterator[Any]:
            for indices in draws:
                drawn.append(indices.copy() if isinstance(indices, list) else indices)
                yield indices

        return noted()


class _RecordingSampler:
    """Stands in for the loader's sampler, and reports its draws to `BatchIndices`."""

    def __init__(self, sampler: Any, indices: BatchIndices) -> None:
        self._sampler, self._indices = sampler, indices

    def __iter__(self) -> Iterator[Any]:
        # Not a generator: the sampler must draw its seed when it would have.
        return self._indices.note(iter(self._sampler))

    def __len__(self) -> int:
        return len(self._sampler)


def as_index_tensor(indices: Any) -> Tensor:
    """A batch's indices as a new int64 vector on the CPU. Raises unless they are integers."""
    if isinstance(indices, Tensor) and indices.dim() == 1 and indices.dtype != torch.bool:
        return indices.to("cpu", torch.long, copy=True)
    try:
        values = tuple(indices)
        # Packing refuses floats, which `torch.tensor` would cut to integers.
        packed = bytearray(struct.pack(f"{len(values)}q", *values))
    except (TypeError, struct.error):
        raise IACVError(
            "IACV needs each batch to come from a list of integer sample indices, and got "
            f"{indices!r:.60}. Give the DataLoader a batch_size or a batch_sampler, over a data "
            "set indexed by integers."
        ) from None
    if not packed:
        return torch.empty(0, dtype=torch.long)
    return torch.frombuffer(packed, dtype=torch.long)
