"""What a step starts from, kept so that the step can be run again after the fact."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from iacv_torch._torch import buffer_table, parameter_table
from iacv_torch.sandbox.lazy import Newborn, is_unborn
from iacv_torch.sandbox.randomness import RandomState
from iacv_torch.sandbox.records import Bookmark, Contents, Fields, Record
from iacv_torch.sandbox.snapshot import Snapshot
from iacv_torch.sandbox.values import SparseValues, TensorValues
from iacv_torch.sandbox.watcher import Watcher

Table = dict[Any, Any]
Place = tuple[Table, Any]

LARGEST_COPIED = 1 << 16  # for others' copies of settings; nothing here is limited by it

ITSELF: Table = {}  # the table of tensors that no module holds; each is its own key


class StepState:
    """The random state, and all else that the user's code can reach, apart from the weights."""

    def __init__(
        self,
        modules: list[nn.Module],
        watcher: Watcher,
        snapshot: Snapshot,
        device: torch.device,
        mute: Callable[[Snapshot], None],
    ) -> None:
        self.random = RandomState(device)
        self.modules, self.modes = modules, tuple(getattr(m, "training", False) for m in modules)
        self.snapshot, self._watcher, self._mute = snapshot, watcher, mute
        self._newborn: dict[nn.Module, Newborn] = {}

    def value(self, place: Place) -> Tensor:
        """What `place` held. It must not be written to. A KeyError if there was no such place."""
        value = self.held(place)
        record = self.snapshot.record(value)
        return record.value() if isinstance(record, TensorValues | SparseValues) else value

    def held(self, place: Place) -> Any:
        """The object that was at `place`, whatever has been written into it since."""
        table, key = place
        if table is ITSELF:
            return key
        record = self.snapshot.record(table)
        if isinstance(record, Contents):
            return record[key]
        for layer, newborn in self._newborn_layers().items():
            if table is buffer_table(layer):
                return newborn.buffers[key]
        if not isinstance(table, dict):  # TorchScript's
            for module in self.modules:
                record = self.snapshot.record(module)
                if isinstance(record, Fields) and any(
                    table is own(module) for own in (buffer_table, parameter_table)
                ):
                    return record[key]
        return table[key]

    def changes(self) -> list[Record]:
        return self._watcher.changes(self.snapshot, by_step=True)

    @contextmanager
    def same_draws(self) -> Iterator[None]:
        """Draw from torch's generators what the step drew, then return to the present."""
        before = [record for kinds in self.snapshot.kinds for record in kinds.generators]
        present = [Bookmark(record.target) for record in before]
        try:
            for record in before:
                record.undo()
            with self.random.torch.replayed():
                yield
        finally:
            for record in present:
                record.undo()

    def install(self, with_random_state: bool = True) -> list[Tensor]:
        """Go back to this state, inside a sandbox. Returns the tensors that had been written to."""
        undone = self._watcher.restore(self.snapshot, by_step=True)
        for newborn in self._newborn_layers().values():
            newborn.install()
        if with_random_state:
            self.random.restore()
        self._mute(self.snapshot)
        return [r.target for r in undone if isinstance(r, TensorValues | SparseValues)]

    def _newborn_layers(self) -> dict[nn.Module, Newborn]:
        for kinds in self.snapshot.kinds:
            for layer in kinds.unborn:
                if layer not in self._newborn and not is_unborn(layer):
                    self._newborn[layer] = Newborn(layer)
        return self._newborn
