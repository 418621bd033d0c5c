"""Computes the user's torchmetrics on the held-out predictions of all samples.

Each scored batch holds its prediction and target as the loss took them, which is not always the
form that a metric takes. This module converts them, and feeds every batch to a fresh copy of each
metric, so the user's metric objects are never changed. It also joins the batches' predictions into
one tensor, in the order of the data set.
"""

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
    """Return the value of each metric over all `batches`, by name.

    A metric that computes a dict gives one value for each key, named "{name}_{key}".
    """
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
                metric.update(*_update_arguments(batch, classifies))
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


def _update_arguments(batch: ScoredBatch, classifies: bool) -> tuple[Tensor, Tensor]:
    """Return the batch's (prediction, target) in the form that a metric's `update` takes.

    Class scores become (labels, classes), without the rows whose label the loss ignores. If the
    metric `classifies`, logits also become probabilities, and targets become integers.
    """
    scores, target, form = batch.predictions, batch.target, batch.form
    if scores is None or target is None or form is None:
        raise IACVError(HOW_TO_NAME)
    if form.flattened:
        scores, target = scores.flatten(0, 1), target.flatten(0, 1)
    if form.link in ("softmax", "exp") and scores.dim() > target.dim():
        labelled = target != form.ignored_label
        scores, target = scores.movedim(1, -1)[labelled], target[labelled]
    elif scores.numel() == target.numel() == len(target):
        scores, target = scores.flatten(), target.flatten()
    if not classifies:
        return scores, target
    # torchmetrics guesses from each update's range whether it has logits, and can guess wrong.
    if form.link == "softmax":
        if scores.shape == target.shape:  # soft labels
            target = target.argmax(1)
        scores = scores.softmax(1)
    elif form.link == "exp":
        scores = scores.exp()
    elif form.link:
        scores = scores.sigmoid()
    if target.is_floating_point():
        target = target.round().long()
    return scores, target


def pooled_predictions(batches: list[ScoredBatch], pool: Pool) -> Tensor | None:
    """Return the scored samples' predictions as (samples, ...), or None. See `stacked`."""
    return stacked([batch.predictions for batch in batches], pool)


def stacked(each: list[Tensor | None], pool: Pool) -> Tensor | None:
    """Join one (rows, ...) tensor from `each` batch into (samples, ...), ordered by sample index.

    Tensors that differ in their other sizes, such as the length of a sequence, are padded with NaN.
    The result is None if a batch has no tensor, or if the numbers of dimensions differ.
    """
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
