"""Takes an evaluation's batches as they are scored, and keeps only what fits.

A language model's predictions can be thousands of times the size of its data. So each batch goes to
the metrics at once, and its predictions are dropped if those of all samples would be too large.
"""

from __future__ import annotations

import math

from torchmetrics import Metric

from iacv_torch.results.metrics import RunningMetrics
from iacv_torch.results.pooling import ScoredBatch


class Scoresheet:
    """`room` is the bytes that the predictions for one sample may take."""

    def __init__(self, metrics: dict[str, Metric], room: float = math.inf) -> None:
        self._templates, self._room = metrics, room
        self.batches: list[ScoredBatch] = []
        self.metrics = RunningMetrics(metrics)

    def clear(self) -> None:
        """Start again, as an engine does when it has learned more of the loss."""
        if self.batches:
            self.batches, self.metrics = [], RunningMetrics(self._templates)

    def add(self, batch: ScoredBatch) -> None:
        if batch.terms:
            self.metrics.update(batch)
        if batch.predictions is not None and batch.predictions.nbytes > self._room * len(
            batch.indices
        ):
            batch.predictions = batch.target = batch.masked = None
        self.batches.append(batch)
