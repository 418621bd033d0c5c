"""Tells which state is too big to check at every step.

The user's code can often reach a whole data set, or a list that gains a loss at every step.
Comparing all that before each rerun would cost more than training. Two kinds of object are
therefore set apart. *Bulk* is a long container, large memory, or a tensor on a device: it is
recorded once and then spot-checked. A *log* is a container that collects items: the container is
recorded, but of its items only the first and the last.

The functions here judge by type and size alone. `watcher` decides when to check in full.
"""

from collections import deque
from collections.abc import Callable, Container
from typing import Any

import numpy as np
from torch import Tensor

from iacv_torch.sandbox.holders import ATOMS, CONTAINERS, has_values, record_object
from iacv_torch.sandbox.nested import NestedContents
from iacv_torch.sandbox.records import ObjectRecord
from iacv_torch.sandbox.snapshot import Records

_BULK_ITEMS = 256  # a longer container is bulk
_BULK_NESTED, _DEEPEST = 4096, 4  # and so is one with more objects in this many levels
_ENDS = 8  # items at either end of one, which get records of their own for spot checks
_BULK_BYTES = 1 << 18  # and so is a larger array
_LOG_ITEMS = 4  # a longer list counts as a log, if it holds only `_PLAIN_DATA`
_PLAIN_DATA = ATOMS | {Tensor, np.ndarray, dict, list, tuple}


def record_all(
    root: Any, known: Container[int], record_one: Callable[[Any], ObjectRecord] = record_object
) -> Records:
    """Record `root` and all that it leads to, however much that is.

    The search stops at the objects whose ids are `known`. The first record is that of `root`.
    """
    records: Records = {}
    stack = [root]
    while stack:
        value = stack.pop()
        key = id(value)
        if type(value) in ATOMS or key in records or (key in known and value is not root):
            continue
        records[key] = record = record_one(value)
        held = record.held
        if len(held) > _BULK_ITEMS or (len(held) > _ENDS and is_bulk(value)):
            ends = _ENDS if len(held) > _BULK_ITEMS else 1
            nested = NestedContents(held[ends:-ends], known)
            records[id(nested)] = nested
            held = [*held[:ends], *nested.held, *held[-ends:]]
        stack += held
        stack += record.extras
    return records


def is_bulk(value: Any) -> bool:
    """Whether `value` is too costly to compare at every step.

    Any tensor on a device is, since a comparison there waits for all of the device's work.
    """
    kind = type(value)
    if issubclass(kind, (*CONTAINERS, tuple)):
        return len(value) > _BULK_ITEMS or _nested_objects(value) > _BULK_NESTED
    if issubclass(kind, np.ndarray):
        return has_values(value) and (
            value.nbytes > _BULK_BYTES or (value.dtype == object and value.size > _BULK_ITEMS)
        )
    if issubclass(kind, Tensor):
        return has_values(value) and (value.nbytes > _BULK_BYTES or not value.is_cpu)
    return False


def _nested_objects(value: Any, depth: int = _DEEPEST) -> int:
    """About how many objects `value` holds at any depth, taking all items to be like the first.

    Numbers and strings don't count, since they need no record. A kibibyte of an array does.
    """
    kind = type(value)
    if kind in ATOMS:
        return 0
    if kind is np.ndarray:
        return 1 + value.nbytes // 1024
    if kind not in (dict, list, tuple) or len(value) <= _ENDS or not depth:
        return 1
    first, last = ends_of(value)
    return 1 + len(value) * _nested_objects(first, depth - 1) if type(first) is type(last) else 1


def is_log(container: Any) -> bool:
    """Whether a container that changes its length looks like one that only collects items.

    Its first and last items then stand for all, until one of them is written to.
    """
    if len(container) > _BULK_ITEMS:
        return True
    if not isinstance(container, list | deque):
        return False
    return len(container) > _LOG_ITEMS and _PLAIN_DATA.issuperset(map(type, container))


def ends_of(log: Any) -> list[Any]:
    """The first and the last item of a log that is not empty. A set has neither."""
    if isinstance(log, set):
        return []
    items = dict.values(log) if isinstance(log, dict) else log
    return [next(iter(items), None), next(reversed(items), None)]  # a thread may have emptied it
