"""What the user's code does between steps to state of which each shadow has its own."""

from collections.abc import Sequence

import torch
from torch import Tensor

from iacv_torch.data.batches import end_to_end
from iacv_torch.sandbox.tracked import TrackedModel

Edits = list[tuple[str, Tensor, Tensor]]  # a name, and the real value before and after

_COUNTER = "num_batches_tracked"
_FEWEST_TO_TELL = 3  # distinct values, since any two lie on a line


class EditWatch:
    def __init__(self, model: TrackedModel) -> None:
        self._model = model
        self._shapes: dict[str, torch.Size] = {}
        self._values = torch.empty(0)

    @property
    def is_behind(self) -> bool:
        return len(self._shapes) != len(self._model.carried)

    def note(self) -> None:
        """The shadows know of everything up to now."""
        if values := self._model.buffer_values():
            self._shapes = {n: v.shape for n, v in zip(self._model.carried, values, strict=True)}
            self._values = end_to_end(values)

    def found(self) -> Edits:
        """Since `note`."""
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
