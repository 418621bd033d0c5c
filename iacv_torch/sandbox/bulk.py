"""State that is too big to check at every step: long containers, and large unshared memory."""

from collections import deque
from collections.abc import Container
from typing import Any

import numpy as np
from torch import Tensor

from iacv_torch._torch import owns_memory
from iacv_torch.sandbox.holders import ATOMS, CONTAINERS, has_values, record_of
from iacv_torch.sandbox.snapshot import Records
from iacv_torch.sandbox.values import Stash

_FEW, _LONG = 4, 256  # items
_LARGE = 1 << 18  # bytes
_DATA = ATOMS | {Tensor, np.ndarray, dict, list, tuple}


def record_all(root: Any, known: Container[int], stash: Stash | None) -> Records:
    """Records of `root` and all that it leads to, however much that is."""
    records = {id(root): (first := record_of(root, stash))}
    stack = [*first.held, *first.extras]
    while stack:
        value = stack.pop()
        if type(value) not in ATOMS and (key := id(value)) not in records and key not in known:
            records[key] = record = record_of(value, stash)
            stack += record.held
            stack += record.extras
    return records


def is_bulk(value: Any) -> bool:
    kind = type(value)
    if issubclass(kind, (*CONTAINERS, tuple)):
        return len(value) > _LONG
    if issubclass(kind, np.ndarray):
        return has_values(value) and (
            value.nbytes > _LARGE or (value.dtype == object and value.size > _LONG)
        )
    if issubclass(kind, Tensor):
        return has_values(value) and value.nbytes > _LARGE and not owns_memory(value)
    return False


def is_log(container: Any) -> bool:
    """Whether it collects items, of which the ends can stand for all until one is written to."""
    if len(container) > _LONG:
        return True
    is_sequence = isinstance(container, list | deque)
    return is_sequence and len(container) > _FEW and _DATA.issuperset(map(type, container))


def ends_of(log: Any) -> list[Any]:
    if isinstance(log, set):
        return []
    items = dict.values(log) if isinstance(log, dict) else log
    return [next(iter(items)), next(reversed(items))]
