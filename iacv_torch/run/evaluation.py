"""Scores every sample under the shadow that left it out."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from iacv_torch.data.samples import SampleSource
from iacv_torch.engines.protocol import Rehearsal
from iacv_torch.errors import IACVError, NotFinite
from iacv_torch.results.held_out import pooled_labels
from iacv_torch.results.metrics import pooled_metrics, pooled_predictions
from iacv_torch.results.pooling import Pool, ScoredBatch, standard_error
from iacv_torch.run.stepper import ShadowStepper
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.settings import Settings
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.step.readback import Numbers

_BLOWN_UP = 1e3  # times the largest training loss so far
_FAR_AWAY = 1e4  # times the largest real weight


@dataclass
class Evaluation:
    values: dict[str, Any]  # what goes into the history
    samples: dict[str, Any]  # what is known of each sample


class Evaluator:
    def __init__(
        self,
        sandbox: Sandbox,
        settings: Settings,
        ranks: Ranks,
        data: SampleSource,
        stepper: ShadowStepper,
    ) -> None:
        self._sandbox, model = sandbox, sandbox.model
        self._model, self._settings, self._ranks = model, settings, ranks
        self._data, self._stepper = data, stepper
        self._pool: Pool | None = None
        self.largest_loss = 0.0

    def __call__(self) -> Evaluation:
        stepper = self._stepper
        assert stepper.step
        stepper.anchor.check()
        with self._sandbox.isolated(*self._data.roots):
            if self._ranks.count > 1:  # the model that the user gets has rank 0's buffers
                first = self._ranks.gather(self._model.buffer_values())[0]
                for (table, key), value in zip(self._model.carried.values(), first, strict=True):
                    self._sandbox.put((table, key), value.to(table[key].device))
            with self._ranks.together():
                self._refuse_if_far_away()
                stacks = [cohort.stack() for cohort in stepper.cohorts]
                if stepper.is_at_the_start:
                    stacks = [Rehearsal(**vars(stacks[0]))]
                mine = [stepper.engines.engine.scores(stepper.step, stack) for stack in stacks]
            by_group = zip(*self._ranks.gather(mine), strict=True)
            return self._pooled(*([b for part in parts for b in part] for parts in by_group))

    def _pooled(
        self, batches: list[ScoredBatch], audit: list[ScoredBatch] | None = None
    ) -> Evaluation:
        if self._pool is None or not self._pool.suits(batches):
            self._pool = Pool(batches)
        plan, pool = self._stepper.plan, self._pool
        assert plan
        held_out = pool.values([batch.held_out for batch in batches])
        loss, train_loss = (
            pool.mean(held_out),
            pool.mean(pool.values([batch.trained for batch in batches])),
        )
        self.largest_loss = self.largest_loss or self._stepper.starts.usual_loss(loss)
        self._refuse_if_blown_up(loss, train_loss)
        size = len(plan.fold_ids)
        influence = pool.in_data_set(pool.influence(held_out), size)
        if not pool.counts_any:
            raise IACVError("No sample counts towards the loss: every label is ignored.")
        units = plan.fold_ids if plan.grouped else _joint_batches(batches, size)
        ordered = all(batch.ordered for batch in batches)
        values: dict[str, Any] = {
            "loo_loss": loss,
            "loo_stderr": standard_error(influence, units),
            "train_loss": train_loss,
            "metrics": pooled_metrics(self._settings.metrics, batches),
        }
        if audit:
            among = self._stepper.cohorts[1].shadow_of[pool.indices] >= 0
            audited = Pool(audit)
            exact = audited.mean(audited.values([batch.held_out for batch in audit]))
            ours = pool.mean(held_out, among)
            values["audit_error"] = abs(ours - exact) / max(abs(exact), 1e-300)
        dtype = torch.promote_types(next(iter(self._model.weights.values())).dtype, torch.float32)
        losses = pool.per_sample(held_out).to(dtype)
        predictions = pooled_predictions(batches, pool) if ordered else None
        samples = {
            "losses": pool.in_data_set(losses, size),
            "influence": influence,
            "predictions": None if predictions is None else pool.in_data_set(predictions, size),
            "labels": None if predictions is None else pooled_labels(batches, pool, size),
            "units": None if plan.grouped else units,
            "identified": ordered and all(batch.form for batch in batches),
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
        offset = _largest(self._stepper.cohorts[0].bank.weights.values())
        if offset > _FAR_AWAY and offset > _FAR_AWAY * (
            real := _largest(self._model.weight_values())
        ):
            raise self._blown_up(
                f"their weights lie up to {offset:.4g} from the real ones, which reach {real:.4g}"
            )

    def _blown_up(self, evidence: str) -> NotFinite:
        assert self._stepper.plan
        is_true = self._stepper.plan.method in ("exact", "refit")
        remedy = "Lower" if is_true else 'Use method="exact", or lower'
        return NotFinite(f"The shadows have blown up: {evidence}. {remedy} the learning rate.")


def _joint_batches(batches: list[ScoredBatch], samples: int) -> Tensor | None:
    """Each sample's batch, if samples have no losses of their own."""
    if not any(batch.joint for batch in batches):
        return None
    numbers = torch.zeros(samples, dtype=torch.long)
    for number, batch in enumerate(batches):
        numbers[batch.indices] = number
    return numbers


def _largest(tensors: Iterable[Tensor]) -> float:
    ends = Numbers([end for tensor in tensors if tensor.numel() for end in tensor.aminmax()]).read()
    return max(map(abs, ends), default=0.0)
