"""A real batch without some of its samples."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from iacv_torch.data.batches import copy_batch
from iacv_torch.data.layout import Layout, NoRows
from iacv_torch.data.samples import SampleSource


class Subsets:
    """Each result is a copy that a step may change. Use it inside a sandbox."""

    def __init__(
        self, data: SampleSource, layout: Layout, batch: Any, indices: Tensor, seed: int
    ) -> None:
        self._data, self._batch, self._indices, self._seed = data, batch, indices, seed
        self._collate: Callable[[list[int], int], Any] | None = None
        self._slicer = layout.slicer

    @property
    def slices(self) -> bool:
        return self._slicer is not None

    def take(self, positions: list[int]) -> Any:
        """By slicing where rows map to samples, which keeps the real augmentation."""
        size = len(self._indices)
        if positions == list(range(size)):
            return copy_batch(self._batch)
        if self._slicer:
            try:
                return copy_batch(self._slicer(self._batch, size, positions))
            except NoRows:
                self._slicer = None
        return self.collated(positions)

    def collated(self, positions: list[int]) -> Any:
        if self._collate is None:
            self._collate = self._data.collator(self._indices.tolist(), self._seed)
        return self._collate(positions, self._seed)
