"""Computes the user's metrics on the held-out predictions of all samples.

Each scored batch holds its prediction and target as the loss took them, which is not always the
form that a metric takes: a loss over tokens has often flattened them, while a metric may judge
whole sequences. So a few forms are tried on the first batch, and the metric keeps the first that it
accepts. It is always a fresh copy, so the user's metric objects are never changed.

A target is NaN where it is padded or masked. A metric that has an `ignore_index` gets that label
there, and any other gets the remaining elements in one vector.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from iacv_torch._torch import silence_metric
from iacv_torch.errors import IACVError
from iacv_torch.results import shapes
from iacv_torch.results.pooling import PredictionForm, ScoredBatch
from iacv_torch.tolerances import SAME_VALUE

HOW_TO_NAME = (
    "IACV can't tell which tensors of this step are the prediction and the target, with a row for "
    'each sample. Name them: return {"loss": ..., "preds": ..., "target": ...} from the step, or '
    "from loss_fn."
)
# In the names of the classes that compare predictions across samples.
_RANKING = ("PrecisionRecallCurve", "AUROC", "AveragePrecision", "CorrCoef")
_IGNORED = -100  # the label for masked elements, under a loss that has none


class FunctionMetric(Metric):
    """Gives a plain `function` all predictions and targets at once."""

    predictions: list[Tensor]
    targets: list[Tensor]

    def __init__(self, function: Callable[[Tensor, Tensor], Any]) -> None:
        super().__init__()
        self.function = function
        self.add_state("predictions", [], "cat")
        self.add_state("targets", [], "cat")

    def update(self, predictions: Tensor, target: Tensor) -> None:
        self.predictions.append(predictions)
        self.targets.append(target)

    def compute(self) -> Tensor | dict[str, Tensor]:
        pairs = list(zip(self.predictions, self.targets, strict=True))
        if len({target.dim() for target in self.targets}) > 1:  # only some batches had masks
            pairs = [shapes.elements(scores, target, ~target.isnan()) for scores, target in pairs]
        result = self.function(*map(torch.cat, zip(*pairs, strict=True)))
        if not isinstance(result, Mapping):
            return torch.as_tensor(result, dtype=torch.float64)
        return {key: torch.as_tensor(one, dtype=torch.float64) for key, one in result.items()}


def ranking_metric(metrics: dict[str, Metric]) -> str | None:
    """The name of the first metric that ranks or correlates the predictions of all samples.

    One of the user's own is taken to do so if it collects its inputs in a list.
    """
    for name, metric in metrics.items():
        if any(word in kind.__name__ for kind in _kinds_in(metric) for word in _RANKING):
            return name
        if any(map(_is_own_collector, metric.modules())):
            return name
    return None


def _is_own_collector(part: Any) -> bool:
    if not isinstance(part, Metric) or type(part).update.__module__.startswith("torchmetrics"):
        return False
    return any(isinstance(state, list) for state in part.metric_state.values())


class RunningMetrics:
    """Fresh copies of the user's metrics, by name."""

    def __init__(self, templates: dict[str, Metric]) -> None:
        self._metrics = {name: _Running(name, template) for name, template in templates.items()}
        self._error: IACVError | None = None

    @property
    def classifies(self) -> bool:
        return any(metric.classifies for metric in self._metrics.values())

    def reset(self) -> None:
        self._error = None
        for running in self._metrics.values():
            running.metric.reset()

    def update(self, batch: ScoredBatch) -> None:
        """An error waits for `compute`, so that an engine doesn't take it for its own."""
        if batch.predictions is not None and batch.target is not None and batch.form:
            self.update_rows(batch.predictions, batch.target, batch.form, batch.is_whole)
        elif self._metrics:
            self._error = IACVError(HOW_TO_NAME)

    def update_rows(
        self, predictions: Tensor, target: Tensor, form: PredictionForm, is_whole: bool
    ) -> None:
        """Take any rows, padded with NaN. `is_whole` says that the labels were integers."""
        try:
            for running in () if self._error else self._metrics.values():
                running.update(predictions, target, form, is_whole)
        except IACVError as error:
            self._error = error

    def compute(self) -> dict[str, float]:
        """Each one's value. One that computes a dict gives a "{name}_{key}" for each key."""
        if self._error:
            raise self._error
        return {key: value for one in self._metrics.values() for key, value in one.values().items()}


class _Running:
    """One metric, and the `Shape` in which it takes its arguments."""

    def __init__(self, name: str, template: Metric) -> None:
        self._name, self._template = name, template
        self.classifies = any(".classification" in kind.__module__ for kind in _kinds_in(template))
        self.metric = _fresh(template)
        self._shape: shapes.Shape | None = None
        self._ignores = any(hasattr(part, "ignore_index") for part in template.modules())
        self._may_flatten = False  # whether it is known to give the same on a vector of elements

    def update(self, scores: Tensor, target: Tensor, form: PredictionForm, is_whole: bool) -> None:
        has_labels = ~target.isnan().reshape(len(target), -1).all(1)
        if not has_labels.any():
            return
        if not has_labels.all():
            scores, target = scores[has_labels], target[has_labels]
        unknown = target.isnan()
        # Mere padding had the ignored label when its batch was scored, if the loss has one.
        is_padding = unknown.sum() * scores.numel() <= scores.isnan().sum() * target.numel()
        if is_whole and target.is_floating_point():
            target = target.nan_to_num(0).long()
        if not unknown.any():
            self._update(scores, target, form)
        elif self._ignores or (is_padding and form.ignored_label is not None):
            label = _IGNORED if form.ignored_label is None else form.ignored_label
            form = replace(form, ignored_label=label)
            self._update(scores.nan_to_num(0), target.masked_fill(unknown, label), form)
        else:
            self._update_by_element(scores, target, ~unknown, form)

    def _update_by_element(
        self, scores: Tensor, target: Tensor, known: Tensor, form: PredictionForm
    ) -> None:
        if form.flattened:
            scores, target, known = (part.flatten(0, 1) for part in (scores, target, known))
        if form.ignored_label is not None:
            known = known & (target != form.ignored_label)
        self._require_any_shape(scores.nan_to_num(0), target.nan_to_num(0))
        self._update(*shapes.elements(scores, target, known), replace(form, flattened=False))

    def _require_any_shape(self, scores: Tensor, target: Tensor) -> None:
        """Raise if the metric tells outputs apart, as R² does. Then it can't go by elements."""
        if self._may_flatten or scores.shape != target.shape or target.dim() < 2:
            return
        values = []
        for pair in ((scores, target), (scores.flatten(), target.flatten())):
            trial = _Running(self._name, self._template)
            try:
                trial._update(*pair, PredictionForm(None, None, flattened=False))
                values.append(trial.values())
            except IACVError:  # so only one form is in use, or these rows are too few to tell
                return
        shaped, flat = (torch.tensor(list(one.values())) for one in values)
        self._may_flatten = shaped.shape == flat.shape and shaped.allclose(
            flat, SAME_VALUE, SAME_VALUE, equal_nan=True
        )
        if not self._may_flatten:
            raise IACVError(
                f"The step masks some of a sample's outputs, and the metric {self._name} goes by "
                "each output, with no way to leave those out. Use one that goes by elements, or "
                "validate on held_out, where validation_step has the mask."
            )

    def _update(self, predictions: Tensor, target: Tensor, form: PredictionForm) -> None:
        errors: list[Exception] = []
        for shape in [self._shape] if self._shape else self._shapes(form):
            if errors:  # the last attempt may have left something
                self.metric = _fresh(self._template)
            try:
                scores, labels = shape(predictions, target, form)
                if shape is not shapes.flat:
                    labels = self._marked_as_ignored(labels, form)
                self.metric.update(scores, labels)
            except Exception as error:
                errors.append(error)
            else:
                self._shape = shape
                return
        raise self._rejection(errors[0]) from errors[0]

    def values(self) -> dict[str, float]:
        try:
            result = self.metric.compute()
        except Exception as error:
            raise self._rejection(error) from error
        values = {}
        for key, value in result.items() if isinstance(result, Mapping) else [("", result)]:
            if not isinstance(value, Tensor) or value.numel() != 1:
                raise IACVError(
                    f"The metric {self._name} gives several numbers, but a curve needs one. Set "
                    "its average, wrap it in torchmetrics' ClasswiseWrapper, or return a dict."
                )
            values[f"{self._name}_{key}" if key else self._name] = float(value)
        return values

    def _shapes(self, form: PredictionForm) -> list[shapes.Shape]:
        if self.classifies:
            is_binary = any(kind.__name__.startswith("Binary") for kind in _kinds_in(self.metric))
            return [shapes.second_class if is_binary else shapes.probabilities]
        return (
            [shapes.flat, shapes.classes_last]
            if form.flattened
            else [shapes.as_taken, shapes.classes_last, shapes.flat]
        )

    def _marked_as_ignored(self, labels: Tensor, form: PredictionForm) -> Tensor:
        """The labels, once the metric passes over those that the loss ignores."""
        if form.ignored_label is None or labels.is_floating_point():
            return labels
        ignored = labels == form.ignored_label
        parts: list[Any] = list(self.metric.modules()) if ignored.any() else []
        for part in (part for part in parts if hasattr(part, "ignore_index")):
            if part.ignore_index is None:
                part.ignore_index = form.ignored_label
            labels = labels.masked_fill(ignored, part.ignore_index)
        return labels

    def _rejection(self, error: Exception) -> IACVError:
        return IACVError(
            f"The metric {self._name} rejected the step's prediction and target: {error!r}. Choose "
            'a metric that takes them, or have loss_fn return others as "preds" and "target".'
        )


def _kinds_in(metric: Metric) -> list[type]:
    """The classes of a metric and of those that it wraps, with their bases."""
    return [kind for part in metric.modules() for kind in type(part).__mro__]


def _fresh(template: Metric) -> Metric:
    metric = copy.deepcopy(template).cpu()
    for part in metric.modules():
        if isinstance(part, Metric):
            silence_metric(part)  # each rank already has all predictions
    metric.reset()
    return metric
