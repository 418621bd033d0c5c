"""The checks that every run has. To add one, write a `Check` and list it here."""

from collections.abc import Callable

from iacv_torch.checks.anchor import Anchor
from iacv_torch.checks.earlier_training import Data, EarlierTrainingCheck
from iacv_torch.checks.exchanges import ExchangeCheck
from iacv_torch.checks.gradient import GradientCheck
from iacv_torch.checks.loss_changes import LossChangeCheck, SquashingCheck
from iacv_torch.checks.new_samples import NewSamplesCheck
from iacv_torch.checks.null_shadow import NullShadow
from iacv_torch.checks.positions import PositionCheck
from iacv_torch.checks.protocol import Checks
from iacv_torch.checks.pruning import PruningCheck
from iacv_torch.checks.remembering import RememberingCheck
from iacv_torch.checks.scored_state import ScoredStateCheck
from iacv_torch.checks.scores import AuditCheck, BlowUpCheck, MeaningCheck
from iacv_torch.checks.shared_state import SharedStateCheck
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.settings import Settings
from iacv_torch.shadows.ranks import Ranks


class StandardChecks(Checks):
    """The checks with names are those that the run saves, or asks between their hooks."""

    def __init__(
        self,
        engines: EngineChoice,
        settings: Settings,
        ranks: Ranks,
        data: Data,
        on_host: Callable[[], bool],
    ) -> None:
        reruns, model = engines.reruns, engines.reruns.model
        self.earlier_training = EarlierTrainingCheck(model.module, data)
        self.pruning = PruningCheck(model.module)
        self.anchor = Anchor(model)
        self.null_shadow = NullShadow(model, self.anchor, on_host, reruns.schedule)
        self._remembering, self._ranks = RememberingCheck(engines), ranks
        self.blow_up = BlowUpCheck(model, settings)
        super().__init__(
            [
                self.earlier_training,
                self.pruning,
                self.anchor,
                GradientCheck(reruns, ranks),
                self.null_shadow,
                ExchangeCheck(reruns),
                PositionCheck(engines),
                NewSamplesCheck(reruns.data),
                self._remembering,
                SharedStateCheck(reruns),
                ScoredStateCheck(engines),
                SquashingCheck(reruns, settings),
                self.blow_up,
                AuditCheck(),
                LossChangeCheck(reruns, settings, ranks),
                MeaningCheck(settings),
            ]
        )

    def have_a_suspicion(self) -> bool:
        """Whether a finding waits for the next update to confirm it. All ranks call this."""
        return self._ranks.any(self._remembering.suspected is not None)

    def take_up_weights(self) -> None:
        """Call when the real weights and the shadows have both been given new values."""
        self.anchor.update()
        self.null_shadow.forget()
