"""Scores one batch of the scoring set under the shadows that left its samples out."""

import torch
from torch import Tensor

from iacv_torch.engines.traced.objective.trace import Tensors
from iacv_torch.engines.traced.rules.scoring import Scorer, Scores
from iacv_torch.engines.traced.scoring_batch import ScoringBatch, filled
from iacv_torch.results.pooling import PredictionForm, ScoredBatch
from iacv_torch.shadows.cohort import ShadowStack


def scored_batch(
    batch: ScoringBatch, real_buffers: Tensors, stack: ShadowStack, audit: ShadowStack | None
) -> ScoredBatch:
    scores = _scores(stack, batch, real_buffers)
    assert scores is not None
    weighing, count = batch.weighing, len(batch.indices)

    def weighed(parts: Tensor) -> Tensor:
        parts = parts if len(parts) == len(weighing.mass) else parts.sum(0, keepdim=True)
        # A batch without mass is 0 / 0, and may have been joined to others.
        return torch.where(weighing.factor == 0, 0, parts.cpu()[:, :count] * weighing.factor)

    scored = ScoredBatch(
        batch.indices,
        weighing.mass,
        torch.full((len(weighing.mass),), weighing.averaged),
        weighing.constant * (1 if weighing.averaged else count),
        weighed(scores.held_out),
        weighed(scores.trained),
    )
    if audit:
        scored.audited = weighed((_scores(audit, batch, real_buffers) or scores).held_out)
    trace = batch.reading.trace
    if (pair := Scorer.of(trace).pair) and scores.predictions is not None:
        target = batch.reading.constants[trace.constants.index(pair.target)]
        target = target.flatten(0, 1) if batch.stacked else target
        shape = trace.rows.shapes[pair.prediction]
        form = PredictionForm(pair.link, pair.ignored_label, flattened=shape[0] != trace.size)
        predictions = scores.predictions[:count].reshape(count * shape[0] // trace.size, *shape[1:])
        target = target[: count * trace.rows.shapes[pair.target][0] // trace.size]
        scored.set_predictions(predictions, target, form)
    return scored


def _scores(stack: ShadowStack, batch: ScoringBatch, real_buffers: Tensors) -> Scores | None:
    own = stack.positions(filled(batch.indices, batch.reading.trace.size))
    if (last := int(own.max())) < 0:
        return None
    first = int(own[0]) if own[0] >= 0 else int(own[own >= 0].min())
    part = stack.part(first, last + 1)
    scorer = Scorer.of(batch.reading.trace)
    if batch.stacked:
        return scorer.of_joined(batch.reading, batch.stacked, part.offsets)
    own = (own - first).clamp(min=0).to(part.offsets[0].device)
    return scorer(batch.reading, real_buffers, part.offsets, part.buffers, own)
