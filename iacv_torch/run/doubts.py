"""Collects the reasons to doubt a curve that goes on."""

import torch

from iacv_torch.data.samples import SampleSource
from iacv_torch.results.record import Record, Row, fails_audit
from iacv_torch.run import messages
from iacv_torch.run.loss_watch import LossWatch
from iacv_torch.run.stepper import ShadowStepper
from iacv_torch.run.teachers import TeacherWatch
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.ranks import Ranks

_JUMP = 0.02


class Doubts:
    """Each kind gives one warning, which waits until `take` is called."""

    def __init__(
        self,
        model: TrackedModel,
        settings: Settings,
        ranks: Ranks,
        data: SampleSource,
        stepper: ShadowStepper,
    ) -> None:
        self._settings, self._ranks, self._stepper = settings, ranks, stepper
        self._loss = LossWatch(model, settings, data, stepper.engines.reruns)
        self._teachers = TeacherWatch(model, data, stepper.engines.reruns)
        self._model = model
        self._kinds: set[str] = set()
        self._waiting: list[str] = []
        self._was_traced = stepper.engines.is_traced  # at the last evaluation

    def add(self, kind: str, text: str) -> None:
        if kind not in self._kinds:
            self._kinds.add(kind)
            self._waiting.append(text)

    def take(self) -> list[str]:
        waiting, self._waiting = self._waiting, []
        return waiting

    def at_first_step(self) -> None:
        assert self._stepper.step
        self._was_traced = self._stepper.engines.is_traced
        self.look_for_teachers()
        if self._model.device.type == "cuda" and torch.backends.cudnn.enabled:
            layers = (m for m in self._model.module.modules() if isinstance(m, torch.nn.RNNBase))
            if any(layer.dropout and layer.num_layers > 1 for layer in layers):
                self.add("masks", messages.OTHER_MASKS)
        if function := self._loss.squashed_only_in_eval(self._stepper.step):
            self.add("squashed", messages.squashed(function))

    def before_update(self) -> None:
        self._loss.add_tracked()

    def look_for_teachers(self) -> None:
        assert self._stepper.step
        if name := self._teachers.shared_teacher(self._stepper.step):
            self.add("teacher", messages.shared_teacher(name))

    def review(self, record: Record, row: Row) -> bool:
        """Call before `row` is added. Says whether the monitored values before it still count."""
        if fails_audit(row) and not any(map(fails_audit, record.history)):
            self.add("audit", messages.failed_audit(record, row))
        step, engines, loss = self._stepper.step, self._stepper.engines, row["train_loss"]
        assert step
        switched, self._was_traced = self._was_traced != engines.is_traced, engines.is_traced
        if self._settings.monitor != "loss":
            return True
        revision = engines.engine.loss_revision()
        changed = self._ranks.any(self._loss.has_changed(step, loss, revision))
        if not record.history:
            return True
        if changed:
            restarts = self._settings.patience is not None
            self.add("other loss", messages.changed_loss(row["epoch"], restarts))
        # `refit` scores a penalty, where the traced engine doesn't.
        before = record.history[-1]["train_loss"]
        return not changed and not (switched and loss > before + _JUMP * abs(before))
