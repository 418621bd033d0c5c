"""The user's metrics, over the pooled held-out predictions."""

import copy
import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torchmetrics import Metric

from iacv_torch._torch import silence_metric
from iacv_torch.errors import IACVError
from iacv_torch.results.pooling import Pool, ScoredBatch

HOW_TO_NAME = (
    "IACV can't tell which tensors of this step are the prediction and the target, with a row for "
    'each sample. Name them: return {"loss": ..., "preds": ..., "target": ...} from the step, or '
    "from loss_fn."
)


def pooled_metrics(metrics: dict[str, Metric], batches: list[ScoredBatch]) -> dict[str, float]:
    values = {}
    for name, template in metrics.items():
        metric = copy.deepcopy(template).cpu()
        for part in metric.modules():
            if isinstance(part, Metric):
                silence_metric(part)  # each rank already has all predictions
        metric.reset()
        classifies = any(".classification" in type(m).__module__ for m in metric.modules())
        try:
            for batch in batches:
                metric.update(*_arguments(batch, classifies))
            result = metric.compute()
        except IACVError:
            raise
        except Exception as error:
            raise IACVError(
                f"The metric {name} rejected the step's prediction and target: {error!r}. Choose a "
                'metric that takes them, or have loss_fn return others as "preds" and "target".'
            ) from error
        parts = result.items() if isinstance(result, Mapping) else [("", result)]
        for key, value in parts:
            if not isinstance(value, Tensor) or value.numel() != 1:
                raise IACVError(
                    f"The metric {name} gives several numbers, but a curve needs one. Set its "
                    "average, or wrap it in torchmetrics' ClasswiseWrapper."
                )
            values[f"{name}_{key}" if key else name] = float(value)
    return values


def _arguments(batch: ScoredBatch, classifies: bool) -> tuple[Tensor, Tensor]:
    scores, target, form = batch.predictions, batch.target, batch.form
    if scores is None or target is None or form is None:
        raise IACVError(HOW_TO_NAME)
    if form.flattened:
        scores, target = scores.flatten(0, 1), target.flatten(0, 1)
    if form.link in ("softmax", "exp") and scores.dim() > target.dim():
        counts = target != form.ignored_label
        scores, target = scores.movedim(1, -1)[counts], target[counts]
    elif scores.numel() == target.numel() == len(target):
        scores, target = scores.flatten(), target.flatten()
    if not classifies:
        return scores, target
    # torchmetrics guesses from each update's range whether it has logits, and can guess wrong.
    if form.link == "softmax":
        soft_labels = scores.shape == target.shape
        scores, target = scores.softmax(1), target.argmax(1) if soft_labels else target
    elif form.link:
        scores = scores.exp() if form.link == "exp" else scores.sigmoid()
    return scores, target.round().long() if target.is_floating_point() else target


def pooled_predictions(batches: list[ScoredBatch], pool: Pool) -> Tensor | None:
    return stacked([batch.predictions for batch in batches], pool)


def stacked(each: list[Tensor | None], pool: Pool) -> Tensor | None:
    """(samples, ...) from `each` batch's part, padded with NaN where they differ in length."""
    parts = [part for part in each if part is not None]
    if len(parts) < len(each) or len({part.dim() for part in parts}) > 1:
        return None
    shape = [max(sizes) for sizes in zip(*(part.shape[1:] for part in parts), strict=True)]
    for position, part in enumerate(parts):
        if list(part.shape[1:]) != shape:
            dtype = torch.promote_types(part.dtype, torch.float32)
            parts[position] = part.new_full((len(part), *shape), math.nan, dtype=dtype)
            parts[position][tuple(map(slice, part.shape))] = part
    return pool.ordered(torch.cat(parts))
