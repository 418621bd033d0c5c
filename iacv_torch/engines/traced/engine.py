"""The traced engine: reads each real step as a trace, and runs that for a whole stack at once.

Shadows are taken in chunks that fit the workspace. Nothing here checks that a trace is true away
from the real weights: `engines.checked` wraps this class, and does that.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from iacv_torch.data.folds import Plan
from iacv_torch.engines.protocol import Rehearsal, StepReading
from iacv_torch.engines.traced.joining import ReadBatch
from iacv_torch.engines.traced.memory import Budget, TracedMemory
from iacv_torch.engines.traced.objective.reader import Capture, Reader, Reading, precision
from iacv_torch.engines.traced.objective.trace import Trace
from iacv_torch.engines.traced.planning import (
    affordable_folds,
    is_too_costly,
    method_for,
    suits_hessian,
)
from iacv_torch.engines.traced.rules.choice import rule_for, working_bytes
from iacv_torch.engines.traced.rules.loss_scale import (
    scaled_gradients,
    whole_gradient,
    with_scaled_gradient,
)
from iacv_torch.engines.traced.rules.rule import LeftOut, plus
from iacv_torch.engines.traced.scored import scored_batch, worth_rehearsing
from iacv_torch.engines.traced.scoring_set import ScoringSet
from iacv_torch.results.scoresheet import Scoresheet
from iacv_torch.sandbox.progress import progress
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import FullCopy, ShadowStack, Tensors
from iacv_torch.shadows.memory import ShadowMemory
from iacv_torch.step.learned import LearnedLoss
from iacv_torch.step.outputs import Step
from iacv_torch.step.real import RealStep

_Apply = Callable[[Reading], tuple[Tensors, Tensors]]  # a rule, with its stack and rows


@dataclass
class TracedReading(StepReading):
    values: Reading


class TracedEngine:
    def __init__(self, loss: LearnedLoss, settings: Settings) -> None:
        self._loss, self._settings = loss, settings
        self._sandbox, self._model = loss.reruns.sandbox, loss.reruns.model
        self._data = loss.reruns.data
        self._reader = Reader(self._sandbox, loss.layout, settings.loss_fn)
        self._budget: Budget | None = None
        self._scoring_sets: dict[bool, ScoringSet] = {}  # by whether it serves the spare folds
        self._has_spare = False

    def watch(self, real: RealStep) -> Capture:
        return self._reader.capture(real.step, real.batch, len(real.indices), real.start)

    def read(self, real: RealStep, fresh: bool) -> TracedReading:
        assert isinstance(real.listener, Capture)
        values = self._reader.read(real.listener, fresh)
        if values.trace.loss_scale:
            values = with_scaled_gradient(values, real.loss_scale)
        return TracedReading(real, values.loss, values.gradient, precision(values.trace), values)

    def affordable_folds(
        self, readings: list[TracedReading], memory: ShadowMemory, fewest: int, most: int
    ) -> int:
        return affordable_folds(TracedMemory(memory, _largest_trace(readings)), fewest, most)

    def is_too_costly(
        self, readings: list[TracedReading], memory: ShadowMemory, shadows: int, unfrozen: bool
    ) -> bool:
        return is_too_costly(TracedMemory(memory, _largest_trace(readings)), shadows, unfrozen)

    def method_for(self, readings: list[TracedReading], memory: ShadowMemory, folds: int) -> str:
        return method_for(TracedMemory(memory, _largest_trace(readings)), folds)

    def reserve(self, readings: list[TracedReading], memory: ShadowMemory, plan: Plan) -> int:
        traced = TracedMemory(memory, _largest_trace(readings))
        budget = traced.budget(plan.method, plan.count, self._data.batch_size)
        self._budget, self._scoring_sets, self._has_spare = budget, {}, bool(memory.spare)
        return budget.total

    def gradients(
        self, readings: list[TracedReading], stack: ShadowStack
    ) -> tuple[Tensors, Tensors]:
        workspace = self._budget.workspace if self._budget else self._settings.max_memory // 16
        weight_bytes = sum(weights[0].nbytes for weights in stack.weights)
        traces = [reading.values.trace for reading in readings]
        each = max(working_bytes(self._method(stack, t), t, weight_bytes) for t in traces)
        chunks = -(-stack.count // max(1, workspace // each))
        if chunks == 1:
            return self._chunk(readings, stack)
        results = [[torch.empty_like(t) for t in part] for part in (stack.weights, stack.buffers)]
        size = -(-stack.count // chunks)
        for start in range(0, stack.count, size):
            gradients, buffers = self._chunk(readings, stack.part(start, start + size))
            for whole, part in zip(results[0] + results[1], gradients + buffers, strict=True):
                whole[start : start + size] = part
            del gradients, buffers, part
            self._loss.reruns.freed.give_back()
        return results[0], results[1]

    def scores(self, step: Step, stack: ShadowStack, sheet: Scoresheet) -> None:
        """The first group that is scored must hold the samples of all later ones."""
        buffers = [value.clone() for value in self._model.buffer_values()]
        samples = self._samples_of(stack)
        # The first group has just found these true.
        if (stack.centre or stack.plan.is_spare != samples.is_spare) and samples.kept:
            return self._fill(sheet, samples, samples.kept, buffers, stack)
        with self._loss.scoring.learner.evaluating():
            batches = samples.batches(step, self._reader.revision)
            if isinstance(stack, Rehearsal) and not self._settings.metrics:
                batches = worth_rehearsing(batches)
            self._fill(sheet, samples, batches, buffers, stack)

    def loss_revision(self) -> int:
        return self._scoring_sets[False].made_at if self._scoring_sets else 0

    def keeps_samples(self) -> bool:
        return bool(self._budget and self._budget.caches)

    def forget_samples(self) -> None:
        """Samples or labels have changed, so the next evaluation loads them again."""
        for samples in self._scoring_sets.values():
            samples.forget()

    def _fill(
        self,
        sheet: Scoresheet,
        samples: ScoringSet,
        batches: Iterable[ReadBatch],
        real_buffers: Tensors,
        stack: ShadowStack,
    ) -> None:
        sheet.clear()
        with progress("scoring", samples.size) as advance:
            for batch in batches:
                self._loss.reruns.freed.give_back()
                if scored := scored_batch(batch, samples.constant, real_buffers, stack):
                    sheet.add(scored)
                advance(len(batch.indices))

    def _samples_of(self, stack: ShadowStack) -> ScoringSet:
        assert self._budget
        sets, is_spare = self._scoring_sets, stack.plan.is_spare
        if is_spare in sets and sets[is_spare].form is self._loss.scoring.form:
            return sets[is_spare]
        if is_spare and sets[False].can_serve(stack):  # which spares a backbone a second pass
            sets[True] = sets[False]
        else:
            joins = not self._settings.audit and not self._has_spare
            sets[is_spare] = ScoringSet(self._loss, stack, self._budget, joins)
        return sets[is_spare]

    def _chunk(
        self, readings: list[TracedReading], stack: ShadowStack
    ) -> tuple[list[Tensor], list[Tensor]]:
        total: list[Tensor] = []
        buffers = stack.buffers
        for reading in readings:
            real, trace = reading.real, reading.values.trace
            device, unused = stack.weights[0].device, stack.unused(real.indices)
            by = stack.positions(real.indices).to(device)
            left_out = LeftOut(by, None if unused is None else unused.to(device))
            rule = rule_for(self._method(stack, trace), trace, stack.relative, unused is not None)
            apply: _Apply = partial(rule, shadows=stack.weights, buffers=buffers, left_out=left_out)
            if stack.centre:
                apply = partial(_around, stack.centre, apply)
            if trace.loss_scale:
                gradients, buffers = scaled_gradients(apply, reading.values, real.loss_scale)
            else:
                gradients, buffers = apply(reading.values)
            if real.scale != 1:
                gradients = [gradient * real.scale for gradient in gradients]
            total = plus(total, gradients) if total else list(gradients)
        return total, list(buffers)

    def _method(self, stack: ShadowStack, trace: Trace) -> str:
        # A linear head becomes a network when its backbone is unfrozen.
        chosen = self._settings.method == "auto" and stack.plan.method == "hessian"
        return "exact" if chosen and trace.size and not suits_hessian(trace) else stack.plan.method


def _around(centre: FullCopy, apply: _Apply, reading: Reading) -> tuple[Tensors, Tensors]:
    """A rule that is expanded at `centre`, in place of the real weights."""
    gradient, _ = whole_gradient(reading.trace)(None, *centre, reading.constants)
    return apply(replace(reading, weights=centre.weights, gradient=gradient))


def _largest_trace(readings: list[TracedReading]) -> Trace:
    return max((reading.values.trace for reading in readings), key=lambda trace: trace.size)
