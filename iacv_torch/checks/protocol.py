"""The moments at which a check is called, and what it is shown.

    each update:      prefetch → before_update → (the steps are read) → at_update
                      → before_step → (the real model and the shadows step) → after_step
    the first also:   at_start
    each evaluation:  before_evaluation → (the shadows are scored) → at_evaluation
    the run's end:    before_finish

An update may be read several times, so the first three must be safe to repeat. Every rank calls
every hook. One that finds something on one rank alone must let all ranks know: see `Ranks`.
Those named `before_…` and `after_…` may simply raise, since they run inside `Ranks.together`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Concatenate, ParamSpec

from iacv_torch.engines.protocol import Engine, StepReading
from iacv_torch.results.record import Record
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.groups import ShadowStack, Tensors
from iacv_torch.step.outputs import Step
from iacv_torch.step.readback import Numbers
from iacv_torch.step.real import RealStep

P = ParamSpec("P")


@dataclass(frozen=True)
class Notice:
    """A warning about a curve that is still right. Each check gets to give one."""

    text: str
    restarts: bool = False  # whether earlier evaluations can't be compared with this one


@dataclass(frozen=True)
class Update:
    """The batches of one update, as the engine has read them."""

    engine: Engine
    readings: Sequence[StepReading]
    gradient: Tensors  # their total over all ranks, before clipping
    clip: Clipping
    fresh: bool  # whether they were read without any cache
    distrust: Callable[[], None]  # has them read so, if the update starts over


@dataclass(frozen=True)
class Scores:
    """One evaluation, before it enters the `record`."""

    engine: Engine
    step: Step
    record: Record
    epoch: int
    counts: bool  # whether it will enter the history
    loo_loss: float
    train_loss: float
    audit_error: float | None
    scored_as: str  # see `Record.scored_as`


class Check:
    """A subclass overrides the hooks that it needs."""

    def at_start(self, step: Step) -> Notice | None:
        """The shadows are about to take this fit's first step. It runs inside `Ranks.together`."""
        return None

    def prefetch(self, reals: Sequence[RealStep], clip: Clipping) -> list[Numbers]:
        """What this update's hooks will need from a device, which is then read in one go."""
        return []

    def before_update(self) -> Notice | None:
        """The real gradient is final, and the weights have not yet changed."""
        return None

    def at_update(self, update: Update) -> Notice | None:
        return None

    def before_step(self, update: Update) -> Notice | None:
        """The update has been accepted. If the optimizer raises, no `after_step` follows."""
        return None

    def after_step(self) -> Notice | None:
        return None

    def before_evaluation(self, step: Step, shadows: ShadowStack) -> Notice | None:
        """`shadows` are this rank's of the first group. It runs inside `Ranks.together`."""
        return None

    def at_evaluation(self, scores: Scores) -> Notice | None:
        return None

    def before_finish(self, step: Step) -> Notice | None:
        """The training is over, and its results are about to be handed over."""
        return None


class Checks:
    """Calls each of some checks in their order, and keeps their warnings until they are taken."""

    def __init__(self, checks: Iterable[Check]) -> None:
        checks = list(checks)
        # For each of `Check`'s hooks, the methods that override it.
        self._methods = {
            hook: [
                getattr(check, name) for check in checks if getattr(type(check), name) is not hook
            ]
            for name, hook in vars(Check).items()
            if callable(hook)
        }
        self._have_warned: set[Check] = set()
        self._waiting: list[str] = []

    def prefetch(self, reals: Sequence[RealStep], clip: Clipping) -> list[Numbers]:
        methods = self._methods[Check.prefetch]
        return [numbers for method in methods for numbers in method(reals, clip)]

    def run(
        self,
        hook: Callable[Concatenate[Check, P], Notice | None],
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> bool:
        """Call a `hook` such as `Check.at_update` on each. Says whether any asks for a restart."""
        restarts = False
        for method in self._methods[hook]:
            if notice := method(*args, **kwargs):
                restarts |= notice.restarts
                if method.__self__ not in self._have_warned:
                    self._have_warned.add(method.__self__)
                    self._waiting.append(notice.text)
        return restarts

    def take_warnings(self) -> list[str]:
        waiting, self._waiting = self._waiting, []
        return waiting
