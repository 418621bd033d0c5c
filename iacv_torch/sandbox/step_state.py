"""What a step starts from, kept so that the step can be run again after the fact.

The shadows step once the real gradient is final. By then the real step has drawn its random numbers
and updated its buffers and counters. A `StepState`, taken just before it, can go back: `install`
restores everything for a rerun, and `value` reads one tensor as it was, for a trace. The values of
the tracked weights are no part of it, so a rerun can take place at a shadow's weights.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from iacv_torch._torch import buffer_table, parameter_table
from iacv_torch.sandbox.holders import CONTAINERS
from iacv_torch.sandbox.lazy import InitializedLayer, is_unborn
from iacv_torch.sandbox.randomness import RandomState
from iacv_torch.sandbox.records import Bindings, Contents, GeneratorState, ObjectRecord
from iacv_torch.sandbox.snapshot import Snapshot
from iacv_torch.sandbox.values import SparseValues, TensorValues
from iacv_torch.sandbox.watcher import Watcher

Table = dict[Any, Any]  # a layer's buffers, parameters or plain attributes
Place = tuple[Table, Any]  # a table, and a key in it
Modes = dict[nn.Module, bool]  # each layer's `training` flag

# Elements. Other packages take an untracked tensor up to this size for a setting, such as class
# weights, and copy it. Nothing in the sandbox is limited by it.
LARGEST_COPIED = 1 << 16

ITSELF: Table = {}  # the table of tensors that no module holds; each is its own key


class StepState:
    """The random state, and all else that the user's code can reach, apart from the weights.

    Get one from `Sandbox.step_state`. `modules` are the model's layers, and `modes` their
    `training` flags. `mute` silences the user's code again after `install` has undone the muting.
    """

    def __init__(
        self,
        modules: list[nn.Module],
        watcher: Watcher,
        snapshot: Snapshot,
        device: torch.device,
        mute: Callable[[Snapshot], None],
    ) -> None:
        self.random = RandomState(device)
        self.modules = modules
        self.modes = tuple([getattr(module, "training", False) for module in modules])
        self.snapshot = snapshot
        self._watcher = watcher
        self._mute = mute
        self._lazy = snapshot.special.lazy_layers
        self._initialized: dict[nn.Module, InitializedLayer] = {}

    def with_present_draws(self) -> "StepState":
        """Return this state, but with the global random generators as they are now."""
        other = copy.copy(self)
        other.random = RandomState(self.random.torch.device)
        return other

    def value(self, place: Place) -> Tensor:
        """The tensor at `place`, with the values that it had then. It must not be written to.

        Raises a KeyError if there was no such place.
        """
        value = self.held(place)
        record = self.snapshot.record(value)
        return record.value() if isinstance(record, TensorValues | SparseValues) else value

    def value_or_present(self, place: Place) -> Tensor:
        """The `value`, or the present one if the place held no tensor of its shape then."""
        table, key = place
        with suppress(KeyError):
            if getattr(value := self.value(place), "shape", None) == table[key].shape:
                return value
        return table[key].detach()

    def held(self, place: Place) -> Any:
        """The object that was at `place`, whatever has been written into it since."""
        table, key = place
        if table is ITSELF:
            return key
        record = self.snapshot.record(table)
        if isinstance(record, Contents):
            return record[key]
        for layer, initialized in self._initialized_layers().items():
            if table is buffer_table(layer):
                return initialized.buffers[key]
        if not isinstance(table, dict):  # TorchScript's
            for module in self.modules:
                record = self.snapshot.record(module)
                if isinstance(record, Bindings) and any(
                    table is table_of(module) for table_of in (buffer_table, parameter_table)
                ):
                    return record[key]
        return table[key]

    def changes(self) -> list[ObjectRecord]:
        """The records of the objects that have changed since, apart from the tracked weights."""
        return self._watcher.changes(self.snapshot, by_step=True)

    def refuse_moved_iterators(self) -> None:
        """Call just after the real step. Raises if it took from an iterator that can't go back."""
        self._watcher.refuse_moved_iterators(self.snapshot)

    def rewind_generators(self) -> None:
        """Put the user's own random generators back, and nothing else. Use it inside a sandbox."""
        for record in self.changes():
            if isinstance(record, GeneratorState):
                record.undo()

    def rewind_blanks(self) -> None:
        """Put back what was empty, zero or None, and nothing else. Use it inside a sandbox."""
        changes = self.changes()
        for record in changes:
            is_empty = isinstance(record, Contents) and not record.length
            if is_empty or (isinstance(record, TensorValues) and _is_blank(record.value())):
                record.undo()
        for record in changes:
            if isinstance(record, Contents) and isinstance(record.target, dict):
                entries = zip(*record.saved, strict=True)
                record.undo_except({key for key, old in entries if not _is_blank(old)})

    @contextmanager
    def same_draws(self) -> Iterator[None]:
        """Draw from torch's generators what the step drew, then return to the present."""
        before = self.snapshot.special.generators
        present = [GeneratorState(record.target) for record in before]
        try:
            for record in before:
                record.undo()
            with self.random.torch.replayed():
                yield
        finally:
            for record in present:
                record.undo()

    def install(self, with_random_state: bool = True) -> list[ObjectRecord]:
        """Go back to this state, inside a sandbox. Returns the records of what had changed."""
        undone = self._watcher.restore(self.snapshot, by_step=True)
        for initialized in self._initialized_layers().values() if self._lazy else ():
            initialized.install()
        if with_random_state:
            self.random.restore()
        self._mute(self.snapshot)
        return undone

    def _initialized_layers(self) -> dict[nn.Module, InitializedLayer]:
        """The lazy layers that have been initialized since this state was taken."""
        for layer in self._lazy:
            if layer not in self._initialized and not is_unborn(layer):
                self._initialized[layer] = InitializedLayer(layer)
        return self._initialized


def set_modes(modes: Modes) -> None:
    """Put each layer into its mode, without its own `train`. Use it inside a sandbox."""
    for module, training in modes.items():
        if getattr(module, "training", training) != training:  # setting an attribute is slow
            module.training = training


def _is_blank(value: Any) -> bool:
    if isinstance(value, Tensor):
        return not value.any()
    return value is None or (isinstance(value, (int, float, tuple, *CONTAINERS)) and not value)
