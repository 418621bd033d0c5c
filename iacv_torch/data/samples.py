"""Loads chosen samples as the user's DataLoader would.

Scoring and leaving out need batches that the sampler never draws. They are made in the main
process, with the loader's data set and collate function, and under a given seed so that
augmentation can be repeated. That runs the user's code and seeds the global generators, so load
only inside a sandbox that has the `SampleSource.roots`.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch.utils.data import DataLoader

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.batches import copy_batch
from iacv_torch.sandbox.randomness import seed_all


class SampleSource:
    """The samples behind a loader.

    `prepare` turns a collated batch into what the step gets, for example by moving it to `device`.
    """

    def __init__(
        self, loader: DataLoader, device: torch.device, prepare: Callable[[Any], Any]
    ) -> None:
        self.device, self._prepare = device, prepare
        self.size = len(loader.dataset)  # type: ignore[arg-type]
        self.rows = torch.arange(self.size)  # the indices that the loader ever draws
        self.for_scoring = self  # or the same samples as validation has them
        self.use(loader)

    def with_samples_of(self, loader: DataLoader) -> "SampleSource":
        """Return a source of that loader's samples, with this one's rows and batch size."""
        other = copy.copy(self)
        other.loader, other.dataset, other.for_scoring = loader, loader.dataset, other
        other.size = len(other.dataset)
        return other

    def use(self, loader: DataLoader) -> None:
        """Go on with another loader of the same samples."""
        self.loader = loader
        self.dataset: Any = loader.dataset
        self.batch_size = batch_size_of(loader)  # that of a full batch

    @property
    def draws_all(self) -> bool:
        return len(self.rows) == self.size

    def is_drawn(self, indices: torch.Tensor) -> bool:
        """Whether all these samples are among the `rows`, which ascend."""
        nearest = torch.searchsorted(self.rows, indices).clamp_(max=len(self.rows) - 1)
        return torch.equal(self.rows[nearest], indices)

    @property
    def roots(self) -> tuple[Any, ...]:
        """Where loading may keep state, such as a random generator or a sampler's weights."""
        loader = self.loader
        others = () if self.for_scoring is self else self.for_scoring.roots
        return self.dataset, loader.collate_fn, loader.sampler, loader.batch_sampler, *others

    def load(self, indices: list[int], seed: int) -> Any:
        """The batch of these samples, ready for the step, with random draws from `seed`."""
        seed_all(seed, self.device)
        return self._prepare(self.loader.collate_fn(self.fetch(indices)))

    def fetch(self, indices: list[int]) -> Any:
        """These samples as the collate function would get them, which is usually as a list.

        Where the loader does no batching itself, the data set is indexed with the whole list.
        """
        if self.loader.batch_sampler is None:
            return self.dataset[indices]
        if getattr(self.dataset, "__getitems__", None):
            return self.dataset.__getitems__(indices)
        return [self.dataset[index] for index in indices]

    def collated_alone(self, *indices: int) -> Any:
        """These samples as a batch, or as they are if the collate function needs more of them."""
        samples = self.fetch(list(indices))
        try:
            return self.loader.collate_fn(samples)
        except Exception as error:
            raise_unless_the_users(error)
            return samples

    def collator(self, indices: list[int], seed: int) -> Callable[[list[int], int], Any]:
        """Fetch these samples under `seed`, and return a function that makes batches of them.

        The function takes positions in `indices`, and a seed for collating. The samples are fetched
        only once, and so keep their augmentation, unless the data set gives whole batches.
        """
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
    """At most `count` evenly spaced integers in `range(size)`."""
    return torch.linspace(0, size - 1, min(count, size)).long().tolist()


def batch_size_of(loader: DataLoader) -> int:
    """The size of the loader's full batches. It is estimated if the sampler does not tell."""
    samples = len(loader.dataset)  # type: ignore[arg-type]
    return min(samples, _batch_size(loader, samples))


def _batch_size(loader: DataLoader, samples: int) -> int:
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    size = getattr(sampler, "batch_size", None)
    if isinstance(size, int):
        return size
    if isinstance(sampler, list | tuple):
        return max((len(batch) if hasattr(batch, "__len__") else 1 for batch in sampler), default=1)
    if hasattr(sampler, "__len__"):
        return math.ceil(samples / max(1, len(sampler)))
    return 2
