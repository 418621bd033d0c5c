"""Lends the user's module a shadow for one validation batch.

Unlike a rerun, that batch is the user's own work: it logs, updates metrics and draws random
numbers, and none of that is undone. Only the shadow's tensors are taken back, and signals wait
until the real ones are in place.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor

from iacv_torch._torch import copy_each, is_inside_autocast, versions_of
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.process import undisturbed, without_cast_cache
from iacv_torch.sandbox.step_state import Place
from iacv_torch.step.weights import Weights


class Loan:
    """Lends values for these `weights` and the state in these `places`. Make one for each pass."""

    def __init__(self, weights: Mapping[str, Tensor], places: Mapping[str, Place]) -> None:
        self.weights, self._places = weights, places
        self._setter = Weights(self)
        self._state = [table[key] for table, key in places.values()]
        self._real_state = [torch.empty_like(tensor) for tensor in self._state]
        self._lent: Mapping[str, Tensor] | None = None
        self._is_first = True

    @contextmanager
    def of(self, shadow: Mapping[str, Tensor]) -> Iterator[None]:
        """Inside, the module has this shadow."""
        weights = list(self.weights.values())
        casts = without_cast_cache() if is_inside_autocast() else nullcontext()
        with undisturbed(), self._setter.kept(points=True), casts:
            copy_each(self._real_state, [tensor.data for tensor in self._state])
            try:
                self._give(shadow)
                versions = versions_of(weights) if self._is_first else None
                yield
                if versions is not None:  # only once, since comparing waits for the device
                    self._refuse_changes(shadow, versions)
            finally:
                self._lent, self._is_first = None, False
                self._restore_state()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Inside, the module has its real values, also in the middle of a batch."""
        if (shadow := self._lent) is None:
            yield
            return
        try:
            self._setter.leave()
            self._restore_state()
            yield
        finally:
            self._give(shadow)

    def _give(self, shadow: Mapping[str, Tensor]) -> None:
        self._lent = shadow
        self._setter.enter([shadow[name] for name in self.weights])
        copy_each([tensor.data for tensor in self._state], [shadow[name] for name in self._places])

    def _restore_state(self) -> None:
        copy_each([tensor.data for tensor in self._state], self._real_state)
        for (table, key), tensor in zip(self._places.values(), self._state, strict=True):
            table[key] = tensor

    def _refuse_changes(self, shadow: Mapping[str, Tensor], versions: list[int | None]) -> None:
        now = zip(self.weights, versions_of(list(self.weights.values())), versions, strict=True)
        changed = [name for name, new, old in now if new != old]
        changed += [
            name
            for name, (table, key) in self._places.items()
            if not isinstance(table[key], Tensor)
            or not table[key].equal(shadow[name].to(table[key]))
        ]
        if changed:
            raise IACVError(
                f"The validation step changes {changed[0]}, of which each shadow has its own, so "
                "the real model would miss that change. Validate in eval mode, and keep what "
                "validation writes to apart from what training does."
            )
