"""Scores one read batch under the shadows that left its samples out.

The `Scorer` gives each row's share of each term, and the batch's `Weighing` turns those into values
that can be pooled. Which shadows a batch needs never changes, and is kept with the batch.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from iacv_torch.engines.traced.scorer import Scorer, Scores
from iacv_torch.engines.traced.scoring_set import ReadBatch
from iacv_torch.results.pooling import PredictionForm, ScoredBatch
from iacv_torch.shadows.groups import ShadowStack, Tensors


def scored_batch(
    batch: ReadBatch, constant: float, real_buffers: Tensors, stack: ShadowStack
) -> ScoredBatch | None:
    """The values of those of its samples that `stack` scores. None if there are none."""
    if (key := (stack.plan.name, stack.plan.repeat)) not in batch.shadows:
        batch.shadows[key] = _shadows_of(stack, batch)
    if batch.shadows[key] is None:
        return None
    shadows, some_rows = batch.shadows[key]
    scores = _scores(stack, batch, real_buffers, shadows)
    weighing, count, trace = batch.weighing, len(batch.indices), batch.reading.trace
    held_out, trained = (
        weighing.values(shares.cpu()[:, :count]) for shares in (scores.held_out, scores.trained)
    )
    scored = ScoredBatch(
        batch.indices, weighing.terms, weighing.sample_weights, constant, held_out, trained
    )
    if (pair := Scorer.of(trace).pair) and scores.predictions is not None:
        target = batch.reading.constants[trace.constants.index(pair.target)]
        shape = trace.survey.shapes[pair.prediction]
        form = PredictionForm(pair.link, pair.ignored_label, flattened=shape[0] != trace.size)
        predictions = scores.predictions[:count].reshape(count * shape[0] // trace.size, *shape[1:])
        target = target[: count * trace.survey.shapes[pair.target][0] // trace.size]
        scored.set_predictions(predictions, target, form)
    return scored if some_rows is None else scored.rows(some_rows)


def worth_rehearsing(batches: Iterable[ReadBatch]) -> Iterator[ReadBatch]:
    """The first of each trace, and any without a finite loss.

    Reading the others has run them at the real weights, which the shadows still equal.
    """
    tried = set()
    for batch in batches:
        if batch.reading.trace not in tried or not math.isfinite(batch.reading.loss):
            yield batch
        if batch.weighing.sample_weights.any():
            tried.add(batch.reading.trace)


_Shadows = tuple[int, int, Tensor | None]  # a range of the stack, and each row's shadow within it


def _scores(
    stack: ShadowStack, batch: ReadBatch, real_buffers: Tensors, shadows: _Shadows
) -> Scores:
    reading = batch.reading
    if stack.centre:
        reading, real_buffers = replace(reading, weights=stack.centre.weights), stack.centre.buffers
    scorer, (first, stop, of_row) = Scorer.of(reading.trace), shadows
    part = stack.part(first, stop) if stop - first < stack.count else stack
    return scorer(reading, real_buffers, part.weights, part.buffers, of_row, part.relative)


def _shadows_of(stack: ShadowStack, batch: ReadBatch) -> tuple[_Shadows, Tensor | None] | None:
    """The shadows that the batch needs, and the rows that have one, unless all do."""
    trace, device = batch.reading.trace, stack.weights[0].device
    of_row = stack.positions(batch.indices)
    has_shadow = (of_row >= 0) & (of_row < stack.count)
    if not has_shadow.any():
        return None
    some_rows = None if has_shadow.all() else has_shadow.nonzero()[:, 0]
    first, last = int(of_row[has_shadow].min()), int(of_row[has_shadow].max())
    if len(of_row) == 1:
        of_row = of_row.repeat(trace.size)
    in_order = torch.equal(of_row, torch.arange(first, last + 1))
    one_each = Scorer.of(trace).scores_by_row and in_order
    within = None if one_each else (of_row - first).clamp(0, last - first).to(device)
    return (first, last + 1, within), some_rows
