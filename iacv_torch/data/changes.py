"""Notices that samples have changed, without loading the whole data set at each evaluation.

A data set may change during a run, as when its labels are revised, and what was kept for scoring is
then out of date. The real run loads the samples anyway, so its batches serve as evidence: a row
with the same digests as last time shows that its sample is unchanged. Only the other samples are
fetched again and compared with the `Census`, which alone decides that something has changed.

Augmented or padded rows differ every time, and some batches have no rows. Such samples wait in a
queue, and a part of it is fetched at each check. A change to a few of them may be noticed late.

An engine that loads the samples anew for each evaluation can't go out of date. All that matters
then is whether they have moved to other indices, which a few of them show.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import is_copy
from iacv_torch.data.batches import tensors_in
from iacv_torch.data.census import Census
from iacv_torch.data.digests import tensors_with_rows
from iacv_torch.data.layout import Layout
from iacv_torch.data.samples import evenly
from iacv_torch.signatures import row_digests

_TURNS = 16  # a check fetches one part in this many of the data set from the queue,
_FEWEST_IN_TURN = 256  # or this many samples, if that is more
_FEW = 32  # that are fetched if nothing is kept of the samples
_DIGESTED_AT_ONCE = 1 << 18  # bytes


class SampleChanges:
    """Watches a data set of `size` samples. `note` each real batch, and ask `found` at times.

    `found` also sets two flags. `was_inconclusive` says that the batches since its last call were
    not simply repeats of earlier rows, so the way that batches are prepared may have changed.
    `newly_varying` says that they differed in a tensor that never had, although the samples are
    unchanged.
    """

    def __init__(self, census: Census, layout: Layout, size: int) -> None:
        self._census, self._layout = census, layout
        # Indices with their `row_digests`, or with None if their batch has no rows.
        self._digested: list[tuple[Tensor, Tensor | None]] = []
        self._pending: list[tuple[Tensor, list[Tensor]]] = []  # batches that are yet to digest
        self._last_batch: list[Tensor] = []  # its indices, and its tensors
        self._pending_bytes = 0
        self._pending_kind: list[Any] = []  # their shapes, dtypes and devices, which must agree
        self._seen = torch.zeros(size, dtype=torch.bool)
        self._last_digests: Tensor | None = None  # (tensors, samples)
        self._varies: Tensor | None = None  # for each tensor: it's augmented, or padded
        self._waiting = torch.zeros(size, dtype=torch.bool)  # the queue
        self._next_index = 0  # where the next turn starts
        self.was_inconclusive = False
        self.newly_varying = False

    def note(self, batch: Any, indices: Tensor) -> None:
        """Note a real batch and its samples' indices. Nothing may write to it afterwards."""
        tensors = tensors_with_rows(tensors_in(batch), self._layout, len(indices))
        last, self._last_batch = self._last_batch, [indices, *(tensors or ())]
        # Under gradient descent each batch is the last one, which is faster to see than to digest.
        if tensors and len(last) == len(tensors) + 1 and all(map(is_copy, last, self._last_batch)):
            return
        kind = [(t.shape[1:], t.dtype, t.device) for t in tensors or ()]
        if kind != self._pending_kind:
            self._digest()
        if tensors is None:
            self._digested.append((indices, None))
            return
        self._pending.append((indices, tensors))
        self._pending_kind = kind
        self._pending_bytes += sum([tensor.nbytes for tensor in tensors])
        if self._pending_bytes >= _DIGESTED_AT_ONCE:
            self._digest()

    def found(self, thorough: bool) -> bool:
        """Whether a sample that has trained is found to differ from the census's record of it.

        Unless it is `thorough`, only a few of the suspects are fetched.
        """
        self._digest()
        digested, self._digested = self._digested, []
        self.was_inconclusive = self.newly_varying = False
        if not digested:
            return False
        indices = _joined([indices for indices, _ in digested])
        parts = [digests for _, digests in digested if digests is not None]
        if len(parts) == len(digested):
            return self._found_in(indices, _joined(parts, 1).cpu(), thorough)
        self.was_inconclusive = True
        self._waiting[indices] = True
        return self._differs(self._next_turn(), thorough)

    def _digest(self) -> None:
        """Digest the pending batches as one, since a small batch costs mostly overhead."""
        pending, self._pending = self._pending, []
        self._pending_bytes = 0
        if pending:
            indices, batches = zip(*pending, strict=True)
            tensors = [_joined(versions) for versions in zip(*batches, strict=True)]
            self._digested.append((_joined(indices), row_digests(tensors)))

    def _found_in(self, indices: Tensor, digests: Tensor, thorough: bool) -> bool:
        """`found`, for rows whose `digests` are given as (tensors, indices).

        A sample is fetched at once if it is seen for the first time, or differs in a tensor that
        has been constant. One that differs in a tensor known to vary joins the queue.
        """
        if self._last_digests is None or self._varies is None:
            self._last_digests = digests.new_zeros(len(digests), len(self._seen))
            self._varies = torch.zeros(len(digests), dtype=torch.bool)
        before = self._last_digests.index_select(1, indices)
        if torch.equal(before, digests):
            return False
        new = ~self._seen[indices]
        differ = before != digests
        self._last_digests[:, indices] = digests
        self._seen[indices] = True
        self._waiting[indices[differ[self._varies].any(0)]] = True
        unexpected = differ & ~new & ~self._varies[:, None]
        urgent = indices[new | unexpected.any(0)]
        self.was_inconclusive = True
        if self._differs(torch.cat([urgent, self._next_turn()]).unique(), thorough):
            return True
        self.newly_varying = bool(unexpected.any())
        self._varies |= unexpected.any(1)
        return False

    def _differs(self, suspects: Tensor, thorough: bool) -> bool:
        return self._census.differs(suspects if thorough else suspects[evenly(_FEW, len(suspects))])

    def _next_turn(self) -> Tensor:
        """Take the next samples off the queue, going round the data set in the order of indices."""
        waiting = self._waiting.nonzero()[:, 0]
        waiting = waiting.roll(-int((waiting < self._next_index).sum()))
        chosen = waiting[: max(_FEWEST_IN_TURN, len(self._seen) // _TURNS)]
        self._waiting[chosen] = False
        self._next_index = int(chosen[-1]) + 1 if len(chosen) else 0
        return chosen


def _joined(tensors: Sequence[Tensor], axis: int = 0) -> Tensor:
    return torch.cat(list(tensors), axis) if len(tensors) > 1 else tensors[0]
