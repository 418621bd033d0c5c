"""Scores every sample under the shadow that left it out, and pools the scores of all ranks.

Each rank scores the samples of its own shadows. All ranks then pool the same batches, so they all
get the same row, and stop at the same evaluation.
"""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from iacv_torch.checks.moments import Checks
from iacv_torch.checks.scores import Scores
from iacv_torch.data.folds import Plan
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.errors import IACVError
from iacv_torch.results.held_out import pooled_labels
from iacv_torch.results.pooling import Pool, ScoredBatch, stacked, standard_error, units_of
from iacv_torch.results.record import AS_BATCHES, AS_PLAIN_MEAN, AS_TERMS, Record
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


class Evaluator:
    """All ranks call it together, and inside `isolated`."""

    def __init__(self, engines: EngineChoice, settings: Settings, ranks: Ranks) -> None:
        self._engines, self._settings, self._ranks = engines, settings, ranks
        self._sandbox, self._model = engines.reruns.sandbox, engines.reruns.model
        self._pool: Pool | None = None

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
        sheet, *_ = sheets = self._scored(step, stacks)
        audit = [
            one for one, s in zip(sheets, stacks, strict=True) if s.plan.name.endswith("audit")
        ]
        pool, held_out, train_loss = self._pooled(sheet)
        audit_error = _audit_error(pool, held_out, audit[0]) if audit else None
        restarts = False
        if checks:
            scores = Scores(
                step,
                self._engines.engine.loss_revision(),
                record,
                epoch,
                counts,
                loo_loss=pool.mean(held_out),
                train_loss=train_loss,
                audit_error=audit_error,
                scored_as=self._scored_as(sheet.batches, pool),
            )
            restarts = checks.at_evaluation(scores)
        found = self._described(sheet, pool, held_out, train_loss, record)
        if audit_error is not None:
            found.values["audit_error"] = audit_error
        found.restarts = restarts
        return found

    def isolated(self) -> AbstractContextManager[Any]:
        return self._sandbox.isolated(*self._engines.reruns.data.roots)

    def _pooled(self, sheet: Scoresheet) -> tuple[Pool, Tensor, float]:
        """The pool, the held-out values, and the training loss."""
        batches = sheet.batches
        if self._pool is None or not self._pool.suits(batches):
            self._pool = Pool(batches)
        pool = self._pool
        among = None
        if not all(batch.has_trained for batch in batches):
            known = [batch.indices for batch in batches if batch.has_trained]
            among = torch.isin(pool.indices, torch.cat(known))
        trained = pool.mean(pool.values([batch.trained for batch in batches]), among)
        return pool, pool.values([batch.held_out for batch in batches]), trained

    def _described(
        self, sheet: Scoresheet, pool: Pool, held_out: Tensor, train_loss: float, record: Record
    ) -> Evaluation:
        """The history's values and the per-sample results, from one group's scores."""
        assert record.plan
        if not pool.counts_any:
            raise IACVError("No sample counts towards the loss: every label is ignored.")
        samples = self._per_sample(sheet.batches, pool, held_out, record.plan)
        values = {
            "loo_loss": pool.mean(held_out),
            "loo_stderr": standard_error(samples["influence"], units_of(record.plan, samples)),
            "train_loss": train_loss,
            "metrics": sheet.metrics.compute(),
        }
        return Evaluation(values, samples, self._scored_as(sheet.batches, pool))

    def _scored(self, step: Step, stacks: list[ShadowStack]) -> list[Scoresheet]:
        """The batches of all ranks, for each stack."""
        ranks, model = self._ranks, self._model
        if ranks.count > 1:  # the model that the user gets has rank 0's buffers
            first = ranks.gather(model.buffer_values())[0]
            for (table, key), value in zip(model.carried.values(), first, strict=True):
                self._sandbox.put((table, key), value.to(table[key].device))
        room = self._settings.max_memory / _SHARE_FOR_PREDICTIONS / self._engines.reruns.data.size
        room *= self._settings.keeps_predictions / (1 + len(self._settings.search))
        # Only the group that gives the curve needs predictions.
        sheets = [Scoresheet(self._settings.metrics, room)]
        sheets += [Scoresheet({}, room=0) for _ in stacks[1:]]
        for sheet, stack in zip(sheets, stacks, strict=True):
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

    def _per_sample(
        self, batches: list[ScoredBatch], pool: Pool, held_out: Tensor, plan: Plan
    ) -> dict[str, Any]:
        """What the results need of each sample, in the order of the data set."""
        size, ordered = len(plan.fold_ids), all(batch.ordered for batch in batches)
        dtype = torch.promote_types(next(iter(self._model.weights.values())).dtype, torch.float32)
        predictions = stacked([b.predictions for b in batches], batches, pool) if ordered else None
        return {
            "losses": pool.in_data_set(pool.per_sample(held_out).to(dtype), size),
            "influence": pool.in_data_set(pool.influence(held_out), size),
            "predictions": None if predictions is None else pool.in_data_set(predictions, size),
            "labels": None if predictions is None else pooled_labels(batches, pool, size),
            "units": None if plan.grouped else _joint_batches(batches, size),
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
