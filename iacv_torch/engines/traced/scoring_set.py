"""This rank's samples as batches read in eval mode, kept for as long as they stay true."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from iacv_torch.data.batches import copy_batch
from iacv_torch.data.layout import Layout
from iacv_torch.data.samples import SampleSource
from iacv_torch.engines.steps import Step, loss_of, steps_from
from iacv_torch.engines.traced.masses import masses
from iacv_torch.engines.traced.objective.reader import Reader, Reading
from iacv_torch.engines.traced.rules.scoring import Scorer
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.model import WatchedModel
from iacv_torch.sandbox.randomness import seed_all
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.settings import LossFunction

_PROBED_ROWS = 8


@dataclass
class ScoringBatch:
    indices: Tensor
    reading: Reading
    mass: Tensor
    averaged: Tensor
    constant: float


class ScoringSet:
    """Use it inside a sandbox, in eval mode. Any augmentation is drawn from fixed seeds."""

    def __init__(
        self,
        model: WatchedModel,
        data: SampleSource,
        layout: Layout,
        loss_fn: LossFunction | None,
        batches: list[Tensor],
        caches: bool,
    ) -> None:
        self._model, self._data, self._loss_fn = model, data, loss_fn
        self._indices, self._caches = batches, caches
        self._reader = Reader(model, layout, loss_fn, scoring=True)
        self._kept: list[ScoringBatch] = []
        self._probe: tuple[Any, Reading] | None = None  # a small batch, to notice changes by
        self._settings: list[Tensor] = []  # what the probe's frozen part read
        self._revision = 0
        self._averaged: list[bool] = []
        self._reuse_strangers = False

    def batches(self, step: Step, revision: int) -> Iterator[ScoringBatch]:
        """`revision` tells of changes that training has met, which may not touch the probe."""
        if not self._indices:
            return
        start = self._model.step_state()
        if revision != self._revision or not self._still_true(step, start):
            self._revision = revision
            self._kept, self._averaged = [], self._probe_terms(step, start)
        for number, indices in enumerate(self._indices):
            if number < len(self._kept):
                yield self._kept[number]
                continue
            loaded = self._data.load(indices.tolist(), seed=number)
            batch = self._scoring_batch(
                indices, self._read(step, loaded, len(indices), start, number)
            )
            if self._caches:
                self._kept.append(batch)
            yield batch
        # At zero weights any constant gives the same loss, so the first pass trusts none.
        self._reuse_strangers = True

    def _still_true(self, step: Step, start: StepState) -> bool:
        """A loss weight, or a frozen layer's statistics, may have changed since."""
        if self._probe is None:
            return False
        batch, reading = self._probe
        if not _unchanged(self._settings, reading, start):
            return False
        real = loss_of(self._start(step, reading.trace.size, start, seed=0)(copy_batch(batch)))
        buffers = [start.value(place) for place in self._model.carried.values()]
        now = dataclasses.replace(reading, buffers=buffers)
        return real is not None and self._reader.still_agrees(now, real.item())

    def _start(self, step: Step, size: int, start: StepState, seed: int) -> Step:
        """Give every batch the same state to start from, and return what scores it."""
        start.install(with_random_state=False)
        seed_all(seed, self._model.device)
        return steps_from(self._loss_fn, self._model.module, size)[0] if self._loss_fn else step

    def _read(self, step: Step, batch: Any, size: int, start: StepState, seed: int) -> Reading:
        step = self._start(step, size, start, seed)
        capture = self._reader.capture(step, copy_batch(batch), size, self._model.step_state())
        try:
            with capture.listening():
                capture.finish(step(copy_batch(batch)))
        except IACVError:
            raise
        except Exception as error:
            raise IACVError(
                f"To score samples, IACV runs the step in eval mode, here on {size} of them, and "
                f"it raised {error!r}. Make the step work in eval mode on any batch size, or pass "
                "a loss_fn that does."
            ) from error
        if capture.loss is None:
            raise IACVError(
                "The step returned None for a batch that IACV must score. Pass a loss_fn that "
                "gives the per-sample losses of any batch."
            )
        return self._reader.read(capture, reuse_strangers=self._reuse_strangers)

    def _probe_terms(self, step: Step, start: StepState) -> list[bool]:
        """Which terms are averaged: repeating each sample doubles a sum, but not a mean."""
        count = min(_PROBED_ROWS, max(2, len(self._indices[0]) // 2))
        samples = torch.cat(self._indices)
        some = samples[:: max(1, len(samples) // count)][:count].tolist()
        batches = [self._data.load(some * repeats, seed=0) for repeats in (1, 2)]
        readings = [
            self._read(step, batch, len(some) * repeats, start, seed=0)
            for repeats, batch in enumerate(batches, 1)
        ]
        self._probe = batches[0], readings[0]
        self._settings = [value.clone() for value in readings[0].trace.frozen.settings(start)]
        once, twice = (Scorer.of(r.trace).factors(r).abs().cpu() for r in readings)
        if len(once) != len(twice):  # a term for each sample
            return [bool(twice.sum() < 1.5 * once.sum())]
        terms = readings[0].trace.terms
        divides = [terms.paths[t].averaged or bool(terms.paths[t].mass) for t in terms.nodes]
        return [
            bool(b < 1.5 * a) if 0 < a < torch.inf else guess
            for a, b, guess in zip(once, twice, divides, strict=True)
        ]

    def _scoring_batch(self, indices: Tensor, reading: Reading) -> ScoringBatch:
        count, averaged = len(reading.trace.terms.nodes), self._averaged
        mass = masses(reading, averaged if len(averaged) == count else [any(averaged)] * count)
        constant = Scorer.of(reading.trace).constant(reading)
        return ScoringBatch(indices, reading, mass, torch.tensor(averaged), constant)


def _unchanged(settings: list[Tensor], reading: Reading, start: StepState) -> bool:
    try:
        now = reading.trace.frozen.settings(start)
    except KeyError:  # an attribute is gone
        return False
    return len(now) == len(settings) and all(map(torch.equal, now, settings))
