"""A shadow must not depend on what it leaves out, not even through what a step remembers.

Each shadow has its own copy of the tensors that a step keeps on a layer and reads back. All else
that a step keeps is the real run's: a number, an array, a tensor in a dict. Wherever that lies, one
trial shows whether it matters. The step is taken twice in a row, and its second loss must not
depend on the rows or the weights of the first, neither in training nor in eval mode.

No hook runs between those two, where in the real run one may clear what the step has collected. So
a finding waits for the next real step, whose start shows what has been cleared.
"""

from iacv_torch.data.subsets import Subsets
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.errors import Leak
from iacv_torch.sandbox.step_state import Modes, set_modes
from iacv_torch.step.carried_state import StateTrial
from iacv_torch.step.outputs import Step
from iacv_torch.step.real import RealStep

_MOST_NAMED = 4


class RememberingCheck:
    """Refuses such state. It looks at intervals, when something new changes, and at the end."""

    def __init__(self, engines: EngineChoice) -> None:
        self._engines, self._reruns = engines, engines.reruns
        self._sandbox, self._model = engines.reruns.sandbox, engines.reruns.model
        self._discoveries = 0  # the sandbox's, at the last trial
        self._shared: set[str] = set()  # tensors that steps wrote to, and that were not carried
        self._unread: Modes = {}  # those of a step that wrote state, and did not read it back
        self.suspected: Leak | None = None  # the finding of the last update

    def check(self, real: RealStep) -> None:
        """Call at each update, with its last step."""
        is_due = self._reruns.schedule.is_due
        carried_late = sorted(self._shared & self._model.carried.keys())
        if self.suspected:
            self._raise_unless_cleared(real, self.suspected)
        elif is_due or carried_late or self._discoveries != self._sandbox.discoveries:
            self._shared |= set(real.changed)
            self._shared -= self._model.carried.keys()
            if real.start.changes():
                self._try(real, carried_late)
        else:
            return
        self._discoveries = self._sandbox.discoveries

    def check_once_more(self, step: Step) -> None:
        """Call at the end, since the step may have begun to read its state after the last trial."""
        if not self._unread:
            return
        reruns, data = self._reruns, self._reruns.data
        with reruns.session():
            set_modes(self._unread)
            subsets = Subsets.loaded(
                data, self._engines.analysis.layout, data.spread(data.batch_size), 0
            )
            real = RealStep(step, None, subsets.indices, 1.0, self._sandbox.step_state(), 0)
            if StateTrial(self._model, reruns, real, subsets).remembers():
                raise self._shared_state(real)

    def _try(self, real: RealStep, carried_late: list[str]) -> None:
        with self._reruns.session():
            trial = self._trial(real)
            if name := trial.first_that_learns(carried_late):
                raise _leak(f"has begun to read {name}, which all shadows have shared")
            remembers = trial.remembers()
        self.suspected = self._shared_state(real) if remembers else None
        self._unread = (
            {} if remembers else dict(zip(real.start.modules, real.start.modes, strict=True))
        )

    def _raise_unless_cleared(self, real: RealStep, finding: Leak) -> None:
        """Raise the last update's `finding`, unless a hook has since cleared that state."""
        with self._reruns.session():
            trial = self._trial(real)
            if not trial.remembers() or trial.remembers(clearing=True):
                raise finding
        self.suspected = None

    def _trial(self, real: RealStep) -> StateTrial:
        return StateTrial(
            self._model, self._reruns, real, self._engines.analysis.trials(real).subsets
        )

    def _shared_state(self, real: RealStep) -> Leak:
        names = self._sandbox.attributes_changed_since(real.start)
        where = " or ".join(names[:_MOST_NAMED]) or "a value outside the module's attributes"
        return _leak(f"updates {where} and reads it back, and all shadows share that")


def _leak(finding: str) -> Leak:
    leak = Leak(
        f"The step {finding}. It has seen the held-out samples, so the curve would be too low. "
        "Keep it in a buffer of a fixed shape, and each shadow gets its own. If the step reads "
        'that only after a warm-up, also pass method="refit".'
    )
    leak.is_late = True
    return leak
