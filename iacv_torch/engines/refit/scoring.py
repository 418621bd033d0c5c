"""Scores each shadow on its fold, as a validation loop would.

Each fold is cut into batches of the loader's size. A batch is loaded once, and run twice: at the
real weights, which gives the training loss and the sample weights, and at its shadow's. A sample on
which the real model gives no finite loss is left unscored. Where only the shadow gives none, its
scores are NaN.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from iacv_torch.engines.protocol import Rehearsal
from iacv_torch.errors import IACVError
from iacv_torch.results.pooling import ScoredBatch
from iacv_torch.results.scoresheet import Scoresheet
from iacv_torch.sandbox.progress import progress
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.step.analysis import Analysis
from iacv_torch.step.outputs import Step
from iacv_torch.step.weighing import RowValues, ScoringBatch

_MOST_UNSCORED = 0.25  # of the samples
_REHEARSED = 128  # samples, after which a rehearsal that has met no fault ends
_SHARE_FOR_BATCHES = 16  # loaded ones take one part in this many of `max_memory`


class _Loaded(NamedTuple):
    indices: Tensor
    batch: ScoringBatch | None  # None if these samples can't make one


_Batches = list[tuple[_Loaded, RowValues | None]]  # each with its values, if it has any


def score_folds(
    analysis: Analysis, settings: Settings, step: Step, stack: ShadowStack, sheet: Scoresheet
) -> None:
    """Fill `sheet` with the samples that `stack` scores, in a session and under `until_settled`."""
    sheet.clear()
    if not stack.count:
        return
    reruns, learner = analysis.reruns, analysis.scoring.learner
    samples = stack.scored_samples()
    folds = samples.split(stack.positions(samples).bincount(minlength=stack.count).tolist())
    learner.errors.clear()
    # In a rehearsal the shadows would only repeat the real weights' values.
    rehearses = isinstance(stack, Rehearsal)
    room = 0 if rehearses else settings.max_memory // _SHARE_FOR_BATCHES
    with learner.evaluating(), progress("scoring", 2 * len(samples)) as advance:
        start = reruns.sandbox.step_state()  # in eval mode, or each rerun would switch twice
        constant, centre = analysis.scoring.constant(step, start), stack.centre
        of_centre = dict(zip(reruns.model.carried, centre.buffers, strict=True)) if centre else {}
        scorer = _Scorer(analysis, step, start, constant, advance, of_centre)
        for shadow, fold in enumerate(folds):
            values = (buffers[shadow] for buffers in stack.buffers)
            carried = dict(zip(reruns.model.carried, values, strict=True))
            for loaded in scorer.loaded(fold, room):
                if stack.centre:
                    reruns.weights.enter(stack.centre.weights)
                else:
                    reruns.weights.leave()
                batches = scorer.at_real_weights(loaded, rehearses and bool(settings.metrics))
                reruns.weights.enter([weights[shadow] for weights in stack.weights], stack.relative)
                for batch, real in batches:
                    held_out = real if rehearses or real is None else scorer.values(batch, carried)
                    for part in scorer.scored(batch.indices, real, held_out):
                        sheet.add(part)
                if rehearses and _is_rehearsed(sheet.batches):
                    return
    _refuse_if_few_are_scored(analysis, sheet.batches)


def _is_rehearsed(batches: list[ScoredBatch]) -> bool:
    counted = sum(int(batch.sample_weights.any(0).sum()) for batch in batches)
    return counted >= _REHEARSED and all(batch.terms for batch in batches)


@dataclass
class _Scorer:
    analysis: Analysis
    step: Step
    start: StepState
    constant: float
    advance: Callable[[int], None]
    carried: dict[str, Tensor]  # of the full copy, if that stands for the real model

    def loaded(self, fold: Tensor, room: int) -> Iterator[list[_Loaded]]:
        """The fold's batches, about `room` bytes of them at a time. The last two stay together."""
        parts = fold.split(self.analysis.reruns.data.batch_size) if len(fold) else ()
        batches, size = [], 0
        for number, indices in enumerate(parts, 1):
            batches.append(loaded := self._load(indices))
            size += loaded.batch.nbytes if loaded.batch else 0
            if number == len(parts) or (size > room and number + 1 < len(parts)):
                yield batches
                batches, size = [], 0

    def values(self, loaded: _Loaded, carried: dict[str, Tensor]) -> RowValues | None:
        """Those of one batch at the module's present weights."""
        self.advance(len(loaded.indices))
        return loaded.batch.values(carried) if loaded.batch else None

    def at_real_weights(self, loaded: list[_Loaded], with_predictions: bool) -> _Batches:
        """The batches with their values, cut anew where the step gives no loss on them.

        Under a coupled loss, a last batch that is too small shares with another. Otherwise a batch
        is halved until its faulty samples stand alone.
        """
        couples = self.analysis.scoring.form.couples

        def score(one: _Loaded) -> _Batches:
            found = self.values(one, self.carried)
            if found is None and not couples and len(one.indices) > 1:
                return score_halves(one.indices)
            if found and not with_predictions:
                found.predictions = []
            return [(one, found)]

        def score_halves(indices: Tensor) -> _Batches:
            return [part for half in indices.tensor_split(2) for part in score(self._load(half))]

        batches = [part for one in loaded for part in score(one)]
        if couples and len(batches) > 1 and batches[-1][1] is None:
            batches[-2:] = score_halves(torch.cat([one.indices for one, _ in batches[-2:]]))
        return batches

    def _load(self, indices: Tensor) -> _Loaded:
        """Its first sample seeds its draws."""
        scoring, samples = self.analysis.scoring, indices.tolist()
        if scoring.form.couples and len(samples) == 1:
            return _Loaded(indices, None)
        return _Loaded(indices, scoring.batch(self.step, samples, self.start, seed=samples[0]))

    def scored(
        self, indices: Tensor, real: RowValues | None, held_out: RowValues | None
    ) -> Iterator[ScoredBatch]:
        """One for the batch, or one for each row if each has predictions of its own shape."""
        joint = self.analysis.scoring.form.couples
        if real is None:
            nothing = torch.zeros(0, len(indices), dtype=torch.float64)
            yield ScoredBatch(indices, (), nothing, self.constant, nothing, nothing, joint=joint)
            return
        terms, weights = real.weighing.terms, real.weighing.sample_weights
        if held_out and not torch.equal(held_out.weighing.sample_weights, weights):
            self.analysis.scoring.learner.give_up()  # a divisor depends on the weights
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


def _refuse_if_few_are_scored(analysis: Analysis, batches: list[ScoredBatch]) -> None:
    errors = analysis.scoring.learner.errors
    total = sum(len(batch.indices) for batch in batches)
    scored = sum(len(batch.indices) for batch in batches if batch.terms)
    # A step may skip a batch that has no labels, and those samples need no score.
    excused = scored and not errors and not analysis.scoring.form.couples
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
