"""When to repeat a costly check. A fit has one schedule, which all checks go by.

Some checks cost as much as a training step or more, so they can't run at every update. Most faults
show at once, but some only begin later.

    update       0    16    64    128    192    256    320   ...   1024
    is_due       x    x     x     x      x      x      x           x
    is_thorough  x    x     x                   x                  x

At a thorough update every check runs, so the evaluations before it can be confirmed.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from iacv_torch.errors import IACVError

_FIRST_INTERVAL, _LONGEST_INTERVAL, _GROWTH = 16, 64, 4


class Schedule:
    """Says which checks the coming update gets. `rounds` counts the due updates up to that one."""

    def __init__(self) -> None:
        self.is_due = self.is_thorough = True
        self.rounds = 1
        self._updates, self._next_thorough = 0, _FIRST_INTERVAL

    def advance(self) -> None:
        """Call after each update that had samples."""
        self._updates += 1
        self.is_thorough = self._updates == self._next_thorough
        self.is_due = self.is_thorough or self._updates % _LONGEST_INTERVAL == 0
        self._next_thorough *= _GROWTH if self.is_thorough else 1
        self.rounds += self.is_due

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Make a scheduled check inside this. After the first, a fault may have begun unchecked."""
        try:
            yield
        except IACVError as error:
            error.is_late = self._updates > 0
            raise
