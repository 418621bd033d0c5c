"""Brings results from a spawned or forked rank back to the callback that the user holds."""

import os
import tempfile
import weakref
from typing import Any

import torch

Address = tuple[int, int]  # a process, and an object in it

_callbacks: weakref.WeakValueDictionary[Address, Any] = weakref.WeakValueDictionary()


def register(callback: Any) -> Address:
    address = os.getpid(), id(callback)
    _callbacks[address] = callback
    return address


def home_of_copy(callback: Any, original: Address) -> Address:
    """A copy in a spawned rank reports to its original. Any other copy stands for itself."""
    return original if os.getppid() == original[0] else register(callback)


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
        if (callback := _callbacks.get(address)) is not None:
            callback._keep(torch.load(path, map_location="cpu", weights_only=True))
    finally:
        os.remove(path)
