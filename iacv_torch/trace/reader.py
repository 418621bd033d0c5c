"""Matches each real step with a trace that gives the same loss.

Recording a step is slow, so traces are kept, by the batch's shapes and the module's modes. But a
trace fixes all that the step did in Python: its branches, and numbers such as a loss weight. So a
kept trace is run on each new batch at the real weights, and is used only if it gives the real loss
and the real carried state. Otherwise the step is recorded again.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from iacv_torch.data.batches import end_to_end, tensors_in
from iacv_torch.data.layout import Layout
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.step_state import Place, StepState
from iacv_torch.shadows.groups import Tensors
from iacv_torch.step.outputs import Step, loss_of, mismatch
from iacv_torch.step.readback import Numbers
from iacv_torch.tolerances import Tolerance, same_update
from iacv_torch.trace.recording import record
from iacv_torch.trace.taps import Tap, listening
from iacv_torch.trace.trace import Trace

MOST_TRACES = 128
# What a kept trace raises if a shape or a name has changed.
_OUTDATED = (RuntimeError, IndexError, KeyError)


@dataclass
class Capture:
    """One real step, with all that is needed to run it again."""

    reader: "Reader"
    masked: Callable[[], list[Step]]  # gives the steps to record, of which one must be this
    batch: Any
    size: int
    start: StepState
    taps: frozenset[Tap]
    carried: list[Place]
    heard: dict[Tap, Tensor] = field(default_factory=dict)
    loss: Tensor | None = None
    new_buffers: Tensor | None = None  # the carried ones after the step, end to end
    attempt: "Reading | None" = None  # by a kept trace, made ahead of `Reader.read`

    def listening(self) -> AbstractContextManager[None]:
        """Run the real step inside this, then `finish` with its output."""
        if not self.taps:
            return nullcontext()
        return listening({module for module, _, _ in self.taps}, self._hear)

    def finish(self, output: Any) -> None:
        loss = loss_of(output)
        self.loss = None if loss is None else loss.detach().clone()
        if self.carried:
            self.new_buffers = end_to_end([table[key] for table, key in self.carried])

    def forecast(self) -> tuple[list[Numbers], Tensors | None]:
        attempt = self.reader.attempt(self)
        return ([attempt.numbers], attempt.gradient) if attempt else ([], None)

    def close(self) -> None:
        """It leaves no hook behind."""

    def _hear(self, tap: Tap, tensor: Tensor) -> None:
        if tap in self.taps:
            self.heard[tap] = tensor.detach().clone()


@dataclass
class Reading:
    """A trace, and its values for one batch at the real weights."""

    trace: Trace
    weights: Tensors
    buffers: Tensors
    constants: Tensors
    gradient: Tensors
    numbers: Numbers  # the real loss, the trace's, and whether their new buffers are the same

    @property
    def loss(self) -> float:
        return self.numbers.read()[1]


class Reader:
    """Reads training steps, or with `scoring`, steps in eval mode, which need no gradient."""

    def __init__(
        self,
        sandbox: Sandbox,
        layout: Layout,
        scoring: bool = False,
    ) -> None:
        self._sandbox, model = sandbox, sandbox.model
        self._model, self._layout = model, layout
        self._scoring = scoring
        self._traces: OrderedDict[Hashable, Trace] = OrderedDict()
        self._version = model.version
        self._taps: set[Tap] = set()
        self._taps_work = True
        self._tolerance = Tolerance(model.largest)
        self.revision = 0  # grows whenever a kept trace no longer gives the step's loss

    def capture(
        self, masked: Callable[[], list[Step]], batch: Any, size: int, start: StepState
    ) -> Capture:
        """Call just before the real step, with a copy of its `batch`."""
        carried = [] if self._scoring else list(self._model.carried.values())
        return Capture(self, masked, batch, size, start, frozenset(self._taps), carried)

    def attempt(self, capture: Capture) -> Reading | None:
        """Do what `read` would try first, up to where it reads from the device."""
        batch = tensors_in(capture.batch)
        self._forget_if_outdated()
        if trace := self._traces.get(self._key(capture, batch)):
            with suppress(*_OUTDATED):  # `read` will meet it again
                capture.attempt = self._run(trace, batch, capture)
        return capture.attempt

    def read(
        self, capture: Capture, fresh: bool = False, trusts_outside_tensors: bool = True
    ) -> Reading:
        """A reading whose loss is the real one. `fresh` demands a new trace."""
        assert capture.loss is not None
        batch = tensors_in(capture.batch)
        key, attempt, capture.attempt = self._key(capture, batch), capture.attempt, None
        self._forget_if_outdated()
        if capture.taps and not capture.heard:
            self._taps, self._taps_work = set(), False  # compiled code: stop disturbing it
        trace = None if fresh else self._traces.get(key)
        if trace and (trusts_outside_tensors or not trace.reads_outside_tensors):
            self._traces.move_to_end(key)
            if not attempt or attempt.trace is not trace:
                try:
                    attempt = self._run(trace, batch, capture)
                except _OUTDATED:
                    attempt = None
            if attempt:
                real, loss, *same_buffers = attempt.numbers.read()
                if not self._agrees(trace, loss, real):
                    self.revision += 1
                elif all(same_buffers):
                    return attempt
        found, steps = [], capture.masked()
        for step in steps:
            trace = self._trace(step, batch, capture)
            if attempt := self._run(trace, batch, capture):
                real, loss, *_ = attempt.numbers.read()
                if self._agrees(trace, loss, real, fresh=True):
                    self._keep(key, trace)
                    return attempt
                found.append(loss)
        raise IACVError(mismatch(capture.loss.item(), found, of_loss_fn=len(steps) > 1))

    def still_agrees(self, reading: Reading, real: float) -> bool:
        """Whether an earlier reading's constants give `real` at the present weights."""
        loss = reading.trace.loss_at(reading.weights, reading.buffers, reading.constants)
        return math.isfinite(real) and self._agrees(reading.trace, loss.item(), real)

    def _key(self, capture: Capture, batch: list[Tensor]) -> Hashable:
        flags = tuple([parameter.requires_grad for parameter in self._model.held()])
        return capture.size, capture.start.modes, flags, *[(t.shape, t.dtype) for t in batch]

    def _agrees(self, trace: Trace, loss: float, real: float, fresh: bool = False) -> bool:
        if not math.isfinite(real):  # the mean of no samples, or a run that has diverged
            return not math.isfinite(loss)
        return self._tolerance.accepts(abs(loss - real), abs(real), trace.bits, fresh)

    def _trace(self, step: Step, batch: list[Tensor], capture: Capture) -> Trace:
        model, start = self._model, capture.start
        recording = record(self._sandbox, step, capture.batch, start)
        if not self._scoring:
            model.track(*recording.differing(model))
        return Trace(recording, model, batch, self._layout, capture.size, start, self._scoring)

    def _run(self, trace: Trace, batch: list[Tensor], capture: Capture) -> Reading | None:
        assert capture.loss is not None
        constants = trace.frozen(batch, capture.start, capture.heard)
        if constants is None:
            return None
        weights = self._model.weight_values()
        buffers = list(map(capture.start.value, self._model.carried.values()))
        gradient: Tensors = []
        new_buffers: Tensors = buffers
        if weights and not self._scoring:
            loss, gradient, new_buffers = trace.step_at(weights, buffers, constants)
        else:
            loss = trace.loss_at(weights, buffers, constants)
        numbers = [capture.loss, loss]
        # A Python value, such as BatchNorm's momentum, can change the buffers and not the loss.
        if capture.new_buffers is not None and len(capture.carried) == len(buffers):
            old, new = end_to_end(buffers), end_to_end(new_buffers)
            numbers.append(same_update(old, new, capture.new_buffers, trace.bits))
        return Reading(trace, weights, buffers, constants, gradient, Numbers(numbers))

    def _forget_if_outdated(self) -> None:
        if self._version != self._model.version:
            self._version = self._model.version
            self._traces.clear()
            self._taps.clear()

    def _keep(self, key: Hashable, trace: Trace) -> None:
        self._forget_if_outdated()
        self._traces[key] = trace
        if len(self._traces) > MOST_TRACES:
            self._traces.popitem(last=False)
        if self._taps_work:
            self._taps.update(trace.frozen.taps)
