"""When to repeat a costly check."""

import math


class GrowingIntervals:
    def __init__(self, longest: float = math.inf) -> None:
        self._longest = longest
        self._calls, self._next = 0, 0.0

    def is_due(self) -> bool:
        """Call once for each update. True at the first, after 16, 64, 256 and so on."""
        due = self._calls >= self._next
        if due:
            self._next = self._calls + min(max(16, 3 * self._calls), self._longest)
        self._calls += 1
        return due
