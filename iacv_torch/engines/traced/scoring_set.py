"""This rank's samples as batches read in eval mode, kept for as long as they stay true.

Reading a batch loads it, runs the step on it, and computes the constants of its trace, such as a
frozen backbone's features. None of that depends on the shadows, so later evaluations reuse it.
Before each, one small batch is run again. If its kept reading no longer gives the step's loss, say
because a loss weight has changed, everything is read anew. No evaluation may skip that batch: the
checks in training don't notice a buffer on a schedule, or a value that only eval mode reads.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.batches import copy_batch
from iacv_torch.data.samples import evenly
from iacv_torch.engines.traced.joining import ReadBatch, joined
from iacv_torch.engines.traced.memory import Budget
from iacv_torch.engines.traced.objective.reader import Reader, Reading
from iacv_torch.engines.traced.rules.choice import forward_size, working_bytes
from iacv_torch.engines.traced.rules.scoring import Scorer
from iacv_torch.errors import IACVError
from iacv_torch.lines import at, raised_at
from iacv_torch.sandbox.randomness import seed_all
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.step.learned import LearnedLoss
from iacv_torch.step.outputs import Step, loss_of
from iacv_torch.step.weighing import ScoringBatch

_SENTINEL_ROWS = 8
_SMALL_WORK, _WORTH_JOINING = 2e7, 8  # multiplications in a batch, and batches
_FEWEST_AT_ONCE = 32  # shadows that one call may score
_readings = itertools.count(1)


class ScoringSet:
    """The samples that `stack` scores. Any augmentation is drawn from fixed seeds.

    Use it inside a sandbox, in the scoring mode, and under `relearning`. With `joins` off, other
    groups of shadows can score any part of these samples.
    """

    def __init__(self, loss: LearnedLoss, stack: ShadowStack, budget: Budget, joins: bool) -> None:
        self._sandbox, self._model = loss.reruns.sandbox, loss.reruns.model
        self._data, self._scoring = loss.reruns.data, loss.scoring
        self._freed = loss.reruns.freed
        self.form = loss.scoring.form  # that the batches are read under
        self._samples, self._budget = stack.scored_samples(), budget
        self.size, self.is_spare = len(self._samples), stack.plan.is_spare
        self._joins, self._count = joins, stack.count
        self._shadow_of = stack.plan.scored_by
        self._one_each = (
            len(self._samples) == stack.count == len(stack.positions(self._samples).unique())
        )
        self._reader = Reader(self._sandbox, loss.layout, loss_fn=None, scoring=True)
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
            reading = self._read_sentinel(step, start)
            self.constant = self._scoring.constant(step, start) + self._hidden_constant(reading)
        if self.kept:
            yield from self.kept
            return
        fresh, kept = self._loaded(step, start), []
        for batch in joined(fresh, self._most_joined) if self._joins else fresh:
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

    def _most_joined(self, batch: ReadBatch) -> int:
        trace, budget = batch.reading.trace, self._budget
        if self._one_each and Scorer.of(trace).scores_by_row:
            return budget.scoring_rows // trace.size
        shadows = int(self._shadow_of[batch.indices[-1]] - self._shadow_of[batch.indices[0]]) + 1
        is_small = shadows * forward_size(trace).work.tracked <= _SMALL_WORK
        # A linear head takes as many shadows as rows for one each, which its neighbours may not be.
        is_small &= shadows < trace.size or not Scorer.of(trace).scores_by_row
        if not (is_small and budget.caches and self.size >= _WORTH_JOINING * trace.size):
            return 1
        # In about the room that a chunk of shadows has in training.
        each = working_bytes("exact", trace, sum(w.nbytes for w in batch.reading.weights))
        return min(max(self._count, _FEWEST_AT_ONCE), budget.workspace // each) // shadows

    def _loaded(self, step: Step, start: StepState) -> Iterator[ReadBatch]:
        rows = min(self._data.batch_size, self._budget.scoring_rows)
        for seed, indices in enumerate(self._samples.tensor_split(-(-self.size // rows))):
            self._freed.give_back()
            yield self._read(step, indices, start, seed)[1]

    def _read_sentinel(self, step: Step, start: StepState) -> Reading:
        count = max(1, min(_SENTINEL_ROWS, self._data.batch_size // 2))
        indices = self._samples[evenly(count, len(self._samples))]
        loaded, batch = self._read(step, indices, start, seed=0)
        self._sentinel = loaded.copy(), batch.reading
        self._sentinel_settings = [t.clone() for t in batch.reading.trace.frozen.settings(start)]
        return batch.reading

    def _hidden_constant(self, reading: Reading) -> float:
        """A constant inside a term, which the form takes for part of each row's share."""
        trace = reading.trace
        node = trace.terms.hidden_constant([node for term in trace.term_scalars for node in term])
        (value,) = trace.function([node])([], reading.weights, reading.buffers, reading.constants)
        return value.nan_to_num(0).item() / (trace.size if self.form.sums else 1)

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
        listened = self._scoring.listened(step, batch.size)
        start.install(with_random_state=False)  # every batch starts from the same state
        seed_all(seed, self._model.device)
        capture = self._reader.capture(
            listened, batch.copy(), batch.size, self._sandbox.step_state()
        )
        try:
            with capture.listening(), torch.enable_grad():
                output = listened(batch.copy())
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
        reading = self._reader.read(capture, trusts_outside_tensors=self._trusts_outside_tensors)
        return batch, ReadBatch(indices, reading, weighing)


def _unchanged(settings: list[Tensor], reading: Reading, start: StepState) -> bool:
    try:
        now = reading.trace.frozen.settings(start)
    except KeyError:  # an attribute is gone
        return False
    pairs = zip(now, settings, strict=False)
    return len(now) == len(settings) and all(a.to_dense().equal(b.to_dense()) for a, b in pairs)
