"""Learns where the user's state lives, so that a snapshot costs only what has changed.

Objects are found once, and then only checked. Those seen to change are recorded afresh at each
look. Bulk is sampled at each look, and checked in full at each evaluation, at growing intervals,
when something new begins to change, and always once it has been written to.
"""

from collections.abc import Container, Iterable, Sequence
from typing import Any

from torch import Tensor, nn

from iacv_torch.sandbox.bulk import ends_of, is_bulk, is_log, record_all
from iacv_torch.sandbox.holders import ATOMS, has_values, record_of
from iacv_torch.sandbox.records import Contents, Elsewhere, Fields, Log, Record, attribute
from iacv_torch.sandbox.snapshot import Bulk, Group, Kinds, Records, Snapshot, Written
from iacv_torch.sandbox.values import Memory, Stash

_RELEARNED = 256  # looks, after which what has stopped changing counts as steady again

Objects = dict[int, Any]  # by id, and kept alive


class Watcher:
    def __init__(self, roots: Sequence[Any]) -> None:
        self._roots, self._more_roots = list(roots), tuple[Any, ...]()
        self._skipped: Objects = {}
        self._weight_memory = Memory(())
        self._steady, self._last = Group({}), Records()
        self._steady_bulk: list[Any] = []
        self._bulks: dict[int, Bulk] = {}
        self._moving: Objects = {}  # seen to change
        self._lately: set[int] = set()
        self._changing: Objects = {}  # containers whose items come and go
        self._restless: Objects = {}  # bulk that anything has written to
        self._busy: Objects = {}  # bulk whose items a step writes to
        self._written: Objects = {}  # tensors on a device that steps write to
        self._looks, self._outdated = 0, True

    def skip(self, weights: Iterable[Tensor]) -> None:
        """Leave out these tensors' values, which change at every step."""
        self._skipped, self._outdated = {id(weight): weight for weight in weights}, True
        self._note_weight_memory()
        self._steady = Group(
            {k: r for k, r in self._steady.records.items() if k not in self._skipped}
        )
        self._last = {k: r for k, r in self._last.items() if k not in self._skipped}

    def expect_writes(self, value: Any) -> None:
        if isinstance(value, Tensor) and not value.is_cpu and has_values(value):
            self._outdated |= id(value) not in self._written
            self._written[id(value)] = value
        if id(value) in self._bulks:
            self._busy[id(value)], self._outdated = value, True

    def look(
        self,
        roots: tuple[Any, ...] = (),
        covers: Sequence[Snapshot] = (),
        *,
        full: bool = False,
        guard: bool = False,
        learn: bool,
        spare_parameters: bool = False,
    ) -> Snapshot:
        """`guard` is for code that is about to run. Don't `learn` inside a sandbox.

        The snapshot includes all that restoring those which it `covers` could overwrite.
        With `spare_parameters`, one that is bulk (as memory-mapped ones are) is only sampled.
        """
        changed = self._steady.changed()
        for bulk in self._bulks.values():
            if bulk.resized():
                self._changing[id(bulk.holder)], self._outdated = bulk.holder, True
        if learn:
            self._looks += 1
            self._notice(changed)
            doubled = not self._looks & (self._looks - 1)
            full = full or doubled or self._outdated
            if self._outdated or doubled or not self._looks % _RELEARNED:
                self._relearn(roots)
                changed = []
        known: Container[int] = self._steady.records
        if changed:
            known = self._steady.records.keys() - {id(record.target) for record in changed}
        also = [other.moving[key].target for other in covers for key in other.ends]
        starts = [*self._moving.values(), *roots, *also, *(record.target for record in changed)]
        bulk_found, logs = list(self._steady_bulk), list[Any]()
        moving = self._search(starts, known, self._last, bulk_found, logs)
        ends: Objects = {}
        for log in logs:  # grows
            found = self._search(ends_of(log), _Either(known, moving), self._last, bulk_found, logs)
            moving |= found
            ends |= dict.fromkeys(found, log)
            if full and guard and isinstance(log, dict):  # a data set's cache, say
                bulk_found.append(log)
        due = {key for other in covers for key in other.exact}.union(
            self._restless if guard else ()
        )
        if full and spare_parameters:
            due |= {id(bulk) for bulk in bulk_found if not isinstance(bulk, nn.Parameter)}
        elif full:
            due = set(map(id, bulk_found))
        bulks, exact = self._checked(bulk_found, _Either(known, moving), due)
        if learn:
            self._last, self._bulks = moving, bulks
            self._changing = {k: v for k, v in self._changing.items() if k in moving}
        kinds = self._steady.kinds, Kinds(moving.values())
        return Snapshot(self._steady, moving, bulks, exact, ends, kinds)

    def changes(self, snapshot: Snapshot, by_step: bool) -> list[Record]:
        """What has changed since `snapshot`. Later looks will expect it."""
        near, far = snapshot.changed()
        if by_step:  # a rerun's weights are its caller's to set, whatever else holds their memory
            near = self._apart_from_weights(near)
            far = [(b, rest) for b, found in far if (rest := self._apart_from_weights(found))]
        # Scoring switches every layer's mode, which is no reason to look at each in every step.
        self._notice([record for record in near if not _only_switched_mode(record)])
        for record in near:
            if (log := snapshot.ends.get(id(record.target))) is not None:
                self._busy[id(log)] = log
        for bulk, records in far:
            key = id(bulk.holder)
            self._restless[key] = bulk.holder
            if by_step:
                only_refilled = len(records) == 1 and records[0].target is bulk.holder
                kept = (
                    self._changing
                    if only_refilled and isinstance(records[0], Contents)
                    else self._busy
                )
                kept[key], self._outdated = bulk.holder, True
            near += records
        return near

    def restore(self, snapshot: Snapshot, by_step: bool = False) -> list[Record]:
        records = self.changes(snapshot, by_step)
        snapshot.undo(records)
        return records

    def _apart_from_weights(self, records: list[Record]) -> list[Record]:
        return [record for record in records if not self._weight_memory.holds(record)]

    def _note_weight_memory(self) -> None:
        self._weight_memory = Memory(filter(has_values, self._skipped.values()))

    def _notice(self, records: list[Record]) -> None:
        for record in records:
            key = id(record.target)
            self._lately.add(key)
            if key in self._steady.records:
                self._moving[key], self._outdated = record.target, True
            if isinstance(record, Contents) and record.resized():
                self._changing[key] = record.target

    def _relearn(self, roots: tuple[Any, ...]) -> None:
        self._more_roots = roots or self._more_roots
        self._note_weight_memory()
        if not self._looks % _RELEARNED:
            self._moving = {k: v for k, v in self._moving.items() if k in self._lately}
            self._changing = {k: v for k, v in self._changing.items() if k in self._lately}
            self._lately = set()
        bulk_found: list[Any] = []
        earlier = self._steady.records | self._last
        found = self._search([*self._roots, *self._more_roots], (), earlier, bulk_found, [])
        moving = self._moving | self._changing | self._written
        self._moving, self._busy, self._restless, self._written = (
            {key: value for key, value in objects.items() if key in found}
            for objects in (moving, self._busy, self._restless, self._written)
        )
        self._last = {key: found.pop(key) for key in self._moving}
        self._steady_bulk = [value for value in bulk_found if id(value) in found]
        self._steady, self._outdated = Group(found), False

    def _search(
        self,
        roots: list[Any],
        known: Container[int],
        earlier: Records,
        bulk_found: list[Any],
        logs: list[Any],
    ) -> Records:
        """Records of all that `roots` lead to. It stops at bulk and logs, and lists them."""
        records: Records = {}
        stack = list(roots)
        while stack:
            value = stack.pop()
            if type(value) in ATOMS or (key := id(value)) in known or key in records:
                continue
            record = earlier.get(key)
            if record is not None and (type(record) is Elsewhere or record.changed()):
                self._lately.add(key)
                if isinstance(record, Contents) and record.resized():
                    self._changing[key] = value
                record = None
            collects = key in self._changing and key not in self._busy and is_log(value)
            if key in self._skipped:
                record = record or Fields(value, [attribute(value, "requires_grad")])
            elif key in self._written:
                record = Written(value)
            elif collects:
                logs.append(value)
                record = record or (
                    Log(value, earlier.get(key)) if type(value) is list else Contents(value)
                )
            elif key not in self._busy and is_bulk(value):
                bulk_found.append(value)
                record = Elsewhere(value)
            elif record is None or type(record) is Log:
                record = record_of(value)
            records[key] = record
            if not collects:
                stack += record.held
                stack += record.extras
        return records

    def _checked(
        self, holders: list[Any], near: Container[int], due: set[int]
    ) -> tuple[dict[int, Bulk], set[int]]:
        bulks, exact = {}, set()
        stash = Stash() if holders else None
        for holder in holders:
            key = id(holder)
            bulk = self._bulks.get(key)
            if bulk is None or key in due or bulk.stirred():
                exact.add(key)
                if bulk and not bulk.group.changed():
                    bulk.settle()
                else:
                    if bulk:
                        self._restless[key] = holder
                    bulk = Bulk(holder, record_all(holder, near, stash))
            bulks[key] = bulk
        return bulks, exact


def _only_switched_mode(record: Record) -> bool:
    return isinstance(record, Contents) and record.changed_only_at("training")


class _Either:
    def __init__(self, first: Container[int], second: Container[int]) -> None:
        self._first, self._second = first, second

    def __contains__(self, key: object) -> bool:
        return key in self._first or key in self._second
