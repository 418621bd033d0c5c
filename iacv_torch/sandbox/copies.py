"""Decides which tensors and arrays get a copy, from which a write can be undone.

- The module's own state always gets one, apart from its frozen parameters.
- Other memory that is shared with other processes, or mapped from a file, is left alone. Workers
  may be filling it, and a write to it is not ours to undo.
- The rest of what is too large to check at every step gets one while the allowance lasts. That is
  frozen parameters and data sets, which are hardly ever written to.
"""

from bisect import bisect_right
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from iacv_torch._torch import buffer_table, parameter_table
from iacv_torch.sandbox.holders import has_values, record_object
from iacv_torch.sandbox.records import ObjectRecord
from iacv_torch.sandbox.values import UncopiedValues, span

_MAPPINGS = Path("/proc/self/maps")


class Copies:
    """For the tensors that `module` leads to. `allowance` is in bytes."""

    def __init__(self, module: nn.Module, allowance: int) -> None:
        self._module, self.allowance = module, allowance
        self.room = allowance  # what is left of it
        self._state: dict[int, Tensor] = {}  # the module's, by id
        self._mappings: list[int] | None = None  # the start and the end of each, ascending

    def refresh(self) -> None:
        """Call when the module may have other tensors, or the process other mappings."""
        self._mappings = None
        self._state = {
            id(value): value
            for layer in self._module.modules()
            for table in (parameter_table(layer), buffer_table(layer), vars(layer))
            for _, value in list(table.items())
            if issubclass(type(value), Tensor)
        }

    def is_module_state(self, value: Any) -> bool:
        return id(value) in self._state

    def is_left_alone(self, value: Any) -> bool:
        if not issubclass(type(value), Tensor | np.ndarray) or id(value) in self._state:
            return False
        return has_values(value) and self._is_shared(value)

    def begin(self, taken: int) -> None:
        """Call before `record`, with the bytes of the allowance that earlier copies still take."""
        self.room = self.allowance - taken

    def record(self, value: Any) -> ObjectRecord:
        """The record of an object that is bulk, or lies inside bulk."""
        if self.is_left_alone(value):
            return ObjectRecord(value)
        if size := self._counted_bytes(value):
            if size > self.room:
                return UncopiedValues(value)
            self.room -= size
        return record_object(value)

    def _counted_bytes(self, value: Any) -> int:
        """What a copy of `value` takes of the allowance."""
        if not issubclass(type(value), Tensor | np.ndarray) or not has_values(value):
            return 0
        if isinstance(value, np.ndarray):
            return 0 if value.dtype.hasobject else value.nbytes
        is_frozen = isinstance(value, nn.Parameter) and not value.requires_grad
        return value.nbytes if is_frozen or id(value) not in self._state else 0

    def _is_shared(self, values: Tensor | np.ndarray) -> bool:
        if isinstance(values, Tensor):
            storage = values.untyped_storage()
            if not values.is_cpu or storage.is_shared() or storage.resizable():
                return values.is_cpu and storage.is_shared()
        elif values.flags.owndata:
            return False
        # Neither torch nor NumPy knows where borrowed memory comes from, but Linux does.
        if self._mappings is None:
            self._mappings = _mapped_addresses()
        return bisect_right(self._mappings, span(values)[0]) % 2 == 1


def _mapped_addresses() -> list[int]:
    """The start and the end of each range that is shared, or comes from a file."""
    bounds = []
    with suppress(OSError):  # not on Linux
        for line in _MAPPINGS.read_text().splitlines():
            addresses, permissions, _, _, inode = line.split()[:5]
            if permissions.endswith("s") or inode != "0":
                bounds += [int(address, 16) for address in addresses.split("-")]
    return bounds
