"""Refuses a step that reads what a hook has made of the real weights or samples.

All shadows share what hooks set. An averaged teacher, class prototypes or a memory of earlier
batches thus bring every fold into every shadow. This check picks out

- what `looks` as if it had learned, and
- tensors that hold the inputs of earlier batches, wherever they lie.

It then gives them other values. If the loss changes, the step reads them.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from iacv_torch.checks.constants import Constants
from iacv_torch.checks.holdings import Values
from iacv_torch.checks.looks import Looks
from iacv_torch.checks.small_batch import SmallBatch
from iacv_torch.data.batches import tensors_in
from iacv_torch.engines.protocol import Update
from iacv_torch.errors import Leak
from iacv_torch.sandbox.snapshot import Snapshot
from iacv_torch.sandbox.step_state import Modes, set_modes
from iacv_torch.signatures import digests_by_row
from iacv_torch.step.outputs import Step
from iacv_torch.step.rerun import Reruns

_FEWEST_UPDATES = 16  # between two looks, once the fit has had as many


class SharedStateCheck:
    def __init__(self, reruns: Reruns, constants: Constants) -> None:
        self._reruns, self._looks = reruns, Looks(reruns.model, constants)
        self._modes: Modes = {}  # in which the step trains
        self._reachable: Snapshot | None = None  # from the latest step
        self._first_batch: list[object] = []
        self._latest_batches: deque[object] = deque(maxlen=3)
        self._updates = 0  # since the last look
        self._is_behind = False  # whether an evaluation has passed without one

    def start(self) -> None:
        """Note the shared state as it is at the first update."""
        self._looks.start()

    def check(self, step: Step) -> None:
        """Call before each evaluation. Where those come at nearly every step, it skips some."""
        if self._reruns.schedule.rounds > 1 and self._updates < _FEWEST_UPDATES:
            self._is_behind = True
        else:
            self._look(step)

    def catch_up(self, step: Step) -> None:
        """Call before the evaluations so far are confirmed, or handed over."""
        if self._is_behind:
            self._look(step)

    def _look(self, step: Step) -> None:
        is_late, self._updates, self._is_behind = self._is_behind, 0, False
        if leak := self._reads_a_suspect(step) or self._reads_earlier_inputs(step):
            leak.is_late |= is_late
            raise leak

    def _reads_a_suspect(self, step: Step) -> Leak | None:
        suspects = self._looks.learned()
        if not self._is_read(step, [one.values for one in suspects]):
            return None
        read = (one for one in suspects if self._is_read(step, [one.values]))
        culprit = next(read, suspects[0])
        leak = Leak(
            f"The step reads {culprit.name}, which all shadows share although a hook changes it. "
            "An averaged teacher or class prototypes have thus seen every fold. Keep it in the "
            "module and update it inside the step, from the first batch on and under "
            "`if self.training`, and each shadow gets its own. If it is random, or only follows a "
            "schedule, make it in the step."
        )
        leak.is_late = self._looks.has_passed_before(culprit)
        return leak

    def _reads_earlier_inputs(self, step: Step) -> Leak | None:
        if not self._is_read(step, self._earlier_inputs()):
            return None
        return Leak(
            "The step reads training samples that are not in its batch, as from a replay memory or "
            "a second loader, so every shadow trains on its fold. Have the sampler put those "
            "samples into the batch."
        )

    def note(self, update: Update) -> None:
        """Keep a few real batches, and what the steps could reach."""
        self._updates += 1
        self._looks.note(update)
        for real in update.steps:
            self._reachable = real.start.snapshot
            self._first_batch = self._first_batch or [real.batch]
            self._latest_batches.append(real.batch)
            if not self._modes:
                self._modes = dict(zip(real.start.modules, real.start.modes, strict=True))

    def _earlier_inputs(self) -> list[Tensor]:
        """Return the changing tensors that look like inputs, if any holds an earlier sample's."""
        if not self._reachable or not self._latest_batches:
            return []
        batches = [*self._first_batch, *self._latest_batches]
        inputs = [max(tensors_in(b), key=torch.numel) for b in batches if tensors_in(b)]
        shapes = {(t.shape[1:], t.dtype) for t in inputs if t.dim() > 1 and t.is_floating_point()}

        def look_alike(targets: list[object]) -> set[Tensor]:
            tensors = (one for one in targets if type(one) is Tensor and one.numel())
            return {one for one in tensors if (one.shape[1:], one.dtype) in shapes}

        alike = look_alike([record.target for record in self._reachable.moving.values()])
        if not alike:
            return []
        seen = set()
        for digests in (digests_by_row(one) for one in inputs if one.dim() and one.numel()):
            if len(set(digests)) == len(digests):  # or else rows may be equal by chance
                seen.update(digests)
        if all(seen.isdisjoint(digests_by_row(tensor)) for tensor in alike):
            return []
        # A snapshot has only the ends of a long list.
        logs = {id(log): list(log) for log in self._reachable.ends.values()}
        return list(alike | look_alike([*tensors_in(list(logs.values()))]))

    def _is_read(self, step: Step, suspects: Sequence[Values]) -> bool:
        """Whether the loss depends on any of these that the step doesn't itself write to."""
        if not suspects:
            return False
        reruns = self._reruns
        with reruns.session():
            set_modes(self._modes)
            start, batch = reruns.sandbox.step_state(), SmallBatch(reruns)
            usual = _rounded(batch.loss(step, start))
            written = {id(record.target) for record in start.changes()}
            unwritten = [
                one for one in suspects if id(one) not in written and self._may_change(one)
            ]

            def loss_with(change: Callable[[Any], Any]) -> Tensor | None:
                def changed_step(batch: object) -> object:
                    with ExitStack() as changes:
                        for one in unwritten:
                            changes.enter_context(_with_other_values(one, change))
                        return step(batch)

                return batch.loss(changed_step, start)

            if not unwritten:
                return False
            # The step may raise for the first, as where it logs a metric of kept probabilities.
            other = _rounded(loss_with(lambda values: values * 2 + 0.1))
            return (other or _rounded(loss_with(_blended))) != usual

    def _may_change(self, values: Values) -> bool:
        """A tensor is pointed at other memory, but an array has to be written to."""
        if isinstance(values, Tensor):
            return True
        return values.flags.writeable and not self._reruns.sandbox.is_left_alone(values)


@contextmanager
def _with_other_values(values: Values, change: Callable[[Any], Any]) -> Iterator[None]:
    before: Any = values.data if isinstance(values, Tensor) else values.copy()
    try:
        if isinstance(values, Tensor):
            with torch.inference_mode(values.is_inference()):
                values.data = change(before)
        else:
            np.copyto(values, change(before))
        yield
    finally:
        if isinstance(values, Tensor):
            values.data = before
        else:
            np.copyto(values, before)


def _blended(values: Any) -> Any:
    """Return the mean of each row and the one before it, which keeps any range and row sums."""
    return (values + values[np.arange(len(values)) - 1]) / 2


def _rounded(loss: Tensor | None) -> str | None:
    """Return the loss as text, so that NaN equals itself."""
    return None if loss is None else f"{loss.item():.4g}"
