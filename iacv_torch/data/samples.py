"""Loads chosen samples as the user's DataLoader would. Use it inside a sandbox."""

from collections.abc import Callable
from typing import Any

import torch
from torch.utils.data import DataLoader

from iacv_torch.data.batches import copy_batch
from iacv_torch.sandbox.randomness import seed_all


class SampleSource:
    def __init__(
        self, loader: DataLoader, device: torch.device, prepare: Callable[[Any], Any]
    ) -> None:
        self.device, self._prepare = device, prepare
        self.size = len(loader.dataset)  # type: ignore[arg-type]
        self.rows = torch.arange(self.size)  # the samples that the loader ever draws
        self.use(loader)

    def use(self, loader: DataLoader) -> None:
        """Go on with another loader of the same samples."""
        self.loader = loader
        self.dataset: Any = loader.dataset
        self.batch_size = min(self.size, _batch_size(loader, self.size))  # that of a full batch
        self.roots = (self.dataset, loader.collate_fn)  # where the user may keep random state

    def load(self, indices: list[int], seed: int) -> Any:
        seed_all(seed, self.device)
        return self._prepare(self.loader.collate_fn(self.fetch(indices)))

    def fetch(self, indices: list[int]) -> Any:
        """What the collate function would get."""
        if self.loader.batch_sampler is None:
            return self.dataset[indices]
        if getattr(self.dataset, "__getitems__", None):
            return self.dataset.__getitems__(indices)
        return [self.dataset[index] for index in indices]

    def collator(self, indices: list[int], seed: int) -> Callable[[list[int], int], Any]:
        """Fetches these samples once. It gives a batch for any positions among them, and a seed."""
        seed_all(seed, self.device)
        one_by_one = self.loader.batch_sampler is not None
        samples = self.fetch(indices) if one_by_one else None

        def collate(positions: list[int], seed: int) -> Any:
            if not isinstance(samples, list) or len(samples) != len(indices):
                return self.load([indices[at] for at in positions], seed)
            seed_all(seed, self.device)
            picked = [copy_batch(samples[at]) for at in positions]
            return self._prepare(self.loader.collate_fn(picked))

        return collate

    def spread(self, count: int) -> list[int]:
        """At most `count` indices, evenly over the samples that train."""
        return self.rows[evenly(count, len(self.rows))].tolist()


def evenly(count: int, size: int) -> list[int]:
    return torch.linspace(0, size - 1, min(count, size)).long().tolist()


def _batch_size(loader: DataLoader, samples: int) -> int:
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    if isinstance(size := getattr(sampler, "batch_size", None), int):
        return size
    if isinstance(sampler, list | tuple):
        return max((len(batch) if hasattr(batch, "__len__") else 1 for batch in sampler), default=1)
    return -(-samples // max(1, len(sampler))) if hasattr(sampler, "__len__") else 2
