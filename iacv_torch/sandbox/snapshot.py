"""Many objects as they were at one moment, checked together."""

from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain, compress, islice
from operator import is_not
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics import Metric

from iacv_torch._torch import call
from iacv_torch.sandbox.lazy import Unborn
from iacv_torch.sandbox.records import (
    Bookmark,
    Contents,
    Count,
    Elsewhere,
    Fields,
    Record,
    identical,
)
from iacv_torch.sandbox.values import TensorValues, sampler

Records = dict[int, Record]  # by the id of the target, which each record keeps alive

_SAMPLED = 8
_PLAIN = {dict, OrderedDict, defaultdict, list, deque, set}
_JOINT = (Record, Elsewhere, Contents, Fields)


class Written(TensorValues):
    """A tensor that steps write to. Putting it back costs less than asking a device if they did."""

    def changed(self) -> bool:
        return True


class Group:
    """Records that seldom change. Containers and fields are checked in one pass, at C's speed."""

    def __init__(self, records: Records) -> None:
        self.records = records
        containers = [r for r in records.values() if type(r) is Contents]
        # Most are a layer's empty tables of hooks. A subclass may have a `__len__` of its own.
        self._empty = [r for r in containers if not r.length and type(r.target) in _PLAIN]
        self._filled = [r for r in containers if r.length and type(r.target) in _PLAIN]
        self._fields = [r for r in records.values() if type(r) is Fields]
        self._single = [r for r in records.values() if type(r) not in _JOINT]
        self._single += [r for r in containers if type(r.target) not in _PLAIN]
        self._empty_targets = [record.target for record in self._empty]
        self._filled_targets = [record.target for record in self._filled]
        self._lengths = [record.length for record in self._filled]
        self._views = [view for record in self._filled for view in record.views]
        self._items = [item for record in self._filled for saved in record.saved for item in saved]
        self._holders = [record for record in self._filled for saved in record.saved for _ in saved]
        self._getters = [field.get for record in self._fields for field in record.fields]
        self._values = [value for record in self._fields for value in record.saved]
        self.kinds = Kinds(records.values())

    def changed(self) -> list[Record]:
        suspects: list[Record] = list(self._single)
        if any(self._empty_targets):
            suspects += [record for record in self._empty if record.target]
        if list(map(len, self._filled_targets)) != self._lengths:
            suspects += self._filled
        else:
            differ = map(is_not, chain.from_iterable(self._views), self._items)
            suspects += dict.fromkeys(compress(self._holders, differ))
        if not identical(map(call, self._getters), self._values):
            suspects += self._fields
        return [record for record in suspects if record.changed()]


class Kinds:
    """The objects among some records that need more than a rollback."""

    def __init__(self, records: Iterable[Record]) -> None:
        self.generators: list[Record] = []
        self.unborn: list[nn.Module] = []
        self.metrics: list[Metric] = []
        self.parameters: list[Tensor] = []
        for record in records:
            kind, target = type(record), record.target
            if kind is Bookmark and isinstance(target, torch.Generator):
                self.generators.append(record)
            elif kind is Unborn:
                self.unborn += [target] if isinstance(target, nn.Module) else []
            elif kind is Record and issubclass(type(target), Metric):
                self.metrics.append(target)
            elif kind is not Contents and issubclass(type(target), Tensor):
                trainable = isinstance(target, nn.Parameter) or target.requires_grad
                self.parameters += [target] if trainable and target.is_leaf else []


class Bulk:
    """A long container with all that it holds, or a large array. `stirred` is a cheap guess."""

    def __init__(self, holder: Any, records: Records) -> None:
        self.holder, self.group = holder, Group(records)
        self._read: Callable[[], Any]
        if isinstance(holder, Tensor | np.ndarray):
            self._read, self._sample = sampler(holder), []
        else:
            self._read = holder.__len__
            first = islice(records.values(), 1, _SAMPLED)
            self._sample = [*first, *islice(reversed(records.values()), _SAMPLED)]
            self._sample = [
                r for r in self._sample if type(r) is not Record and r.target is not holder
            ]
        self._reading = self._read()

    def resized(self) -> bool:
        return isinstance(self._reading, int) and self._read() != self._reading

    def stirred(self) -> bool:
        return self._read() != self._reading or any(record.changed() for record in self._sample)

    def settle(self) -> None:
        """Call when it is known to hold the recorded values. Their address may have moved."""
        self._reading = self._read()


@dataclass
class Snapshot:
    steady: Group  # shared by many snapshots
    moving: Records  # these take precedence
    bulks: dict[int, Bulk]
    exact: set[int]  # the bulks that were checked in full
    ends: dict[int, Any]  # for the first and last items of a changing container, that container
    kinds: tuple[Kinds, Kinds]

    def record(self, value: Any) -> Record | None:
        key = id(value)
        if bulk := self.bulks.get(key):
            return bulk.group.records[key] if key in self.exact or bulk.stirred() else None
        return self.moving.get(key) or self.steady.records.get(key)

    def changed(self) -> tuple[list[Record], list[tuple[Bulk, list[Record]]]]:
        moving = self.moving
        near = [record for record in self.steady.changed() if id(record.target) not in moving]
        near += [record for record in moving.values() if record.changed()]
        checked = [b for key, b in self.bulks.items() if key in self.exact or b.stirred()]
        return near, [(bulk, found) for bulk in checked if (found := bulk.group.changed())]

    def undo(self, records: list[Record]) -> None:
        for record in records:
            record.undo()
        for count in (record for record in records if isinstance(record, Count)):
            again = count.as_it_was()
            in_bulk = (bulk.group.records for bulk in self.bulks.values())
            tables = self.steady.records, self.moving, *in_bulk
            for holder in chain.from_iterable(table.values() for table in tables):
                holder.replace(count.target, again)
