"""Keeps the real steps of the coming update, each with the edits to buffers that preceded it.

Batches are only noted as they come. They are read at the update, once the real gradient is known.
Nothing is raised in between, since under DDP the other ranks would wait for this one for ever. An
error that is met while noting is kept with the batches, and raised at the update.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy

from iacv_torch._torch import version
from iacv_torch.data.batches import copy_batch
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.run.edits import Edits, EditWatch, PendingEdits
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.shadows.schedule_free import is_schedule_free
from iacv_torch.step.outputs import Step, loss_of, writes_to_weight
from iacv_torch.step.readback import Numbers
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import backward_nodes

_UNBORN = -1  # in place of the version of a lazy parameter


@dataclass(kw_only=True)
class NotedStep(RealStep):
    watch: EditWatch
    sandbox: Sandbox
    versions: list[int]  # of the optimizer's parameters, before the step
    known_edits: Edits = field(default_factory=list)
    pending: PendingEdits | None = None  # on a device, those that have not been read yet

    @property
    def model(self) -> TrackedModel:
        return self.sandbox.model

    @property
    def edits(self) -> Edits:
        """Those that were made to the carried state since the step before."""
        if self.pending:
            self.known_edits += self.pending.edits(self.start)
            self.pending = None
        return self.known_edits

    def finish(self, output: Any) -> None:
        self.watch.note()
        super().finish(output)
        self.start.refuse_moved_iterators()
        if self.loss is not None:
            self.changed = self.sandbox.changed_since(self.start)
        if _versions(self.model) != self.versions and (loss := loss_of(output)) is not None:
            self._refuse_written_weights(loss)

    def _refuse_written_weights(self, loss: Tensor) -> None:
        """A write may change nothing at the real weights, and yet change a shadow's."""
        if is_schedule_free(self.model.optimizer):  # its `train()` may be called in the step
            return
        trained = {getattr(node, "variable", None) for node in backward_nodes(loss)}
        names = {id(parameter): name for name, parameter in self.model.optimized().items()}
        for parameter, before in zip(_parameters(self.model), self.versions, strict=False):
            if parameter in trained and before not in (_UNBORN, version(parameter)):
                raise writes_to_weight(names[id(parameter)])


def _parameters(model: TrackedModel) -> list[Tensor]:
    return [parameter for group in model.param_groups for parameter in group["params"]]


def _versions(model: TrackedModel) -> list[int]:
    return [_UNBORN if is_lazy(one) else version(one) for one in _parameters(model)]


@dataclass
class Noted:
    """The steps of one update that gave a loss."""

    steps: list[NotedStep]
    error: Exception | None
    needs_fresh_reading: bool = False

    def distrust(self) -> None:
        """Have the steps read without any cache from now on."""
        self.needs_fresh_reading = True

    def unread_numbers(self) -> list[Numbers]:
        """What must be read from the device to know these steps' edits."""
        return [step.pending.differs for step in self.steps if step.pending]


class NotedBatches:
    def __init__(self, engines: EngineChoice, ranks: Ranks) -> None:
        self._engines, self._ranks = engines, ranks
        self._sandbox, self._model = engines.reruns.sandbox, engines.reruns.model
        self._steps: list[NotedStep] = []
        self._error: Exception | None = None
        self._edits: Edits = []  # that came before steps which the shadows did not take
        self._watch = EditWatch(self._sandbox)

    @contextmanager
    def keeping_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._error = error

    def note(self, step: Step, batch: Any, indices: Tensor, scale: float, update: int) -> NotedStep:
        """Call just before the real step, and call `finish` on the result just after it."""
        start = self._sandbox.step_state()
        real = NotedStep(
            step,
            copy_batch(batch),
            indices,
            scale,
            start,
            update,
            watch=self._watch,
            sandbox=self._sandbox,
            versions=_versions(self._model),
        )
        real.pending = self._watch.pending()
        if real.pending is None:
            real.known_edits = self._watch.found()
        real.listener = self._engines.engine.watch(real)
        self._steps.append(real)
        return real

    def watch_new_state(self) -> None:
        """Call when the shadows are up to date, so that newly carried state is watched too."""
        if self._watch.is_behind:
            self._watch.note()

    def forget(self) -> None:
        """Drop the noted steps, whose update will not come. Their edits still count."""
        self._edits[:0] = [edit for step in self.take().steps for edit in step.edits]

    def take_for_update(self) -> Noted:
        """Those noted since the last update. One without a backward pass trains no shadow."""
        for step in self._steps:
            if step.loss is not None and not step.seeds:
                step.scale = 0.0  # it may still have moved BatchNorm's statistics
                if not step.changed or not math.isfinite(step.loss_value):
                    step.loss = None
        return self.take()

    def take(self) -> Noted:
        """Those noted since the last update."""
        steps, self._steps = self._steps, []
        for step in steps:
            assert step.listener
            step.listener.close()
            if step.loss is None:
                self._edits += step.edits
            else:
                step.known_edits[:0], self._edits = self._edits, []
        return Noted([step for step in steps if step.loss is not None], self._error)

    def share_edits(self, steps: list[NotedStep]) -> None:
        """Give all ranks rank 0's edits. To them, DDP's broadcast of its buffers looks like one."""
        ranks, mine = self._ranks, [step.edits for step in steps]
        if ranks.count == 1 or not self._model.carried:
            return
        shared: list[Edits] = []
        if ranks.any(not ranks.rank and any(mine)):
            shared = ranks.gather([] if ranks.rank else mine)[0]
        for number, edits in enumerate(mine if ranks.rank else ()):
            edits[:] = shared[number] if number < len(shared) else []
