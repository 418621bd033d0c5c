"""Brings results back to the callback that the user holds, when a copy of it did the training.

Under `ddp_spawn`, each rank trains with a copy of the callback in another process. Some frameworks
also copy callbacks within one process. Either way, the user's object would end without results. So
each callback registers an address, its copies remember that address, and they send their final
state to it. The registry holds only weak references, so it keeps no callback alive.
"""

import multiprocessing
import os
import tempfile
import uuid
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch

Address = tuple[int, int]  # a process id, and a random id for one callback in that process

Receiver = Callable[[dict[str, Any], bool], None]  # takes the state, and whether a copy made it

_receivers: dict[Address, weakref.WeakMethod[Receiver]] = {}


def register(receiver: Receiver) -> Address:
    """Return a new address for `receiver`, a bound method. It is valid while that object lives."""
    address = os.getpid(), uuid.uuid4().int
    _receivers[address] = weakref.WeakMethod(receiver, lambda _: _receivers.pop(address, None))
    return address


def deliver(address: Address, state: dict[str, Any], from_copy: bool) -> None:
    """Pass `state` to the receiver at `address`, if that is alive in this process."""
    if address in _receivers and (receiver := _receivers[address]()):
        receiver(state, from_copy)


def send_home(trainer: Any, addresses: Sequence[Address], state: dict[str, Any]) -> None:
    """From a spawned rank, send `state` to the last of `addresses` that is in the parent process.

    No callback hook runs in the parent. So the state is added to the results that Lightning's
    launcher sends there, as a `_Parcel`. Outside a spawned rank this does nothing.
    """
    launcher, parent = trainer.strategy.launcher, multiprocessing.parent_process()
    address = next((one for one in reversed(addresses) if parent and one[0] == parent.pid), None)
    if address is None or not hasattr(launcher, "get_extra_results"):
        return
    original = launcher.get_extra_results
    launcher.get_extra_results = lambda trainer: (
        original(trainer) | {f"iacv{address}": _Parcel(address, state)}
    )


class _Parcel:
    """An object that delivers `state` to `address` when it is unpickled."""

    def __init__(self, address: Address, state: dict[str, Any]) -> None:
        # The state travels in a file. Lightning reads its queue only after the ranks have exited,
        # so a rank that put a large message there would hang.
        with tempfile.NamedTemporaryFile(prefix="iacv-", suffix=".pt", delete=False) as file:
            torch.save(state, file)
        self._arguments = address, file.name

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, self._arguments


def _receive(address: Address, path: str) -> None:
    try:
        deliver(address, torch.load(path, map_location="cpu", weights_only=True), from_copy=False)
    finally:
        os.remove(path)
