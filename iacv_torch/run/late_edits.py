"""On a device, whether state was edited before a step is read with the update's other numbers."""

import copy
from dataclasses import dataclass

import torch

from iacv_torch.run.edits import Edits, EditWatch
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.step.readback import Numbers


@dataclass
class Doubt:
    sandbox: Sandbox
    watch: EditWatch  # as it was before the step
    differs: Numbers

    def edits(self, start: StepState) -> Edits:
        if not any(self.differs.read()):
            return []
        with self.sandbox.isolated():
            start.install()
            return self.watch.found()


class LateEditWatch(EditWatch):
    def __init__(self, sandbox: Sandbox) -> None:
        super().__init__(sandbox.model)
        self._sandbox, self._watched = sandbox, sandbox.model
        self._noted = torch.empty(0)

    def note(self) -> None:
        super().note()
        self._noted = self._joined()

    def doubt(self) -> Doubt | None:
        """In place of `found`. None if that should be asked now."""
        now = self._joined()
        if now.is_cpu or now.shape != self._noted.shape:
            return None
        return Doubt(self._sandbox, copy.copy(self), Numbers([(now != self._noted).any()]))

    def _joined(self) -> torch.Tensor:
        device, values = self._watched.device, [t[key] for t, key in self._watched.carried.values()]
        parts = [v.detach().flatten().to(device) for v in values if isinstance(v, torch.Tensor)]
        return torch.cat(parts) if parts else torch.empty(0)
