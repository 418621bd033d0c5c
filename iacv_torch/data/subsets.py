"""A real batch without some of its samples."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.utils.data import default_collate, default_convert

from iacv_torch.data.batches import copy_batch, map_tensors, tensors_in
from iacv_torch.data.layout import Layout, NoRows, Slicer, same
from iacv_torch.data.samples import SampleSource


class Subsets:
    """Each result is a copy that a step may change. Use it inside a sandbox."""

    def __init__(
        self, data: SampleSource, layout: Layout, batch: Any, indices: Tensor, seed: int
    ) -> None:
        self._data, self._batch, self._indices, self._seed = data, batch, indices, seed
        self._collate: Callable[[list[int], int], Any] | None = None
        self._slicer, self._real_tensors = layout.slicer, set(map(id, tensors_in(batch)))
        self._vetted = data.loader.collate_fn in (default_collate, default_convert)

    @property
    def slices(self) -> bool:
        if self._slicer and not self._vetted:
            self._vetted = True
            self._slicer = self._slicer if self._keeps_order(self._slicer) else None
        return self._slicer is not None

    def take(self, positions: list[int]) -> Any:
        """By slicing where rows map to samples, which keeps the real augmentation."""
        size = len(self._indices)
        if positions == list(range(size)):
            return copy_batch(self._batch)
        if self.slices and self._slicer:
            try:
                rows, real = self._slicer(self._batch, size, positions), self._real_tensors
                return map_tensors(lambda t: copy_batch(t) if id(t) in real else t, rows)
            except NoRows:
                self._slicer = None
        return self.collated(positions)

    def collated(self, positions: list[int], other_draws: bool = False) -> Any:
        if self._collate is None:
            self._collate = self._data.collator(self._indices.tolist(), self._seed)
        return self._collate(positions, self._seed ^ other_draws)

    def _keeps_order(self, slicer: Slicer) -> bool:
        """A collate function may sort by a key on which the probed samples all tied."""
        rows = list(range(len(self._indices)))
        try:
            backward = slicer(self.collated(rows[::-1]), len(rows), rows[::-1])
        except NoRows:
            return False
        forward = self.collated(rows)
        # Draws by position differ in reverse, and then this tells nothing.
        return same(backward, forward) or not same(forward, self.collated(rows, other_draws=True))
