"""The traced engine: reads each real step as a trace, and runs that for a whole stack at once.

Shadows are taken in chunks that fit the workspace. Each new trace is held to the user's own step
before any shadow trains on it (see `agreement`), and so is the step in eval mode, at growing
intervals. Whatever this engine can't do, or would do otherwise than `refit`, raises `Untraceable`,
on which the run may change engines.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakSet, proxy

import torch
from torch import Tensor

from iacv_torch._torch import upload
from iacv_torch.blame import explained, is_fatal
from iacv_torch.data.batches import copy_batch
from iacv_torch.data.folds import Plan
from iacv_torch.data.layout import UNMAPPED
from iacv_torch.engines.cost import ForwardWork
from iacv_torch.engines.protocol import Rehearsal, StepReading
from iacv_torch.engines.refit.engine import RefitEngine
from iacv_torch.engines.refit.scoring import refuse_to_score
from iacv_torch.engines.sizing import size_of
from iacv_torch.engines.traced.agreement import Comparison
from iacv_torch.engines.traced.loss_scale import scaled_gradients, with_scaled_gradient
from iacv_torch.engines.traced.memory import Budget, TracedMemory
from iacv_torch.engines.traced.planning import (
    affordable_folds,
    is_too_costly,
    method_for,
    suits_hessian,
)
from iacv_torch.engines.traced.rule_choice import rule_for, working_bytes
from iacv_torch.engines.traced.scored import scored_batch, worth_rehearsing
from iacv_torch.engines.traced.scoring_set import ReadBatch, ScoringSet
from iacv_torch.errors import IACVError, NotFinite, Untraceable
from iacv_torch.results.scoresheet import Scoresheet
from iacv_torch.retry import until_settled
from iacv_torch.rules.rule import LeftOut, plus
from iacv_torch.sandbox.progress import progress
from iacv_torch.sandbox.randomness import seed_all
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import FullCopy, ShadowStack, Tensors
from iacv_torch.shadows.memory import ShadowMemory
from iacv_torch.step.analysis import Analysis
from iacv_torch.step.carried_state import StateTrial
from iacv_torch.step.masking import masked, masked_loss_fn
from iacv_torch.step.outputs import Step
from iacv_torch.step.real import RealStep
from iacv_torch.trace.reader import Capture, Reader, Reading
from iacv_torch.trace.trace import Trace

_Apply = Callable[[Reading], tuple[Tensors, Tensors]]  # a rule, with its stack and rows
_COUPLES = (
    "The loss takes a value from outside torch, or couples samples: as a contrastive one does, or "
    "as shapes (n, 1) and (n,) do when they broadcast. If the loss is a sum or mean of per-sample "
    "terms after all, give those as loss_fn, and see that the step runs on any batch size."
)
_MIXED_ROWS = (
    "The loss couples samples, or the rows of the batch don't map to samples, as under mixup in "
    "the collate function."
)


@dataclass
class TracedReading(StepReading):
    values: Reading


class TracedEngine:
    """See `Engine` for what each method does."""

    can_use_host = False

    def __init__(self, analysis: Analysis, settings: Settings, refit: RefitEngine) -> None:
        self._analysis, self._settings, self._refit = analysis, settings, refit
        self._sandbox, self._model = analysis.reruns.sandbox, analysis.reruns.model
        self._data = analysis.reruns.data
        self._reader = Reader(self._sandbox, analysis.layout)
        self._eval_reader = Reader(self._sandbox, analysis.layout, scoring=True)
        self._budget: Budget | None = None
        self._scoring_sets: dict[bool, ScoringSet] = {}  # by whether it serves the spare folds
        self._schedule = analysis.reruns.schedule
        self._agreed: WeakSet[Trace] = WeakSet()
        self.new_traces = 0

    def watch(self, real: RealStep) -> Capture:
        steps = partial(self._masked_steps, proxy(real))  # which holds the capture
        return self._reader.capture(steps, real.batch, len(real.indices), real.start)

    def read(self, reals: list[RealStep], fresh: bool) -> list[TracedReading]:
        with _as_untraceable():
            version = self._model.version
            # A write leaves the loss as it is, so a kept trace would pass without it.
            fresh = self._analysis.note_writes(reals) or fresh
            readings = [until_settled(partial(self._read, real, fresh)) for real in reals]
            if len(readings) > 1 and version != self._model.version:
                # The first ones lack what the last made tracked, and are read again.
                return readings
            with_samples = [reading for reading in readings if len(reading.real.indices)]
            due = self._schedule.is_thorough or not self.new_traces
            for number, reading in enumerate(with_samples if self._model.weights else ()):
                thorough = due and not number
                is_new = reading.values.trace not in self._agreed
                if thorough or is_new:
                    with nullcontext() if is_new else self._schedule.checking():
                        until_settled(partial(self._compare, reading, thorough))
                    self.new_traces += is_new
                    self._agreed.add(reading.values.trace)
            return readings

    def affordable_folds(
        self, readings: list[TracedReading], memory: ShadowMemory, fewest: int, most: int
    ) -> int:
        traced = TracedMemory(memory, _largest_trace(readings))
        return affordable_folds(traced, self._work(readings), fewest, most)

    def is_too_costly(
        self, readings: list[TracedReading], memory: ShadowMemory, shadows: int, unfrozen: bool
    ) -> bool:
        traced = TracedMemory(memory, _largest_trace(readings))
        return is_too_costly(traced, self._work(readings), shadows, unfrozen)

    def method_for(self, readings: list[TracedReading], memory: ShadowMemory, folds: int) -> str:
        return method_for(TracedMemory(memory, _largest_trace(readings)), folds)

    def reserve(self, readings: list[TracedReading], memory: ShadowMemory, plan: Plan) -> int:
        traced = TracedMemory(memory, _largest_trace(readings))
        with _as_untraceable():  # `refit` needs less memory
            self._budget = traced.budget(plan.method, plan.count, self._data.batch_size)
        self._scoring_sets = {}
        return self._budget.total

    def gradients(
        self, readings: list[TracedReading], stack: ShadowStack
    ) -> tuple[Tensors, Tensors]:
        if stack.plan.method == "refit":  # an audit
            return self._refit.gradients(list(readings), stack, real_draws=True)
        with _as_untraceable():
            return self._in_chunks(readings, stack)

    def _in_chunks(
        self, readings: list[TracedReading], stack: ShadowStack
    ) -> tuple[Tensors, Tensors]:
        workspace = self._budget.workspace if self._budget else self._settings.max_memory // 16
        count, traces = stack.count, [reading.values.trace for reading in readings]
        weight_bytes = sum([weights.nbytes for weights in stack.weights]) // count
        each = max([working_bytes(self._method(stack, t), t, weight_bytes) for t in traces])
        chunks = -(-count // max(1, workspace // each))
        if chunks == 1:
            return self._chunk(readings, stack)
        results = [[torch.empty_like(t) for t in part] for part in (stack.weights, stack.buffers)]
        size = -(-count // chunks)
        for start in range(0, count, size):
            gradients, buffers = self._chunk(readings, stack.part(start, start + size))
            for whole, part in zip(results[0] + results[1], gradients + buffers, strict=True):
                whole[start : start + size] = part
            del gradients, buffers, part
            self._analysis.reruns.freed.give_back()
        return results[0], results[1]

    def scores(self, step: Step, stack: ShadowStack, sheet: Scoresheet) -> None:
        """The first group that is scored must hold the samples of all later ones."""
        with _as_untraceable():
            self._analysis.scoring.prepare(step)
            until_settled(partial(self._score, step, stack, sheet))

    def _score(self, step: Step, stack: ShadowStack, sheet: Scoresheet) -> None:
        self._require_scoring_by_row()
        buffers = [value.clone() for value in self._model.buffer_values()]
        samples = self._samples_of(stack)
        # The first group has just found these true.
        is_later = stack.centre or stack.plan.repeat or stack.plan.is_spare != samples.is_spare
        if is_later and samples.kept:
            return self._fill(sheet, samples, samples.kept, buffers, stack)
        with self._analysis.scoring.learner.evaluating():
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
        self._refit.forget_samples()

    def other_gradient(self, name: str) -> IACVError:
        return Untraceable(
            f"The gradient that the optimizer got for {name} is not that of the step's loss as "
            "recorded, because of a gradient hook or a custom backward, say."
        )

    def _read(self, real: RealStep, fresh: bool) -> TracedReading:
        assert isinstance(real.listener, Capture)
        values = self._reader.read(real.listener, fresh)
        if values.trace.loss_scale:
            values = with_scaled_gradient(values, real.loss_scale)
        return TracedReading(real, values.loss, values.gradient, values.trace.bits, values)

    def _masked_steps(self, real: RealStep) -> list[Step]:
        """Return what to record in place of the real step."""
        model, learner, trials = self._model, self._analysis.training, self._analysis.trials(real)
        if not model.weights:  # the probe moves them
            model.track([name for name, p in model.optimized().items() if p.grad is not None], [])
        size, like = len(real.indices), next(iter((model.weights or model.optimized()).values()))
        learner.prepare(trials)
        if loss_fn := self._settings.loss_fn:
            return masked_loss_fn(loss_fn, model.module, size, like.detach())
        if learner.form.couples:
            raise IACVError(_MIXED_ROWS if UNMAPPED in self._analysis.layout.axes else _COUPLES)
        step = masked(real.step, learner.form, size, like.detach())

        def checked(batch: object) -> object:
            output = step(batch)
            if output.heard.loss is not None:
                learner.check(output.heard, trials, list(range(size)))
            return output

        return [checked]

    def _compare(self, reading: TracedReading, thorough: bool) -> None:
        """Hold a training trace to the step. A `thorough` comparison does so in eval mode too."""
        model, real, reruns = self._model, reading.real, self._analysis.reruns
        trials, learner = self._analysis.trials(real), self._analysis.training
        if thorough:
            learner.prepare(trials)
            self._analysis.scoring.prepare(real.step)
        with reruns.session():
            Comparison(reading.values, trials, learner).require(every_row=thorough)
            if shared := [name for name in real.changed if name not in model.carried]:
                trial = StateTrial(model, reruns, real, trials.subsets)
                if name := trial.first_that_learns(shared):
                    raise IACVError(f"The step updates {name}, and each shadow needs its own.")
            if thorough:
                self._compare_in_eval_mode(real)

    def _compare_in_eval_mode(self, real: RealStep) -> None:
        self._require_scoring_by_row()
        scoring, size = self._analysis.scoring, len(real.indices)
        step_for, rows = scoring.step_for(real.step), list(range(size))
        real.start.install()
        with scoring.learner.evaluating():
            seed_all(0, self._model.device)
            start = self._sandbox.step_state()
            trials = replace(self._analysis.trials(real), step_for=step_for, start=start)
            step = masked(step_for(size), scoring.form, size, self._model.weight_values()[0])
            capture = self._eval_reader.capture(lambda: [step], real.batch, size, start)
            with capture.listening(), torch.enable_grad():
                capture.finish(output := step(copy_batch(real.batch)))
            if capture.loss is not None:
                scoring.learner.check(output.heard, trials, rows)
                Comparison(self._eval_reader.read(capture), trials, scoring.learner).require()

    def _require_scoring_by_row(self) -> None:
        learner = self._analysis.scoring.learner
        if not learner.is_learned:
            refuse_to_score(learner.errors)
        if learner.form.couples:
            raise IACVError("In eval mode, a sample's loss depends on the others in its batch.")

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
                self._analysis.reruns.freed.give_back()
                if scored := scored_batch(batch, samples.constant, real_buffers, stack):
                    sheet.add(scored)
                advance(len(batch.indices))

    def _samples_of(self, stack: ShadowStack) -> ScoringSet:
        assert self._budget
        sets, is_spare = self._scoring_sets, stack.plan.is_spare
        if is_spare in sets and sets[is_spare].form is self._analysis.scoring.form:
            return sets[is_spare]
        if is_spare and sets[False].can_serve(stack):  # which spares a backbone a second pass
            sets[True] = sets[False]
        else:
            sets[is_spare] = ScoringSet(self._analysis, stack, self._budget)
        return sets[is_spare]

    def _chunk(
        self, readings: list[TracedReading], stack: ShadowStack
    ) -> tuple[list[Tensor], list[Tensor]]:
        total: list[Tensor] = []
        buffers = stack.buffers
        for reading in readings:
            real, trace = reading.real, reading.values.trace
            device, unused = stack.weights[0].device, stack.unused(real.indices)
            by = upload(stack.positions(real.indices), device)
            left_out = LeftOut(by, None if unused is None else upload(unused, device))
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

    def _work(self, readings: list[TracedReading]) -> ForwardWork:
        largest = max((reading.real for reading in readings), key=lambda real: len(real.indices))
        return size_of(self._analysis.reruns, largest).forward

    def _method(self, stack: ShadowStack, trace: Trace) -> str:
        # A linear head becomes a network when its backbone is unfrozen.
        chosen = self._settings.method == "auto" and stack.plan.method == "hessian"
        return "exact" if chosen and trace.size and not suits_hessian(trace) else stack.plan.method


@contextmanager
def _as_untraceable() -> Iterator[None]:
    """Turn any failure of this engine into `Untraceable`, with that failure as its cause."""
    try:
        yield
    except (NotFinite, Untraceable):
        raise
    except Exception as error:
        if is_fatal(error):
            raise
        raise Untraceable(str(explained(error))) from error


def _around(centre: FullCopy, apply: _Apply, reading: Reading) -> tuple[Tensors, Tensors]:
    """A rule that is expanded at `centre`, in place of the real weights."""
    _, gradient, _ = reading.trace.step_at(*centre, reading.constants)
    return apply(replace(reading, weights=centre.weights, gradient=gradient))


def _largest_trace(readings: list[TracedReading]) -> Trace:
    return max((reading.values.trace for reading in readings), key=lambda trace: trace.size)
