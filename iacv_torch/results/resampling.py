"""Draws bootstrap samples of the scored samples, and measures an evaluation on them.

A *draw* takes as many independent units (samples, or whole groups) as there are, with replacement.
It is given as the number of times that it has each sample. Draws come from a fixed seed.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from iacv_torch.data.folds import Plan, rows_by_fold
from iacv_torch.errors import IACVError
from iacv_torch.results.metrics import RunningMetrics
from iacv_torch.results.pooling import PredictionForm
from iacv_torch.results.record import Row
from iacv_torch.results.repeats import averaged, mean_of, shares_in, summed
from iacv_torch.results.shapes import Rows
from iacv_torch.settings import Settings
from iacv_torch.tolerances import SAME_VALUE

_COUNTS_AT_ONCE = 1 << 20


def measure_name(key: str, row: Row) -> str:
    """The name behind a logged key, or behind its end: "loss", or that of a metric."""
    names = ["loss", *row["metrics"]]
    for name in names:
        if key in (name, f"loo_{name}") or str(key).endswith(f"/loo_{name}"):
            return name
    raise ValueError(f"This run has {', '.join(f'loo_{name}' for name in names)}, and no {key!r}.")


def unit_numbers(influence: Tensor, units: Tensor | None) -> Tensor:
    """Each sample's unit, numbered from 0, and -1 for a sample that has no score."""
    scored = ~influence.isnan()
    units = torch.arange(len(scored)) if units is None else units
    return torch.full_like(units, -1).masked_scatter_(
        scored, units[scored].unique(return_inverse=True)[1]
    )


def draws(units: Tensor, count: int) -> Iterator[Tensor]:
    """`count` draws over these `unit_numbers`, a few at a time, as (draws, samples)."""
    generator, total = torch.Generator().manual_seed(0), int(units.max()) + 1
    at_once = max(1, _COUNTS_AT_ONCE // len(units))
    for done in range(0, count, at_once):
        picks = torch.randint(total, (min(at_once, count - done), total), generator=generator)
        counts = torch.zeros_like(picks).scatter_add_(1, picks, torch.ones_like(picks))
        yield counts[:, units] * (units >= 0)


class Measure:
    """The loss or a metric at one evaluation, whose `row` and per-sample results are given.

    It is the mean over the repeats. Without a `row`, a metric's `value` is computed.
    """

    def __init__(
        self, name: str, row: Row | None, samples: dict[str, Any], settings: Settings
    ) -> None:
        self._name, self._samples, self._repeats = name, samples, samples["repeats"]
        self.influence: Tensor = samples["influence"]  # of each sample on the loss
        self.value: float = row[f"loo_{name}"] if row else math.nan
        if name == "loss":
            return
        templates = _templates_for(name, settings)
        if not samples.get("labels"):
            raise IACVError(
                f"The predictions from which {name} is computed were not kept: they are a language "
                "model's, are too large for max_memory, or have no row for each sample. Monitor "
                "and estimate the loss, which needs none."
            )
        self._metrics = RunningMetrics(templates)
        scores = samples["losses"] if self._repeats > 1 else samples["influence"]
        self._scored = ~scores.isnan().view(self._repeats, -1)
        whole = self._metric_of(torch.ones(len(samples["influence"]), dtype=torch.long))
        if not row:
            self.value = whole
        elif not math.isclose(whole, self.value, rel_tol=SAME_VALUE, abs_tol=SAME_VALUE):
            raise IACVError(
                f"{name} gives {whole:.4g} on all held-out predictions at once, and gave "
                f"{self.value:.4g} batch by batch, so it can't be computed on other samples."
            )

    def __call__(self, counts: Tensor) -> Tensor:
        """Its value on each of these (draws, samples). NaN where it has none."""
        if self._name != "loss":
            return torch.tensor(list(map(self._metric_of, counts)), dtype=torch.float64)
        shares = summed(shares_in(self._samples), self._repeats).nan_to_num(0)
        weights, influence = counts.double(), self.influence.nan_to_num(0)
        return self.value + weights @ influence / (weights @ shares)

    def by_fold(self, plan: Plan) -> Tensor:
        """A metric's value on each fold alone."""
        folds = plan.fold_ids.masked_fill(~self._scored.view_as(plan.fold_ids), -1)
        rows = rows_by_fold(folds, plan.count)
        return torch.tensor(list(map(self._metric_on, rows)), dtype=torch.float64)

    @property
    def classifies(self) -> bool:
        return self._name != "loss" and self._metrics.classifies

    def classes_in(self, counts: Tensor) -> Tensor:
        """How many classes each draw has, where a metric needs them and samples have one each."""
        target = self._samples["labels"]["target"] if self.classifies else None
        if target is None or target.numel() > len(target):
            return torch.zeros(len(counts))
        classes = (
            averaged(target.flatten().double(), self._repeats)
            .nan_to_num(0)
            .unique(return_inverse=True)[1]
        )
        totals = counts.new_zeros(len(counts), int(classes.max()) + 1)
        return totals.index_add_(1, classes, counts).count_nonzero(1)

    def _metric_of(self, counts: Tensor) -> float:
        size = len(counts)
        each = (torch.repeat_interleave(counts * scored) for scored in self._scored)
        return mean_of([self._metric_on(rows + at * size) for at, rows in enumerate(each)])

    def _metric_on(self, rows: Tensor) -> float:
        if not len(rows):
            return math.nan
        labels = self._samples["labels"]
        form = PredictionForm(labels["link"], labels["ignored_label"], labels["flattened"])
        predictions, target = self._samples["predictions"][rows], labels["target"][rows]
        masked = labels["masked"][rows] if "masked" in labels else None
        # A metric may draw at random, and warn of a class that a draw lacks.
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._metrics.reset()
            self._metrics.update_rows(Rows(predictions, target, masked, form, labels["whole"]))
            try:
                return self._metrics.compute().get(self._name, math.nan)
            except IACVError:  # as R² does on one sample
                return math.nan


def _templates_for(name: str, settings: Settings) -> dict[str, Metric]:
    """The metric of this name, or the one that gives it among several values."""
    for own in sorted(settings.metrics, key=len, reverse=True):
        if name == own or name.startswith(f"{own}_"):
            return {own: settings.metrics[own]}
    raise IACVError(f"A checkpoint doesn't hold the metric {name}. Pass it again, as metrics.")
