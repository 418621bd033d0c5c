"""Takes the shadows through each optimizer step of the real run."""

from dataclasses import asdict, replace
from functools import partial
from itertools import pairwise

import torch

from iacv_torch.data.folds import Plan
from iacv_torch.data.layout import Layout
from iacv_torch.data.samples import SampleSource
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.engines.protocol import Cost, StepReading
from iacv_torch.errors import IACVError, Untraceable
from iacv_torch.run.checks import Anchor, GradientCheck
from iacv_torch.run.edits import edited
from iacv_torch.run.noted import NotedBatches, doubted_edits, edits_before
from iacv_torch.run.planning import fewest_shadows, for_engines, make_plan
from iacv_torch.run.real_gradient import Lookahead, repeated_gradients, total_gradient
from iacv_torch.run.starts import Starts
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.groups import Cohort, ShadowStack, Tensors
from iacv_torch.shadows.memory import ShadowMemory
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.step.outputs import Step
from iacv_torch.step.real import RealStep


class ShadowStepper:
    def __init__(
        self,
        model: TrackedModel,
        settings: Settings,
        ranks: Ranks,
        engines: EngineChoice,
        data: SampleSource,
    ) -> None:
        self._model, self._settings, self._ranks = model, settings, ranks
        self._data = data
        self._check = GradientCheck(model)
        self._reserved_version = self._sized_version = -1
        self._on_host = False
        self.engines = engines
        self.batches = NotedBatches(engines.reruns.sandbox, ranks, engines)
        self._committed = False  # whether the shadows have taken a step, in this fit or an earlier
        self.extra_copies = 0  # of each shadow, which others keep
        self.anchor = Anchor(model)
        self.starts = Starts(engines.reruns.sandbox, settings, ranks)
        self.error: Exception | None = None  # met while noting a batch
        self.plan: Plan | None = None
        self.cost: Cost | None = None  # once a batch with samples has been read
        self.step: Step | None = None  # the latest that gave a loss
        self.cohorts: list[Cohort] = []  # the shadows, then their audit if there is one

    @property
    def is_at_the_start(self) -> bool:
        """Whether the shadows are still copies of the real model, before its first update."""
        return not self._committed and not self.anchor.weights

    def read(self, noted: list[RealStep], clip: Clipping) -> tuple[list[StepReading], Tensors]:
        """This update's batches, and the real gradient before clipping."""
        if noted and self.engines.may_switch(self._committed_shadows()):
            self._insist_on_the_cheaper(noted[0])
        self.starts.prepare(noted)
        readings, gradient = self._verified(noted, clip)
        if self._sized_version < 0 and self._model.weights:
            self._sized_version = self._model.version
        self.batches.share_edits(noted)
        self.step = noted[-1].step if noted else self.step
        if self._reserved_version != self._model.version and self._model.weights:
            self._grow(readings, bool(clip))
        return readings, gradient

    def gradients(self, readings: list[StepReading]) -> list[tuple[Tensors, Tensors]]:
        """Each cohort's gradients and new buffers. The shadows stay as they are."""
        return [cohort.gradients(partial(self._gradients, readings)) for cohort in self.cohorts]

    def step_shadows(
        self, found: list[tuple[Tensors, Tensors]], real: Tensors, clip: Clipping
    ) -> None:
        for cohort, (gradients, buffers) in zip(self.cohorts, found, strict=True):
            self._committed = True
            with self._ranks.together():
                cohort.bank.step(gradients, buffers, real, clip)
        self.anchor.release()

    def carry_buffers(self, noted: list[RealStep]) -> None:
        """Take the shadows' buffers through batches that no backward pass follows."""
        readings = self._read(noted, fresh=False)
        if self._reserved_version != self._model.version:
            self._grow(readings, clips=False)
        self.batches.share_edits(noted)
        self.step = noted[-1].step if noted else self.step
        for cohort, (_, buffers) in zip(self.cohorts, self.gradients(readings), strict=True):
            for stack, new in zip(cohort.bank.buffers.values(), buffers, strict=True):
                stack.copy_(new)

    def take_refit(self, error: Untraceable) -> None:
        """Go on with `refit` where the traced engine has failed, or raise."""
        shadows = self._committed_shadows()
        if not self.engines.may_switch(shadows):
            raise IACVError(f"{error} {self.engines.way_out(shadows)}") from error
        self.engines.take_refit(str(error))
        self.error = None if isinstance(self.error, Untraceable) else self.error
        self._reserved_version = -1
        if self.plan and self._committed:
            self.plan = replace(self.plan, method="refit")
            for cohort in self.cohorts:
                cohort.method = "refit"
        else:
            self.plan, self.cost, self.cohorts = None, None, []

    def rebuild_engines(self, layout: Layout) -> None:
        self.engines.rebuild(layout)
        self._reserved_version = -1

    def after_update(self) -> None:
        for cohort in self.cohorts:
            cohort.bank.end_step()
        self.anchor.update()
        if self.batches.edit_watch.is_behind:
            self.batches.edit_watch.note()

    def adopt(self, plan: Plan, buffers: Tensors, resumed: bool = True) -> None:
        """Make the shadows, as copies of the real model."""
        self._committed = resumed
        self.plan = plan
        if plan.method == "refit" and self.engines.is_traced:
            self.engines.take_refit()
        elif not self.engines.is_traced:
            self.plan = plan = replace(plan, method="refit")
        if resumed and not self.engines.is_traced:
            self._on_host = self._memory(clips=False).needs_host(plan.count)
        self.cohorts = [
            Cohort(self._model, self._ranks, plan, audit, self._on_host)
            for audit in ([False, True] if len(plan.audited) else [False])
        ]
        for cohort in self.cohorts:
            cohort.track(buffers)
        self.batches.edit_watch.note()

    def _committed_shadows(self) -> int:
        return self.cohorts[0].total if self.cohorts and self._committed else 0

    def _memory(self, clips: bool) -> ShadowMemory:
        settings, samples = for_engines(self._settings, self._data), len(self._data.rows)
        ranks, copies = self._ranks.count, self.extra_copies
        return ShadowMemory(self._model, settings, samples, ranks, clips, copies, self._on_host)

    def _insist_on_the_cheaper(self, real: RealStep) -> None:
        """Before the first update, when more is tracked, and when traces don't last."""
        engines, plan, why = self.engines, self.plan, ""
        if plan is None:
            why = engines.why_refit_is_cheaper(
                real, *fewest_shadows(self._settings, self._data), True
            )
        elif 0 <= self._sized_version != self._model.version:
            self._sized_version, folds = self._model.version, plan.count + plan.unfollowed
            why = engines.why_refit_is_cheaper(real, plan.count, folds, first=False)
        elif engines.keeps_retracing(self._committed_shadows()):
            why = "The step changes from batch to batch."
        if why:
            self.error = self.error or Untraceable(why)  # raised where all ranks learn of it

    def _gradients(
        self, readings: list[StepReading], stack: ShadowStack
    ) -> tuple[Tensors, Tensors]:
        if not readings:
            return [torch.zeros_like(weights) for weights in stack.weights], stack.buffers
        starts = [n for n, one in enumerate(readings) if not n or edits_before(one.real)]
        total: Tensors = []
        for start, stop in pairwise([*starts, len(readings)]):
            if edits := edits_before(readings[start].real):
                buffers = edited(list(self._model.carried), stack.buffers, edits)
                stack = replace(stack, buffers=buffers)
            found, new = self.engines.engine.gradients(readings[start:stop], stack)
            if total:
                found = [a + b for a, b in zip(total, found, strict=True)]
            total = found if total or stop == len(readings) else [part.clone() for part in found]
            stack = replace(stack, buffers=new)
        return total, stack.buffers

    def _verified(self, noted: list[RealStep], clip: Clipping) -> tuple[list[StepReading], Tensors]:
        ahead = Lookahead(self._model, self.anchor)
        if self._model.device.type != "cpu" and self._ranks.count == 1 and not self.error:
            doubts = doubted_edits(noted)
            ahead.read(noted, lambda gradient: self._check.measure(clip.one(gradient)), doubts)
        # A step can keep its loss and change its gradient, say by leaving a no_grad block.
        for fresh in (False, True):
            readings = self._read(noted, fresh, ahead.weights_are_unchanged)
            gradients = [reading.gradient for reading in readings]
            real = self._ranks.mean(total_gradient(self._model, noted, gradients))
            loss = sum(reading.loss * reading.real.scale for reading in readings)
            bits = min((reading.bits for reading in readings), default=32)
            measured = ahead.measured(gradients) or self._check.measure(clip.one(real))
            if not self._ranks.any(not self._check.passes(measured, loss, bits, fresh)):
                if fresh and self._ranks.any(bits == 16):
                    self._require_rounding(noted, clip.one(real), loss, clip)
                return readings, real
        raise self._check.refusal(self.engines.is_traced)

    def _require_rounding(
        self, noted: list[RealStep], read: Tensors, loss: float, clip: Clipping
    ) -> None:
        """A gap is about to be put down to 16-bit rounding. Refuse if it has another cause."""
        check, ranks = self._check, self._ranks
        with ranks.together():
            again = repeated_gradients(self.engines.reruns, noted)
        if not ranks.any(again is None):
            assert again is not None
            total = ranks.mean(total_gradient(self._model, noted, again))
            if ranks.any(not check.is_close(clip.one(total), loss)):
                raise check.refusal(traced=False)
        if ranks.any(not check.is_close(read, loss, in_size_only=True)):
            raise check.refusal(self.engines.is_traced)

    def _read(
        self, noted: list[RealStep], fresh: bool, anchored: bool = False
    ) -> list[StepReading]:
        model, ranks = self._model, self._ranks
        while True:
            version = model.version
            with ranks.together():
                if self.error:
                    raise self.error
                if not anchored:
                    self.anchor.check()
                readings = list(self.engines.engine.read(noted, fresh))
            if not ranks.any(model.version != version):
                return readings
            for weights, buffers in ranks.gather((list(model.weights), list(model.carried))):
                model.track(weights, buffers)
            if ranks.count == 1 and len(readings) == 1:
                return readings
            fresh = False

    def _grow(self, readings: list[StepReading], clips: bool) -> None:
        """Plan on the first batch with samples, and make room whenever more is tracked."""
        model, ranks = self._model, self._ranks
        buffers = model.buffer_values()
        if readings:
            buffers = [readings[0].real.start.value(place) for place in model.carried.values()]
        if not ranks.any(not any(len(reading.real.indices) for reading in readings)):
            memory, engine = self._memory(clips), self.engines.engine
            if (plan := self.plan) is None:
                plan = make_plan(engine, readings, memory, self._data)
                plan = Plan(**ranks.gather(asdict(plan))[0])
                self._on_host = not self.engines.is_traced and memory.needs_host(plan.count)
            with ranks.together():
                self.cost = engine.reserve(readings, self._memory(clips), plan)
            self._reserved_version = model.version
            if self.plan is None:
                self.adopt(plan, buffers, resumed=False)
                self.starts.give(self.cohorts)
        for cohort in self.cohorts:
            cohort.track(buffers)
