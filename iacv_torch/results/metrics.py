"""Computes the user's torchmetrics on the held-out predictions of all samples.

Each scored batch holds its prediction and target as the loss took them, which is not always the
form that a metric takes. This module converts them, and feeds every batch to a fresh copy of each
metric, so the user's metric objects are never changed. It also joins the batches' predictions into
one tensor, in the order of the data set.
"""

import copy
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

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


class RunningMetrics:
    """Fresh copies of the user's metrics, by name."""

    def __init__(self, templates: dict[str, Metric]) -> None:
        self._metrics = {name: _fresh(template) for name, template in templates.items()}
        self._error: IACVError | None = None

    def update(self, batch: ScoredBatch) -> None:
        """An error waits for `compute`, so that an engine doesn't take it for its own."""
        try:
            for name, metric in self._metrics.items():
                classifies = any(".classification" in type(m).__module__ for m in metric.modules())
                arguments = _update_arguments(batch, classifies)
                with _blaming(name):
                    metric.update(*arguments)
        except IACVError as error:
            self._error, self._metrics = error, {}

    def compute(self) -> dict[str, float]:
        """Each one's value. One that computes a dict gives a "{name}_{key}" for each key."""
        if self._error:
            raise self._error
        values = {}
        for name, metric in self._metrics.items():
            with _blaming(name):
                result = metric.compute()
            parts = result.items() if isinstance(result, Mapping) else [("", result)]
            for key, value in parts:
                if not isinstance(value, Tensor) or value.numel() != 1:
                    raise IACVError(
                        f"The metric {name} gives several numbers, but a curve needs one. Set its "
                        "average, or wrap it in torchmetrics' ClasswiseWrapper."
                    )
                values[f"{name}_{key}" if key else name] = float(value)
        return values


def _fresh(template: Metric) -> Metric:
    metric = copy.deepcopy(template).cpu()
    for part in metric.modules():
        if isinstance(part, Metric):
            silence_metric(part)  # each rank already has all predictions
    metric.reset()
    return metric


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise IACVError(
            f"The metric {name} rejected the step's prediction and target: {error!r}. Choose a "
            'metric that takes them, or have loss_fn return others as "preds" and "target".'
        ) from error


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
    return stacked([batch.predictions for batch in batches], batches, pool)


def stacked(each: list[Tensor | None], batches: list[ScoredBatch], pool: Pool) -> Tensor | None:
    """Join one (rows, ...) tensor from `each` batch into (samples, ...), ordered by sample index.

    Tensors that differ in their other sizes, such as the length of a sequence, are padded with NaN.
    So are the rows of a batch that could not be scored. The result is None if another batch has no
    tensor, or if the numbers of dimensions differ.
    """
    parts = [part for part in each if part is not None]
    is_complete = len(parts) == sum(bool(batch.terms) for batch in batches)
    if not is_complete or len({part.dim() for part in parts}) != 1:
        return None
    dtype = torch.promote_types(parts[0].dtype, torch.float32)
    parts = [
        torch.full((len(batch.indices), *parts[0].shape[1:]), math.nan, dtype=dtype)
        if part is None
        else part
        for part, batch in zip(each, batches, strict=True)
    ]
    shape = [max(sizes) for sizes in zip(*(part.shape[1:] for part in parts), strict=True)]
    for position, part in enumerate(parts):
        if list(part.shape[1:]) != shape:
            parts[position] = part.new_full((len(part), *shape), math.nan, dtype=dtype)
            parts[position][tuple(map(slice, part.shape))] = part
    return pool.ordered(torch.cat(parts))
