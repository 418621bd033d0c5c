"""Refuses a step that reads what a hook has made of the real weights or samples.

All shadows share what hooks set. An averaged teacher, class prototypes or a memory of earlier
batches thus bring every fold into every shadow. IACV can't see what a hook computes from, so it
picks out by their looks:

- Suspects (see `constants`) that have changed since the first update, and not by a step. A mask is
  taken for a schedule, and what looks like a batch for further data, such as unlabelled samples.
- Tensors that hold the inputs of earlier batches.

It then gives them other values. If the loss changes, the step reads them.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from iacv_torch.checks.constants import Constants, could_have_learned
from iacv_torch.checks.holdings import Holding, Values, spread_of
from iacv_torch.checks.known import KnownValues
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
_LOOKED_AT = 1 << 14  # elements


class SharedStateCheck:
    def __init__(self, reruns: Reruns, constants: Constants) -> None:
        self._model, self._reruns, self._constants = reruns.model, reruns, constants
        self._modes: Modes = {}  # in which the step trains
        self._reachable: Snapshot | None = None  # from the latest step
        self._written: set[str] = set()  # by steps, which is for `remembering` to judge
        self._given = KnownValues()  # what hooks have made before the first update
        self._first_batch: list[object] = []
        self._latest_batches: deque[object] = deque(maxlen=3)
        self._updates = 0  # since the last look
        self._is_behind = False  # whether an evaluation has passed without one

    def start(self) -> None:
        """Note the shared state as it is at the first update."""
        self._given.add(self._constants.suspects(self._model.own_tensors()))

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
            leak.is_late = is_late
            raise leak

    def _reads_a_suspect(self, step: Step) -> Leak | None:
        suspects = self._changed_by_hooks()
        if not self._is_read(step, [one.values for one in suspects]):
            return None
        read = (one for one in suspects if self._is_read(step, [one.values]))
        return Leak(
            f"The step reads {next(read, suspects[0]).name}, which all shadows share although a "
            "hook changes it. An averaged teacher or class prototypes have thus seen every fold. "
            "Keep it in the module and update it inside the step, from the first batch on and "
            "under `if self.training`, and each shadow gets its own. If it only follows a "
            "schedule, compute it in the step."
        )

    def _reads_earlier_inputs(self, step: Step) -> Leak | None:
        if not self._is_read(step, self._earlier_inputs()):
            return None
        return Leak(
            "The step reads training samples that are not in its batch, as from a replay memory or "
            "a second loader, so every shadow trains on its fold. Have the sampler put those "
            "samples into the batch."
        )

    def note(self, update: Update) -> None:
        """Keep a few real batches, and what the steps could reach and have written to."""
        self._updates += 1
        for real in update.steps:
            self._written.update(real.changed)
            self._reachable = real.start.snapshot
            self._first_batch = self._first_batch or [real.batch]
            self._latest_batches.append(real.batch)
            if not self._modes:
                self._modes = dict(zip(real.start.modules, real.start.modes, strict=True))

    def _changed_by_hooks(self) -> list[Holding]:
        model, by_steps = self._model, self._constants.made_by_steps
        trained = [one for one in model.optimized().values() if one.requires_grad]
        suspects = [
            one
            for one in self._constants.suspects([*model.own_tensors(), *trained])
            if isinstance(one.values, nn.Parameter)
            or not (one.name in self._written or one.place in by_steps or self._is_harmless(one))
        ]
        return could_have_learned(self._given.unknown_among(suspects))

    def _is_harmless(self, suspect: Holding) -> bool:
        """Whether it looks like labels, a mask, or another batch's inputs."""
        spread, values = spread_of(suspect.values, _LOOKED_AT), suspect.values
        is_float = (
            values.is_floating_point() if isinstance(values, Tensor) else values.dtype.kind == "f"
        )
        if not is_float or len(spread.unique()) <= 2:
            return True
        fields = [one for one in tensors_in(self._first_batch) if one.dim() == values.ndim > 1]
        # Images and sequences may differ in size from batch to batch.
        is_alike = any(one.dim() > 2 or one.shape[1:] == values.shape[1:] for one in fields)
        return is_alike and all(values is not one for one in self._model.module.buffers())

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

            def on_other_values(batch: object) -> object:
                with ExitStack() as changes:
                    for one in unwritten:
                        changes.enter_context(_with_other_values(one))
                    return step(batch)

            return bool(unwritten) and _rounded(batch.loss(on_other_values, start)) != usual

    def _may_change(self, values: Values) -> bool:
        """A tensor is pointed at other memory, but an array has to be written to."""
        if isinstance(values, Tensor):
            return True
        return values.flags.writeable and not self._reruns.sandbox.is_left_alone(values)


@contextmanager
def _with_other_values(values: Values) -> Iterator[None]:
    before: Any = values.data if isinstance(values, Tensor) else values.copy()
    try:
        if isinstance(values, Tensor):
            with torch.inference_mode(values.is_inference()):
                values.data = before * 2 + 0.1
        else:
            np.copyto(values, before * 2 + 0.1)
        yield
    finally:
        if isinstance(values, Tensor):
            values.data = before
        else:
            np.copyto(values, before)


def _rounded(loss: Tensor | None) -> str | None:
    """Return the loss as text, so that NaN equals itself."""
    return None if loss is None else f"{loss.item():.4g}"
