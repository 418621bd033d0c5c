"""Finds the line of the user's code that an operator or an error comes from.

A message about an operator such as `aten.mul` is of little use unless it says where the user called
it. That is taken to be the innermost frame outside torch, Lightning and this package, so it may
also lie in another library.
"""

import inspect
import traceback
from pathlib import PurePath
from types import FrameType

Line = tuple[str, int]  # a file, and a line's number in it

_NOT_THE_USERS = {
    *("torch", "iacv_torch", "contextlib", "functools"),
    *("lightning", "pytorch_lightning", "lightning_fabric", "lightning_utilities"),
}


def users_line() -> Line | None:
    """The line of the user's code that is running now, if any."""
    frame = inspect.currentframe()
    while frame and not _is_users(frame):
        frame = frame.f_back
    return (frame.f_code.co_filename, frame.f_lineno) if frame else None


def raised_at(error: BaseException) -> Line | None:
    """The innermost line of the user's code in the traceback of `error`, if any."""
    frames = traceback.walk_tb(error.__traceback__)
    lines = [(frame.f_code.co_filename, number) for frame, number in frames if _is_users(frame)]
    return lines[-1] if lines else None


def _is_users(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] not in _NOT_THE_USERS


def at(line: Line | None) -> str:
    """Words to end a clause with, such as " at model.py:31"."""
    return f" at {PurePath(line[0]).name}:{line[1]}" if line else ""
