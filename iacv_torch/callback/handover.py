"""Brings results from a spawned rank, or from a copy, back to the callback that the user holds."""

import os
import tempfile
import uuid
import weakref
from collections.abc import Callable
from typing import Any

import torch

Address = tuple[int, int]  # a process, and a callback in it

Receiver = Callable[[dict[str, Any], bool], None]  # takes the state, and whether a copy made it

_receivers: dict[Address, weakref.WeakMethod[Receiver]] = {}


def register(receiver: Receiver) -> Address:
    address = os.getpid(), uuid.uuid4().int
    _receivers[address] = weakref.WeakMethod(receiver, lambda _: _receivers.pop(address, None))
    return address


def home_of_copy(receiver: Receiver, original: Address) -> Address:
    """A copy in a spawned rank reports to its original. Any other has its own address."""
    return original if os.getppid() == original[0] else register(receiver)


def deliver(address: Address, state: dict[str, Any], from_copy: bool) -> None:
    if address in _receivers and (receiver := _receivers[address]()):
        receiver(state, from_copy)


def send_home(trainer: Any, address: Address, state: dict[str, Any]) -> None:
    """No hook runs in the parent, so the results arrive by being unpickled there."""
    launcher = trainer.strategy.launcher
    if address[0] == os.getpid() or not hasattr(launcher, "get_extra_results"):
        return
    others = launcher.get_extra_results
    launcher.get_extra_results = lambda trainer: (
        others(trainer) | {f"iacv{address}": _Parcel(address, state)}
    )


class _Parcel:
    def __init__(self, address: Address, state: dict[str, Any]) -> None:
        # Lightning reads its queue only after the ranks have exited: a large message would hang.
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
