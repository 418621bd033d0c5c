"""What one Python object held at one moment, and how to put that back.

There is one class of record for each way of keeping state: items, slots, class attributes, a
generator's state. Tensors and arrays are in `values`, and iterators in `iterators`. A record is
shallow. It remembers which objects its target held, compares them by identity, and leaves their
contents to their own records.

Undoing works in place, so that all references to the target stay valid. It goes past the user's
overrides, such as `__setitem__` or `__setattr__`, which could have side effects.
"""

from __future__ import annotations

from collections import OrderedDict, deque
from collections.abc import Callable, Container, Iterable, Sequence
from functools import partial
from itertools import chain, compress
from operator import is_, is_not
from types import MappingProxyType
from typing import Any, NamedTuple

from iacv_torch.sandbox.randomness import same_state, state_of

MISSING: Any = type("Missing", (), {})()  # the value of a binding that is not set
_BASES = OrderedDict, dict, list, deque, set  # `OrderedDict` must match before `dict` does


class ObjectRecord:
    """The state of one object, `target`. This base class is for an object with nothing to undo.

    `held` lists the objects that the target holds, where the search for state goes on. A record
    keeps its target alive, so the target's id is safe to use as a key.
    """

    extras: Sequence[Any] = ()  # searched like `held`: the `__dict__` of a subclass
    is_final = False  # whether a change can't be undone, so that `undo` raises

    def __init__(self, target: Any, held: Sequence[Any] = ()) -> None:
        self.target, self.held = target, held

    def changed(self) -> bool:
        """Whether the target differs from what was recorded."""
        return False

    def changed_parts(self) -> list[ObjectRecord]:
        """What to undo, once it has `changed`. That differs for a record of several objects."""
        return [self]

    def undo(self) -> None:
        """Put the recorded state back into the target."""

    def undo_except(self, names: Container[str]) -> None:
        """Undo, but leave the variables or attributes of these names as they are."""
        self.undo()

    def replace(self, old: Any, new: Any) -> None:
        """Make the target hold `new` wherever it now holds `old`."""


class BulkMarker(ObjectRecord):
    """Marks where a search met bulk, whose records are kept apart in a `snapshot.Bulk`."""


class Contents(ObjectRecord):
    """The items of a dict, list, deque or set.

    It calls the built-in base class's methods, which have no side effects. `views` are live views
    of the target: a dict's keys and its values, or else its items. `saved` has a list for each
    view.
    """

    def __init__(self, target: Any, saved: list[list[Any]] | None = None) -> None:
        self._base = base = _base_of(type(target))
        self.views: list[Iterable[Any]]
        if isinstance(target, dict):
            self.views = [base.keys(target), base.values(target)]
        else:
            self.views = [target if type(target) is base else _BaseIteration(base, target)]
        self.saved = saved or list(map(list, self.views))
        self.length = len(self.saved[0])
        self.target = target
        self.held = self.saved[-1]

    def __getitem__(self, key: Any) -> Any:
        """The value that a dict had for `key`."""
        keys, values = self.saved
        if key not in keys:
            raise KeyError(key)
        return values[keys.index(key)]

    def resized(self) -> bool:
        return self._base.__len__(self.target) != self.length

    def changed(self) -> bool:
        if self._base.__len__(self.target) != self.length:
            return True
        return any(map(is_not, chain(*self.views), chain(*self.saved)))

    def changed_only_at(self, key: str) -> bool:
        """Whether the target is a plain dict in which no value but that of `key` has changed."""
        if type(self.target) is not dict or key not in self.target or self.resized():
            return False
        differing = compress(self.target, map(is_not, self.target.values(), self.held))
        return all(name is key for name in differing)

    def undo(self) -> None:
        self._fill(self.held)

    def undo_except(self, names: Container[str]) -> None:
        base, target = self._base, self.target
        saved = dict(zip(*self.saved, strict=True))
        for key in {*list(self.views[0]), *saved}:
            if key not in names and key in saved:
                base.__setitem__(target, key, saved[key])
            elif key not in names:
                base.__delitem__(target, key)

    def replace(self, old: Any, new: Any) -> None:
        if any(item is old for item in self.views[-1]):
            self._fill([new if item is old else item for item in self.views[-1]])

    def _fill(self, items: Sequence[Any]) -> None:
        """Make `items` the target's items or, for a dict, the values of the recorded keys."""
        base, target = self._base, self.target
        if not isinstance(target, dict):
            base.clear(target)
            (base.update if base is set else base.extend)(target, items)
            return
        keys = self.saved[0]
        while base.__len__(target) > self.length:
            base.popitem(target)
        if not identical(self.views[0], keys):
            base.clear(target)
        if base is dict:
            dict.update(target, zip(keys, items, strict=True))
        else:
            for key, item in zip(keys, items, strict=True):
                base.__setitem__(target, key, item)


def _base_of(kind: type) -> Any:
    if kind in _BASES:
        return kind
    return next(base for base in _BASES if issubclass(kind, base))


class _BaseIteration:
    """A view of a container that iterates as its base class does, past any override."""

    def __init__(self, base: Any, target: Any) -> None:
        self._iterate = partial(base.__iter__, target)

    def __iter__(self) -> Any:
        return self._iterate()


class LogContents(ObjectRecord):
    """The items of a list that keeps growing, such as a list of losses.

    Successive records of the list share one copy, and each remembers its own length. So a new
    record copies only what was appended since the `earlier` one.
    """

    def __init__(self, target: list[Any], earlier: ObjectRecord | None) -> None:
        super().__init__(target)
        self.length = len(target)
        self.items: list[Any] = []  # the shared copy, which later records may make longer
        if isinstance(earlier, LogContents) and _one_starts_the_other(earlier.items, target):
            self.items = earlier.items
        self.items += target[len(self.items) :]

    def changed(self) -> bool:
        return len(self.target) != self.length or not _one_starts_the_other(self.items, self.target)

    def undo(self) -> None:
        del self.target[self.length :]
        if self.changed():
            self.target[:] = self.items[: self.length]


def _one_starts_the_other(first: list[Any], second: list[Any]) -> bool:
    """Whether the shorter list equals the start of the longer one."""
    short, long = (first, second) if len(first) <= len(second) else (second, first)
    start = long if len(long) == len(short) else long[: len(short)]
    if short and short[-1] is not start[-1]:
        return False
    try:
        return short == start  # a nanosecond for each item that is the same object
    except (RuntimeError, ValueError):  # tensors and arrays that are not
        return False


class Binding(NamedTuple):
    """A variable that holds one object: how to read it, and how to set it.

    It reads as `MISSING` while it is not set, and putting `MISSING` deletes it.
    """

    get: Callable[[], Any]
    put: Callable[[Any], Any]
    name: str = ""


def attribute(owner: Any, name: str) -> Binding:
    """The binding of an ordinary attribute."""

    def put(value: Any) -> None:
        if value is MISSING:
            delattr(owner, name)
        else:
            setattr(owner, name, value)

    return Binding(partial(getattr, owner, name, MISSING), put)


def slot(owner: Any, member: Any, name: str) -> Binding:
    """The binding of a slot or a closure's cell, past any `__getattr__` or frozen `__setattr__`."""

    def get() -> Any:
        try:
            return member.__get__(owner)
        except (AttributeError, ValueError):  # it is empty
            return MISSING

    def put(value: Any) -> None:
        if value is MISSING:
            member.__delete__(owner)
        else:
            member.__set__(owner, value)

    return Binding(get, put, name)


def entry(table: dict[str, Any], key: str) -> Binding:
    """The binding of one key in a dict, such as a module's globals."""

    def put(value: Any) -> None:
        if value is MISSING:
            table.pop(key)
        else:
            table.update({key: value})

    return Binding(partial(table.get, key, MISSING), put, key)


class Bindings(ObjectRecord):
    """The values of some bindings: slots, a closure's cells, globals or TorchScript's attributes.

    `others` are further objects that the target holds, and that the search should follow.
    """

    def __init__(self, target: Any, bindings: list[Binding], others: Sequence[Any] = ()) -> None:
        self.bindings = bindings
        self.saved = [binding.get() for binding in bindings]
        super().__init__(target, [*self.saved, *others])

    def __getitem__(self, name: str) -> Any:
        """The value that the binding of this name had."""
        names = (binding.name for binding in self.bindings)
        return dict(zip(names, self.saved, strict=True))[name]

    def changed(self) -> bool:
        return bool(self._differing())

    def undo(self) -> None:
        for binding, value in self._differing():
            binding.put(value)

    def undo_except(self, names: Container[str]) -> None:
        for binding, value in self._differing():
            if binding.name not in names:
                binding.put(value)

    def replace(self, old: Any, new: Any) -> None:
        for binding in self.bindings:
            if binding.get() is old:
                binding.put(new)

    def _differing(self) -> list[tuple[Binding, Any]]:
        pairs = zip(self.bindings, self.saved, strict=True)
        return [(binding, value) for binding, value in pairs if not _same(binding.get(), value)]


class ClassAttributes(ObjectRecord):
    """The attributes of one of the user's classes, such as a counter that its instances share."""

    def __init__(self, target: type, bases: Sequence[type]) -> None:
        self._live: MappingProxyType[str, Any] = vars(target)  # type: ignore[assignment]
        self._saved = dict(self._live)
        self.views, self.saved = [self._live.values()], [list(self._live.values())]  # as `Contents`
        super().__init__(target, [*self._saved.values(), *bases])

    def changed(self) -> bool:
        live, saved = self._live, self._saved
        return len(live) != len(saved) or not identical(live.values(), saved.values())

    def undo(self) -> None:
        for name in self._live.keys() - self._saved.keys():
            type.__delattr__(self.target, name)
        for name, value in self._saved.items():
            if self._live.get(name, MISSING) is not value:
                type.__setattr__(self.target, name, value)

    def replace(self, old: Any, new: Any) -> None:
        for name in [name for name, value in self._live.items() if value is old]:
            type.__setattr__(self.target, name, new)


class GeneratorState(ObjectRecord):
    """A random generator's state."""

    def __init__(self, target: Any) -> None:
        super().__init__(target)
        self._state, self._rewind = state_of(target)

    def changed(self) -> bool:
        return not same_state(state_of(self.target)[0], self._state)

    def undo(self) -> None:
        self._rewind(self._state)


def identical(first: Iterable[Any], second: Iterable[Any]) -> bool:
    """Whether both give the very same objects, as far as the shorter one goes."""
    return all(map(is_, first, second))


def _same(now: Any, before: Any) -> bool:
    # TorchScript makes a new number at each reading.
    return now is before or (
        type(now) is type(before) and type(now) in (int, float) and now == before
    )
