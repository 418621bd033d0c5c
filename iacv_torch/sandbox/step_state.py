"""What a step starts from, kept so that the step can be run again after the fact."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from iacv_torch._torch import buffer_table, parameter_table, silence_metric
from iacv_torch.sandbox.randomness import GENERATORS, RandomState, bookmark

Table = dict[str, Any]
Place = tuple[Table, str]

# Larger tensors are tables of data, not running state. A step that does change one fails the
# comparison with the real loss.
LARGEST_COPIED = 1 << 16


class StepState:
    """The random state, and the attributes and buffers of each module."""

    def __init__(self, modules: list[nn.Module], device: torch.device) -> None:
        self.random = RandomState(device)
        self.modes = tuple(module.training for module in modules)
        self._generators: list[tuple[Any, Callable[[], Any]]] = []
        self._tables: dict[int, tuple[Table, Table]] = {}
        self._metrics = [module for module in modules if isinstance(module, Metric)]
        copies: dict[int, Tensor] = {}
        for module in modules:
            for table in (vars(module), buffer_table(module), parameter_table(module)):
                if not table:
                    continue
                saved = table.copy()
                self._tables[id(table)] = table, saved
                for key, value in table.items():
                    if type(value) is Tensor and value.numel() <= LARGEST_COPIED:
                        if id(value) not in copies:
                            copies[id(value)] = value.detach().clone()
                        saved[key] = copies[id(value)]
                    elif type(value) in GENERATORS:
                        self._generators.append((value, bookmark(value)))

    def value(self, place: Place) -> Tensor:
        table, key = place
        return self._tables[id(table)][1][key]

    def differs(self, place: Place) -> bool:
        table, key = place
        before, now = self._tables[id(table)][1].get(key), table[key]
        return before is not now and not (isinstance(before, Tensor) and torch.equal(before, now))

    @contextmanager
    def same_draws(self) -> Iterator[None]:
        """Draw from torch's generators what the step drew, then return to the present."""
        present = [bookmark(generator) for generator, _ in self._generators]
        try:
            for _, rewind in self._generators:
                rewind()
            with self.random.torch.replayed():
                yield
        finally:
            for come_back in present:
                come_back()

    def install(self, with_random_state: bool = True) -> dict[int, Place]:
        """Go back to this state, inside a sandbox. Returns each tensor's place, by its id.

        The modules get copies: the real step's backward pass may still need the originals.
        """
        if with_random_state:
            self.random.restore()
        for _, rewind in self._generators:
            rewind()
        places: dict[int, Place] = {}
        self._installed: list[Tensor] = []
        copies: dict[int, Tensor] = {}
        for table, saved in self._tables.values():
            for key in table.keys() - saved.keys():
                del table[key]
            for key, value in saved.items():
                if type(value) is Tensor:
                    if value.numel() <= LARGEST_COPIED:
                        value = copies.setdefault(id(value), value.clone())
                        self._installed.append(value)  # or another tensor could take its id
                    places.setdefault(id(value), (table, key))
                table[key] = value
        for metric in self._metrics:
            silence_metric(metric)
        return places
