"""Notices that samples have changed. The real run's batches vouch for those that have not."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from iacv_torch.data.batches import tensors_in
from iacv_torch.data.census import Census
from iacv_torch.data.digests import row_digests, tensors_with_rows
from iacv_torch.data.layout import Layout

# Samples that differ at every draw can only be checked by loading them, so these take turns.
_FEWEST_IN_TURN, _TURNS = 256, 16
_DIGESTED_AT_ONCE = 1 << 18  # bytes


class SampleChanges:
    def __init__(self, census: Census, layout: Layout, size: int) -> None:
        self._census, self._layout = census, layout
        self._noted: list[tuple[Tensor, Tensor | None]] = []
        self._held: list[tuple[Tensor, list[Tensor]]] = []  # batches of one kind, yet to digest
        self._held_bytes = 0
        self._held_kind: list[Any] = []
        self._seen = torch.zeros(size, dtype=torch.bool)
        self._rows: Tensor | None = None  # (tensors, samples): as the run last saw them
        self._varies: Tensor | None = None  # for each tensor: it's augmented, or padded
        self._waiting = torch.zeros(size, dtype=torch.bool)
        self._turn = 0
        self.in_doubt = False  # whether the last batches differed from earlier ones
        self.newly_varying = False  # and did so in a tensor that never had

    def note(self, batch: Any, indices: Tensor) -> None:
        """Nothing may write to `batch` from now on."""
        tensors = tensors_with_rows(tensors_in(batch), self._layout, len(indices))
        kind = [(t.shape[1:], t.dtype, t.device) for t in tensors or ()]
        if kind != self._held_kind:
            self._digest()
        if tensors is None:
            return self._noted.append((indices, None))
        self._held.append((indices, tensors))
        self._held_kind = kind
        self._held_bytes += sum(tensor.nbytes for tensor in tensors)
        if self._held_bytes >= _DIGESTED_AT_ONCE:
            self._digest()

    def found(self) -> bool:
        """Whether a sample that has trained since the last call is not what the census has."""
        self._digest()
        noted, self._noted = self._noted, []
        self.in_doubt = self.newly_varying = False
        if not noted:
            return False
        indices = _joined([indices for indices, _ in noted])
        parts = [rows for _, rows in noted if rows is not None]
        if len(parts) == len(noted):
            return self._found_in(indices, _joined(parts, 1).cpu())
        self.in_doubt, self._waiting[indices] = True, True
        return self._census.differs(self._next_turn())

    def _digest(self) -> None:
        """Small batches together, since for each the calls would cost more than the sums."""
        held, self._held, self._held_bytes = self._held, [], 0
        if held:
            indices, batches = zip(*held, strict=True)
            tensors = [_joined(versions) for versions in zip(*batches, strict=True)]
            self._noted.append((_joined(indices), row_digests(tensors)))

    def _found_in(self, indices: Tensor, rows: Tensor) -> bool:
        if self._rows is None or self._varies is None:
            self._rows = rows.new_zeros(len(rows), len(self._seen))
            self._varies = torch.zeros(len(rows), dtype=torch.bool)
        before = self._rows.index_select(1, indices)
        if torch.equal(before, rows):
            return False
        new, differ = ~self._seen[indices], before != rows
        self._rows[:, indices], self._seen[indices] = rows, True
        self._waiting[indices[differ[self._varies].any(0)]] = True
        surprises = differ & ~new & ~self._varies[:, None]
        urgent = indices[new | surprises.any(0)]
        self.in_doubt = True
        if self._census.differs(torch.cat([urgent, self._next_turn()]).unique()):
            return True
        self.newly_varying = bool(surprises.any())
        self._varies |= surprises.any(1)
        return False

    def _next_turn(self) -> Tensor:
        waiting = self._waiting.nonzero()[:, 0]
        waiting = waiting.roll(-int((waiting < self._turn).sum()))
        chosen = waiting[: max(_FEWEST_IN_TURN, len(self._seen) // _TURNS)]
        self._waiting[chosen], self._turn = False, int(chosen[-1]) + 1 if len(chosen) else 0
        return chosen


def _joined(tensors: Sequence[Tensor], axis: int = 0) -> Tensor:
    return torch.cat(list(tensors), axis) if len(tensors) > 1 else tensors[0]
