"""Keeps the real steps of the coming update, each with the edits to buffers that preceded it.

Batches are only noted as they come. They are read at the update, once the real gradient is known.
Nothing is raised in between, since under DDP the other ranks would wait for this one for ever. An
error that is met while noting is kept, and raised at the update.
"""

import math
from typing import Any

from torch import Tensor

from iacv_torch._torch import versions_of
from iacv_torch.data.batches import copy_batch
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.run.edits import EditWatch, PendingEdits
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.shadows.schedule_free import is_schedule_free
from iacv_torch.step.outputs import Step, loss_of, writes_to_weight
from iacv_torch.step.readback import Numbers
from iacv_torch.step.real import Edits, RealStep
from iacv_torch.step.rerun import backward_nodes


class NotedSteps:
    """The steps since the last update. `error` is the latest that was met while noting one."""

    def __init__(self, engines: EngineChoice, ranks: Ranks) -> None:
        self._engines, self._ranks = engines, ranks
        self._sandbox, self._model = engines.reruns.sandbox, engines.reruns.model
        self._steps: list[RealStep] = []
        self.error: Exception | None = None
        self._watch = EditWatch(self._sandbox)
        self._edits: Edits = []  # that came before steps which the shadows did not take
        self._pending: dict[RealStep, PendingEdits] = {}  # on a device, those not read yet
        self._versions: list[int | None] = []  # of the optimizer's parameters, before the step

    def begin(self, step: Step, batch: Any, indices: Tensor, scale: float, update: int) -> RealStep:
        """Note a real step that is about to be taken. Call `finish` just after it."""
        start = self._sandbox.step_state()
        real = RealStep(step, copy_batch(batch), indices, scale, start, update)
        self._versions = versions_of(self._model.held())
        if pending := self._watch.pending():
            self._pending[real] = pending
        else:
            real.edits = self._watch.found()
        real.listener = self._engines.engine.watch(real)
        self._steps.append(real)
        return real

    def finish(self, real: RealStep, output: Any) -> None:
        """Note what the step has returned, and what it has written to."""
        self._watch.note()
        real.finish(output)
        real.start.refuse_moved_iterators()
        if real.loss is not None:
            known = len(self._sandbox.written)
            real.changed = self._sandbox.changed_since(real.start)
            real.writes_anew = len(self._sandbox.written) > known
            if versions_of(self._model.held()) != self._versions:
                self._refuse_written_weights(output)

    def watch_new_state(self) -> None:
        """Call when the shadows are up to date, so that newly carried state is watched too."""
        if self._watch.is_behind:
            self._watch.note()

    def forget(self) -> None:
        """Drop the noted steps, whose update will not come. Their edits still count."""
        if self._steps:
            steps = self.take()
            self.read_edits()
            self._edits[:0] = [edit for step in steps for edit in step.edits]
        self._pending.clear()

    def take_for_update(self) -> list[RealStep]:
        """As `take`, but a step without a backward pass trains no shadow."""
        for step in self._steps:
            if step.loss is not None and not step.seeds:
                step.scale = 0.0  # it may still have moved BatchNorm's statistics
                if not step.changed or not math.isfinite(step.loss_value):
                    step.loss = None
        return self.take()

    def take(self) -> list[RealStep]:
        """Return the steps since the last update that gave a loss. Call `read_edits` next."""
        steps, self._steps, with_loss = self._steps, [], []
        for step in steps:
            assert step.listener
            step.listener.close()
            if step.loss is None:
                self.read_edits()
                self._edits += step.edits
            else:
                step.edits[:0], self._edits = self._edits, []
                with_loss.append(step)
        return with_loss

    def prefetch(self) -> list[Numbers]:
        """Return what `read_edits` will need from a device."""
        return [pending.differs for pending in self._pending.values()]

    def read_edits(self) -> None:
        """Give each step those of its edits that had to be read from a device."""
        while self._pending:
            step, pending = self._pending.popitem()
            step.edits += pending.edits(step.start)

    def share_edits(self, steps: list[RealStep]) -> None:
        """Give all ranks rank 0's edits. To them, DDP's broadcast of its buffers looks like one."""
        ranks = self._ranks
        if ranks.count == 1 or not self._model.carried:
            return
        mine, shared = [step.edits for step in steps], []
        if ranks.any(not ranks.rank and any(mine)):
            shared = ranks.gather([] if ranks.rank else mine)[0]
        for number, edits in enumerate(mine if ranks.rank else ()):
            edits[:] = shared[number] if number < len(shared) else []

    def _refuse_written_weights(self, output: Any) -> None:
        """A write may change nothing at the real weights, and yet change a shadow's."""
        model, loss = self._model, loss_of(output)
        if loss is None or is_schedule_free(model.optimizer):  # whose `train()` the step may call
            return
        trained = {getattr(node, "variable", None) for node in backward_nodes(loss)}
        names = {id(parameter): name for name, parameter in model.optimized().items()}
        held = model.held()
        for parameter, before, now in zip(held, self._versions, versions_of(held), strict=False):
            if parameter in trained and before not in (None, now):
                raise writes_to_weight(names[id(parameter)])
