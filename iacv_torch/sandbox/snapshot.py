"""Many objects as they were at one moment, checked and restored together.

A model leads to thousands of objects, and a step changes few of them. So a `Snapshot` has three
parts: a `RecordSet` of the steady objects, which many snapshots share and which is checked in one
pass; the records of the few objects that move; and a `Bulk` for each object that is too big to
check every time. `watcher` decides which object goes where.

A change to a steady or moving object is always found. A change to bulk is sure to be found only if
the snapshot lists that bulk as `verified`.
"""

from collections.abc import Callable, Sized
from dataclasses import dataclass
from itertools import chain, compress, islice
from operator import attrgetter, is_not, methodcaller
from types import FrameType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics import Metric

from iacv_torch._torch import call
from iacv_torch.sandbox.iterators import CountPosition, OneWayPosition, SequencePosition, used_up
from iacv_torch.sandbox.lazy import Uninitialized
from iacv_torch.sandbox.nested import NestedContents
from iacv_torch.sandbox.records import (
    Bindings,
    BulkMarker,
    ClassAttributes,
    Contents,
    GeneratorState,
    ObjectRecord,
    identical,
)
from iacv_torch.sandbox.values import ArrayValues, TensorValues, spot_reader

Records = dict[int, ObjectRecord]  # by the id of the target, which each record keeps alive

_SPOT_CHECKED = 8  # records at either end of a long container's
_BYTES_FOR_A_RECORD = 1 << 10  # that could be compared in the time that one record takes
_Flat = Contents | ClassAttributes  # the records whose items can be laid out in one list
_has_changed = methodcaller("changed")


class AlwaysRestored(TensorValues):
    """A tensor on a device that steps write to, and that always counts as changed.

    Putting it back costs less than waiting for the device to say whether it did change.
    """

    def changed(self) -> bool:
        return True


class RecordSet:
    """Records that seldom change, arranged so that checking all of them is fast.

    The items of all containers, and the values of all bindings, are laid out in flat lists, which
    `map` compares at C's speed. Only where that finds a difference is a record asked itself.
    """

    def __init__(self, records: Records) -> None:
        self.records = records
        self._bindings = [r for r in records.values() if type(r) is Bindings]
        self._single: list[ObjectRecord] = []
        self._empty: list[_Flat] = []  # most are a layer's tables of hooks
        self._nonempty: list[_Flat] = []
        for record in records.values():
            if isinstance(record, _Flat) and isinstance(record.views[0], Sized):
                (self._nonempty if record.saved[0] else self._empty).append(record)
            elif type(record) not in (ObjectRecord, BulkMarker, Bindings):
                self._single.append(record)
        self._empty_views = [record.views[0] for record in self._empty]
        self._first_views: list[Any] = [record.views[0] for record in self._nonempty]
        self._lengths = [len(record.saved[0]) for record in self._nonempty]
        # The views, chained, line up with `_items`. `_holders` has the record of each item.
        self._views = [view for record in self._nonempty for view in record.views]
        self._items = [item for record in self._nonempty for item in chain(*record.saved)]
        self._holders = [record for record in self._nonempty for _ in chain(*record.saved)]
        self._getters = [binding.get for record in self._bindings for binding in record.bindings]
        self._values = [value for record in self._bindings for value in record.saved]
        self.special = SpecialObjects(records)

    def changed(self) -> list[ObjectRecord]:
        """The records whose targets have changed."""
        suspects: list[ObjectRecord] = list(self._single)
        if any(self._empty_views):
            suspects += compress(self._empty, self._empty_views)
        if list(map(len, self._first_views)) != self._lengths:
            suspects += self._nonempty  # the items no longer line up
        else:
            differ = map(is_not, chain.from_iterable(self._views), self._items)
            suspects += dict.fromkeys(compress(self._holders, differ))
        if not identical(map(call, self._getters), self._values):
            suspects += self._bindings
        parts = []
        for record in filter(_has_changed, suspects):
            parts += record.changed_parts()
        return parts


class SpecialObjects:
    """The objects among some records that need more than a rollback.

    A trace replays torch's `generators`, reruns reset `lazy_layers`, `metrics` are muted, the
    gradients of `parameters` are restored, and a step must not move the `one_way` iterators.
    Those of the `steady` records come first.
    """

    def __init__(self, records: Records, steady: "SpecialObjects | None" = None) -> None:
        self.generators: list[ObjectRecord] = steady.generators[:] if steady else []
        self.lazy_layers: list[nn.Module] = steady.lazy_layers[:] if steady else []
        self.metrics: list[Metric] = steady.metrics[:] if steady else []
        self.parameters: list[Tensor] = steady.parameters[:] if steady else []
        self.one_way: list[ObjectRecord] = []
        if steady and steady.one_way:  # a later record takes the place of a steady one
            self.one_way = [one for one in steady.one_way if id(one.target) not in records]
        for record in records.values():
            kind, target = type(record), record.target
            if kind is GeneratorState and isinstance(target, torch.Generator):
                self.generators.append(record)
            elif kind is OneWayPosition:
                self.one_way.append(record)
            elif kind is Uninitialized:
                if isinstance(target, nn.Module):
                    self.lazy_layers.append(target)
            elif kind is ObjectRecord and issubclass(type(target), Metric):
                self.metrics.append(target)
            elif kind is not Contents and issubclass(type(target), Tensor):
                trainable = isinstance(target, nn.Parameter) or target.requires_grad
                if trainable and target.is_leaf:
                    self.parameters.append(target)


class Bulk:
    """The records of a large array, or of a long container and all that it holds.

    `record_set.changed` compares everything. `seems_changed` is a cheap spot check, which can miss
    a write: it reads some elements of an array, or a container's length and a few of its records.
    Its copies take `counted` bytes of the allowance. A full comparison is like one of `cost` bytes.
    """

    def __init__(self, holder: Any, records: Records, counted: int) -> None:
        self.holder, self.counted = holder, counted
        self.cost = sum(map(_bytes_compared, records.values()))
        self.record_set = RecordSet(records)
        self._read: Callable[[], Any]
        self._spot_checked: list[ObjectRecord] = []
        if isinstance(holder, Tensor | np.ndarray):
            self._read = spot_reader(holder)
        else:
            self._read = holder.__len__
            first = islice(records.values(), 1, _SPOT_CHECKED)  # after the holder's own record
            last = islice(reversed(records.values()), _SPOT_CHECKED)
            self._spot_checked = [
                record
                for record in (*first, *last)
                if type(record) not in (ObjectRecord, NestedContents)
                and record.target is not holder
            ]
        self._reading = self._read()

    def resized(self) -> bool:
        """Whether it is a container whose length has changed."""
        return isinstance(self._reading, int) and self._read() != self._reading

    def seems_changed(self) -> bool:
        if self._read() != self._reading:
            return True
        return any(record.changed() for record in self._spot_checked)

    def resample(self) -> None:
        """Renew the spot check's reading, after a full comparison has found no change.

        The reading includes a tensor's address, which may have moved all the same.
        """
        self._reading = self._read()


def _bytes_compared(record: ObjectRecord) -> int:
    if isinstance(record, NestedContents):
        return len(record) * _BYTES_FOR_A_RECORD
    has_copy = isinstance(record, TensorValues | ArrayValues)
    return _BYTES_FOR_A_RECORD + (record.target.nbytes if has_copy else 0)


@dataclass
class Snapshot:
    """All the state that the user's code can reach, at one moment. The keys are objects' ids."""

    steady: RecordSet  # shared by many snapshots
    moving: Records  # these take precedence over the steady ones
    bulks: dict[int, Bulk]
    verified: set[int]  # the bulks that were compared in full, and will be again on restoring
    ends: dict[int, Any]  # for the first and last items of a log and all they hold, that log
    special: SpecialObjects
    frames: list[FrameType]  # that other threads were running

    def has(self, value: Any) -> bool:
        """Whether `value` is among the objects outside bulk."""
        return id(value) in self.moving or id(value) in self.steady.records

    def record(self, value: Any) -> ObjectRecord | None:
        """The record of `value`, if it has one.

        None also for bulk that is not verified and seems unchanged, since its record may be older
        than this snapshot.
        """
        key = id(value)
        if bulk := self.bulks.get(key):
            if key in self.verified or bulk.seems_changed():
                return bulk.record_set.records[key]
            return None
        return self.moving.get(key) or self.steady.records.get(key)

    def changed(self) -> tuple[list[ObjectRecord], list[tuple[Bulk, list[ObjectRecord]]]]:
        """The changed records outside bulk, and each changed bulk with its changed records."""
        changed = list(filter(_has_changed, self.moving.values()))
        if steady := self.steady.changed():
            changed[:0] = [record for record in steady if id(record.target) not in self.moving]
        in_bulk = []
        for key, bulk in self.bulks.items():
            is_suspect = key in self.verified or bulk.seems_changed()
            if is_suspect and (found := bulk.record_set.changed()):
                in_bulk.append((bulk, found))
        return changed, in_bulk

    def undo(self, records: list[ObjectRecord]) -> None:
        """Undo these records. Those that can't be undone come last, since they raise."""
        for record in sorted(records, key=attrgetter("is_final")):
            record.undo()
        for record in records:
            if isinstance(record, CountPosition | SequencePosition) and record.changed():
                self._replace(record.target, record.as_it_was())

    def _replace(self, iterator: Any, again: Any) -> None:
        """Give every object that holds `iterator`, which can't be set back, a new one."""
        in_bulk = (bulk.record_set.records for bulk in self.bulks.values())
        tables = self.steady.records, self.moving, *in_bulk
        for holder in chain.from_iterable(table.values() for table in tables):
            is_immutable = type(holder) is ObjectRecord  # a tuple, say, or a bound method
            if is_immutable and any(held is iterator for held in holder.held):
                raise used_up(iterator)
            holder.replace(iterator, again)
