"""Scores one read batch under the shadows that left its samples out.

The `Scorer` gives each row's share of each term, and the batch's `Weighing` turns those into values
that can be pooled. Which shadows a batch needs never changes, and is kept with the batch.
"""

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
        target = target.flatten(0, 1) if batch.count > 1 else target
        shape = trace.survey.shapes[pair.prediction]
        form = PredictionForm(pair.link, pair.ignored_label, flattened=shape[0] != trace.size)
        predictions = scores.predictions[:count].reshape(count * shape[0] // trace.size, *shape[1:])
        target = target[: count * trace.survey.shapes[pair.target][0] // trace.size]
        masked = None if batch.masked is None else batch.masked.flatten()[: target.numel()]
        scored.set_predictions(predictions, target, form, masked)
    return scored if some_rows is None else scored.rows(some_rows)


def worth_rehearsing(batches: Iterable[ReadBatch]) -> Iterator[ReadBatch]:
    """The first of each trace, and any without a finite loss.

    Reading the others has run them at the real weights, which the shadows still equal.
    """
    tried = set()
    for batch in batches:
        if batch.reading.trace not in tried or not batch.is_finite:
            yield batch
        if batch.weighing.sample_weights.any():
            tried.add(batch.reading.trace)


# The shadows of the stack that each batch needs, and each row's shadow among those.
_Shadows = tuple[slice | Tensor, Tensor | None]


def _scores(
    stack: ShadowStack, batch: ReadBatch, real_buffers: Tensors, shadows: _Shadows
) -> Scores:
    reading, (needed, of_row) = batch.reading, shadows
    if stack.centre:
        reading, real_buffers = replace(reading, weights=stack.centre.weights), stack.centre.buffers
    weights, buffers = ([one[needed] for one in part] for part in (stack.weights, stack.buffers))
    scorer = Scorer.of(reading.trace)
    return scorer(reading, real_buffers, weights, buffers, of_row, stack.relative, batch.count)


def _shadows_of(stack: ShadowStack, batch: ReadBatch) -> tuple[_Shadows, Tensor | None] | None:
    """The shadows that the batch needs, and the rows that have one, unless all do."""
    trace, device = batch.reading.trace, stack.weights[0].device
    of_row = stack.positions(batch.indices)
    has_shadow = (of_row >= 0) & (of_row < stack.count)
    if not has_shadow.any():
        return None
    some_rows = None if has_shadow.all() else has_shadow.nonzero()[:, 0]
    first = of_row.where(has_shadow, stack.count - 1).view(batch.count, -1).amin(1, keepdim=True)
    within = (of_row.view(batch.count, -1) - first) * has_shadow.view(batch.count, -1)
    within, in_order = within.expand(-1, trace.size), torch.arange(int(within.max()) + 1)
    one_each = Scorer.of(trace).scores_by_row and within.equal(in_order.expand(batch.count, -1))
    if batch.count == 1:  # its shadows may be large, and a slice copies nothing
        needed = slice(int(first), int(first) + len(in_order))
        return (needed, None if one_each else within[0].to(device)), some_rows
    picks = (first + in_order).clamp(max=stack.count - 1).to(device)
    return (picks, None if one_each else within.to(device)), some_rows
