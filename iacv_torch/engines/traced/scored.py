"""Scores one batch of the scoring set under the shadows that left its samples out."""

from iacv_torch.engines.traced.objective.trace import Tensors
from iacv_torch.engines.traced.rules.scoring import Scorer, Scores
from iacv_torch.engines.traced.scoring_set import ScoringBatch
from iacv_torch.results.pooling import PredictionForm, ScoredBatch
from iacv_torch.shadows.cohort import ShadowStack


def scored_batch(
    batch: ScoringBatch, real_buffers: Tensors, stack: ShadowStack, audit: ShadowStack | None
) -> ScoredBatch:
    scores = _scores(stack, batch, real_buffers)
    assert scores is not None
    parts = scores.held_out.cpu(), scores.trained.cpu()
    scored = ScoredBatch(batch.indices, batch.mass, batch.averaged, batch.constant, *parts)
    if audit:
        scored.audited = (_scores(audit, batch, real_buffers) or scores).held_out.cpu()
    trace = batch.reading.trace
    if (pair := Scorer.of(trace).pair) and scores.predictions is not None:
        target = batch.reading.constants[trace.constants.index(pair.target)]
        shape = trace.rows.shapes[pair.prediction]
        form = PredictionForm(pair.link, pair.ignored_label, flattened=shape[0] != trace.size)
        scored.set_predictions(scores.predictions.reshape(shape), target, form)
    return scored


def _scores(stack: ShadowStack, batch: ScoringBatch, real_buffers: Tensors) -> Scores | None:
    own = stack.positions(batch.indices)
    if (last := int(own.max())) < 0:
        return None
    first = int(own[0]) if own[0] >= 0 else int(own[own >= 0].min())
    part = stack.part(first, last + 1)
    own = (own - first).clamp(min=0).to(part.offsets[0].device)
    scorer = Scorer.of(batch.reading.trace)
    return scorer(batch.reading, real_buffers, part.offsets, part.buffers, own)
