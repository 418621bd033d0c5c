"""Scores each shadow on its fold, as a validation loop would.

Each fold is cut into batches of the loader's size. A batch is run twice: at the real weights, which
gives the training loss and the sample weights, and at its shadow's. One on which the real model
gives no finite loss is left unscored. Where only the shadow gives none, its scores are NaN.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NoReturn

import torch
from torch import Tensor

from iacv_torch.engines.progress import progress
from iacv_torch.engines.protocol import Rehearsal
from iacv_torch.errors import IACVError
from iacv_torch.results.pooling import ScoredBatch
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.step.learned import LearnedLoss
from iacv_torch.step.outputs import Step
from iacv_torch.step.weighing import RowValues

_MOST_UNSCORED = 0.25  # of the samples

_Batches = list[tuple[Tensor, RowValues | None]]  # each one's samples, and their values if any


def fold_scores(
    loss: LearnedLoss, settings: Settings, step: Step, stack: ShadowStack
) -> list[ScoredBatch]:
    """Each sample that `stack` scores. Use it inside a session, and under `relearning`."""
    reruns, learner = loss.reruns, loss.scoring.learner
    start, samples = reruns.sandbox.step_state(), stack.scored_samples()
    folds = samples.split(stack.positions(samples).bincount(minlength=stack.count).tolist())
    learner.errors.clear()
    scored: list[ScoredBatch] = []
    with learner.evaluating(), progress(2 * len(samples)) as advance:
        scorer = _Scorer(loss, step, start, loss.scoring.constant(step, start), advance)
        # In a rehearsal the shadows would only repeat the real weights' values.
        rehearses = isinstance(stack, Rehearsal)
        trained = [
            scorer.at_real_weights(fold, rehearses and bool(settings.metrics)) for fold in folds
        ]
        _refuse_if_few_are_scored(loss, [batch for fold in trained for batch in fold])
        for shadow, batches in enumerate(trained):
            reruns.weights.enter([weights[shadow] for weights in stack.weights], stack.relative)
            values = (buffers[shadow] for buffers in stack.buffers)
            carried = dict(zip(reruns.model.carried, values, strict=True))
            for indices, real in batches:
                held_out = real if rehearses or real is None else scorer.values(indices, carried)
                parts = scorer.scored(indices, real, held_out)
                scored += [part.within(settings, reruns.data.size) for part in parts]
    return scored


@dataclass
class _Scorer:
    loss: LearnedLoss
    step: Step
    start: StepState
    constant: float
    advance: Callable[[int], None]

    def values(self, indices: Tensor, carried: dict[str, Tensor]) -> RowValues | None:
        """Those of one batch at the module's present weights. Its first sample seeds its draws."""
        scoring, samples = self.loss.scoring, indices.tolist()
        self.advance(len(samples))
        if scoring.form.couples and len(samples) == 1:
            return None
        batch = scoring.batch(self.step, samples, self.start, seed=samples[0])
        return batch.values(carried) if batch else None

    def at_real_weights(self, fold: Tensor, with_predictions: bool) -> _Batches:
        """The fold's batches. A last one that is too small for the loss shares with another."""

        def score(indices: Tensor) -> tuple[Tensor, RowValues | None]:
            found = self.values(indices, {})
            if found and not with_predictions:
                found.predictions = []
            return indices, found

        batches = [score(indices) for indices in fold.split(self.loss.reruns.data.batch_size)]
        if self.loss.scoring.form.couples and len(batches) > 1 and batches[-1][1] is None:
            last_two = torch.cat([indices for indices, _ in batches[-2:]])
            batches[-2:] = map(score, last_two.tensor_split(2))
        return batches

    def scored(
        self, indices: Tensor, real: RowValues | None, held_out: RowValues | None
    ) -> Iterator[ScoredBatch]:
        """One for the batch, or one for each row if each has predictions of its own shape."""
        joint = self.loss.scoring.form.couples
        if real is None:
            nothing = torch.zeros(0, len(indices), dtype=torch.float64)
            yield ScoredBatch(indices, (), nothing, self.constant, nothing, nothing, joint=joint)
            return
        terms, weights = real.weighing.terms, real.weighing.sample_weights
        if held_out and not torch.equal(held_out.weighing.sample_weights, weights):
            self.loss.scoring.learner.give_up()  # a divisor depends on the weights
        values = held_out.values if held_out else real.values * math.nan
        batch = ScoredBatch(
            indices, terms, weights, self.constant, values, real.values, joint=joint
        )
        if held_out is None or not held_out.predictions:
            yield batch
            return
        parts = [batch]
        if len(held_out.predictions) > 1:
            parts = [batch.rows(torch.tensor([row])) for row in range(len(indices))]
        for part, predictions in zip(parts, held_out.predictions, strict=True):
            part.set_predictions(predictions.values, predictions.target, predictions.form)
            part.ordered = held_out.ordered
            yield part


def _refuse_if_few_are_scored(loss: LearnedLoss, batches: _Batches) -> None:
    errors = loss.scoring.learner.errors
    total = sum(len(indices) for indices, _ in batches)
    scored = sum(len(indices) for indices, found in batches if found)
    # A step may skip a batch that has no labels, and those samples need no score.
    excused = scored and not errors and not loss.scoring.form.couples
    if scored < total * (1 - _MOST_UNSCORED) and not excused:
        refuse_to_score(errors)


def refuse_to_score(errors: list[Exception]) -> NoReturn:
    error = errors[0] if errors else None
    what = f"raised {error!r}" if error else "gave no finite loss"
    raise IACVError(
        f"To score samples, IACV runs the step in eval mode on each fold, and it {what}. Make the "
        "step work in eval mode on any batch size, use fewer folds so that each holds more "
        "samples, or pass a loss_fn."
    ) from error
