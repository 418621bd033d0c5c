"""The global random generators, saved and put back."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch


class TorchRandomState:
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


class RandomState:
    """torch's generators, Python's and NumPy's."""

    def __init__(self, device: torch.device) -> None:
        self.torch = TorchRandomState(device)
        self._python, self._numpy = random.getstate(), np.random.get_state(legacy=False)

    def restore(self) -> None:
        self.torch.restore()
        random.setstate(self._python)
        np.random.set_state(self._numpy)


GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)


def bookmark(generator: Any) -> Callable[[], Any]:
    """A function that returns one of the user's own `GENERATORS` to its present state."""
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if isinstance(generator, random.SystemRandom):
        return lambda: None  # it has no state
    if isinstance(generator, random.Random):
        return partial(generator.setstate, generator.getstate())
    return partial(generator.set_state, generator.get_state())


def seed_all(seed: int, device: torch.device) -> None:
    """Seed what `RandomState` saves. `torch.manual_seed` would touch other devices too."""
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)
    random.seed(seed)
    np.random.seed(seed)
