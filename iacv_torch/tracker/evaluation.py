"""Scores every sample under the shadow that left it out."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from iacv_torch.errors import IACVError, NotFinite
from iacv_torch.objective.layout import Layout
from iacv_torch.objective.subject import Subject
from iacv_torch.objective.trace import Tensors
from iacv_torch.rules.scoring import Scorer, Scores
from iacv_torch.tracker.cohort import Cohort
from iacv_torch.tracker.data import Data
from iacv_torch.tracker.follower import Follower
from iacv_torch.tracker.metrics import pooled_metrics, pooled_predictions
from iacv_torch.tracker.pooling import Form, Piece, Pool, standard_error
from iacv_torch.tracker.ranks import Ranks
from iacv_torch.tracker.scoring_set import ScoringBatch, ScoringSet
from iacv_torch.tracker.settings import Settings

_BLOWN_UP = 1e3  # times the largest training loss so far
_FAR_AWAY = 1e4  # times the largest real weight


@dataclass
class Evaluation:
    values: dict[str, Any]  # what goes into the history
    samples: dict[str, Any]  # what is known of each sample


class Evaluator:
    def __init__(
        self,
        subject: Subject,
        settings: Settings,
        ranks: Ranks,
        data: Data,
        layout: Layout,
        follower: Follower,
    ) -> None:
        self._subject, self._settings, self._ranks = subject, settings, ranks
        self._data, self._layout, self._follower = data, layout, follower
        self._set: ScoringSet | None = None
        self._pool: Pool | None = None
        self._made_for: object = None
        self.largest_loss = 0.0

    def __call__(self) -> Evaluation:
        subject, follower = self._subject, self._follower
        assert follower.step
        follower.anchor.check()
        buffers = [value.clone() for value in subject.buffer_values()]
        with subject.sandbox(*self._data.roots), subject.evaluating():
            with self._ranks.together():
                self._refuse_if_far_away()
                batches = self._scoring_set().batches(follower.step, follower.loss_revision)
                mine = [self._score(batch, buffers) for batch in batches]
            return self._pooled([piece for pieces in self._ranks.gather(mine) for piece in pieces])

    def _scoring_set(self) -> ScoringSet:
        follower, budget = self._follower, self._follower.budget
        assert budget
        if self._set is None or self._made_for is not budget:
            cohort = follower.cohorts[0]
            shadows, order = cohort.shadow_of.sort(stable=True)
            order = order[(shadows >= cohort.shard.start) & (shadows < cohort.shard.stop)]
            rows = budget.scoring_rows
            count = max(1, min(-(-len(order) // rows), len(order) // 2))  # no batch of one
            batches = list(order.tensor_split(count)) if len(order) else []
            self._made_for, self._set = (
                budget,
                ScoringSet(
                    self._subject,
                    self._data,
                    self._layout,
                    self._settings.loss_fn,
                    batches,
                    budget.caches,
                ),
            )
        return self._set

    def _score(self, batch: ScoringBatch, buffers: Tensors) -> Piece:
        shadows, *audit = self._follower.cohorts
        scores = _scores(shadows, batch, buffers)
        assert scores is not None
        parts = scores.held_out.cpu(), scores.trained.cpu()
        piece = Piece(batch.indices, batch.mass, batch.averaged, batch.constant, *parts)
        if audit:
            piece.audited = (_scores(audit[0], batch, buffers) or scores).held_out.cpu()
        trace = batch.reading.trace
        if (pair := Scorer.of(trace).pair) and scores.predictions is not None:
            target = batch.reading.constants[trace.constants.index(pair.target)]
            shape = trace.rows.shapes[pair.prediction]
            flattened = shape[0] != trace.size
            piece.form = Form(pair.link, pair.ignored_label, flattened)
            predictions = scores.predictions.reshape(shape).cpu()
            if predictions.dtype in (torch.float16, torch.bfloat16):
                predictions = predictions.float()
            piece.predictions, piece.target = (
                part.unflatten(0, (trace.size, -1)) if flattened else part
                for part in (predictions, target.cpu())
            )
            if not self._settings.metrics and not self._predictions_fit(predictions, trace.size):
                piece.predictions = piece.target = None
        return piece

    def _predictions_fit(self, predictions: Tensor, rows: int) -> bool:
        return 16 * predictions.nbytes / rows * self._data.size <= self._settings.max_memory

    def _pooled(self, pieces: list[Piece]) -> Evaluation:
        if self._pool is None or not self._pool.suits(pieces):
            self._pool = Pool(pieces)
        plan, pool = self._follower.plan, self._pool
        assert plan
        held_out = pool.terms([piece.held_out for piece in pieces])
        loss, train_loss = (
            pool.mean(held_out),
            pool.mean(pool.terms([piece.trained for piece in pieces])),
        )
        self._refuse_if_blown_up(loss, train_loss)
        influence = pool.influence(held_out)
        if not pool.counts_any:
            raise IACVError("No sample counts towards the loss: every label is ignored.")
        values: dict[str, Any] = {
            "loo_loss": loss,
            "loo_stderr": standard_error(influence, plan.fold_ids if plan.grouped else None),
            "train_loss": train_loss,
            "metrics": pooled_metrics(self._settings.metrics, pieces),
        }
        if len(plan.audited):
            among = self._follower.cohorts[1].shadow_of >= 0
            audited = pool.terms([p.audited for p in pieces if p.audited is not None])
            ours, exact = pool.mean(held_out, among), pool.mean(audited, among)
            values["audit_error"] = abs(ours - exact) / max(abs(exact), 1e-300)
        losses = pool.per_sample(held_out).to(self._subject.weight_values()[0].dtype)
        samples = {
            "losses": losses,
            "influence": influence,
            "predictions": pooled_predictions(pieces, pool),
            "identified": all(piece.form for piece in pieces),
        }
        return Evaluation(values, samples)

    def _refuse_if_blown_up(self, loss: float, train_loss: float) -> None:
        if not math.isfinite(train_loss):
            raise NotFinite(
                f"The training loss in eval mode is {train_loss}. Check the data for missing "
                "values, or lower the learning rate."
            )
        self.largest_loss = max(self.largest_loss, abs(train_loss))
        if not abs(loss) <= _BLOWN_UP * max(self.largest_loss, 1e-6):
            raise self._blown_up(
                f"their held-out loss is {loss:.4g}, where the training loss is {train_loss:.4g}"
            )

    def _refuse_if_far_away(self) -> None:
        """An offset depends on the held-out label, so a huge one can also give a loss of zero."""
        offset = _largest(self._follower.cohorts[0].bank.offsets.values())
        real = _largest(self._subject.weight_values())
        if offset > _FAR_AWAY * max(real, 1):
            raise self._blown_up(
                f"their weights lie up to {offset:.4g} from the real ones, which reach {real:.4g}"
            )

    def _blown_up(self, evidence: str) -> NotFinite:
        assert self._follower.plan
        remedy = (
            "Lower" if self._follower.plan.method == "exact" else 'Use method="exact", or lower'
        )
        return NotFinite(f"The shadows have blown up: {evidence}. {remedy} the learning rate.")


def _largest(tensors: Iterable[Tensor]) -> float:
    ends = [end.item() for tensor in tensors if tensor.numel() for end in tensor.aminmax()]
    return max(map(abs, ends), default=0.0)


def _scores(cohort: Cohort, batch: ScoringBatch, real_buffers: Tensors) -> Scores | None:
    own = cohort.shadow_of.index_select(0, batch.indices) - cohort.shard.start
    if (last := int(own.max())) < 0:
        return None
    first = int(own[0]) if own[0] >= 0 else int(own[own >= 0].min())
    offsets, buffers = (
        [stack[first : last + 1] for stack in stacks.values()]
        for stacks in (cohort.bank.offsets, cohort.bank.buffers)
    )
    own = (own - first).clamp(min=0).to(offsets[0].device)
    return Scorer.of(batch.reading.trace)(batch.reading, real_buffers, offsets, buffers, own)
