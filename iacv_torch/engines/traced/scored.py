"""Scores one batch of the scoring set under the shadows that left its samples out."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from iacv_torch.engines.traced.rules.scoring import Scorer, Scores
from iacv_torch.engines.traced.scoring_batch import ScoringBatch, filled
from iacv_torch.engines.traced.side_by_side import SideBySide
from iacv_torch.results.pooling import PredictionForm, ScoredBatch
from iacv_torch.shadows.groups import ShadowStack, Tensors


def scored_batch(
    batch: ScoringBatch, real_buffers: Tensors, stack: ShadowStack, audit: ShadowStack | None
) -> ScoredBatch:
    scores = _scores(stack, batch, real_buffers, "shadows")
    assert scores is not None
    weighing, count, trace = batch.weighing, len(batch.indices), batch.reading.trace
    if "weighing" not in batch.derived:
        averaged, empty = torch.full((len(weighing.mass),), weighing.averaged), weighing.factor == 0
        batch.derived["weighing"] = averaged, empty if empty.any() else None
    averaged, empty = batch.derived["weighing"]

    def weighed(parts: Tensor) -> Tensor:
        parts = (parts if len(parts) == len(averaged) else parts.sum(0, keepdim=True)).cpu()
        parts = (parts if parts.shape[1] == count else parts[:, :count]) * weighing.factor
        # A batch without mass is 0 / 0, and may have been joined to others.
        return parts if empty is None else parts.masked_fill_(empty, 0)

    scored = ScoredBatch(
        batch.indices,
        weighing.mass,
        averaged,
        weighing.constant * (1 if weighing.averaged else count),
        weighed(scores.held_out),
        weighed(scores.trained),
    )
    if audit:
        scored.audited = weighed((_scores(audit, batch, real_buffers, "audit") or scores).held_out)
    if (pair := Scorer.of(trace).pair) and scores.predictions is not None:
        target = batch.reading.constants[trace.constants.index(pair.target)]
        target = target.flatten(0, 1) if batch.stacked else target
        shape = trace.rows.shapes[pair.prediction]
        form = PredictionForm(pair.link, pair.ignored_label, flattened=shape[0] != trace.size)
        predictions = scores.predictions[:count].reshape(count * shape[0] // trace.size, *shape[1:])
        target = target[: count * trace.rows.shapes[pair.target][0] // trace.size]
        scored.set_predictions(predictions, target, form)
    return scored


def worth_rehearsing(batches: Iterable[ScoringBatch]) -> Iterator[ScoringBatch]:
    """The first of each trace, and any without a finite loss.

    Reading the others has run them at the real weights, which the shadows still equal.
    """
    tried = set()
    for batch in batches:
        kind = batch.reading.trace, batch.stacked is None
        if kind not in tried or not math.isfinite(batch.reading.loss):
            yield batch
        if batch.weighing.mass.any():
            tried.add(kind)


def _scores(
    stack: ShadowStack, batch: ScoringBatch, real_buffers: Tensors, cohort: str
) -> Scores | None:
    scorer = Scorer.of(batch.reading.trace)
    if cohort not in batch.derived:
        batch.derived[cohort] = _shadows_of(stack, batch)
    if (shadows := batch.derived[cohort]) is None:
        return None
    if isinstance(shadows, SideBySide):
        return shadows.scores(stack, real_buffers)
    first, stop, own = shadows
    part = stack.part(first, stop) if stop - first < stack.count else stack
    if batch.stacked:
        return scorer.of_joined(batch.reading, batch.stacked, part.weights, part.relative)
    return scorer(batch.reading, real_buffers, part.weights, part.buffers, own, part.relative)


def _shadows_of(
    stack: ShadowStack, batch: ScoringBatch
) -> SideBySide | tuple[int, int, Tensor] | None:
    """The range of the stack that the batch needs, and each row's shadow within it."""
    trace, device = batch.reading.trace, stack.weights[0].device
    own = stack.positions(filled(batch.indices, trace.size))
    if (last := int(own.max())) < 0:
        return None
    first = int(own[0]) if own[0] >= 0 else int(own[own >= 0].min())
    if batch.stacked and not (Scorer.of(trace).scores_by_row and last + 1 - first == len(own)):
        return SideBySide(batch.reading, batch.stacked, own.view(-1, trace.size), device)
    return first, last + 1, (own - first).clamp(min=0).to(device)
