"""Finds what other threads write to, so that the sandbox doesn't take it for its own doing.

A change doesn't show who made it. So the code that other threads are running is read instead. Its
names lead from its variables to objects, and it writes to those that it names on the way to an
assignment, as in `self.cache[key] = ...`, or to a call such as `self.readings.append(...)`. What a
thread only reads is still undone.
"""

import dis
import functools
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from types import CodeType, FrameType, FunctionType, MethodType
from typing import Any

from iacv_torch.sandbox.bulk import is_bulk
from iacv_torch.sandbox.holders import ATOMS, CONTAINERS, is_searched, is_user_module
from iacv_torch.sandbox.iterators import is_library_iterator
from iacv_torch.sandbox.records import Bindings, ObjectRecord
from iacv_torch.sandbox.snapshot import Snapshot

_WRITING_METHODS = {"append", "appendleft", "extend", "extendleft", "insert", "add", "update"}
_WRITING_METHODS |= {"pop", "popleft", "popitem", "remove", "discard", "clear", "setdefault"}
_WRITING_METHODS |= {"sort", "fill", "move_to_end"}
_ASSIGNMENTS = {"STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF"}
_ITEM_ASSIGNMENTS = {"STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"}
_WAITING_MODULES = ("concurrent.futures", "joblib")


@dataclass
class _Names:
    """All that some code `uses`, those that it `assigns`, and those that it `writes` into."""

    uses: set[str] = field(default_factory=set)
    assigns: set[str] = field(default_factory=set)
    writes: set[str] = field(default_factory=set)

    def include(self, other: "_Names") -> None:
        self.uses |= other.uses
        self.assigns |= other.assigns
        self.writes |= other.writes


class _Sparing(ObjectRecord):
    """Another record, without the variables or attributes of some names."""

    def __init__(self, record: ObjectRecord, names: set[str]) -> None:
        super().__init__(record.target)
        self._record, self._names = record, names

    def undo(self) -> None:
        self._record.undo_except(self._names)


class OtherThreads:
    """What the code in other threads' `frames` writes to, among the objects in `snapshot`."""

    def __init__(self, snapshot: Snapshot, frames: list[FrameType]) -> None:
        self._names = _Names()
        self._written: dict[int, Any] = {}  # by id
        self._owners: dict[int, Any] = {}  # the instances that they reach, and their `__dict__`
        self._seen: set[int] = set()
        self._variables: list[Mapping[str, Any]] = []
        self._modules: set[str] = set()  # the libraries whose code they run
        for frame in dict.fromkeys(frames):
            module = frame.f_globals.get("__name__") or ""
            if is_user_module(module) or snapshot.has(_instance_of(frame)):
                self._modules.add(module)
                self._names.include(_names_in(frame.f_code))
                self._variables += [dict(frame.f_locals), frame.f_globals]
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):  # it may start and end within one sandbox
                self._visit(thread.function, is_written=False)
        self._follow_names()

    def writes_to(self, value: Any) -> bool:
        return id(value) in self._written

    def sparing(self, record: ObjectRecord) -> ObjectRecord:
        """The record, less any variables or attributes that they assign."""
        is_theirs = id(record.target) in self._owners or (
            type(record) is Bindings and isinstance(record.target, FunctionType)
        )
        return (
            _Sparing(record, self._names.assigns) if is_theirs and self._names.assigns else record
        )

    def _follow_names(self) -> None:
        """Each function that is reached brings more names, so go on until nothing is new."""
        names, known = self._names, None
        while known != (now := (len(self._seen), len(self._written), len(names.writes))):
            known = now
            for variables in list(self._variables):
                for name in list(names.uses):
                    self._visit(variables.get(name), is_written=name in names.writes)

    def _visit(self, value: Any, is_written: bool) -> None:
        kind, key = type(value), id(value)
        if kind in ATOMS or key in self._written or (key in self._seen and not is_written):
            return
        is_new = key not in self._seen
        self._seen.add(key)
        if is_written or is_library_iterator(kind):  # to read one is to move it
            self._written[key] = value
        if issubclass(kind, (*CONTAINERS, tuple)):
            items = (
                []
                if is_bulk(value)
                else list(dict.values(value) if isinstance(value, dict) else value)
            )
            for item in items:
                self._visit(item, is_written)
        elif kind is MethodType:
            self._visit(value.__self__, is_written=False)
            self._visit(value.__func__, is_written=False)
        elif kind is FunctionType and is_new:
            self._read(value)
        elif is_new and kind.__dictoffset__ and is_searched(kind) and not isinstance(value, type):
            self._owners |= {key: value, id(vars(value)): value}
            self._variables += [vars(value), *map(vars, kind.__mro__)]

    def _read(self, function: Any) -> None:
        if function.__module__ not in self._modules and not is_user_module(function.__module__):
            return
        self._names.include(_names_in(function.__code__))
        cells = {}
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with suppress(ValueError):  # it is empty
                cells[name] = cell.cell_contents
        self._variables += [cells, function.__globals__]


def frames_of_other_threads() -> list[FrameType]:
    """Return the frames that other threads are running. Each keeps its variables after it ends."""
    frames: list[FrameType] = []
    latest = sys._current_frames()  # noqa: SLF001 (it is documented)
    del latest[threading.get_ident()]  # a frame that holds itself keeps all its callers alive
    for thread, frame in latest.items():
        stack = [frame]
        while stack[-1].f_back:
            stack.append(stack[-1].f_back)
        # The main thread has started this one, so its names lead to all that the fit uses.
        if thread != threading.main_thread().ident or not any(map(_waits, stack)):
            frames += [one for one in stack if one.f_code.co_name != "<module>"]
    return frames


def _waits(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__") or ""
    return frame.f_code.co_name == "join" or module.startswith(_WAITING_MODULES)


def _instance_of(frame: FrameType) -> Any:
    """The `self` of a method of a library whose objects the sandbox searches."""
    is_method = frame.f_code.co_varnames[:1] == ("self",)
    instance = frame.f_locals.get("self") if is_method else None
    return instance if is_searched(type(instance)) else None


@functools.lru_cache(maxsize=4096)
def _names_in(code: CodeType) -> _Names:
    names = _Names({*code.co_names, *code.co_varnames, *code.co_freevars, *code.co_cellvars})
    starts = {offset for offset, _ in dis.findlinestarts(code)}
    on_this_line: set[str] = set()
    for op in dis.get_instructions(code):
        if op.offset in starts:
            on_this_line = set()
        named = op.argval if isinstance(op.argval, tuple) else (op.argval,)
        found = {name for name in named if isinstance(name, str) and "CONST" not in op.opname}
        is_in_place = any(name in _WRITING_METHODS or name.endswith("_") for name in found)
        if op.opname in _ITEM_ASSIGNMENTS or (
            is_in_place and op.opname in ("LOAD_ATTR", "LOAD_METHOD")
        ):
            names.writes |= on_this_line
        if op.opname in _ASSIGNMENTS:
            names.assigns |= found
            names.writes |= found  # as in `self.total += ...`
        on_this_line |= found
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names.include(_names_in(constant))
    return names
