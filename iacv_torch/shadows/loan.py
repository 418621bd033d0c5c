"""Lends the user's module a shadow for one validation batch.

Unlike a rerun, that batch is the user's own work: it logs, updates metrics and draws random
numbers, and none of that is undone. Only the shadow's tensors are taken back. They are written in
place, so that views and compiled code follow, and signals wait until the real values are back.
"""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import DispatchMode, copy_each
from iacv_torch.data.batches import tensors_in
from iacv_torch.errors import IACVError, Leak
from iacv_torch.sandbox.process import undisturbed, without_cast_cache
from iacv_torch.sandbox.step_state import Place


class Loan:
    """Lends values for these `weights` and the state in these `places`. Make one for each pass.

    `off_limits` are parameters that have learned from all samples, and that no shadow has its own
    of. A batch that reads one is refused.
    """

    def __init__(
        self,
        weights: Mapping[str, Tensor],
        places: Mapping[str, Place],
        off_limits: Mapping[Tensor, str] = {},
    ) -> None:
        self._places, self._off_limits = places, off_limits
        self._state = [table[key] for table, key in places.values()]
        self._names = [*weights, *places]
        self._own = [tensor.data for tensor in (*weights.values(), *self._state)]
        with torch.inference_mode(False):
            self._real = [torch.empty_like(tensor) for tensor in self._own]
        self._is_lent, self._is_first = False, True

    @contextmanager
    def of(self, shadow: Mapping[str, Tensor]) -> Iterator[None]:
        """Inside, the module has this shadow."""
        with undisturbed(), without_cast_cache(), self._watching():
            copy_each(self._real, self._own)
            try:
                self._is_lent = True
                copy_each(self._own, [shadow[name] for name in self._names])
                yield
                self._refuse_changed_state(shadow)
            finally:
                copy_each(self._own, self._real)
                for (table, key), tensor in zip(self._places.values(), self._state, strict=True):
                    table[key] = tensor
                self._is_lent = False

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Inside, the module has its real values, also in the middle of a batch."""
        own = self._own if self._is_lent else []
        lent = [tensor.clone() for tensor in own]
        try:
            copy_each(own, self._real)
            yield
        finally:
            copy_each(own, lent)

    def _refuse_changed_state(self, shadow: Mapping[str, Tensor]) -> None:
        """Only after a pass's first batch, since comparing waits for the device."""
        places, self._is_first = self._places if self._is_first else {}, False
        for name, (table, key) in places.items():
            now = table[key]
            if not isinstance(now, Tensor) or not torch.equal(now, shadow[name].to(now)):
                raise IACVError(
                    f"The validation step changes {name}, of which each shadow has its own, so the "
                    "real model would miss that change. Validate in eval mode, and keep what "
                    "validation writes to apart from what training does."
                )

    def _watching(self) -> AbstractContextManager[Any]:
        return _OffLimits(self._off_limits) if self._off_limits else nullcontext()


class _OffLimits(DispatchMode):
    def __init__(self, names: Mapping[Tensor, str]) -> None:
        super().__init__()
        self._names = names

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for name in filter(None, map(self._names.get, tensors_in(args))):
            raise Leak(
                f"The validation step reads {name}, which has changed outside the optimizer, as an "
                "average or a teacher does. It has learned from the samples in held_out(). "
                "Validate the weights that train, or average with Lightning's WeightAveraging."
            )
        return op(*args, **(kwargs or {}))
