"""The shadows of some folds under one rule, shared out among the ranks."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from iacv_torch.objective.reader import Reading
from iacv_torch.objective.subject import Subject
from iacv_torch.objective.trace import Tensors
from iacv_torch.rules.choice import rule_for, working_bytes
from iacv_torch.rules.rule import plus
from iacv_torch.shadows.bank import Bank, join, take
from iacv_torch.tracker.plan import Plan, suits_hessian
from iacv_torch.tracker.ranks import Ranks


@dataclass
class Work:
    """One batch of an optimizer step, which adds `scale` times its gradient."""

    reading: Reading
    indices: Tensor
    scale: float


class Cohort:
    def __init__(self, subject: Subject, ranks: Ranks, plan: Plan, audit: bool, auto: bool) -> None:
        self._subject, self._ranks, self._auto = subject, ranks, auto
        self._method = "exact" if audit else plan.method
        folds = plan.audited if audit else torch.arange(plan.count)
        # A fold's audit lives on the rank that holds its shadow.
        starts = torch.tensor([ranks.shard_start(plan.count, r) for r in range(ranks.count + 1)])
        bounds = torch.searchsorted(folds, starts).tolist()
        self._shards = [slice(*bounds[rank : rank + 2]) for rank in range(ranks.count)]
        self.shard = self._shards[ranks.rank]
        positions = torch.full((plan.count,), -1).index_copy_(0, folds, torch.arange(len(folds)))
        self.shadow_of = positions[plan.fold_ids]  # for each sample; -1 where there is none
        self.bank = Bank(subject.optimizer, self.shard.stop - self.shard.start)

    def track(self, buffers: Tensors) -> None:
        subject = self._subject
        self.bank.track(subject.weights, dict(zip(subject.carried, buffers, strict=True)))

    def gradients(self, works: list[Work], workspace: int) -> Tensors:
        """This rank's shadows' gradients, over all ranks' batches. Updates their buffers too."""
        ranks, bank, mine, error = self._ranks, self.bank, [], None
        for owner, shard in enumerate(self._shards):
            if not (length := shard.stop - shard.start):
                continue
            # The shadows travel, since a batch means nothing without the trace on its own rank.
            offsets = ranks.lend(list(bank.offsets.values()), owner, length)
            buffers = ranks.lend(list(bank.buffers.values()), owner, length)
            try:
                gradients, buffers = self._in_chunks(
                    works, offsets, buffers, shard.start, workspace
                )
            except Exception as caught:  # raised below, once no rank is waiting for this one
                gradients, error = offsets, caught
            gradients, buffers = ranks.mean(gradients, owner), ranks.from_first(buffers, owner)
            if owner == ranks.rank:
                mine = gradients
                for stack, new in zip(bank.buffers.values(), buffers, strict=True):
                    stack.copy_(new)
        with ranks.together():
            if error:
                raise error
        return mine

    def gathered(self, state: dict[str, Any], everywhere: bool) -> dict[str, Any]:
        return join(self._ranks.gather(state, everywhere))

    def own_part(self, state: dict[str, Any]) -> dict[str, Any]:
        return take(state, self.shard)

    def _in_chunks(
        self, works: list[Work], offsets: Tensors, buffers: Tensors, first: int, workspace: int
    ) -> tuple[list[Tensor], list[Tensor]]:
        if not works:
            return [torch.zeros_like(stack) for stack in offsets], list(buffers)
        count, weight_bytes = len(offsets[0]), sum(stack[0].nbytes for stack in offsets)
        each = max(working_bytes(self._method_for(w), w.reading.trace, weight_bytes) for w in works)
        chunks = -(-count // max(1, workspace // each))
        if chunks == 1:
            return self._chunk(works, offsets, buffers, first)
        results = [[torch.empty_like(stack) for stack in part] for part in (offsets, buffers)]
        size = -(-count // chunks)
        for start in range(0, count, size):
            stacks = (
                [stack[start : start + size] for stack in part] for part in (offsets, buffers)
            )
            gradients, new_buffers = self._chunk(works, next(stacks), next(stacks), first + start)
            for whole, part in zip(results[0] + results[1], gradients + new_buffers, strict=True):
                whole[start : start + size] = part
            del gradients, new_buffers, part
        return results[0], results[1]

    def _chunk(
        self, works: list[Work], offsets: Tensors, buffers: Tensors, first: int
    ) -> tuple[list[Tensor], list[Tensor]]:
        total: list[Tensor] = []
        for work in works:
            own = (self.shadow_of.index_select(0, work.indices) - first).to(offsets[0].device)
            rule = rule_for(self._method_for(work), work.reading.trace, self.bank.relative)
            gradients, buffers = rule(work.reading, offsets, buffers, own)
            if work.scale != 1:
                gradients = [stack * work.scale for stack in gradients]
            total = plus(total, gradients) if total else list(gradients)
        return total, list(buffers)

    def _method_for(self, work: Work) -> str:
        # A linear head becomes a network when its backbone is unfrozen.
        trace = work.reading.trace
        outgrown = self._auto and self._method == "hessian" and not suits_hessian(trace)
        return "exact" if outgrown and trace.size else self._method
