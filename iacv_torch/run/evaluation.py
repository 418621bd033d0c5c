"""Scores every sample under the shadow that left it out, and pools the scores of all ranks.

Each rank scores the samples of its own shadows. All ranks then pool the same batches, so they all
get the same row, and stop at the same evaluation.
"""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from iacv_torch.checks.moments import Checks
from iacv_torch.checks.scores import Scores
from iacv_torch.data.folds import Plan
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.engines.protocol import Rehearsal
from iacv_torch.errors import IACVError
from iacv_torch.results.held_out import pooled_labels
from iacv_torch.results.pooling import Pool, ScoredBatch, stacked, standard_error, units_of
from iacv_torch.results.record import AS_BATCHES, AS_PLAIN_MEAN, AS_TERMS, Record
from iacv_torch.results.repeats import joined, mean_of
from iacv_torch.results.scoresheet import Scoresheet
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.step.outputs import Step
from iacv_torch.tolerances import TINY

_SHARE_FOR_PREDICTIONS = 16  # they are kept up to one part in this many of `max_memory`


@dataclass
class Evaluation:
    values: dict[str, Any]  # what goes into the history
    samples: dict[str, Any]  # what is known of each sample
    scored_as: str
    restarts: bool = False  # whether earlier evaluations can't be compared with it


class _Repeat(NamedTuple):
    """The scores of one repeat."""

    sheet: Scoresheet
    pool: Pool
    held_out: Tensor  # (terms, samples)
    train_loss: float
    fold_ids: Tensor


class Evaluator:
    """All ranks call it together, and inside `isolated`."""

    def __init__(self, engines: EngineChoice, settings: Settings, ranks: Ranks) -> None:
        self._engines, self._settings, self._ranks = engines, settings, ranks
        self._sandbox, self._model = engines.reruns.sandbox, engines.reruns.model
        self._pools: dict[int, Pool] = {}  # the latest of each repeat

    def __call__(
        self,
        step: Step,
        stacks: list[ShadowStack],
        record: Record,
        checks: Checks | None = None,
        epoch: int = 0,
        counts: bool = False,
    ) -> Evaluation:
        """Score this rank's `stacks`: those of one setting's folds, and of any audit of them.

        Any `checks` see the scores, with `epoch` and `counts`. The `record` is not changed.
        """
        repeats = stacks[0].each_repeat()[: 1 if isinstance(stacks[0], Rehearsal) else None]
        audits = [stack for stack in stacks if stack.plan.name.endswith("audit")]
        sheets = self._scored(step, repeats, audits)
        each = [self._pooled(*pair) for pair in zip(sheets, repeats, strict=False)]
        first, audit_error = each[0], None
        if audits:  # whose folds are of the first repeat
            audit_error = _audit_error(first.pool, first.held_out, sheets[-1])
        losses = {
            "loo_loss": mean_of([one.pool.mean(one.held_out) for one in each]),
            "train_loss": mean_of([one.train_loss for one in each]),
        }
        scored_as = self._scored_as(first.sheet.batches, first.pool)
        restarts = False
        if checks:
            scores = Scores(
                step,
                self._engines.engine.loss_revision(),
                record,
                epoch,
                counts,
                **losses,
                audit_error=audit_error,
                scored_as=scored_as,
            )
            restarts = checks.at_evaluation(scores)
        samples, values = self._described(each, record, **losses)
        if audit_error is not None:
            values["audit_error"] = audit_error
        return Evaluation(values, samples, scored_as, restarts)

    def isolated(self) -> AbstractContextManager[Any]:
        return self._sandbox.isolated(*self._engines.reruns.data.roots)

    def _pooled(self, sheet: Scoresheet, stack: ShadowStack) -> _Repeat:
        batches, pool = sheet.batches, self._pools.get(stack.plan.repeat)
        if pool is None or not pool.suits(batches):
            pool = self._pools[stack.plan.repeat] = Pool(batches)
        among = None
        if not all(batch.has_trained for batch in batches):
            known = [batch.indices for batch in batches if batch.has_trained]
            among = torch.isin(pool.indices, torch.cat(known))
        trained = pool.mean(pool.values([batch.trained for batch in batches]), among)
        held_out = pool.values([batch.held_out for batch in batches])
        return _Repeat(sheet, pool, held_out, trained, stack.plan.scored_by)

    def _described(
        self, each: list[_Repeat], record: Record, loo_loss: float, train_loss: float
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The per-sample results and the history's values, from one group's scores."""
        assert record.plan
        if not all(one.pool.counts_any for one in each):
            raise IACVError("No sample counts towards the loss: every label is ignored.")
        samples = joined([self._per_sample(one, record.plan) for one in each])
        metrics = [one.sheet.metrics.compute() for one in each]
        return samples, {
            "loo_loss": loo_loss,
            "loo_stderr": standard_error(samples["influence"], units_of(record.plan, samples)),
            "train_loss": train_loss,
            "metrics": {name: mean_of([one[name] for one in metrics]) for name in metrics[0]},
        }

    def _scored(
        self, step: Step, repeats: list[ShadowStack], audits: list[ShadowStack]
    ) -> list[Scoresheet]:
        """The batches of all ranks, for each of these stacks."""
        ranks, model = self._ranks, self._model
        if ranks.count > 1:  # the model that the user gets has rank 0's buffers
            first = ranks.gather(model.buffer_values())[0]
            for (table, key), value in zip(model.carried.values(), first, strict=True):
                self._sandbox.put((table, key), value.to(table[key].device))
        room = self._settings.max_memory / _SHARE_FOR_PREDICTIONS / self._engines.reruns.data.size
        room *= self._settings.keeps_predictions / (1 + len(self._settings.search)) / len(repeats)
        # Only the group that gives the curve needs predictions.
        sheets = [Scoresheet(self._settings.metrics, room) for _ in repeats]
        sheets += [Scoresheet({}, room=0) for _ in audits]
        for sheet, stack in zip(sheets, repeats + audits, strict=True):
            self._fill(sheet, step, stack, room)
        return sheets

    def _fill(self, sheet: Scoresheet, step: Step, stack: ShadowStack, room: float) -> None:
        if self._ranks.count == 1:
            return self._engines.engine.scores(step, stack, sheet)
        # A metric must see the predictions of all ranks, so they are kept until it has.
        mine = Scoresheet({}, math.inf if self._settings.metrics else room)
        with self._ranks.together():
            self._engines.engine.scores(step, stack, mine)
        for batches in self._ranks.gather(mine.batches):
            for batch in batches:
                sheet.add(batch)

    def _scored_as(self, batches: list[ScoredBatch], pool: Pool) -> str:
        if any(batch.joint for batch in batches):
            return AS_BATCHES
        has_penalty = self._ranks.any(self._engines.analysis.scoring.form.has_penalty)
        return AS_PLAIN_MEAN if pool.is_even and not has_penalty else AS_TERMS

    def _per_sample(self, repeat: _Repeat, plan: Plan) -> dict[str, Any]:
        """What the results need of each sample, in the order of the data set."""
        batches, pool, held_out = repeat.sheet.batches, repeat.pool, repeat.held_out
        size, ordered = len(repeat.fold_ids), all(batch.ordered for batch in batches)
        dtype = torch.promote_types(next(iter(self._model.weights.values())).dtype, torch.float32)
        predictions = stacked([b.predictions for b in batches], batches, pool) if ordered else None
        return {
            "losses": pool.in_data_set(pool.per_sample(held_out).to(dtype), size),
            "influence": pool.in_data_set(pool.influence(held_out), size),
            "predictions": None if predictions is None else pool.in_data_set(predictions, size),
            "labels": None if predictions is None else pooled_labels(batches, pool, size),
            "units": None if plan.grouped else _joint_batches(batches, size),
            "fold_losses": pool.mean_by(held_out, repeat.fold_ids),
            "shares": pool.shares(size),
            "identified": ordered and all(batch.form for batch in batches if batch.terms),
        }


def _audit_error(pool: Pool, held_out: Tensor, audit: Scoresheet) -> float:
    """How far the held-out loss of the audited samples is from the audit's, relative to that."""
    audited = Pool(audit.batches)
    exact = audited.mean(audited.values([batch.held_out for batch in audit.batches]))
    ours = pool.mean(held_out, among=torch.isin(pool.indices, audited.indices))
    return abs(ours - exact) / max(abs(exact), TINY)


def _joint_batches(batches: list[ScoredBatch], samples: int) -> Tensor | None:
    """Each sample's batch, if samples have no losses of their own."""
    if not any(batch.joint for batch in batches):
        return None
    numbers = torch.zeros(samples, dtype=torch.long)
    for number, batch in enumerate(batches):
        numbers[batch.indices] = number
    return numbers
