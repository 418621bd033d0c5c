"""This rank's samples as batches read in eval mode, kept for as long as they stay true."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from iacv_torch.data.batches import copy_batch
from iacv_torch.data.layout import Layout
from iacv_torch.data.samples import SampleSource
from iacv_torch.engines.traced.graph.nodes import ancestors
from iacv_torch.engines.traced.growth import Growth, growths, guessed_growths
from iacv_torch.engines.traced.memory import Budget
from iacv_torch.engines.traced.objective.reader import Reader, Reading
from iacv_torch.engines.traced.objective.statistics import pools_rows
from iacv_torch.engines.traced.objective.trace import Trace
from iacv_torch.engines.traced.rules.choice import forward_size, working_bytes
from iacv_torch.engines.traced.rules.scoring import Scorer
from iacv_torch.engines.traced.scale import Scale
from iacv_torch.engines.traced.scoring_batch import ScoringBatch, filled, joined
from iacv_torch.errors import IACVError
from iacv_torch.lines import at, raised_at
from iacv_torch.sandbox.randomness import seed_all
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.settings import LossFunction
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.step.outputs import Step, loss_of, scoring_step

_PROBED_ROWS = 8
_SMALL_WORK, _WORTH_JOINING = 2e7, 8  # multiplications in a batch, and batches
_readings = itertools.count(1)


class ScoringSet:
    """Use it inside a sandbox, in eval mode. Any augmentation is drawn from fixed seeds."""

    def __init__(
        self,
        sandbox: Sandbox,
        data: SampleSource,
        layout: Layout,
        loss_fn: LossFunction | None,
        stack: ShadowStack,
        budget: Budget,
        audited: bool,
    ) -> None:
        self._sandbox, model = sandbox, sandbox.model
        self._model, self._data, self._loss_fn = model, data, loss_fn
        self._samples, self._budget = stack.left_out(), budget
        self.size = len(self._samples)
        self._fold_sizes = stack.positions(self._samples).unique(return_counts=True)[1].tolist()
        self._audited, self._count = audited, stack.count
        self._shadow_of = stack.shadow_of
        self._one_each = len(self._samples) == stack.count == len(self._fold_sizes)
        self._reader = Reader(sandbox, layout, loss_fn, scoring=True)
        self._kept: list[ScoringBatch] = []
        self._probe: tuple[Any, Reading] | None = None  # a small batch, to notice changes by
        self._settings: list[Tensor] = []  # what the probe's frozen part read
        self._revision = 0
        self.made_at = 0  # a new number whenever the loss had to be read again
        self._scale: Scale | None = None
        self._reuse_strangers = False

    def batches(self, step: Step, revision: int) -> Iterator[ScoringBatch]:
        """`revision` tells of changes that training has met, which may not touch the probe."""
        if not len(self._samples):
            return
        start = self._sandbox.step_state()
        if revision != self._revision or not self._still_true(step, start):
            self._revision, self.made_at = revision, next(_readings)
            self._kept, self._scale = [], self._probe_scale(step, start)
        if self._kept:
            yield from self._kept
            return
        fresh, kept = self._loaded(step, start), []
        for batch in fresh if self._audited else joined(fresh, self._most_joined):
            if self._budget.caches:
                kept.append(batch)
            yield batch
        self._kept = kept
        # At zero weights any constant gives the same loss, so the first pass trusts none.
        self._reuse_strangers = True

    def forget(self) -> None:
        self._kept, self._probe = [], None

    def _most_joined(self, batch: ScoringBatch) -> int:
        trace, budget = batch.reading.trace, self._budget
        if self._one_each and Scorer.of(trace).scores_by_row:
            return budget.scoring_rows // trace.size
        shadows = int(self._shadow_of[batch.indices[-1]] - self._shadow_of[batch.indices[0]]) + 1
        is_small = shadows * forward_size(trace).work <= _SMALL_WORK
        # A linear head takes as many shadows as rows for one each, which its neighbours may not be.
        is_small &= shadows < trace.size or not Scorer.of(trace).scores_by_row
        if not (is_small and budget.caches and self.size >= _WORTH_JOINING * trace.size):
            return 1
        # In the room that a chunk of shadows has in training.
        each = working_bytes("exact", trace, sum(w.nbytes for w in batch.reading.weights))
        return min(self._count, budget.workspace // each) // shadows

    def _loaded(self, step: Step, start: StepState) -> Iterator[ScoringBatch]:
        assert self._probe and self._scale
        probed, scale, full = self._probe[1].trace, self._scale, self._data.batch_size
        # Many steps fail on a batch of one, unless the loader gives no other.
        least = self._full_size() if scale.needs_full_batch(probed) else min(2, full)
        for seed, indices in enumerate(self._cut(probed, least)):
            reading = self._load(step, filled(indices, least).tolist(), start, seed)[1]
            if reading.trace.size < full and scale.needs_full_batch(reading.trace):
                rows = filled(indices, self._full_size()).tolist()
                reading = self._load(step, rows, start, seed)[1]
            yield ScoringBatch(indices, reading, scale.weigh(reading, len(indices)))

    def _cut(self, trace: Trace, least: int) -> list[Tensor]:
        rows = min(self._data.batch_size, max(least, self._budget.scoring_rows))
        parts = [self._samples]
        pools = any(pools_rows(node, trace.rows) for node in ancestors([trace.original_loss]))
        if pools and min(self._fold_sizes) > 1:
            # BatchNorm without running statistics takes them from the fold, as in validation.
            parts, rows = list(self._samples.split(self._fold_sizes)), self._data.batch_size
        return [batch for part in parts for batch in part.tensor_split(-(-len(part) // rows))]

    def _full_size(self) -> int:
        if not self._budget.scores_full_batches:
            raise IACVError(
                "The loss is neither a mean nor a sum over samples, and scoring it on batches of "
                f"{self._data.batch_size} takes too much memory. Use fewer folds, or write it as "
                "means and sums that are added at the end."
            )
        return self._data.batch_size

    def _load(
        self, step: Step, indices: list[int], start: StepState, seed: int
    ) -> tuple[Any, Reading]:
        batch = self._data.load(indices, seed)
        return batch, self._read(step, batch, len(indices), start, seed)

    def _still_true(self, step: Step, start: StepState) -> bool:
        """A loss weight or frozen statistics may have changed. `start` must be the present."""
        if self._probe is None:
            return False
        batch, reading = self._probe
        if not _unchanged(self._settings, reading, start):
            return False
        real = loss_of(self._seeded(step, reading.trace.size, seed=0)(copy_batch(batch)))
        buffers = [start.value(place) for place in self._model.carried.values()]
        now = dataclasses.replace(reading, buffers=buffers)
        return real is not None and self._reader.still_agrees(now, real.item())

    def _start(self, step: Step, size: int, start: StepState, seed: int) -> Step:
        """Give every batch the same state to start from, and return what scores it."""
        start.install(with_random_state=False)
        return self._seeded(step, size, seed)

    def _seeded(self, step: Step, size: int, seed: int) -> Step:
        seed_all(seed, self._model.device)
        return scoring_step(step, self._loss_fn, self._model.module, size)

    def _read(self, step: Step, batch: Any, size: int, start: StepState, seed: int) -> Reading:
        step = self._start(step, size, start, seed)
        capture = self._reader.capture(step, copy_batch(batch), size, self._sandbox.step_state())
        try:
            with capture.listening():
                capture.finish(step(copy_batch(batch)))
        except IACVError:
            raise
        except Exception as error:
            raise IACVError(
                f"The step raises {type(error).__name__}{at(raised_at(error))} when it scores a "
                f"batch of {size} in eval mode. Make it work in eval mode on any batch size, or "
                f"pass a loss_fn that does. The error was: {error}"
            ) from error
        if capture.loss is None:
            raise IACVError(
                "The step returned None for a batch that IACV must score. Pass a loss_fn that "
                "gives the per-sample losses of any batch."
            )
        return self._reader.read(capture, reuse_strangers=self._reuse_strangers)

    def _probe_scale(self, step: Step, start: StepState) -> Scale:
        """Repeating each sample doubles a sum, but not a mean."""
        full = self._data.batch_size
        count = max(1, min(_PROBED_ROWS, full // 2))
        some = self._samples[:: max(1, len(self._samples) // count)][:count].tolist()
        once = some * 2 if len(some) == 1 and full > 2 else some
        probes = [self._load(step, (once * 2)[:full], start, seed=0)]
        larger = probes[0][1]
        # In batches of one, only torch's own summed losses tell themselves from a mean.
        sums = any(node.name == "counted" for node in larger.trace.terms.nodes)
        found = [Growth.SUM if sums else Growth.MEAN] * len(larger.trace.terms.nodes)
        if full > 1:
            try:
                probes.insert(0, self._load(step, once, start, seed=0))
                found = growths(probes[0][1], larger)
            except IACVError:
                if full > 2:
                    raise
                found = guessed_growths(larger)
        self._probe = probes[-1] if len(once) == 1 else probes[0]
        self._settings = [value.clone() for value in self._probe[1].trace.frozen.settings(start)]
        return Scale(found, [reading for _, reading in probes], full)


def _unchanged(settings: list[Tensor], reading: Reading, start: StepState) -> bool:
    try:
        now = reading.trace.frozen.settings(start)
    except KeyError:  # an attribute is gone
        return False
    pairs = zip(now, settings, strict=False)
    return len(now) == len(settings) and all(a.to_dense().equal(b.to_dense()) for a, b in pairs)
