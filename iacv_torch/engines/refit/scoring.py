"""Scores each shadow on its fold, as a validation loop would.

Each fold is cut into batches of the loader's size, which are run at its shadow's weights. A fixed
part of the batches is run at the real weights too, which gives the training loss. So is any batch
on which the shadow gives no finite loss. A sample on which the real model gives none either is left
unscored. Where only the shadow gives none, its scores are NaN.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress, count
from operator import not_
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from iacv_torch.engines.protocol import Rehearsal
from iacv_torch.errors import IACVError
from iacv_torch.results.metrics import ranking_metric
from iacv_torch.results.pooling import ScoredBatch
from iacv_torch.results.scoresheet import Scoresheet
from iacv_torch.sandbox.progress import progress
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import ShadowStack, Tensors
from iacv_torch.step.analysis import Analysis
from iacv_torch.step.outputs import Step
from iacv_torch.step.weighing import RowValues, ScoringBatch

_MOST_UNSCORED = 0.25  # of the samples
_FOR_TRAINING_LOSS = 256  # samples, about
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
    # A metric that compares samples may fail on a part of them, which can lack a class.
    may_end_early = rehearses and not ranking_metric(settings.metrics)
    room = 0 if rehearses else settings.max_memory // _SHARE_FOR_BATCHES
    # A coupled loss may have to cut a fold's last batches anew, at the real weights.
    takes_all = rehearses or analysis.scoring.form.couples
    share = 1.0 if takes_all else min(1.0, _FOR_TRAINING_LOSS / len(reruns.data.rows))
    is_compared = _evenly_true(share)
    with learner.evaluating(), progress("scoring", int((1 + share) * len(samples))) as advance:
        start = reruns.sandbox.step_state()  # in eval mode, or each rerun would switch twice
        constant = analysis.scoring.constant(step, start)
        scorer = _Scorer(analysis, settings, step, start, constant, advance, stack)
        for shadow, fold in enumerate(folds):
            for loaded in scorer.loaded(fold, room):
                flags = [next(is_compared) for _ in loaded]
                for part in scorer.at_shadow(shadow, loaded, flags):
                    sheet.add(part)
                if may_end_early and _is_rehearsed(sheet.batches):
                    return
    _refuse_if_few_are_scored(analysis, sheet.batches)


def _evenly_true(share: float) -> Iterator[bool]:
    """Yield True first, and from then on for this `share` of the calls."""
    return (math.floor(at * share) > math.floor((at - 1) * share) for at in count())


def _is_rehearsed(batches: list[ScoredBatch]) -> bool:
    counted = sum(int(batch.sample_weights.any(0).sum()) for batch in batches)
    return counted >= _REHEARSED and all(batch.terms for batch in batches)


@dataclass
class _Scorer:
    analysis: Analysis
    settings: Settings
    step: Step
    start: StepState
    constant: float
    advance: Callable[[int], None]
    stack: ShadowStack

    def at_shadow(
        self, shadow: int, loaded: list[_Loaded], is_compared: list[bool]
    ) -> Iterator[ScoredBatch]:
        """Score these batches, and give those that are compared their training loss too."""
        carried = self._by_name([buffers[shadow] for buffers in self.stack.buffers])
        yield from self._compared(shadow, list(compress(loaded, is_compared)), carried)
        failed = []
        for one in compress(loaded, map(not_, is_compared)):
            if found := self.values(one, carried):
                for part in self.scored(one.indices, found, found):
                    yield replace(part, has_trained=False)
            else:
                failed.append(one)
        if failed:
            yield from self._compared(shadow, failed, carried)

    def _compared(
        self, shadow: int, loaded: list[_Loaded], carried: dict[str, Tensor]
    ) -> Iterator[ScoredBatch]:
        """Score them at the real weights and at the shadow's, which the module then keeps."""
        stack, weights = self.stack, self.analysis.reruns.weights
        rehearses = isinstance(stack, Rehearsal)
        if stack.centre:
            weights.enter(stack.centre.weights)
        else:
            weights.leave()
        batches = self.at_real_weights(loaded, rehearses and bool(self.settings.metrics))
        weights.enter([values[shadow] for values in stack.weights], stack.relative)
        for batch, real in batches:
            held_out = real if rehearses or real is None else self.values(batch, carried)
            yield from self.scored(batch.indices, real, held_out)

    def _by_name(self, buffers: Tensors) -> dict[str, Tensor]:
        return dict(zip(self.analysis.reruns.model.carried, buffers, strict=True))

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
        couples, centre = self.analysis.scoring.form.couples, self.stack.centre
        carried = self._by_name(centre.buffers) if centre else {}

        def score(one: _Loaded) -> _Batches:
            found = self.values(one, carried)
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
        for part, found in zip(parts, held_out.predictions, strict=True):
            part.set_predictions(found.values, found.target, found.form, found.masked)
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
