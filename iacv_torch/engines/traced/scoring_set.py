"""This rank's samples as batches read in eval mode, kept for as long as they stay true.

Reading a batch loads it, runs the step on it, and computes the constants of its trace, such as a
frozen backbone's features. None of that depends on the shadows, so later evaluations reuse it.
Before each, one small batch is run again. If its kept reading no longer gives the step's loss, say
because a loss weight has changed, everything is read anew. No evaluation may skip that batch: the
checks in training don't notice a buffer on a schedule, or a value that only eval mode reads.
"""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Iterator
from typing import Any

import torch
from torch import Tensor

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.batches import copy_batch
from iacv_torch.data.samples import evenly
from iacv_torch.engines.traced.memory import Budget
from iacv_torch.errors import IACVError
from iacv_torch.lines import at, raised_at
from iacv_torch.sandbox.randomness import seed_all
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.step.analysis import Analysis
from iacv_torch.step.outputs import Step, loss_of
from iacv_torch.step.terms import masked_targets
from iacv_torch.step.weighing import ScoringBatch, Weighing
from iacv_torch.trace.reader import Reader, Reading

_SENTINEL_ROWS = 8
_readings = itertools.count(1)


@dataclasses.dataclass
class ReadBatch:
    """One batch, or `count` of one trace, whose varying constants then have an axis for that."""

    indices: Tensor
    reading: Reading  # it has two rows for a single sample
    weighing: Weighing
    is_finite: bool  # of the loss at the real weights
    masked: Tensor | None  # like its target, and true where the step masks that
    count: int = 1
    # The shadows that it needs, by group and repeat.
    shadows: dict[tuple[str, int], Any] = dataclasses.field(default_factory=dict)


class ScoringSet:
    """The samples that `stack` scores in any repeat. Any augmentation is drawn from fixed seeds.

    Use it inside a sandbox, in the scoring mode, and under `until_settled`. Other groups of shadows
    can score any part of these samples.
    """

    def __init__(self, analysis: Analysis, stack: ShadowStack, budget: Budget) -> None:
        self._sandbox, self._model = analysis.reruns.sandbox, analysis.reruns.model
        self._data, self._scoring = analysis.reruns.data, analysis.scoring
        self._freed = analysis.reruns.freed
        self.form = analysis.scoring.form  # that the batches are read under
        self._samples, self._budget = _of_all_repeats(stack), budget
        self.size, self.is_spare = len(self._samples), stack.plan.is_spare
        self._reader = Reader(self._sandbox, analysis.scoring.layout, scoring=True)
        self.kept: list[ReadBatch] = []
        self._sentinel: tuple[Any, Reading] | None = None  # the small batch, and its reading
        self._sentinel_settings: list[Tensor] = []  # what its frozen part read
        self._revision = 0
        self.made_at = 0  # a new number whenever the loss had to be read again
        self.constant = 0.0
        self._trusts_outside_tensors = False

    def batches(self, step: Step, revision: int) -> Iterator[ReadBatch]:
        """`revision` tells of changes that training has met, which may not touch the sentinel."""
        if not len(self._samples):
            return
        start = self._sandbox.step_state()
        if revision != self._revision or not self._still_true(step, start):
            self._revision, self.made_at, self.kept = revision, next(_readings), []
            self._read_sentinel(step, start)
            self.constant = self._scoring.constant(step, start)
        if self.kept:
            yield from self.kept
            return
        kept = []
        for batch in _stacked(self._loaded(step, start), self._budget.scoring_batches):
            if self._budget.caches:
                kept.append(batch)
            yield batch
        self.kept = kept
        # At zero weights any constant gives the same loss, so the first pass trusts none.
        self._trusts_outside_tensors = True

    def can_serve(self, stack: ShadowStack) -> bool:
        """Whether shadows of other folds get the right scores from these batches, once read."""
        return torch.equal(stack.scored_samples().sort().values, self._samples.sort().values)

    def forget(self) -> None:
        self.kept, self._sentinel = [], None

    def _loaded(self, step: Step, start: StepState) -> Iterator[ReadBatch]:
        rows = min(self._data.batch_size, self._budget.scoring_rows)
        for seed, indices in enumerate(self._samples.tensor_split(-(-self.size // rows))):
            self._freed.give_back()
            yield self._read(step, indices, start, seed)[1]

    def _read_sentinel(self, step: Step, start: StepState) -> None:
        count = max(1, min(_SENTINEL_ROWS, self._data.batch_size // 2))
        indices = self._samples[evenly(count, len(self._samples))]
        loaded, batch = self._read(step, indices, start, seed=0)
        self._sentinel = loaded.copy(), batch.reading
        self._sentinel_settings = [t.clone() for t in batch.reading.trace.frozen.settings(start)]

    def _still_true(self, step: Step, start: StepState) -> bool:
        """A loss weight or frozen statistics may have changed. `start` must be the present."""
        if self._sentinel is None:
            return False
        batch, reading = self._sentinel
        if not _unchanged(self._sentinel_settings, reading, start):
            return False
        seed_all(0, self._model.device)
        real = loss_of(self._scoring.unlistened(step, reading.trace.size)(copy_batch(batch)))
        buffers = [start.value(place) for place in self._model.carried.values()]
        now = dataclasses.replace(reading, buffers=buffers)
        return real is not None and self._reader.still_agrees(now, real.item())

    def _read(
        self, step: Step, indices: Tensor, start: StepState, seed: int
    ) -> tuple[ScoringBatch, ReadBatch]:
        batch = self._scoring.batch(step, indices.tolist(), start, seed)
        if batch is None:
            raise self._scoring.learner.errors[0]
        masked = self._scoring.masked(step, batch.size)
        start.install(with_random_state=False)  # every batch starts from the same state
        seed_all(seed, self._model.device)
        seeded = start.with_present_draws()
        capture = self._reader.capture(lambda: [masked], batch.copy(), batch.size, seeded)
        try:
            with capture.listening(), torch.enable_grad():
                output = masked(batch.copy())
        except Exception as error:
            raise_unless_the_users(error)
            raise IACVError(
                f"The step raises {type(error).__name__}{at(raised_at(error))} when it scores a "
                f"batch of {batch.size} in eval mode. Make it work in eval mode on any batch size, "
                f"or pass a loss_fn that does. The error was: {error}"
            ) from error
        capture.finish(output)
        if capture.loss is None:
            raise IACVError(
                "The step returned None for a batch that IACV must score. Pass a loss_fn that "
                "gives the per-sample losses of any batch."
            )
        weighing = batch.weighing(output.heard)
        left_out = masked_targets(output.heard, batch.size)
        reading = self._reader.read(capture, trusts_outside_tensors=self._trusts_outside_tensors)
        return batch, ReadBatch(indices, reading, weighing, math.isfinite(reading.loss), left_out)


def _stacked(batches: Iterator[ReadBatch], most: int) -> Iterator[ReadBatch]:
    """Make one of up to `most` neighbours. For a small model, a call costs more than its rows."""
    for _, alike in itertools.groupby(batches, _kind):
        while some := list(itertools.islice(alike, most)):
            yield _as_one(some) if some[1:] else some[0]


def _kind(batch: ReadBatch) -> Hashable:
    """What is the same for batches that can be stacked."""
    reading, trace = batch.reading, batch.reading.trace
    varying = itertools.compress(reading.constants, trace.frozen.varies)
    is_plain = all(t.layout == torch.strided and t.device == trace.keep_all.device for t in varying)
    is_plain &= batch.masked is None
    return trace if is_plain and len(batch.indices) == trace.size else object()


def _as_one(batches: list[ReadBatch]) -> ReadBatch:
    reading, weighings = batches[0].reading, [batch.weighing for batch in batches]
    versions = zip(*(batch.reading.constants for batch in batches), strict=True)
    pairs = zip(versions, reading.trace.frozen.varies, strict=True)
    constants = [torch.stack(each) if varies else each[0] for each, varies in pairs]
    weights = torch.cat([weighing.sample_weights for weighing in weighings], 1)
    factors = torch.cat([weighing.factors for weighing in weighings], 1)
    return ReadBatch(
        torch.cat([batch.indices for batch in batches]),
        dataclasses.replace(reading, constants=constants),
        Weighing(weighings[0].terms, weights, factors),
        all(batch.is_finite for batch in batches),
        masked=None,
        count=len(batches),
    )


def _of_all_repeats(stack: ShadowStack) -> Tensor:
    samples, *later = (one.scored_samples() for one in stack.each_repeat())
    for more in later:
        samples = torch.cat([samples, more[~torch.isin(more, samples)]])
    return samples


def _unchanged(settings: list[Tensor], reading: Reading, start: StepState) -> bool:
    try:
        now = reading.trace.frozen.settings(start)
    except KeyError:  # an attribute is gone
        return False
    pairs = zip(now, settings, strict=False)
    return len(now) == len(settings) and all(a.to_dense().equal(b.to_dense()) for a, b in pairs)
