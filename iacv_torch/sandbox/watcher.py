"""Learns where the user's state lives, so that a snapshot costs little more than what changes.

Searching all that a model leads to is too slow to do at every step. So objects are found once, and
then only checked. The watcher sorts them by what it has seen them do:

| State           | An object gets there when            | Each snapshot                          |
|-----------------|--------------------------------------|----------------------------------------|
| steady          | a search first finds it              | checks its record, which all share     |
| moving          | it was steady, and is seen to change | searches it, and records what differs  |
| resizing        | a container's length changes, or a   | treats it as moving, but searches only |
|                 | step replaces only the items of bulk | the ends of one that `is_log`          |
| bulk            | a search finds that it `is_bulk`     | spot-checks it                         |
| written bulk    | bulk is found to have changed        | compares it in full, if for a sandbox  |
| expanded        | a step writes inside bulk, a log's   | treats it as an ordinary object,       |
|                 | end changes, or bulk is carried      | whatever its size                      |
| always restored | a step writes to it on a device      | records it, and never compares it      |
| skipped         | it is a tracked weight               | checks only its `requires_grad`        |

Moving and resizing objects are steady again once they have not changed for a whole
`_RESET_INTERVAL`. Written bulk, expanded and always restored objects remain so for as long as they
can be reached. Most changes of state take effect at the next search from the roots, `_relearn`.

Bulk is also compared in full when its spot check fails, when the caller asks (as for an
evaluation), at growing intervals unless it is on a device, and when something new begins to change.
If there is much bulk that has never been written to, even those comparisons thin out after the
first few.

What is learned affects only the cost, with two exceptions: between full comparisons, a write to
bulk can pass its spot check, and a write to an item in the middle of a log is not seen.
"""

from collections.abc import Container, Iterable, Sequence, Set
from itertools import filterfalse, islice
from typing import Any

from torch import Tensor, nn

from iacv_torch.sandbox.bulk import ends_of, is_bulk, is_log, record_all
from iacv_torch.sandbox.copies import Copies
from iacv_torch.sandbox.holders import ATOMS, has_values, record_object
from iacv_torch.sandbox.iterators import OneWayPosition, used_up
from iacv_torch.sandbox.records import (
    Bindings,
    BulkMarker,
    Contents,
    LogContents,
    ObjectRecord,
    attribute,
)
from iacv_torch.sandbox.snapshot import (
    AlwaysRestored,
    Bulk,
    Records,
    RecordSet,
    Snapshot,
    SpecialObjects,
)
from iacv_torch.sandbox.threads import OtherThreads, frames_of_other_threads
from iacv_torch.sandbox.values import TensorMemory

_RESET_INTERVAL = 256  # snapshots, after which what has stopped changing counts as steady again
_MUCH_BULK = 1 << 24  # as `Bulk.cost` counts it
_FIRST_COMPARISONS = 8  # which cover the first loading, step and scoring

Objects = dict[int, Any]  # by id, and kept alive


class Watcher:
    """Takes snapshots of all that `roots` lead to, and restores them.

    It doesn't look into the `closed` objects, whose state is the caller's to guard.
    """

    def __init__(self, roots: Sequence[Any], copies: Copies, closed: Sequence[Any] = ()) -> None:
        self._roots, self._copies = [*roots, *closed], copies
        self._closed = set(map(id, closed))
        self.discoveries = 0  # how many steady objects have been seen to change
        self._more_roots: tuple[Any, ...] = ()  # the latest that a search was given besides

        # The states of the table above.
        self._steady = RecordSet({})
        self._moving: Objects = {}
        self._resizing: Objects = {}
        self._bulks: dict[int, Bulk] = {}
        self._written_bulk: Objects = {}
        self._expanded: Objects = {}
        self._always_restored: Objects = {}
        self._skipped: Objects = {}

        self._weight_memory = TensorMemory(())  # that of the skipped tensors
        self._steady_bulk: list[Any] = []  # the bulk among the steady objects
        self._last: Records = {}  # the latest records of moving objects, reused while they hold
        self._recently_changed: set[int] = set()  # ids, since the last reset
        self._snapshot_count = 0  # of those that it has learned from
        self._full_count = 0  # of the full snapshots, apart from those inside another
        self._outdated = True  # whether a search from the roots is due

    @property
    def copied_bytes(self) -> int:
        """What its copies take of their allowance."""
        return sum(bulk.counted for bulk in self._bulks.values())

    def skip(self, weights: Iterable[Tensor]) -> None:
        """Leave out these tensors' values from now on, since they change at every step."""
        self._skipped = {id(weight): weight for weight in weights}
        self._outdated = True
        self._note_weight_memory()
        self._steady = RecordSet(
            {k: r for k, r in self._steady.records.items() if k not in self._skipped}
        )
        self._last = {k: r for k, r in self._last.items() if k not in self._skipped}

    def expect_writes(self, value: Any) -> None:
        """Prepare for steps to write to `value`, which is carried state."""
        if isinstance(value, Tensor) and not value.is_cpu and has_values(value):
            self._outdated |= id(value) not in self._always_restored
            self._always_restored[id(value)] = value
        if id(value) in self._bulks:
            self._expanded[id(value)] = value
            self._outdated = True

    def take_snapshot(
        self,
        roots: tuple[Any, ...] = (),
        covers: Sequence[Snapshot] = (),
        *,
        full: bool = False,
        guard: bool = False,
        learn: bool,
        is_nested: bool = False,
    ) -> Snapshot:
        """Record the present state of all that the watcher's roots and these `roots` lead to.

        - `covers`: snapshots that may be restored while this one is in use. It includes all that
          restoring them could overwrite.
        - `full`: compare all bulk in full.
        - `guard`: the snapshot is for a sandbox, so written bulk is compared in full.
        - `learn`: count this snapshot, and sort objects by what has changed. Pass False inside a
          sandbox, whose changes will be undone.
        - `is_nested`: a full sandbox encloses this one, and will compare the large parameters.
        """
        changed, is_routine = self._steady.changed(), False
        for bulk in self._bulks.values():
            if bulk.resized():
                self._resizing[id(bulk.holder)] = bulk.holder
                self._outdated = True
        if learn:
            self._snapshot_count += 1
            for record in changed:
                self._notice(record)
            is_power_of_two = self._snapshot_count.bit_count() == 1
            is_routine = is_power_of_two and not (full or self._outdated)
            full = full or is_power_of_two or self._outdated
            if self._outdated or is_power_of_two or self._snapshot_count % _RESET_INTERVAL == 0:
                self._relearn(roots)
                changed = []

        # Record what the steady records don't cover, or no longer describe.
        known: Set[int] = self._steady.records.keys()
        starts = [*self._moving.values(), *roots]
        if changed:
            known -= {id(record.target) for record in changed}
            starts += [record.target for record in changed]
        due: set[int] = set()  # the bulk that is compared in full, whatever its spot check says
        for other in covers:
            starts += [other.moving[key].target for key in other.ends]
            due |= other.verified
        moving: Records = {}
        bulk_found = list(self._steady_bulk)
        logs: list[Any] = []
        self._search(starts, known, self._last, moving, bulk_found, logs)
        ends: Objects = {}
        for log in logs:  # the search appends any further logs that it finds
            count = len(moving)
            self._search(ends_of(log), known, self._last, moving, bulk_found, logs)
            ends |= dict.fromkeys(islice(moving, count, None), log)
            if full and guard and isinstance(log, dict):  # a data set's cache, say
                bulk_found.append(log)

        if guard or full:
            due.update(self._written_bulk)
        self._full_count += full and not is_nested
        if full and self._is_worth_comparing(is_nested):
            for bulk in bulk_found:
                is_left_to_outer = is_nested and isinstance(bulk, nn.Parameter)
                if not is_left_to_outer and not (is_routine and _is_on_device(bulk)):
                    due.add(id(bulk))
        bulks, verified = self._check_bulk(bulk_found, (known, moving.keys()), due)

        if learn:
            self._last = moving
            self._bulks = bulks
            self._resizing = _among(self._resizing, moving)
        special = SpecialObjects(moving, self._steady.special)
        return Snapshot(
            self._steady, moving, bulks, verified, ends, special, frames_of_other_threads()
        )

    def changes(self, snapshot: Snapshot, by_step: bool) -> list[ObjectRecord]:
        """The records in `snapshot` whose targets have changed. Later snapshots expect them to.

        `by_step` says that a step made the changes, so that they will come again at every step.
        It also leaves out whatever shares memory with the tracked weights.
        """
        changed, in_bulk = snapshot.changed()
        if by_step:  # a rerun's weights are its caller's to set, whatever else holds their memory
            changed = list(filterfalse(self._weight_memory.holds, changed))
        for record in changed:
            # Scoring switches every layer's mode, which is no reason to search each at every step.
            if not (isinstance(record, Contents) and record.changed_only_at("training")):
                self._notice(record)
            if (log := snapshot.ends.get(id(record.target))) is not None:
                self._expanded[id(log)] = log
        for bulk, records in in_bulk:
            if by_step and not (records := list(filterfalse(self._weight_memory.holds, records))):
                continue
            key = id(bulk.holder)
            self._written_bulk[key] = bulk.holder
            if by_step:
                only_holder_changed = len(records) == 1 and records[0].target is bulk.holder
                if only_holder_changed and isinstance(records[0], Contents):
                    self._resizing[key] = bulk.holder
                else:
                    self._expanded[key] = bulk.holder
                    self.expect_writes(bulk.holder)
                self._outdated = True
            changed += records
        return changed

    def restore(self, snapshot: Snapshot, by_step: bool = False) -> list[ObjectRecord]:
        """Undo the `changes` since `snapshot`, and return their records."""
        records = self._our_own(self.changes(snapshot, by_step), snapshot)
        if by_step:  # a hook may have moved these since, and the step is known not to need them
            records = [record for record in records if type(record) is not OneWayPosition]
        snapshot.undo(records)
        if by_step:  # what the step has left alone, its reruns need not compare again
            snapshot.verified &= self._written_bulk.keys()
        return records

    def refuse_moved_iterators(self, snapshot: Snapshot) -> None:
        """Raise if this thread has moved an iterator that can't go back, since `snapshot`."""
        moved = [record for record in snapshot.special.one_way if record.changed()]
        if moved and (moved := self._our_own(moved, snapshot)):
            raise used_up(moved[0].target)

    def _our_own(self, records: list[ObjectRecord], snapshot: Snapshot) -> list[ObjectRecord]:
        """The records, without what other threads write to."""
        # A thread may have ended since the snapshot, or begun.
        if not records or not (frames := [*snapshot.frames, *frames_of_other_threads()]):
            return records
        others = OtherThreads(snapshot, frames)
        return [
            others.sparing(record)
            for record in records
            if not others.writes_to(record.target) or self._is_state_or_instance(record)
        ]

    def _is_state_or_instance(self, record: ObjectRecord) -> bool:
        """Whether it is undone even so: the module's tensors, and variables, which go by name."""
        return type(record) is Bindings or self._copies.is_module_state(record.target)

    def _is_worth_comparing(self, is_nested: bool) -> bool:
        """Whether this full snapshot compares the bulk that has never been written to."""
        quiet = (bulk for key, bulk in self._bulks.items() if key not in self._written_bulk)
        if sum(bulk.cost for bulk in quiet) <= _MUCH_BULK:
            return True
        is_due = self._full_count <= _FIRST_COMPARISONS or self._full_count.bit_count() == 1
        return is_due and not is_nested

    def _note_weight_memory(self) -> None:
        self._weight_memory = TensorMemory(filter(has_values, self._skipped.values()))

    def _notice(self, record: ObjectRecord) -> None:
        """Mark the target of this changed record as moving or resizing."""
        key = id(record.target)
        self._recently_changed.add(key)
        if key in self._steady.records:
            self.discoveries += key not in self._moving
            self._moving[key] = record.target
            self._outdated = True
        if key not in self._resizing and isinstance(record, Contents) and record.resized():
            self._resizing[key] = record.target

    def _relearn(self, roots: tuple[Any, ...]) -> None:
        """Search from the roots, sort objects into steady and moving, and drop unreachable ones."""
        self._more_roots = roots or self._more_roots
        self._note_weight_memory()
        self._copies.refresh()
        if self._snapshot_count % _RESET_INTERVAL == 0:
            self._moving = _among(self._moving, self._recently_changed)
            self._resizing = _among(self._resizing, self._recently_changed)
            self._recently_changed = set()
        bulk_found: list[Any] = []
        earlier = self._steady.records | self._last
        found: Records = {}
        self._search([*self._roots, *self._more_roots], (), earlier, found, bulk_found, [])
        self._moving = _among(self._moving | self._resizing | self._always_restored, found)
        self._expanded = _among(self._expanded, found)
        self._written_bulk = _among(self._written_bulk, found)
        self._always_restored = _among(self._always_restored, found)
        self._last = {key: found.pop(key) for key in self._moving}  # the rest is steady
        self._steady_bulk = [value for value in bulk_found if id(value) in found]
        self._steady = RecordSet(found)
        self._outdated = False

    def _search(
        self,
        roots: list[Any],
        known: Container[int],
        earlier: Records,
        records: Records,
        bulk_found: list[Any],
        logs: list[Any],
    ) -> None:
        """Add to `records` all that `roots` lead to, apart from the objects whose ids are `known`.

        An `earlier` record is reused if it still holds. The search does not enter bulk or logs, but
        appends them to `bulk_found` and `logs`.
        """
        stack = list(roots)
        while stack:
            value = stack.pop()
            if type(value) in ATOMS or (key := id(value)) in known or key in records:
                continue
            record = earlier.get(key)
            if record is not None and (type(record) is BulkMarker or record.changed()):
                self._recently_changed.add(key)
                if isinstance(record, Contents) and record.resized():
                    self._resizing[key] = value
                record = None
            as_log = key in self._resizing and key not in self._expanded and is_log(value)
            if key in self._skipped:
                record = record or Bindings(value, [attribute(value, "requires_grad")])
            elif key in self._always_restored:
                record = AlwaysRestored(value)
            elif as_log:
                logs.append(value)
                record = record or (
                    LogContents(value, earlier.get(key)) if type(value) is list else Contents(value)
                )
            elif record is None and (key in self._closed or self._copies.is_left_alone(value)):
                record = ObjectRecord(value)
            elif key not in self._expanded and type(record) is not ObjectRecord and is_bulk(value):
                bulk_found.append(value)
                record = BulkMarker(value)
            elif record is None or type(record) is LogContents:
                record = record_object(value)
            records[key] = record
            if not as_log:
                stack += record.held
                stack += record.extras

    def _check_bulk(
        self, holders: list[Any], known: tuple[Set[int], Set[int]], due: set[int]
    ) -> tuple[dict[int, Bulk], set[int]]:
        """A `Bulk` for each holder, by id, and the ids of those that are sure to be up to date.

        One that is `due` or fails its spot check is compared in full, and recorded again if it
        has changed. Objects in either `known` set have records elsewhere, and are left out.
        """
        bulks, verified = {}, set()
        outdated = []
        for holder in holders:
            key = id(holder)
            bulk = self._bulks.get(key)
            if bulk is not None and key not in due and not bulk.seems_changed():
                bulks[key] = bulk
                continue
            # On a device, a comparison at the end would mean a wait at every step.
            if key in due or not _is_on_device(holder):
                verified.add(key)
            if bulk and not bulk.record_set.changed():
                bulk.resample()
                bulks[key] = bulk
                continue
            if bulk:
                self._written_bulk[key] = holder
            outdated.append(holder)
        if not outdated:
            return bulks, verified
        self._copies.begin(taken=sum(bulk.counted for bulk in bulks.values()))
        elsewhere = known[0] | known[1]
        # A teacher's parameters have the first claim on the allowance.
        for holder in sorted(outdated, key=lambda holder: not isinstance(holder, nn.Parameter)):
            room = self._copies.room
            records = record_all(holder, elsewhere, self._copies.record)
            bulks[id(holder)] = Bulk(holder, records, counted=room - self._copies.room)
        return bulks, verified


def _is_on_device(value: Any) -> bool:
    return isinstance(value, Tensor) and not value.is_cpu


def _among(objects: Objects, ids: Container[int]) -> Objects:
    return {key: value for key, value in objects.items() if key in ids}
