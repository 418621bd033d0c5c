"""One record for the many small containers inside a long one, such as a list of annotations.

A record for each would take seconds to make. So they are gone through level by level, with built-in
functions alone, and their items are kept in a few flat lists. Only a container that has changed
gets a record of its own.
"""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence
from itertools import chain, compress, filterfalse, islice, repeat
from operator import is_
from typing import Any

from iacv_torch.sandbox.holders import ATOMS, keeps_state_in_its_dict
from iacv_torch.sandbox.records import Contents, ObjectRecord, identical


class NestedContents(ObjectRecord):
    """The plain dicts and lists that `items` lead to. `held` has all else that they hold.

    The search passes through tuples and plain instances, and stops at the ids that are `known`.
    """

    def __init__(self, items: Sequence[Any], known: Container[int]) -> None:
        self._dicts: list[dict[Any, Any]] = []
        self._lists: list[list[Any]] = []
        others: list[Any] = []
        seen: set[int] = set()
        while items := _new_objects(items, known, seen):
            kinds, inside = list(map(type, items)), list[Any]()
            for kind in dict.fromkeys(kinds):
                alike = list(compress(items, map(is_, kinds, repeat(kind))))
                if kind is dict:
                    self._dicts += alike
                    inside += chain.from_iterable(map(dict.values, alike))
                elif kind is list:
                    self._lists += alike
                    inside += chain.from_iterable(alike)
                elif kind is tuple:
                    inside += chain.from_iterable(alike)
                elif keeps_state_in_its_dict(alike[0]):
                    inside += kind, *map(vars, alike)
                else:
                    others += alike
            items = inside
        super().__init__(self, others)
        self._lengths = self._present_lengths()
        self._saved = list(map(list, self._views()))

    def __len__(self) -> int:
        return len(self._lengths)

    def changed(self) -> bool:
        if self._present_lengths() != self._lengths:
            return True
        return not all(map(identical, self._views(), self._saved))

    def changed_parts(self) -> list[ObjectRecord]:
        return [record for record in self._records() if record.changed()]

    def replace(self, old: Any, new: Any) -> None:
        for record in self._records():
            record.replace(old, new)

    def _present_lengths(self) -> list[int]:
        return [*map(len, self._dicts), *map(len, self._lists)]

    def _views(self) -> list[Iterator[Any]]:
        """The keys of all dicts, their values, and the items of all lists."""
        values = map(dict.values, self._dicts)
        return [chain.from_iterable(parts) for parts in (self._dicts, values, self._lists)]

    def _records(self) -> Iterator[Contents]:
        keys, values, items = map(iter, self._saved)
        for container, length in zip((*self._dicts, *self._lists), self._lengths, strict=True):
            views = (keys, values) if type(container) is dict else (items,)
            yield Contents(container, [list(islice(view, length)) for view in views])


def _new_objects(items: Sequence[Any], known: Container[int], seen: set[int]) -> list[Any]:
    """Those that may hold state and have not been met before, each once. They join `seen`."""
    objects = [item for item in items if type(item) not in ATOMS]
    by_id = dict(zip(map(id, objects), objects, strict=True))
    new = list(filterfalse(known.__contains__, filterfalse(seen.__contains__, by_id)))
    seen.update(new)
    return list(map(by_id.__getitem__, new))
