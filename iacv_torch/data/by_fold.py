"""Goes over a validation loader fold by fold, so that each batch needs only one shadow.

The stand-in for the loader has its data set, collate function and workers, and draws the same
random numbers from the global generator. Only its batches' indices are ours.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from iacv_torch._torch import reroute_loader
from iacv_torch.data.indexing import BatchIndices
from iacv_torch.data.marked import only_for_steps
from iacv_torch.data.samples import batch_size_of


class FoldBatches(BatchIndices):
    """`loader` gives the batches of one `rank` among `ranks`. All ranks get as many, fold by fold.

    Until `use` has been given folds, they are all samples in their order.
    """

    def __init__(self, loader: DataLoader, rank: int = 0, ranks: int = 1) -> None:
        self._size = len(loader.dataset)  # type: ignore[arg-type]
        self._batch_size, self._rank, self._ranks = batch_size_of(loader), rank, ranks
        self._fold_ids: Tensor | None = None
        self.fold_of: list[int] = []  # each sample
        self.batches = self._cut(torch.zeros(self._size, dtype=torch.long))
        self.taken = 0  # how many batches have reached a step
        super().__init__(reroute_loader(loader, lambda s: _Sampler(self, s, ranks == 1), iter))

    def use(self, fold_ids: Tensor | None) -> None:
        """Go by these folds from the next pass on. A sample without a fold is passed over."""
        if fold_ids is not None and fold_ids is not self._fold_ids:
            self._fold_ids, self.batches = fold_ids, self._cut(fold_ids)
            self.fold_of = fold_ids.tolist()

    def pop(self) -> Any:
        self.taken += 1
        return super().pop()

    def _track_batches(self, batches: Iterator[Any]) -> Iterator[Any]:
        return only_for_steps(super()._track_batches(batches), lambda: self.taken)

    def _cut(self, fold_ids: Tensor) -> list[list[int]]:
        numbers, order = fold_ids.sort(stable=True)
        folds = order[numbers >= 0].split(numbers[numbers >= 0].bincount().tolist())
        # A step may gather tensors from all ranks, so their batches must be of one size. Where that
        # can't be, each rank takes all samples. Padding would bias the means.
        if not any(len(fold) % self._ranks for fold in folds):
            folds = [fold[self._rank :: self._ranks] for fold in folds]
        # A fold's batches are of about equal size, since many steps fail on a batch of one sample.
        parts = (fold.tensor_split(math.ceil(len(fold) / self._batch_size)) for fold in folds)
        return [part.tolist() for of_fold in parts for part in of_fold]


class _Sampler:
    """Gives the `batches`. If it `runs_original`, a sampler that shuffles still draws its seed."""

    def __init__(self, owner: FoldBatches, original: Any, runs_original: bool) -> None:
        self._owner, self._original, self._runs_original = owner, original, runs_original

    def __iter__(self) -> Iterator[list[int]]:
        if self._runs_original:
            next(iter(self._original), None)
        yield from self._owner.batches

    def __len__(self) -> int:
        return len(self._owner.batches)
