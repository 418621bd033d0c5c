"""Keeps the real steps of the coming update, each with the edits to buffers that preceded it."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from iacv_torch.data.batches import copy_batch
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.run.edits import Edits, EditWatch
from iacv_torch.run.late_edits import Doubt, LateEditWatch
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.step.outputs import Step
from iacv_torch.step.readback import Numbers
from iacv_torch.step.real import RealStep


@dataclass(kw_only=True)
class _NotedStep(RealStep):
    watch: EditWatch
    edits: Edits = field(default_factory=list)  # made since the step before
    doubt: Doubt | None = None  # whether there are more

    def all_edits(self) -> Edits:
        if self.doubt:
            self.edits, self.doubt = self.edits + self.doubt.edits(self.start), None
        return self.edits

    def finish(self, output: Any) -> None:
        self.watch.note()
        super().finish(output)


class NotedBatches:
    """Batches are only noted as they come. They are read once the real gradient is known."""

    def __init__(self, sandbox: Sandbox, ranks: Ranks, engines: EngineChoice) -> None:
        self._sandbox, model = sandbox, sandbox.model
        self._model, self._ranks, self._engines = model, ranks, engines
        self._noted: list[_NotedStep] = []
        self._edits: Edits = []  # that came before steps which the shadows did not take
        self.edit_watch = EditWatch(model) if model.device.type == "cpu" else LateEditWatch(sandbox)

    def watch(self, step: Step, batch: Any, indices: Tensor, scale: float, update: int) -> RealStep:
        watch, start = self.edit_watch, self._sandbox.step_state()
        real = _NotedStep(step, copy_batch(batch), indices, scale, start, update, watch=watch)
        real.doubt = watch.doubt() if isinstance(watch, LateEditWatch) else None
        real.edits = [] if real.doubt else watch.found()
        real.listener = self._engines.engine.watch(real)
        self._noted.append(real)
        return real

    def forget(self) -> None:
        self._edits[:0] = [edit for real in self.take() for edit in edits_before(real)]

    def take(self) -> list[RealStep]:
        """Those noted since the last update, if they gave a loss."""
        noted, self._noted = self._noted, []
        for real in noted:
            assert real.listener
            real.listener.close()
            self._edits += real.all_edits() if real.loss is None else real.edits
            if real.loss is not None:
                real.edits, self._edits = self._edits, []
        return [real for real in noted if real.loss is not None]

    def share_edits(self, noted: list[RealStep]) -> None:
        """Rank 0's count. To the others, DDP's broadcast of its buffers looks like an edit."""
        ranks, mine = self._ranks, [edits_before(real) for real in noted]
        if ranks.count == 1 or not self._model.carried:
            return
        shared = (
            ranks.gather([] if ranks.rank else mine)[0]
            if ranks.any(not ranks.rank and any(mine))
            else []
        )
        for number, edits in enumerate(mine if ranks.rank else ()):
            edits[:] = shared[number] if number < len(shared) else []


def edits_before(real: RealStep) -> Edits:
    assert isinstance(real, _NotedStep)
    return real.all_edits()


def doubted_edits(noted: list[RealStep]) -> list[Numbers]:
    """What must be read from the device to know these steps' edits."""
    return [real.doubt.differs for real in noted if isinstance(real, _NotedStep) and real.doubt]
