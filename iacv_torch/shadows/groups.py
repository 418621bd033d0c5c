"""The shadows of some folds under one rule, shared out among the ranks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from iacv_torch.data.folds import Plan
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.bank import Bank
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.shadows.states import join, take

Tensors = Sequence[Tensor]


@dataclass(frozen=True)
class ShadowStack:
    """Consecutive shadows of a cohort, as an engine gets them."""

    group: str
    method: str
    weights: Tensors  # each (count, *shape)
    buffers: Tensors
    shadow_of: Tensor  # for each sample, its shadow in the cohort; -1 where there is none
    first: int  # in the cohort
    relative: bool  # whether `weights`, and the gradients that are wanted, are less the real ones

    @property
    def count(self) -> int:
        return len(self.weights[0])

    def positions(self, indices: Tensor) -> Tensor:
        """For each of these samples, which shadow leaves it out. It may lie outside the stack."""
        return self.shadow_of.index_select(0, indices) - self.first

    def keeps(self, indices: Tensor) -> Tensor:
        """(count, len(indices)): whether each of these shadows trains on each of these samples."""
        return self.positions(indices) != torch.arange(self.count)[:, None]

    def left_out(self) -> Tensor:
        """The samples that these shadows leave out, shadow by shadow."""
        shadows, order = self.shadow_of.sort(stable=True)
        return order[(shadows >= self.first) & (shadows < self.first + self.count)]

    def part(self, start: int, stop: int) -> "ShadowStack":
        weights, buffers = ([t[start:stop] for t in ts] for ts in (self.weights, self.buffers))
        return replace(self, weights=weights, buffers=buffers, first=self.first + start)


class Cohort:
    def __init__(
        self, model: TrackedModel, ranks: Ranks, plan: Plan, audit: bool, on_host: bool
    ) -> None:
        self._model, self._ranks = model, ranks
        self.name = "audit" if audit else "folds"
        self.method = plan.audit_method if audit else plan.method
        folds = plan.audited if audit else torch.arange(plan.count)
        # A fold's audit lives on the rank that holds its shadow.
        starts = torch.tensor([ranks.shard_start(plan.count, r) for r in range(ranks.count + 1)])
        bounds = torch.searchsorted(folds, starts).tolist()
        self._shards = [slice(*bounds[rank : rank + 2]) for rank in range(ranks.count)]
        self.shard, self.total = self._shards[ranks.rank], len(folds)
        self.folds: list[int] = folds[self.shard].tolist()  # of this rank's shadows
        positions = torch.full((plan.count,), -1).index_copy_(0, folds, torch.arange(len(folds)))
        self.shadow_of = positions[plan.fold_ids].masked_fill_(plan.fold_ids < 0, -1)
        self.bank = Bank(model.optimizer, self.shard.stop - self.shard.start, on_host)

    def track(self, buffers: Tensors) -> None:
        model = self._model
        self.bank.track(model.weights, dict(zip(model.carried, buffers, strict=True)))

    def stack(self) -> ShadowStack:
        """This rank's shadows."""
        bank = self.bank
        tensors = list(bank.weights.values()), list(bank.buffers.values())
        return ShadowStack(
            self.name, self.method, *tensors, self.shadow_of, self.shard.start, bank.relative
        )

    def gradients(
        self, on_own_batches: Callable[[ShadowStack], tuple[Tensors, Tensors]]
    ) -> tuple[Tensors, Tensors]:
        """This rank's shadows' gradients, over all ranks' batches, and their new buffers."""
        ranks, own, error = self._ranks, self.stack(), None
        mine: tuple[Tensors, Tensors] = [], own.buffers
        for owner, shard in enumerate(self._shards):
            if not (length := shard.stop - shard.start):
                continue
            # The shadows travel, since a batch's step can be run only on its own rank.
            weights, buffers = (ranks.lend(ts, owner, length) for ts in (own.weights, own.buffers))
            try:
                found = on_own_batches(
                    replace(own, weights=weights, buffers=buffers, first=shard.start)
                )
            except Exception as caught:  # raised below, once no rank is waiting for this one
                found, error = (weights, buffers), caught
            found = ranks.mean(found[0], owner), ranks.from_first(found[1], owner)
            if owner == ranks.rank:
                mine = found
        with ranks.together():
            if error:
                raise error
        return mine

    def gathered(self, state: dict[str, Any], everywhere: bool) -> dict[str, Any]:
        return join(self._ranks.gather(state, everywhere))

    def own_part(self, state: dict[str, Any]) -> dict[str, Any]:
        return take(state, self.shard)
