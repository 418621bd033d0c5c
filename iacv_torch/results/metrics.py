"""Computes the user's metrics on the held-out predictions of all samples.

Each scored batch holds its prediction and target as the loss took them, which is not always the
form that a metric takes: a loss over tokens has often flattened them, while a metric may judge
whole sequences. So a few forms are tried on the first batch, and the metric keeps the first that it
accepts. It is always a fresh copy, so the user's metric objects are never changed.

Elements that are masked or padded must not count. A metric that has an `ignore_index` gets that
label there. What any other gets is found by trial: see `_Running._find_way`.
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
from iacv_torch.results.pooling import PredictionForm, ScoredBatch, mask_of
from iacv_torch.results.shapes import Rows
from iacv_torch.tolerances import SAME_VALUE

HOW_TO_NAME = (
    "IACV can't tell which tensors of this step are the prediction and the target, with a row for "
    'each sample. Name them: return {"loss": ..., "preds": ..., "target": ...} from the step, or '
    "from loss_fn. Or compute the metrics in your trainer's own validation, on held_out()."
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
        result = self.function(torch.cat(self.predictions), torch.cat(self.targets))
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
            running.reset()

    def update(self, batch: ScoredBatch) -> None:
        """An error waits for `compute`, so that an engine doesn't take it for its own."""
        if batch.predictions is not None and batch.target is not None and batch.form:
            is_whole = not batch.target.is_floating_point()
            self.update_rows(
                Rows(batch.predictions, batch.target, batch.masked, batch.form, is_whole)
            )
        elif self._metrics:
            self._error = IACVError(HOW_TO_NAME)

    def update_rows(self, rows: Rows) -> None:
        try:
            for running in () if self._error else self._metrics.values():
                running.update(rows)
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
        self._by_element: bool | None = None  # how it passes over elements, once that is known
        self._waiting: list[Rows] = []  # for a function, which is tried on all rows at once

    def reset(self) -> None:
        self._waiting = []
        self.metric.reset()

    def update(self, rows: Rows) -> None:
        if isinstance(self._template, FunctionMetric):
            self._waiting.append(rows)
        else:
            self._take(rows)

    def values(self) -> dict[str, float]:
        waiting, self._waiting = self._waiting, []
        if any(rows.masked is not None or rows.target.isnan().any() for rows in waiting):
            waiting = [shapes.joined(waiting)]
        for rows in waiting:
            self._take(rows)
        return self._computed()

    def _take(self, rows: Rows) -> None:
        scores, target, _, form, is_whole = rows
        unknown = mask_of(target, rows.masked) | target.isnan()
        if not (has_labels := ~unknown.reshape(len(target), -1).all(1)).any():
            return
        if not has_labels.all():
            scores, target, unknown = scores[has_labels], target[has_labels], unknown[has_labels]
        # Padding had the loss's ignored label, if it has one, when its batch was scored.
        ignored = unknown if self._ignores else target.isnan() & (form.ignored_label is not None)
        if is_whole and target.is_floating_point():
            target = target.nan_to_num(0).long()
        if ignored.any():
            label = _IGNORED if form.ignored_label is None else form.ignored_label
            target = (target.long() if is_whole else target).masked_fill(ignored, label)
            scores, form = scores.nan_to_num(0), replace(form, ignored_label=label)
        if (unknown & ~ignored).any():
            if self._by_element is None:
                self._by_element = self._find_way(scores, target, form, unknown)
            if self._by_element:
                known = ~unknown
                if form.ignored_label is not None:
                    known &= target != form.ignored_label
                scores, target = shapes.elements(scores, target, form, known)
                form = replace(form, flattened=False)
        self._update(scores, target, form)

    def _find_way(
        self, scores: Tensor, target: Tensor, form: PredictionForm, unknown: Tensor
    ) -> bool:
        """Whether the metric must get the known elements as one vector, or may get whole rows.

        A vector is right if the metric gives the same for all elements in either form, as a mean
        error does. Whole rows are right if it is blind to the scores of the `unknown` ones, as is a
        function with a mask of its own. R² by output, or an exact match of sequences, is neither.
        """
        one, other = (self._tried(at, target, form) for at in shapes.altered(scores, form, unknown))
        is_blind = _agree(one, other, tolerance=0)
        if is_blind and target.isnan().any() and not scores.isnan().any():
            return False  # it goes by the user's own NaN, perhaps output by output
        filled = shapes.enlarged(scores, target, form)
        vector = shapes.elements(*filled, form, torch.ones_like(filled[1], dtype=torch.bool))
        whole = self._tried(*filled, form)
        flat = self._tried(*vector, replace(form, flattened=False))
        if whole is None or _agree(whole, flat, SAME_VALUE):
            return True
        if is_blind:
            return False
        raise IACVError(
            f"The step masks some targets, and the metric {self._name} goes by whole samples or "
            "outputs, with no way to pass over those. Use one that goes by elements or has an "
            'ignore_index. To give it everything, have a loss_fn return detached "preds".'
        )

    def _tried(self, scores: Tensor, target: Tensor, form: PredictionForm) -> Tensor | None:
        """The values of a fresh copy on these alone. None if it rejects them."""
        trial = _Running(self._name, self._template)
        try:
            trial._update(scores, target, form)
            return torch.tensor(list(trial._computed().values()), dtype=torch.float64)
        except IACVError:
            return None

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

    def _computed(self) -> dict[str, float]:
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


def _agree(first: Tensor | None, second: Tensor | None, tolerance: float) -> bool:
    if first is None or second is None or first.shape != second.shape:
        return False
    return first.allclose(second, tolerance, tolerance**2)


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
