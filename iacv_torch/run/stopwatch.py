"""Measures how much longer IACV makes a fit. Nothing is decided by it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    def __init__(self) -> None:
        self._began, self._ours = time.perf_counter(), 0.0

    @contextmanager
    def counting(self) -> Iterator[None]:
        """The time inside is ours."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self._ours += time.perf_counter() - start

    def slowdown(self) -> float:
        """The time so far, over that which was not ours. Call it outside `counting`."""
        whole = time.perf_counter() - self._began
        return whole / (whole - self._ours)
