"""Named groups of shadows, and how a group is shared out among the ranks.

A *group* is some shadows under one rule and one set of optimizer settings. Each of its shadows has
rows that it trains on and rows that it is scored on. A run always has the group "folds", which
gives the curve, and has the group "audit" if one was asked for. A search adds a group for each
other setting, whose last shadow is its *full copy*: that leaves nothing out, and is to the others
what the real model is to "folds". Spare folds have all of these groups again. `groups_of` is the
one place that says which groups there are.

A *stack* is consecutive shadows of one group, with each tensor as (shadows, *shape). That is what
an engine gets.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from iacv_torch.data.folds import Plan
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.bank import Bank
from iacv_torch.shadows.overrides import Overrides
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.shadows.states import take

Tensors = Sequence[Tensor]


@dataclass(frozen=True)
class GroupPlan:
    """What a group's shadows train on, are scored on, and step with.

    A shadow trains on every sample that it neither scores nor has as `unused`. Where the folds are
    repeated, `unused` has all that it leaves out, and `scored_by` is that of one `repeat`.
    """

    name: str
    method: str
    folds: Tensor  # (shadows,), ascending: the run's fold that each shadow belongs to
    scored_by: Tensor  # (samples,): the shadow that scores each sample, or -1
    unused: Tensor | None = None  # (shadows, samples): such as the future, under forward validation
    overrides: Overrides = field(default_factory=Overrides)
    setting: int = 0  # its number in a search. All but the user's own, 0, have a full copy
    is_spare: bool = False  # whether it belongs to the spare folds
    repeats: tuple[Tensor, ...] = ()  # the `scored_by` of each, if there are several
    repeat: int = 0


def groups_of(plan: Plan, is_spare: bool = False) -> list[GroupPlan]:
    """The groups that these folds have. The first gives their curve."""
    own = GroupPlan("folds", plan.method, torch.arange(plan.count), plan.repeats[0], plan.unused)
    groups = [_repeated(own, plan.fold_ids) if plan.repeats[1:] else own]
    if len(plan.audited):
        part = plan.only(plan.audited)
        groups.append(
            GroupPlan("audit", plan.audit_method, plan.audited, part.fold_ids, part.unused)
        )
    for number, values in enumerate(plan.search[1:], 1):
        overrides = Overrides(values, plan.search[0], plan.undecayed)
        groups.append(_of_setting(groups[0], number, overrides))
    if is_spare:
        return [replace(group, name=f"spare {group.name}", is_spare=True) for group in groups]
    return groups


def _repeated(own: GroupPlan, fold_ids: Tensor) -> GroupPlan:
    # The first line takes the samples without a fold.
    held_out = torch.zeros(len(own.folds) + 1, fold_ids.shape[1], dtype=torch.bool)
    held_out = held_out.scatter_(0, fold_ids + 1, True)[1:]
    unused = held_out if own.unused is None else held_out | own.unused
    return replace(own, unused=unused, repeats=fold_ids.unbind())


def _of_setting(own: GroupPlan, number: int, overrides: Overrides) -> GroupPlan:
    return replace(
        own,
        name=f"setting {number}",
        folds=torch.cat([own.folds, own.folds[-1:]]),  # the full copy lives with the last fold
        unused=None if own.unused is None else F.pad(own.unused, (0, 0, 0, 1)),
        overrides=overrides,
        setting=number,
    )


class FullCopy(NamedTuple):
    """The model that a separate fit with another setting would have."""

    weights: Tensors
    buffers: Tensors


@dataclass(frozen=True)
class ShadowStack:
    """Consecutive shadows of a group, as an engine gets them."""

    plan: GroupPlan
    weights: Tensors  # each (count, *shape)
    buffers: Tensors  # the carried state, likewise
    first: int  # in the group
    relative: bool  # whether `weights`, and the gradients that are wanted, are less the real ones
    centre: FullCopy | None = None  # what stands for the real model, if anything does

    @property
    def count(self) -> int:
        return len(self.weights[0])

    def positions(self, indices: Tensor) -> Tensor:
        """For each of these samples, which shadow scores it. That may lie outside the stack."""
        return self.plan.scored_by.index_select(0, indices) - self.first

    def unused(self, indices: Tensor) -> Tensor | None:
        """(count, len(indices)): further samples that each shadow doesn't train on, if any."""
        if self.plan.unused is None:
            return None
        return self.plan.unused[self.first : self.first + self.count, indices]

    def keeps(self, indices: Tensor) -> Tensor:
        """(count, len(indices)): whether each shadow trains on each of these samples."""
        keeps = self.positions(indices) != torch.arange(self.count)[:, None]
        unused = self.unused(indices)
        return keeps if unused is None else keeps & ~unused

    def scored_samples(self) -> Tensor:
        """The samples that these shadows score, shadow by shadow."""
        shadows, order = self.plan.scored_by.sort(stable=True)
        return order[(shadows >= self.first) & (shadows < self.first + self.count)]

    def each_repeat(self) -> list["ShadowStack"]:
        """These shadows as they are scored in each repeat. Those of the others score nothing."""
        plans = (
            replace(self.plan, scored_by=scored_by, repeat=number)
            for number, scored_by in enumerate(self.plan.repeats)
        )
        return [replace(self, plan=plan) for plan in plans] or [self]

    def part(self, start: int, stop: int) -> "ShadowStack":
        weights = [stack[start:stop] for stack in self.weights]
        buffers = [stack[start:stop] for stack in self.buffers]
        return replace(self, weights=weights, buffers=buffers, first=self.first + start)


class ShadowGroup:
    """This rank's share of a group, in `bank`. `shard` says which of the `total` shadows those are.

    The run has `fold_count` folds. With `on_host` the bank stays in CPU memory.
    """

    def __init__(
        self, plan: GroupPlan, fold_count: int, model: TrackedModel, ranks: Ranks, on_host: bool
    ) -> None:
        self.plan, self._model, self._ranks = plan, model, ranks
        # All groups keep a fold's shadows on one rank, which then loads that fold's samples once.
        starts = [ranks.shard_start(fold_count, rank) for rank in range(ranks.count + 1)]
        bounds = torch.searchsorted(plan.folds, torch.tensor(starts)).tolist()
        self._shards = [slice(*bounds[rank : rank + 2]) for rank in range(ranks.count)]
        self.shard, self.total = self._shards[ranks.rank], len(plan.folds)
        self.folds: list[int] = plan.folds[self.shard].tolist()  # of this rank's shadows
        self.bank = Bank(model.optimizers, len(self.folds), on_host, plan.overrides)
        self.fold_count = self.total - bool(plan.setting)
        self.failure: str | None = None  # why it has dropped out of a search

    def track(self, buffers: Tensors) -> None:
        """Give the shadows what has become tracked. `buffers` are the carried state's values."""
        model = self._model
        self.bank.track(model.weights, dict(zip(model.carried, buffers, strict=True)))

    def stack(self) -> ShadowStack:
        """This rank's shadows."""
        bank = self.bank
        weights, buffers = list(bank.weights.values()), list(bank.buffers.values())
        return ShadowStack(self.plan, weights, buffers, self.shard.start, bank.relative)

    def for_scoring(self, stack: ShadowStack) -> ShadowStack:
        """The folds' shadows among this rank's `stack`, with any centre. All ranks call this."""
        if not self.plan.setting:
            return stack
        folds = stack.part(0, self.fold_count - self.shard.start)
        return replace(folds, centre=self._full_copy(stack))

    def _full_copy(self, stack: ShadowStack) -> FullCopy:
        last_rank, parts = self._ranks.count - 1, (stack.weights, stack.buffers)
        lent = (self._ranks.lend([values[-1:] for values in part], last_rank, 1) for part in parts)
        return FullCopy(*([values[0] for values in part] for part in lent))

    def lent_stacks(self) -> Iterator[tuple[int, ShadowStack]]:
        """Yield each rank that has shadows, with a stack of those. All ranks go through this.

        The shadows travel, since a batch's step can be run only on its own rank.
        """
        ranks, local = self._ranks, self.stack()
        if self.plan.setting and self.plan.method in ("hessian", "linearized"):
            local = replace(local, centre=self._full_copy(local))
        if ranks.count == 1:
            yield 0, local
            return
        for owner, shard in enumerate(self._shards):
            if length := shard.stop - shard.start:
                weights = ranks.lend(local.weights, owner, length)
                buffers = ranks.lend(local.buffers, owner, length)
                yield owner, replace(local, weights=weights, buffers=buffers, first=shard.start)

    def lent_shadow(self, state: dict[str, Any], number: int) -> dict[str, Any]:
        """Return the state of one shadow, given that of this rank's. All ranks call this."""
        owner = next(rank for rank, shard in enumerate(self._shards) if number < shard.stop)
        row = number - self._shards[owner].start
        own = take(state, slice(row, row + 1))
        return {
            key: dict(zip(part, self._ranks.lend(list(part.values()), owner, 1), strict=True))
            for key, part in own.items()
        }

    def local_part(self, state: dict[str, Any]) -> dict[str, Any]:
        """This rank's share of the whole group's state."""
        return take(state, self.shard)
