"""The one way in which work starts over.

The first update settles what later ones rely on: the loss's form, the tracked tensors, a trace, an
engine. Whatever finds one of these outdated raises `StartOver`, and the nearest `until_settled`
repeats its action. So such an action must be safe to repeat, and must not move the shadows.

    found by         what is outdated           repeated by
    `LossLearner`    the form of the loss       the engine, on this rank alone
    `Run._read`      the tracked tensors        the run, on all ranks
    `GradientCheck`  a kept trace or listening  the run, on all ranks
    `Run`            the choice of engine       the run, on all ranks
"""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class StartOver(Exception):
    """The work rests on something outdated. `amend` is called once the work has been left."""

    def __init__(self, amend: Callable[[], None] = lambda: None) -> None:
        self.amend = amend


def until_settled(action: Callable[[], T]) -> T:
    """Return the result of `action`, which is repeated for as long as it raises `StartOver`."""
    while True:
        try:
            return action()
        except StartOver as outdated:
            amend = outdated.amend
        amend()
