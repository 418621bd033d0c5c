"""What one Python object held at one moment, and how to put that back."""

import itertools
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import is_, is_not
from types import MappingProxyType
from typing import Any, NamedTuple

from iacv_torch.sandbox.randomness import same_state, state_of

MISSING: Any = type("Missing", (), {})()
_BASES = OrderedDict, dict, list, deque, set


class Record:
    """As it stands, for an object that can't change. It keeps `target` alive, and so its id."""

    extras: Sequence[Any] = ()  # what it holds beside its items

    def __init__(self, target: Any, held: Sequence[Any] = ()) -> None:
        self.target, self.held = target, held

    def changed(self) -> bool:
        return False

    def undo(self) -> None:
        pass

    def replace(self, old: Any, new: Any) -> None:
        """Make the target hold `new` wherever it now holds `old`."""


class Elsewhere(Record):
    """Stands for bulk, which is recorded apart."""


class Contents(Record):
    """A dict, list, deque or set. It goes by the base class, whose methods have no side effects."""

    def __init__(self, target: Any) -> None:
        self._base = base = _base_of(type(target))
        self.views: list[Iterable[Any]]
        if isinstance(target, dict):
            self.views = [base.keys(target), base.values(target)]
        else:
            self.views = [target if type(target) is base else _Plain(base, target)]
        self.saved = list(map(list, self.views))
        self.length = len(self.saved[0])
        self.target, self.held = target, self.saved[-1]

    def __getitem__(self, key: Any) -> Any:
        keys, values = self.saved
        if key not in keys:
            raise KeyError(key)
        return values[keys.index(key)]

    def resized(self) -> bool:
        return self._base.__len__(self.target) != self.length

    def changed(self) -> bool:
        return self.resized() or not all(map(identical, self.views, self.saved))

    def changed_only_at(self, key: str) -> bool:
        if type(self.target) is not dict or self.resized() or key not in self.target:
            return False
        differing = itertools.compress(self.target, map(is_not, self.target.values(), self.held))
        return all(name is key for name in differing)

    def undo(self) -> None:
        self._fill(self.held)

    def replace(self, old: Any, new: Any) -> None:
        if any(item is old for item in self.views[-1]):
            self._fill([new if item is old else item for item in self.views[-1]])

    def _fill(self, items: Sequence[Any]) -> None:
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


class _Plain:
    def __init__(self, base: Any, target: Any) -> None:
        self._iterate = partial(base.__iter__, target)

    def __iter__(self) -> Any:
        return self._iterate()


class Log(Record):
    """A long list that grows. Its records share one copy, so that each costs only what is new."""

    def __init__(self, target: list[Any], earlier: Record | None) -> None:
        super().__init__(target)
        self.length = len(target)
        self._copy: list[Any] = []
        if isinstance(earlier, Log) and _one_starts_the_other(earlier.items(), target):
            self._copy = earlier.items()
        self._copy += target[len(self._copy) :]

    def items(self) -> list[Any]:
        return self._copy

    def changed(self) -> bool:
        return len(self.target) != self.length or not _one_starts_the_other(self._copy, self.target)

    def undo(self) -> None:
        del self.target[self.length :]
        if self.changed():
            self.target[:] = self._copy[: self.length]


def _one_starts_the_other(first: list[Any], second: list[Any]) -> bool:
    short, long = (first, second) if len(first) <= len(second) else (second, first)
    length = len(short)
    if length and short[-1] is not long[length - 1]:
        return False
    short += long[length:]
    try:
        return short == long  # a nanosecond for each item that is the same object
    except Exception:  # tensors and arrays that are not
        return False
    finally:
        del short[length:]


class Field(NamedTuple):
    get: Callable[[], Any]
    put: Callable[[Any], Any]
    name: str = ""


def attribute(owner: Any, name: str) -> Field:
    def put(value: Any) -> None:
        delattr(owner, name) if value is MISSING else setattr(owner, name, value)

    return Field(partial(getattr, owner, name, MISSING), put)


def slot(owner: Any, member: Any) -> Field:
    """A slot or a closure's cell, past any `__getattr__` or frozen `__setattr__`."""

    def get() -> Any:
        try:
            return member.__get__(owner)
        except (AttributeError, ValueError):  # it is empty
            return MISSING

    def put(value: Any) -> None:
        member.__delete__(owner) if value is MISSING else member.__set__(owner, value)

    return Field(get, put)


def entry(table: dict[str, Any], key: str) -> Field:
    def put(value: Any) -> None:
        table.pop(key) if value is MISSING else table.update({key: value})

    return Field(partial(table.get, key, MISSING), put)


class Fields(Record):
    """Named places: slots, the cells of a closure, or the globals that a function names."""

    def __init__(self, target: Any, fields: list[Field], others: Sequence[Any] = ()) -> None:
        self.fields, self.saved = fields, [field.get() for field in fields]
        super().__init__(target, [*self.saved, *others])

    def __getitem__(self, name: str) -> Any:
        return dict(zip((field.name for field in self.fields), self.saved, strict=True))[name]

    def changed(self) -> bool:
        return bool(self._differing())

    def undo(self) -> None:
        for field, value in self._differing():
            field.put(value)

    def replace(self, old: Any, new: Any) -> None:
        for field in self.fields:
            if field.get() is old:
                field.put(new)

    def _differing(self) -> list[tuple[Field, Any]]:
        pairs = zip(self.fields, self.saved, strict=True)
        return [(field, value) for field, value in pairs if not _same(field.get(), value)]


class ClassAttributes(Record):
    def __init__(self, target: type, bases: Sequence[type]) -> None:
        self._live: MappingProxyType[str, Any] = vars(target)  # type: ignore[assignment]
        self._saved = dict(self._live)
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


class Bookmark(Record):
    """A random generator's state."""

    def __init__(self, target: Any) -> None:
        super().__init__(target)
        self._state, self._rewind = state_of(target)

    def changed(self) -> bool:
        return not same_state(state_of(self.target)[0], self._state)

    def undo(self) -> None:
        self._rewind(self._state)


class Position(Record):
    """An iterator over a list, tuple, range or array. Once it has run out it can't go back."""

    def __init__(self, target: Any) -> None:
        self._reduced = target.__reduce__()
        super().__init__(target, self._reduced[1])

    def changed(self) -> bool:
        return self.target.__reduce__()[2:] != self._reduced[2:]

    def undo(self) -> None:
        self.target.__setstate__(*self._reduced[2:])


class Count(Record):
    """An `itertools.count` can't be set, so its holders get a new one."""

    def __init__(self, target: Any) -> None:
        super().__init__(target)
        self._text = repr(target)  # the only reading that doesn't advance it

    def changed(self) -> bool:
        return repr(self.target) != self._text

    def as_it_was(self) -> Any:
        numbers = self._text.removeprefix("count(").removesuffix(")").split(", ")
        return itertools.count(*(int(n) if n.lstrip("-").isdigit() else float(n) for n in numbers))


def identical(first: Iterable[Any], second: Iterable[Any]) -> bool:
    return all(map(is_, first, second))


def _same(now: Any, before: Any) -> bool:
    # TorchScript makes a new number at each reading.
    return now is before or (
        type(now) is type(before) and type(now) in (int, float) and now == before
    )
