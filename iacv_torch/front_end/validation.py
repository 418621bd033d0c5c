"""Takes a trainer's validation over a `held_out` loader, batch by batch.

An adapter has the trainer draw from `loader`, calls `begin` before each pass, and runs each
validation step inside `batch`. Between steps the module has its real weights.
"""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader

from iacv_torch.data.by_fold import FoldBatches
from iacv_torch.run.lending import Lender, Offer


class CrossValidation:
    """`original` is the user's loader, of which this is one `rank` among `ranks`."""

    def __init__(self, original: DataLoader, rank: int = 0, ranks: int = 1) -> None:
        self.original, self.indices = original, FoldBatches(original, rank, ranks)
        self.loader = self.indices.loader
        self.is_checked = False  # whether it is known to have the training samples
        self._lender: Lender | None = None
        self._offer: Offer | None = None
        self._has_asked = False  # for an offer, in this pass
        self.length = 0  # of the pass, in batches; an adapter lowers it if the trainer stops early
        self._fold = -1
        self._shadow: Mapping[str, Tensor] = {}  # of that fold

    @property
    def is_worthless(self) -> bool:
        """Whether the curve has ended, so that the batches meet the real weights."""
        return self._lender is not None and self._lender.has_ended

    def begin(self, lender: Lender | None) -> None:
        """Call before the loader is asked for its length. No `lender` means before the training."""
        self.end()
        self._lender = lender
        if lender and not self.is_checked:
            lender.require_samples(self.original)
            self.is_checked = True
        self.indices.use(lender.fold_ids if lender else None)
        self.length, self.indices.taken = len(self.indices.batches), 0

    @contextmanager
    def batch(self, data: Any) -> Iterator[list[int]]:
        """Yield the indices of the next batch, `data`. Inside, the module has their shadow."""
        samples, lender = self.indices.pop(), self._lender
        if lender and not self._has_asked:  # only now has the trainer put any average in place
            self._offer, self._has_asked = lender.offer(), True
        if not lender or not self._offer:
            yield samples
            return
        if (fold := self.indices.fold_of[samples[0]]) != self._fold:
            self._fold, self._shadow = fold, self._offer.shadow(fold)
        watched = self._offer.check.step(fold, data, is_last=self.indices.taken == self.length)
        with self._offer.loan.of(self._shadow), watched:
            yield samples

    def afterwards(self) -> AbstractContextManager[None]:
        """Run inside this the user's code that may log once a step has returned."""
        return self._offer.check.afterwards() if self._offer else nullcontext()

    def paused(self) -> AbstractContextManager[None]:
        """Inside, the module has its real weights, also in the middle of a batch."""
        return self._offer.loan.paused() if self._offer else nullcontext()

    def end(self) -> None:
        """Free the memory that a pass has taken."""
        self._offer, self._has_asked, self._fold, self._shadow = None, False, -1, {}
