"""Changes to what the whole process shares, made so that no other thread notices them.

A rerun must print and log nothing, but `sys.stdout` and `logging` belong to all threads. So they
get stand-ins that act on our thread alone, and pass all others on. Fits in several threads take
turns, or each would restore what the other had put there.
"""

import logging
import os
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from iacv_torch.sandbox.signals import SignalHold

_EVENT_WRITERS = ("torch.utils.tensorboard.writer", "tensorboardX.writer")
_turn = [threading.RLock()]
if hasattr(os, "register_at_fork"):  # the thread whose turn it was doesn't exist in the child
    os.register_at_fork(after_in_child=lambda: _turn.insert(0, threading.RLock()))


@contextmanager
def undisturbed() -> Iterator[None]:
    """Inside, signals wait, and so does IACV's work in any other thread."""
    hold = None
    try:
        with _turn[0]:
            hold = SignalHold()
            yield
    finally:
        if hold:
            hold.release()


@contextmanager
def without_cast_cache() -> Iterator[None]:
    """Inside, autocast neither reads nor fills its cache, which holds casts of the real weights.

    A `torch.autocast` that was made earlier, as Accelerate's is, would turn the cache on again.
    """
    caches, enter = torch.is_autocast_cache_enabled(), torch.autocast.__enter__

    def enter_uncached(autocast: torch.autocast) -> Any:
        entered = enter(autocast)
        torch.set_autocast_cache_enabled(False)
        return entered

    try:
        torch.set_autocast_cache_enabled(False)
        with replaced(torch.autocast, "__enter__", enter_uncached):
            yield
    finally:
        torch.set_autocast_cache_enabled(caches)


@contextmanager
def replaced(kind: type, name: str, stand_in: Callable[..., Any]) -> Iterator[None]:
    """Inside, this thread's calls of a method go to `stand_in`. Use it while `undisturbed`."""
    original, method, thread = vars(kind)[name], getattr(kind, name), threading.get_ident()

    def either(*args: Any, **kwargs: Any) -> Any:
        return (stand_in if threading.get_ident() == thread else method)(*args, **kwargs)

    setattr(kind, name, either)
    try:
        yield
    finally:
        setattr(kind, name, original)


@contextmanager
def silenced() -> Iterator[None]:
    """Inside, this thread prints, logs and warns of nothing. Use it while `undisturbed`."""
    streams = {name: _Stream(getattr(sys, name)) for name in ("stdout", "stderr")}
    # `catch_warnings` would make the real run repeat the warnings that it has shown once.
    filters: Any = warnings.filters
    ignore = ("ignore", _InThisThread(), Warning, None, 0)
    try:
        filters.insert(0, ignore)
        vars(sys).update({name: one for name, one in streams.items() if one.stream is not None})
        with replaced(logging.Logger, "handle", _drop), ExitStack() as writers:
            for module in map(sys.modules.get, _EVENT_WRITERS):
                if file_writer := getattr(module, "FileWriter", None):  # if the user has it
                    writers.enter_context(replaced(file_writer, "add_event", _drop))
            yield
    finally:
        filters[:] = [entry for entry in filters if entry is not ignore]
        for name, stand_in in streams.items():
            stand_in.end()
            if getattr(sys, name) is stand_in:
                setattr(sys, name, stand_in.stream)


def _drop(*args: Any, **kwargs: Any) -> None:
    pass


def real_stderr() -> Any:
    """The stream that is heard even while this thread is `silenced`."""
    stream: Any = sys.stderr
    while isinstance(stream, _Stream):
        stream = stream.stream
    return stream


class _Stream:
    """Drops what the thread that made it writes, until `end`. A handler may keep it after that."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self._silent: int | None = threading.get_ident()

    def end(self) -> None:
        self._silent = None

    def write(self, text: str) -> Any:
        return len(text) if threading.get_ident() == self._silent else self.stream.write(text)

    def writelines(self, lines: Iterable[str]) -> None:
        self.write("".join(lines))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


class _InThisThread:
    """Takes the place of a warning filter's pattern."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def match(self, text: str) -> bool:
        return threading.get_ident() == self._thread


def release_frames(error: Exception) -> None:
    """Free the variables of the calls that an error has ended, since the error may be kept.

    They hold the step's tensors. And in torch 2.11, a `checkpoint` whose block has raised leaves
    its hooks on autograd while its variables live, which would break the next backward pass.
    """
    traceback.clear_frames(error.__traceback__)
