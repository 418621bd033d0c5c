"""Random generators, saved and put back.

A rerun must draw what the real step drew, and the real run must go on as if the rerun had drawn
nothing. `RandomState` saves the global generators of torch, Python and NumPy. Generator objects
that the user made are found like any other state, and saved through `state_of`. Of torch's global
generators, only those of the CPU and of the model's device are read or set.
"""

import ctypes
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch


class TorchRandomState:
    """The present state of torch's global generators, on the CPU and on `device`."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._cpu = torch.get_rng_state()
        if device.type != "cpu":
            self._on_device = torch.get_device_module(device).get_rng_state(device)

    def restore(self) -> None:
        torch.set_rng_state(self._cpu)
        if self.device.type != "cpu":
            torch.get_device_module(self.device).set_rng_state(self._on_device, self.device)

    @contextmanager
    def replayed(self) -> Iterator[None]:
        """Draw from this state, then return to the present one."""
        present = type(self)(self.device)
        self.restore()
        try:
            yield
        finally:
            present.restore()


class _GlobalNumpyState:
    """Gets and sets NumPy's global state, and skips the call if the generator has not moved.

    Asking NumPy for its state takes as long as a small step. Reading the generator's key straight
    from memory is cheap, and tells whether the last state still holds.
    """

    _KEY_BYTES = 625 * 4  # MT19937's key and its position

    def __init__(self) -> None:
        self._last: tuple[bytes | None, Any] = None, None  # a raw key, and the state that has it

    def get(self) -> Any:
        raw_key = self._raw_key()
        known, state = self._last
        # Drawing a spare Gaussian leaves the key as it is.
        if raw_key is None or raw_key != known or state["has_gauss"]:
            state = np.random.get_state(legacy=False)
            if raw_key is not None:
                state["state"]["key"] = state["state"]["key"].tolist()  # ten times faster to set
            self._last = raw_key, state
        return state

    def set(self, state: Any) -> None:
        known, last = self._last
        if state is last and not state["has_gauss"] and known and self._raw_key() == known:
            return
        np.random.set_state(state)
        self._last = self._raw_key(), state

    def _raw_key(self) -> bytes | None:
        """The bytes of the generator's key and position. None unless it is the default MT19937."""
        source: Any = np.random.get_bit_generator()  # type: ignore[attr-defined]
        if type(source) is not np.random.MT19937:
            return None
        return ctypes.string_at(source.ctypes.state_address, self._KEY_BYTES)


_NUMPY = _GlobalNumpyState()


class RandomState:
    """The present state of the global generators of torch, Python and NumPy."""

    def __init__(self, device: torch.device) -> None:
        self.torch = TorchRandomState(device)
        self._python = random.getstate()
        self._numpy = _NUMPY.get()

    def restore(self) -> None:
        self.torch.restore()
        random.setstate(self._python)
        _NUMPY.set(self._numpy)


GENERATORS = (torch.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)
# `random.random` and `np.random.rand` are bound methods of their modules' global generators.
_GLOBAL = (torch.default_generator, *(draw.__self__ for draw in (random.random, np.random.rand)))  # type: ignore[attr-defined]


def has_separate_state(generator: Any) -> bool:
    """Whether one of the `GENERATORS` has a state that `RandomState` does not save."""
    stateless = isinstance(generator, random.SystemRandom)
    return not stateless and all(generator is not shared for shared in _GLOBAL)


def state_of(generator: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The state of one of the user's own `GENERATORS`, and the function that sets it."""
    if isinstance(generator, np.random.BitGenerator):
        return generator.state, partial(setattr, generator, "state")
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False), generator.set_state
    if isinstance(generator, random.Random):
        return generator.getstate(), generator.setstate
    return generator.get_state(), generator.set_state


def same_state(first: Any, second: Any) -> bool:
    """Whether two states that `state_of` gave for one generator are equal."""
    if isinstance(first, dict):
        return all(same_state(value, second[key]) for key, value in first.items())
    if isinstance(first, torch.Tensor):
        return torch.equal(first, second)
    return np.array_equal(first, second) if isinstance(first, np.ndarray) else first == second


def next_draws(device: torch.device) -> list[float]:
    """Draw once from each generator that `RandomState` saves, which shows where it stands."""
    in_torch = (torch.rand((), device=at).item() for at in ("cpu", device))
    return [*in_torch, np.random.rand(), random.random()]


def seed_all(seed: int, device: torch.device) -> None:
    """Seed what `RandomState` saves. `torch.manual_seed` would touch other devices too."""
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)
    random.seed(seed)
    np.random.seed(seed)
