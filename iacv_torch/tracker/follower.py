"""Takes the shadows through each optimizer step of the real run."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from iacv_torch.objective.layout import Layout
from iacv_torch.objective.reader import Capture, Reader, precision
from iacv_torch.objective.steps import Step
from iacv_torch.objective.subject import Subject
from iacv_torch.objective.trace import Tensors, Trace
from iacv_torch.rules.rule import plus
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.tracker.checks import Anchor, GradientCheck
from iacv_torch.tracker.cohort import Cohort, Work
from iacv_torch.tracker.memory import Budget, Needs
from iacv_torch.tracker.plan import Plan, make_plan
from iacv_torch.tracker.ranks import Ranks
from iacv_torch.tracker.settings import Settings


class Follower:
    """Batches are only noted as they come. They are read once the real gradient is known."""

    def __init__(
        self, subject: Subject, settings: Settings, ranks: Ranks, layout: Layout, samples: int
    ) -> None:
        self._subject, self._settings, self._ranks, self._samples = (
            subject,
            settings,
            ranks,
            samples,
        )
        self._reader = Reader(subject, layout, settings.loss_fn)
        self._check = GradientCheck(subject)
        self._noted: list[tuple[Capture, Tensor, float]] = []
        self._budgeted_version = -1
        self.anchor = Anchor(subject)
        self.error: Exception | None = None  # met while noting a batch
        self.plan: Plan | None = None
        self.budget: Budget | None = None
        self.trace: Trace | None = None  # the one that the budget was made for
        self.step: Step | None = None  # the latest that gave a loss
        self.cohorts: list[Cohort] = []  # the shadows, then their audit if there is one

    @property
    def loss_revision(self) -> int:
        return self._reader.revision

    def watch(self, step: Step, batch: Any, indices: Tensor, scale: float) -> Capture:
        capture = self._reader.capture(step, batch, len(indices))
        self._noted.append((capture, indices, scale))
        return capture

    def forget_batches(self) -> None:
        self._noted = []

    def read(self, clip: Clipping) -> tuple[list[Work], Tensors]:
        """This update's batches, and the real gradient before clipping."""
        noted, self._noted = [note for note in self._noted if note[0].loss is not None], []
        works, real = self._verified(noted, clip)
        self.step = noted[-1][0].step if noted else self.step
        if self._budgeted_version != self._subject.version and self._subject.weights:
            self._grow(works, bool(clip))
        return works, real

    def step_shadows(self, works: list[Work], real: Tensors, clip: Clipping) -> None:
        for cohort in self.cohorts:
            workspace = self.budget.workspace if self.budget else self._settings.max_memory // 16
            gradients = cohort.gradients(works, workspace)
            with self._ranks.together():
                cohort.bank.begin_step(gradients, real, clip)

    def after_update(self) -> None:
        for cohort in self.cohorts:
            cohort.bank.end_step()
        self.anchor.update()

    def adopt(self, plan: Plan, buffers: Tensors) -> None:
        """Make the shadows, as copies of the real model."""
        auto = self._settings.method == "auto"
        self.plan = plan
        self.cohorts = [
            Cohort(self._subject, self._ranks, plan, audit, auto)
            for audit in ([False, True] if len(plan.audited) else [False])
        ]
        for cohort in self.cohorts:
            cohort.track(buffers)

    def _verified(
        self, noted: list[tuple[Capture, Tensor, float]], clip: Clipping
    ) -> tuple[list[Work], Tensors]:
        # A step can keep its loss and change its gradient, say by leaving a no_grad block.
        for fresh in (False, True):
            works = self._read(noted, fresh)
            real = self._ranks.mean(self._total_gradient(works))
            loss = sum(work.reading.loss * work.scale for work in works)
            bits = min((precision(work.reading.trace) for work in works), default=32)
            if not self._ranks.any(not self._check.passes(clip.one(real), loss, bits, fresh)):
                return works, real
        raise self._check.refusal()

    def _read(self, noted: list[tuple[Capture, Tensor, float]], fresh: bool) -> list[Work]:
        subject, ranks = self._subject, self._ranks
        while True:
            version = subject.version
            with ranks.together():
                if self.error:
                    raise self.error
                self.anchor.check()
                works = [Work(self._reader.read(c, fresh), rows, scale) for c, rows, scale in noted]
            if not ranks.any(subject.version != version):
                return works
            for weights, buffers in ranks.gather((list(subject.weights), list(subject.carried))):
                subject.track(weights, buffers)
            if ranks.count == 1 and len(works) == 1:
                return works
            fresh = False

    def _total_gradient(self, works: list[Work]) -> Tensors:
        total: Tensors = []
        for work in works:
            gradient = work.reading.gradient
            gradient = gradient if work.scale == 1 else [part * work.scale for part in gradient]
            total = plus(total, gradient) if total else gradient
        return total or [torch.zeros_like(weight) for weight in self._subject.weight_values()]

    def _grow(self, works: list[Work], clips: bool) -> None:
        """Plan on the first batch with samples, and make room whenever more is tracked."""
        subject, ranks = self._subject, self._ranks
        trace = max((w.reading.trace for w in works), key=lambda t: t.size, default=None)
        buffers = works[0].reading.buffers if works else subject.buffer_values()
        if not ranks.any(trace is None or not trace.size):
            assert trace
            needs = Needs(subject, self._settings, trace, self._samples, ranks.count, clips)
            plan = self.plan or Plan(**ranks.gather(asdict(make_plan(needs)))[0])
            with ranks.together():
                self.budget, self.trace = needs.budget(plan.method, plan.count), trace
            self._budgeted_version = subject.version
            if self.plan is None:
                self.adopt(plan, buffers)
        for cohort in self.cohorts:
            cohort.track(buffers)
