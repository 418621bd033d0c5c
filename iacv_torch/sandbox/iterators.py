"""The position of an iterator, and whether it can go back there.

An iterator over a sequence can, and so can a count. A generator, a DataLoader's iterator and those
of `itertools` can't. For them the record only shows that they have moved, so that IACV refuses a
step which takes from one, before any rerun takes more. An iterator of the user's own class keeps
its position in attributes, and needs none of this.
"""

import ctypes
import gc
import itertools
from collections.abc import Iterator
from types import GeneratorType
from typing import Any

import numpy as np

from iacv_torch._torch import batches_yielded, is_loader_iterator
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.records import ObjectRecord, identical

_OVER_SEQUENCES = {type(iter(items)) for items in ([0], (0,), range(1), np.empty(1))}


def is_library_iterator(kind: type) -> bool:
    """Whether this is one of Python's or torch's iterators, whose attributes show no position."""
    is_pythons = kind.__module__ in ("builtins", "itertools", "collections", "_collections")
    return (is_pythons and issubclass(kind, Iterator)) or is_loader_iterator(kind)


def record_position(iterator: Any) -> ObjectRecord:
    if type(iterator) in _OVER_SEQUENCES:
        return SequencePosition(iterator)
    if type(iterator) is itertools.count:
        return CountPosition(iterator)
    return OneWayPosition(iterator)


def used_up(iterator: Any) -> IACVError:
    what = f"an iterator ({type(iterator).__name__})"
    if isinstance(iterator, GeneratorType):
        what = f"the generator {iterator.__name__}()"
    elif is_loader_iterator(type(iterator)):
        what = "a DataLoader's iterator"
    return IACVError(
        f"The step or the data set takes from {what}, which can't be rewound. IACV runs both "
        "again, and so would use up what the real run needs. Take the next item before the step, "
        "as in on_train_batch_start, and keep it in an attribute. In a data set, go by the index."
    )


class SequencePosition(ObjectRecord):
    """The position of an iterator over a list, tuple, range or array, as `pickle` reads it."""

    def __init__(self, target: Any) -> None:
        self._reduced = target.__reduce__()  # (iter, (sequence,), position)
        super().__init__(target, self._reduced[1])

    def changed(self) -> bool:
        return self.target.__reduce__()[2:] != self._reduced[2:]

    def undo(self) -> None:
        self.target.__setstate__(*self._reduced[2:])  # which does nothing once it has run out

    def as_it_was(self) -> Any:
        """Return a new iterator at the recorded position."""
        again: Any = iter(*self._reduced[1])
        again.__setstate__(*self._reduced[2:])
        return again


class CountPosition(ObjectRecord):
    """The position of an `itertools.count`, which can't be set."""

    def __init__(self, target: Any) -> None:
        super().__init__(target)
        self._text = repr(target)  # the only reading that doesn't advance it

    def changed(self) -> bool:
        return repr(self.target) != self._text

    def as_it_was(self) -> Any:
        """Return a new count at the recorded position."""
        numbers = self._text.removeprefix("count(").removesuffix(")").split(", ")
        return itertools.count(*(int(n) if n.lstrip("-").isdigit() else float(n) for n in numbers))


class OneWayPosition(ObjectRecord):
    """The position of an iterator that can't go back, and of those that it draws from."""

    is_final = True

    def __init__(self, target: Any) -> None:
        self._marks, held = _position(target)
        super().__init__(target, held)

    def changed(self) -> bool:
        marks, held = _position(self.target)
        return marks != self._marks or len(held) != len(self.held) or not identical(held, self.held)

    def undo(self) -> None:
        raise used_up(self.target)


def _position(iterator: Any) -> tuple[list[Any], list[Any]]:
    """Return a mark of how far each iterator inside this one has come, and all else they hold."""
    marks: list[Any] = []
    held, waiting, seen = [], [iterator], set()
    while waiting:
        one = waiting.pop()
        if type(one) is tuple and one and is_library_iterator(type(one[0])):  # as a zip has
            waiting += one
        elif not is_library_iterator(type(one)):
            held.append(one)
        elif id(one) not in seen:
            seen.add(id(one))
            mark, inside = _mark(one)
            marks.append(mark)
            waiting += inside
    return marks, held


def _mark(iterator: Any) -> tuple[Any, list[Any]]:
    """Return how far this iterator itself has come, and the objects that it refers to."""
    if is_loader_iterator(type(iterator)):
        return batches_yielded(iterator), []
    if isinstance(iterator, GeneratorType):
        if not (frame := iterator.gi_frame):  # it has ended
            return None, []
        # A loop's iterator has no name, so only the garbage collector can list it.
        inside = gc.get_referents(iterator, frame)
        shared = id(frame.f_globals), id(frame.f_builtins)
        return frame.f_lasti, [one for one in inside if id(one) not in shared]
    # One that is written in C has its index nowhere but in its memory, after the usual header.
    start, end = object.__basicsize__, type(iterator).__basicsize__
    return ctypes.string_at(id(iterator) + start, end - start), gc.get_referents(iterator)
