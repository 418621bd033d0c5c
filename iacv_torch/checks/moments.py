"""Says which check runs at which moment of a fit.

    each update:      prefetch → before_reading → (the engine reads the steps) → after_reading
                      → before_step → (the real model and the shadows step) → after_step
    the first also:   at_start
    each evaluation:  before_evaluation → (the shadows are scored) → at_evaluation
    the run's end:    before_finish

A check raises an `IACVError` if the curve can't be trusted, and returns a warning if the curve is
right but needs a second look. An update may start over, so its first three moments must be safe to
repeat. All ranks come to every moment, and an error on one is raised on all.
"""

from collections.abc import Callable

from iacv_torch.checks.anchor import Anchor
from iacv_torch.checks.constants import Constants
from iacv_torch.checks.earlier_training import Data, EarlierTrainingCheck
from iacv_torch.checks.eval_outputs import refuse_transformed_outputs
from iacv_torch.checks.exchanges import ExchangeCheck
from iacv_torch.checks.gradient import GradientCheck
from iacv_torch.checks.loss_changes import LossChangeCheck
from iacv_torch.checks.null_shadow import NullShadow
from iacv_torch.checks.positions import refuse_roles_by_place
from iacv_torch.checks.pruning import PruningCheck
from iacv_torch.checks.remembering import RememberingCheck
from iacv_torch.checks.scored_state import refuse_updates_in_scoring
from iacv_torch.checks.scores import BlowUpCheck, Scores, change_of_meaning, failed_audit
from iacv_torch.checks.shared_state import SharedStateCheck
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.engines.protocol import Update
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.step.outputs import Step
from iacv_torch.step.readback import Numbers

_NEW_SAMPLES = (
    "The sampler now draws samples that it held out at the start. They train every shadow, "
    "but have no fold, so the curve covers only the others. To score all, have the sampler "
    "draw each sample from the start, however rarely."
)


class Checks:
    """All checks of one run. The public ones are also saved, or asked between these moments."""

    def __init__(
        self,
        engines: EngineChoice,
        settings: Settings,
        ranks: Ranks,
        data: Data,
        constants: Constants,
        on_host: Callable[[], bool],
    ) -> None:
        reruns, model = engines.reruns, engines.reruns.model
        self._engines, self._settings, self._ranks = engines, settings, ranks
        self._data, self._schedule = reruns.data, reruns.schedule
        self._warned_of: set[str] = set()
        # The guards of every update. Together they hold a shadow without a fold to the real model.
        self.anchor = Anchor(model)
        self._gradient = GradientCheck(engines, ranks)
        self.null_shadow = NullShadow(model, self.anchor, on_host, reruns.schedule)
        # The ways by which a fold could reach its shadow.
        self.earlier_training = EarlierTrainingCheck(model.module, data)
        self.constants = constants
        self.pruning = PruningCheck(model.module)
        self._remembering = RememberingCheck(engines)
        self._shared_state = SharedStateCheck(reruns, constants)
        self._exchanges = ExchangeCheck(reruns)
        # The scores.
        self.blow_up = BlowUpCheck(model, settings)
        self._loss_changes = LossChangeCheck(reruns, settings, ranks)

    def prefetch(self, update: Update) -> list[Numbers]:
        """Return what the guards will need from a device, so that it can be read in one go."""
        return [self.anchor.prefetch(), *self._gradient.prefetch(update)]

    def before_reading(self) -> None:
        """The real gradient is final, and the weights have not yet changed. Call it `together`."""
        self.earlier_training.before_update()
        self.anchor.before_update()

    def after_reading(self, update: Update) -> None:
        """Hold the engine's readings to the real gradient, and take notes for later checks."""
        self._gradient.check(update)
        self._shared_state.note(update)
        self._loss_changes.note_tracked()
        if not self._data.draws_all:
            drawn = (self._data.is_drawn(real.indices) for real in update.steps)
            self._warn_once("new samples", None if all(drawn) else _NEW_SAMPLES)

    def at_start(self, step: Step) -> None:
        """The shadows are about to take this fit's first step."""
        with self._ranks.together():
            self._shared_state.start()
            refuse_updates_in_scoring(self._engines.analysis, step)
            refuse_transformed_outputs(self._engines.reruns, self._settings, step)

    def before_step(self, update: Update) -> None:
        """The update has been accepted. If the optimizer raises, no `after_step` follows."""
        with self._ranks.together():
            self.null_shadow.prepare_step(update)
            self._exchanges.check(update)
            if update.steps and self._schedule.is_thorough:
                refuse_roles_by_place(self._engines.analysis, update.steps[0])
                self._shared_state.catch_up(update.steps[0].step)
            if update.steps:
                self._remembering.check(update.steps[-1])
            for real in update.steps:
                if real.writes_anew:
                    self.constants.find_tables(self._engines.reruns, real)

    def after_step(self) -> None:
        with self._ranks.together():
            self.anchor.update()
            self.null_shadow.step()

    def before_evaluation(self, step: Step, shadows: ShadowStack) -> None:
        """`shadows` are this rank's of the first group."""
        with self._ranks.together():
            self.earlier_training.note_now_and_then()
            self.pruning.check()
            self.anchor.check()
            self.null_shadow.compare()
            self._shared_state.check(step)
            self.blow_up.check_weights(shadows)

    def at_evaluation(self, scores: Scores) -> bool:
        """Judge the scores. Returns True if earlier evaluations can't be compared with them."""
        self.blow_up.check_scores(scores)
        if not scores.counts:
            return False
        self._warn_once("audit", failed_audit(scores))
        if self._settings.monitor != "loss":
            return False
        of_loss, of_meaning = self._loss_changes.change(scores), change_of_meaning(scores)
        self._warn_once("loss", of_loss)
        self._warn_once("meaning", of_meaning)
        return bool(of_loss or of_meaning)

    def before_finish(self, step: Step) -> None:
        """The training is over, and its results are about to be handed over."""
        with self._ranks.together():
            self._remembering.check_once_more(step)
            self._shared_state.catch_up(step)

    def have_a_suspicion(self) -> bool:
        """Whether a finding waits for the next update to confirm it."""
        return self._ranks.any(self._remembering.suspected is not None)

    def take_up_weights(self) -> None:
        """Call when the real weights and the shadows have both been given new values."""
        self.anchor.update()
        self.null_shadow.forget()

    def _warn_once(self, topic: str, warning: str | None) -> None:
        if warning and topic not in self._warned_of:
            self._warned_of.add(topic)
            self._engines.warnings.append(warning)
