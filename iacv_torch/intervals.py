"""When to repeat a costly check.

Some checks cost as much as a training step, so they can't run at every update. Most faults show at
once, but some only begin later. Checking at intervals that grow geometrically catches the lasting
ones, at a share of the run's time that keeps falling.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from iacv_torch.errors import IACVError

LONGEST_INTERVAL = 64  # updates, for a check whose fault no other check would show


class GrowingIntervals:
    """A schedule for one check, with at most `longest` updates from one check to the next."""

    def __init__(self, longest: float = math.inf) -> None:
        self._longest = longest
        self._calls = 0
        self._next = 0.0

    def is_due(self) -> bool:
        """Count one update, and return whether to check: at updates 0, 16, 64, 256 and so on."""
        due = self._calls >= self._next
        if due:
            self._next = self._calls + min(max(16, 3 * self._calls), self._longest)
        self._calls += 1
        return due

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Make the check inside this. After the first, what it finds may have begun unchecked."""
        try:
            yield
        except IACVError as error:
            error.is_late = self._calls > 1
            raise
