"""Makes signals wait while the model is not the real one, or an update is half done.

Python runs a signal's handler in the main thread, between any two instructions. In the middle of a
rerun, a handler that writes a checkpoint would save a shadow's weights, and Ctrl-C could cut the
rollback short. So while a `SignalHold` lasts, handlers are replaced by one that only takes notes.
Each runs once the hold ends. Signals without a Python handler are not affected.
"""

import _signal  # type: ignore[import-not-found]
import inspect
import signal
import threading
from collections.abc import Callable
from contextlib import ExitStack
from itertools import compress
from types import FrameType
from typing import Any, ClassVar

# Ctrl-C comes first, since it is the one that could interrupt the replacing of the others.
_SIGNALS = sorted(map(int, signal.valid_signals()), key=lambda number: number != signal.SIGINT)


class SignalHold:
    """Signals wait from its making until `release`. Inside another hold, it does nothing.

    One that is made `during` a call also ends with that call, at the next signal or hold. That is
    for a caller that can't be sure of its turn to release it.
    """

    _present: ClassVar["SignalHold | None"] = None

    def __init__(self, during: FrameType | None = None) -> None:
        self._during = during
        self.handlers: dict[int, Callable[..., Any]] = {}
        self.waiting: dict[int, FrameType | None] = {}
        if threading.current_thread() is not threading.main_thread():
            return
        if present := SignalHold._present:
            if present.lasts():
                return
            present.release()
        SignalHold._present = self
        try:
            # The public functions turn each handler into an enum, which costs ten times as much.
            for number in compress(_SIGNALS, map(callable, map(_signal.getsignal, _SIGNALS))):
                self.handlers[number] = _signal.getsignal(number)
                _signal.signal(number, self._note)
        except BaseException:
            self.release()
            raise

    def lasts(self) -> bool:
        return SignalHold._present is self and (self._during is None or is_running(self._during))

    def release(self) -> None:
        """Put the handlers back, and run those whose signals have come."""
        if threading.current_thread() is not threading.main_thread():
            return
        for number, handler in reversed(self.handlers.items()):
            if number == signal.SIGINT and SignalHold._present is self:
                SignalHold._present = None  # from here on, Ctrl-C may raise
            if _signal.getsignal(number) == self._note:
                _signal.signal(number, handler)
        if SignalHold._present is self:
            SignalHold._present = None
        if self.waiting:
            waiting, self.waiting = self.waiting, {}
            with ExitStack() as calls:  # each runs, even if an earlier one raises
                for number, frame in reversed(waiting.items()):
                    calls.callback(self.handlers[number], number, frame)

    @classmethod
    def stop_if_interrupted(cls) -> None:
        """Raise a waiting Ctrl-C now, so that a long pass need not finish first.

        Call it only where an exception leaves all in order. The rollback is still under the hold.
        """
        hold = cls._present
        number = signal.SIGINT
        if not hold or number not in hold.waiting:
            return
        is_ours = threading.current_thread() is threading.main_thread()
        if is_ours and hold.handlers[number] is signal.default_int_handler:
            del hold.waiting[number]
            raise KeyboardInterrupt

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.waiting[number] = frame
        if not self.lasts():
            self.release()


def is_running(call: FrameType) -> bool:
    """Whether this thread is inside the `call`."""
    frame = inspect.currentframe()
    while frame is not None and frame is not call:
        frame = frame.f_back
    return frame is not None
