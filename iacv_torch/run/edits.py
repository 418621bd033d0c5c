"""What the user's code does between steps to state of which each shadow has its own.

A hook may reset BatchNorm's statistics at each epoch, or decay a running centre. The shadows can't
run that hook, so its effect on the real state is observed, and `edited` gives theirs the same one.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from iacv_torch.data.batches import end_to_end
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.step.readback import Numbers
from iacv_torch.step.real import Edits

_COUNTER = "num_batches_tracked"
_FEWEST_TO_TELL = 3  # distinct values, since any two lie on a line


class EditWatch:
    """Compares the carried state before a step with what the step before it left."""

    def __init__(self, sandbox: Sandbox) -> None:
        self._sandbox, self._model = sandbox, sandbox.model
        self._on_device = torch.empty(0)  # the noted values, where the model is not on the CPU
        self._shapes: dict[str, torch.Size] = {}
        self._values = torch.empty(0)

    @property
    def is_behind(self) -> bool:
        return len(self._shapes) != len(self._model.carried)

    def note(self) -> None:
        """Remember the present values, which the shadows know of."""
        if self._model.carried:
            values, self._on_device = self._model.buffer_values(), self._joined_on_device()
            self._shapes = {n: v.shape for n, v in zip(self._model.carried, values, strict=True)}
            self._values = end_to_end(values)

    def pending(self) -> "PendingEdits | None":
        """The edits since `note`, to be read from the device later. None where `found` must do."""
        now = self._joined_on_device() if self._shapes else self._on_device
        if now.is_cpu or now.shape != self._on_device.shape:
            return None
        differs = Numbers([(now != self._on_device).any()])
        return PendingEdits(self._sandbox, copy.copy(self), differs)

    def found(self) -> Edits:
        """The edits since `note`."""
        if not self._shapes:
            return []
        places = self._model.carried
        now = {name: places[name][0][places[name][1]] for name in self._shapes if name in places}
        now = {name: value for name, value in now.items() if isinstance(value, Tensor)}
        if not now or torch.equal(self._values, end_to_end(list(now.values()))):
            return []
        parts = self._values.split([shape.numel() for shape in self._shapes.values()])
        edits = []
        for (name, shape), part in zip(self._shapes.items(), parts, strict=True):
            new = now.get(name)
            if new is not None and new.shape == shape and not part.equal(new.flatten().to(part)):
                edits.append((name, part.view(shape).to(new), new.detach().clone()))
        return edits

    def _joined_on_device(self) -> Tensor:
        device = self._model.device
        if device.type == "cpu":
            return torch.empty(0)
        values = [table[key] for table, key in self._model.carried.values()]
        parts = [v.detach().flatten().to(device) for v in values if isinstance(v, Tensor)]
        return torch.cat(parts) if parts else torch.empty(0)


@dataclass
class PendingEdits:
    sandbox: Sandbox
    watch: EditWatch  # as it was before the step
    differs: Numbers  # whether there are any

    def edits(self, start: StepState) -> Edits:
        """`start` is the state in which the step began."""
        if not any(self.differs.read()):
            return []
        with self.sandbox.isolated():
            start.install()
            return self.watch.found()


def edited(names: Sequence[str], stacks: Sequence[Tensor], edits: Edits) -> list[Tensor]:
    """The shadows' state after the same edits. `stacks` stay as they are."""
    state = dict(zip(names, stacks, strict=True))
    # A BatchNorm layer that has counted batches was run in train mode, not assigned to.
    ran = {n.rpartition(".")[0] for n, _, new in edits if n.endswith(_COUNTER) and new.any()}
    for name, old, new in edits:
        if (stack := state.get(name)) is not None:
            old, new = old.to(stack.device), new.to(stack.device)
            if name.rpartition(".")[0] not in ran:
                state[name] = _after(stack, old, new)
            elif name.endswith("running_var"):
                state[name] = torch.where(old > 0, stack * new / old, new)
            else:
                state[name] = stack + (new - old)
    return list(state.values())


def _after(stack: Tensor, old: Tensor, new: Tensor) -> Tensor:
    """The shadows' values, where the real one has gone from `old` to `new`."""
    if new.numel() and bool((new == new.flatten()[0]).all()):  # a reset
        return new.expand_as(stack).clone()
    if old.is_floating_point() and len(old.unique()) >= _FEWEST_TO_TELL:
        # A decay or a shift applies to each shadow's own value.
        spread = old - old.mean()
        factor = (spread * new).sum() / spread.square().sum()
        rest = new - new.mean() - factor * spread
        if rest.norm() <= 16 * torch.finfo(old.dtype).eps * new.norm():
            return new + factor * (stack - old)
    return torch.where(old == new, stack, new)
