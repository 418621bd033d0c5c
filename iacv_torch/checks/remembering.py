"""A shadow must not depend on what it leaves out, not even through what a step remembers.

Each shadow has its own copy of the tensors that a step keeps on a layer and reads back. All else
that a step keeps is the real run's: a number, an array, a tensor in a dict. Wherever that lies, one
trial shows whether it matters. The step is taken twice in a row, and its second loss must not
depend on the rows or the weights of the first.

No hook runs between those two, where in the real run one may clear what the step has collected. So
a finding waits for the next real step, whose start shows what has been cleared.
"""

from iacv_torch.checks.protocol import Check, Notice, Update
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.intervals import GrowingIntervals
from iacv_torch.step.carried_state import StateTrial
from iacv_torch.step.real import RealStep

_MOST_NAMED = 4
_WAY_OUT = (
    "It has seen the held-out samples, so the curve may be too low. Keep it in a buffer of a fixed "
    "shape, and each shadow gets its own. If the step reads that only after a warm-up, also pass "
    'method="refit".'
)


class RememberingCheck(Check):
    """Warns of such state. It looks at growing intervals, and when something new has changed."""

    def __init__(self, engines: EngineChoice) -> None:
        self._engines, self._reruns = engines, engines.reruns
        self._sandbox, self._model = engines.reruns.sandbox, engines.reruns.model
        self._trials = GrowingIntervals()
        self._discoveries = 0  # the sandbox's, at the last trial
        self._shared: set[str] = set()  # tensors that steps wrote to, and that were not carried
        self._suspected: str | None = None  # the finding of the last update
        self._has_found = False

    def before_step(self, update: Update) -> Notice | None:
        if self._has_found or not update.readings:
            return None
        real = update.readings[-1].real
        if suspected := self._suspected:
            self._suspected = None
            return self._confirmed(real, suspected)
        carried_late = sorted(self._shared & self._model.carried.keys())
        is_new = self._discoveries != self._sandbox.discoveries
        if not (self._trials.is_due() or is_new or carried_late):
            return None
        self._shared |= set(self._sandbox.changed_since(real.start))
        self._shared -= self._model.carried.keys()
        notice = self._tried(real, carried_late) if real.start.changes() else None
        self._discoveries = self._sandbox.discoveries
        return notice

    def _tried(self, real: RealStep, carried_late: list[str]) -> Notice | None:
        with self._reruns.session():
            trial = self._trial(real)
            if name := trial.first_that_learns(carried_late):
                return self._found(f"has begun to read {name}, which all shadows have shared")
            remembers = trial.remembers()
        if remembers:
            names = self._sandbox.attributes_changed_since(real.start)
            where = " or ".join(names[:_MOST_NAMED]) or "a value outside the module's attributes"
            self._suspected = f"updates {where} and reads it back, and all shadows share that"
        return None

    def _confirmed(self, real: RealStep, finding: str) -> Notice | None:
        """Warn of the last update's `finding`, unless a hook has since cleared that state."""
        with self._reruns.session():
            trial = self._trial(real)
            is_cleared = trial.remembers() and not trial.remembers(clearing=True)
        self._discoveries = self._sandbox.discoveries
        return None if is_cleared else self._found(finding)

    def _trial(self, real: RealStep) -> StateTrial:
        return StateTrial(self._model, self._reruns, real, self._engines.loss.trials(real).subsets)

    def _found(self, finding: str) -> Notice:
        self._has_found = True
        return Notice(f"The step {finding}. {_WAY_OUT}")
