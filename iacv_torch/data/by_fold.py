"""Goes over a validation loader fold by fold, so that each batch needs only one shadow.

The stand-in for the loader has its data set, collate function and workers, and draws the same
random numbers from the global generator. Only its batches' indices are ours.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from iacv_torch._torch import reroute_loader
from iacv_torch.data.indexing import BatchIndices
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
        super().__init__(reroute_loader(loader, lambda s: _Sampler(self, s, ranks == 1), iter))

    def use(self, fold_ids: Tensor | None) -> None:
        """Go by these folds from the next pass on. A sample without a fold is passed over."""
        if fold_ids is not None and fold_ids is not self._fold_ids:
            self._fold_ids, self.batches = fold_ids, self._cut(fold_ids)
            self.fold_of = fold_ids.tolist()

    def _cut(self, fold_ids: Tensor) -> list[list[int]]:
        numbers, order = fold_ids.sort(stable=True)
        folds = order[numbers >= 0].split(numbers[numbers >= 0].bincount().tolist())
        ranks = self._ranks

        def parts(size: int) -> list[Tensor]:
            """Of about equal size, since many steps fail on a last batch of one sample."""
            return [part for fold in folds for part in fold.tensor_split(-(-len(fold) // size))]

        shared = parts(ranks * self._batch_size)
        # Lightning divides by the ranks' mean count of samples, which it rounds down.
        if min(map(len, shared)) >= ranks and not sum(map(len, shared)) % ranks:
            return [part[self._rank :: ranks].tolist() for part in shared]
        # Where they can't be shared out, each rank takes all. Padding would bias the means.
        return [part.tolist() for part in parts(self._batch_size)]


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
