"""Refuses a step that reads what a hook has made of the real weights or samples.

All shadows share what hooks set. An averaged teacher, class prototypes or a memory of earlier
batches thus bring every fold into every shadow. IACV can't see what a hook computes from, so at
each evaluation it picks *suspects* by their looks:

- A parameter, buffer or tensor attribute that has changed between steps, and that is rich enough to
  have learned something. A few numbers, a mask and class weights are taken for a schedule.
- Tensors that hold the inputs of earlier batches, wherever they lie.

It then gives the suspects other values. If the loss changes, the step reads them.
"""

from collections import deque

import torch
from torch import Tensor, nn

from iacv_torch.checks.small_batch import SmallBatch
from iacv_torch.data.batches import tensors_in
from iacv_torch.engines.protocol import Update
from iacv_torch.errors import Leak
from iacv_torch.sandbox.snapshot import Snapshot
from iacv_torch.sandbox.step_state import Modes, set_modes
from iacv_torch.signatures import digests_by_row, sketches
from iacv_torch.step.outputs import Step
from iacv_torch.step.rerun import Reruns

_SKETCHED = 16
SCHEDULED_VALUES = 16  # distinct ones, in a vector that is taken for a schedule


class SharedStateCheck:
    def __init__(self, reruns: Reruns) -> None:
        self._model, self._reruns = reruns.model, reruns
        self._modes: Modes = {}  # in which the step trains
        self._reachable: Snapshot | None = None  # from the latest step
        self._written: set[str] = set()  # by steps, which is for `remembering` to judge
        self._known: dict[str, tuple[Tensor, Tensor]] | None = None  # each with its sketch
        self._first_batch: list[object] = []
        self._latest_batches: deque[object] = deque(maxlen=3)

    def start(self) -> None:
        """Note the shared state as it is at the first update."""
        self._changed_by_hooks()

    def check(self, step: Step) -> None:
        """Call before each evaluation."""
        changed = self._changed_by_hooks()
        if self._is_read(step, list(changed.values())):
            name = next(iter(changed)).partition("#")[0]
            raise Leak(
                f"The step reads {name}, which all shadows share although a hook changes it. An "
                "averaged teacher or class prototypes have thus seen every fold. Keep it in the "
                "module and update it inside the step, from the first batch on and under "
                "`if self.training`, and each shadow gets its own. If it only follows a schedule, "
                "compute it in the step."
            )
        if self._is_read(step, self._earlier_inputs()):
            raise Leak(
                "The step reads training samples that are not in its batch, as from a replay "
                "memory or a second loader, so every shadow trains on its fold. Have the sampler "
                "put those samples into the batch."
            )

    def note(self, update: Update) -> None:
        """Keep a few real batches, and what the steps could reach and have written to."""
        for real in update.steps:
            self._written.update(real.changed)
            self._reachable = real.start.snapshot
            self._first_batch = self._first_batch or [real.batch]
            self._latest_batches.append(real.batch)
            if not self._modes:
                self._modes = dict(zip(real.start.modules, real.start.modes, strict=True))

    def _changed_by_hooks(self) -> dict[str, Tensor]:
        """Return the suspects that have changed since the last call, by their names."""
        shared, before = self._shared(), self._known
        found = sketches(list(shared.values()), _SKETCHED)
        self._known = dict(zip(shared, zip(shared.values(), found, strict=True), strict=True))
        return {
            name: tensor
            for name, (tensor, sketch) in self._known.items()
            if before is not None and _has_changed(before.get(name), tensor, sketch)
            if could_have_learned(tensor)
        }

    def _shared(self) -> dict[str, Tensor]:
        """Return the floating-point state of which no shadow has a copy."""
        model, buffers = self._model, self._model.buffer_places()
        rows = {tensor.shape[1:] for tensor in tensors_in(self._first_batch) if tensor.dim() > 1}
        found = {}
        for name, (table, key) in model.state_places().items():
            tensor = table[key]
            is_attribute = name not in buffers and not isinstance(tensor, nn.Parameter)
            # An attribute with the shape of a batch is taken for further data, such as unlabelled.
            if not (is_attribute and tensor.shape[1:] in rows):
                found[name] = tensor
        own = {*found.values(), *model.weights.values()}
        reachable = self._reachable.special.parameters if self._reachable else []
        outside = (one for one in reachable if isinstance(one, nn.Parameter) and one not in own)
        found |= {f"a parameter outside the module#{id(one)}": one for one in outside}
        trained = {one for one in model.optimized().values() if one.requires_grad}
        return {
            name: tensor
            for name, tensor in found.items()
            if tensor.is_floating_point() and tensor not in trained and name not in model.carried
            if isinstance(tensor, nn.Parameter) or name not in self._written
        }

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

    def _is_read(self, step: Step, suspects: list[Tensor]) -> bool:
        """Whether the loss depends on any of these that the step doesn't itself write to."""
        if not suspects:
            return False
        reruns = self._reruns
        with reruns.session():
            set_modes(self._modes)
            start, batch = reruns.sandbox.step_state(), SmallBatch(reruns)
            usual = _rounded(batch.loss(step, start))
            written = {id(record.target) for record in start.changes()}
            values = {one: one.data for one in suspects if id(one) not in written}

            def on_other_values(batch: object) -> object:
                for one, value in values.items():
                    one.data = value * 2 + 0.1
                return step(batch)

            try:
                return bool(values) and _rounded(batch.loss(on_other_values, start)) != usual
            finally:
                for one, value in values.items():
                    one.data = value


def _rounded(loss: Tensor | None) -> str | None:
    """Return the loss as text, so that NaN equals itself."""
    return None if loss is None else f"{loss.item():.4g}"


def _has_changed(before: tuple[Tensor, Tensor] | None, tensor: Tensor, sketch: Tensor) -> bool:
    """A new parameter may be a copy of the model. Another new or resized tensor may be a cache."""
    if before is None:
        return isinstance(tensor, nn.Parameter) and len(sketch) > 0
    is_comparable = len(before[1]) > 0 and before[0].shape == tensor.shape
    return is_comparable and not torch.equal(before[1], sketch)


def could_have_learned(tensor: Tensor) -> bool:
    """Whether it is richer than a schedule's few numbers, a mask or class weights."""
    if isinstance(tensor, nn.Parameter):
        return tensor.numel() > 1
    return len(tensor.unique()) > (2 if tensor.squeeze().dim() > 1 else SCHEDULED_VALUES)
