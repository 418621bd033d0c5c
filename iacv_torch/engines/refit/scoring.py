"""Scores each shadow on its fold, as a validation loop would."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from iacv_torch.data.samples import SampleSource
from iacv_torch.engines.progress import progress
from iacv_torch.engines.protocol import Rehearsal
from iacv_torch.engines.refit.eval_step import BatchLosses, EvalStep
from iacv_torch.errors import IACVError
from iacv_torch.results.pooling import ScoredBatch
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.step.outputs import Step
from iacv_torch.step.rerun import Reruns

_MOST_UNSCORED = 0.25


class FoldScorer:
    """Use it inside a session of `reruns`."""

    def __init__(
        self,
        model: TrackedModel,
        settings: Settings,
        data: SampleSource,
        reruns: Reruns,
        eval_step: EvalStep,
    ) -> None:
        self._model, self._settings, self._data = model, settings, data
        self._reruns, self._eval_step = reruns, eval_step
        self._advance: Callable[[int], None]
        self._rehearses = False  # then the shadows would only repeat the real weights' losses

    def __call__(
        self, step: Step, stack: ShadowStack, audit: ShadowStack | None
    ) -> list[ScoredBatch]:
        start, samples = self._reruns.sandbox.step_state(), stack.left_out()
        folds = samples.split(stack.positions(samples).bincount(minlength=stack.count).tolist())
        self._eval_step.error, self._rehearses = None, isinstance(stack, Rehearsal)
        scored: list[ScoredBatch] = []
        with self._eval_step.mode(start), progress(2 * len(samples)) as self._advance:
            self._reruns.weights.leave()
            trained = [self._at_real_weights(step, fold, start) for fold in folds]
            self._refuse_if_few_are_scored([batch for fold in trained for batch in fold])
            for position, batches in enumerate(trained):
                own = self._enter(stack, position)
                mine = [
                    part
                    for indices, real in batches
                    for part in self._scored(step, indices, real, start, own)
                ]
                scored += [part.within(self._settings, self._data.size) for part in mine]
                if audit:
                    self._audit(step, mine, start, audit)
        return scored

    def _at_real_weights(
        self, step: Step, fold: Tensor, start: StepState
    ) -> list[tuple[Tensor, BatchLosses | None]]:
        """The fold's batches. A last one that is too small for the loss shares with another."""

        def score(indices: Tensor) -> tuple[Tensor, BatchLosses | None]:
            found = self._eval_step.losses(step, indices.tolist(), start, {})
            self._advance(len(indices))
            if found and not (self._rehearses and self._settings.metrics):
                found.predictions = []
            return indices, found

        batches = [score(indices) for indices in fold.split(self._data.batch_size)]
        if len(batches) > 1 and self._eval_step.shape.per_sample == "none":
            (before, _), (last, found) = batches[-2:]
            if found is None or len(last) == 1:
                batches[-2:] = map(score, torch.cat([before, last]).tensor_split(2))
            if len(batches[-1][0]) == 1:
                batches[-1] = batches[-1][0], None
        return batches

    def _refuse_if_few_are_scored(self, batches: list[tuple[Tensor, BatchLosses | None]]) -> None:
        error, total = self._eval_step.error, sum(len(indices) for indices, _ in batches)
        scored = sum(float(found.mass.sum()) for _, found in batches if found)
        # A batch whose labels are all ignored has no mean, and needs none.
        excused = not error and self._eval_step.shape.per_sample != "none"
        if scored < total * (1 - _MOST_UNSCORED) and not (excused and scored):
            raise cannot_score(error) from error

    def _enter(self, stack: ShadowStack, position: int) -> dict[str, Tensor]:
        self._reruns.weights.enter([weights[position] for weights in stack.weights], stack.relative)
        values = (buffers[position] for buffers in stack.buffers)
        return dict(zip(self._model.carried, values, strict=True))

    def _scored(
        self,
        step: Step,
        indices: Tensor,
        real: BatchLosses | None,
        start: StepState,
        own: dict[str, Tensor],
    ) -> Iterator[ScoredBatch]:
        nothing = torch.zeros(len(indices), dtype=torch.float64)
        real = real or BatchLosses(nothing, nothing, [], joint=False)
        repeats = self._rehearses and bool(real.mass.any())
        found = real if repeats else self._eval_step.losses(step, indices.tolist(), start, own)
        self._advance(len(indices))
        found = found or BatchLosses(nothing + math.nan, nothing, [], real.joint)
        alone = len(found.predictions) > 1
        parts = [slice(row, row + 1) for row in range(len(indices))] if alone else [slice(None)]
        for number, rows in enumerate(parts):
            mass = real.mass[None, rows]
            held_out, trained = (_parts(losses.losses[rows], mass) for losses in (found, real))
            batch = ScoredBatch(indices[rows], mass, torch.tensor([True]), 0.0, held_out, trained)
            batch.joint = found.joint
            if found.predictions:
                mine = found.predictions[number]
                batch.set_predictions(mine.values, mine.target, mine.form)
                batch.ordered = found.ordered
            yield batch

    def _audit(
        self, step: Step, fold: list[ScoredBatch], start: StepState, audit: ShadowStack
    ) -> None:
        position = int(audit.positions(fold[0].indices[:1]))
        own = self._enter(audit, position) if position >= 0 else None
        for batch in fold:
            batch.audited = batch.held_out
            if own is not None:
                found = self._eval_step.losses(step, batch.indices.tolist(), start, own)
                batch.audited = _parts(found.losses, batch.mass) if found else batch.held_out


def _parts(losses: Tensor, mass: Tensor) -> Tensor:
    """The rows' shares of the batch's mean."""
    return torch.where(mass == 0, 0, losses * mass / mass.sum())


def cannot_score(error: Exception | None) -> IACVError:
    what = f"raised {error!r}" if error else "gave no finite loss"
    return IACVError(
        f"To score samples, IACV runs the step in eval mode on each fold, and it {what}. Make the "
        "step work in eval mode on any batch size, use fewer folds so that each holds more "
        "samples, or pass a loss_fn."
    )
