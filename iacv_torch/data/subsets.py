"""A real batch without some of its samples.

A shadow's rerun needs the real batch less the shadow's fold, with no trace of the left-out samples.
Where each row belongs to one sample, the real batch is sliced, which keeps its augmentation.
Otherwise, as under mixup or for a batch of graphs, the kept samples are fetched and collated again.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate, default_convert

from iacv_torch.data.batches import copy_batch, tensors_in
from iacv_torch.data.layout import Layout, NoRows, Slicer, same
from iacv_torch.data.samples import SampleSource


class Subsets:
    """Makes batches from some rows of the real `batch`, whose samples are `indices`.

    `seed` fixes the random draws where samples are loaded again. A step may change the tensors of
    any result. Use it inside a sandbox.
    """

    def __init__(
        self, data: SampleSource, layout: Layout, batch: Any, indices: Tensor, seed: int
    ) -> None:
        self._data, self._batch, self.indices, self._seed = data, batch, indices, seed
        self._collate: Callable[[list[int], int], Any] | None = None
        self._slicer = layout.slicer
        self._order_checked = data.loader.collate_fn in (default_collate, default_convert)

    @classmethod
    def loaded(cls, data: SampleSource, layout: Layout, indices: list[int], seed: int) -> "Subsets":
        """The subsets of a batch that is loaded now."""
        return cls(data, layout, data.load(indices, seed), torch.tensor(indices), seed)

    @property
    def nbytes(self) -> int:
        """Of the whole batch's tensors."""
        return sum(tensor.numel() * tensor.itemsize for tensor in tensors_in(self._batch))

    @property
    def slices(self) -> bool:
        """Whether `take` slices the real batch. The first use may try the collate function."""
        if self._slicer and not self._order_checked:
            self._order_checked = True
            if not self._keeps_order(self._slicer):
                self._slicer = None
        return self._slicer is not None

    def take(self, positions: list[int]) -> Any:
        """The batch of the samples at these positions: sliced if possible, or else `collated`."""
        size = len(self.indices)
        if positions == list(range(size)):
            return copy_batch(self._batch)
        if self.slices and self._slicer:
            try:
                return self._slicer(self._batch, size, torch.tensor(positions))
            except NoRows:
                self._slicer = None
        return self.collated(positions)

    def collated(self, positions: list[int], other_draws: bool = False) -> Any:
        """The batch of the samples at these positions, collated anew.

        `other_draws` collates under a second seed, to show whether the result depends on chance.
        """
        if self._collate is None:
            self._collate = self._data.collator(self.indices.tolist(), self._seed)
        seed = self._seed ^ 1 if other_draws else self._seed
        return self._collate(positions, seed)

    def collated_anew(self) -> "Subsets":
        """These subsets, with the whole batch collated as its parts are."""
        whole = self.collated(list(range(len(self.indices))))
        return Subsets(self._data, Layout([]), whole, self.indices, self._seed)

    def _keeps_order(self, slicer: Slicer) -> bool:
        """Whether the collate function leaves this batch's samples in the order given.

        It may sort by a key, such as length, on which the samples that were probed for the layout
        all tied. So the batch is collated in reverse, turned back with `slicer`, and compared.
        """
        rows = list(range(len(self.indices)))
        try:
            backward = slicer(self.collated(rows[::-1]), len(rows), torch.tensor(rows[::-1]))
        except NoRows:
            return False
        if same(backward, self._batch):
            return True
        forward = self.collated(rows)  # the real batch may have had other augmentation
        # A collate function that draws at random differs in reverse anyway, which proves nothing.
        return same(backward, forward) or not same(forward, self.collated(rows, other_draws=True))
