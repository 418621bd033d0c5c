"""Has the engine read an update's steps, until the checks accept what it makes of them.

A reading is repeated for two reasons. If it finds weights or state that were not tracked yet, all
ranks track them and read again. If a check finds it stale, it is read once more without caches. So
all that happens in here must be safe to repeat, and the shadows are not touched.
"""

from dataclasses import dataclass

from iacv_torch.checks.protocol import Check, Checks, StaleReading, Update
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.engines.protocol import StepReading
from iacv_torch.run.noted import Noted
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.step.readback import read_together
from iacv_torch.step.real import total_gradient


@dataclass
class UpdateReader:
    """All ranks call its methods together."""

    engines: EngineChoice
    checks: Checks
    ranks: Ranks

    def checked(self, noted: Noted, clip: Clipping) -> Update:
        """The update, once it has passed the checks."""
        model = self.engines.reruns.model
        # Each read from a device waits for all its work, so a usual update makes only one.
        if model.device.type != "cpu" and self.ranks.count == 1 and not noted.error:
            read_together([*noted.unread_numbers(), *self.checks.prefetch(noted.steps, clip)])
        try:
            return self._checked(noted, clip, fresh=False)
        except StaleReading:  # a step can keep its loss, and change its gradient
            return self._checked(noted, clip, fresh=True)

    def read(self, noted: Noted, fresh: bool = False) -> list[StepReading]:
        """The steps, read while the model tracks all that they need, on every rank."""
        model, ranks = self.engines.reruns.model, self.ranks
        while True:
            version = model.version
            with ranks.together():
                if noted.error:
                    raise noted.error
                self.checks.run(Check.before_update)
                readings = list(self.engines.engine.read(list(noted.steps), fresh))
            if not ranks.any(model.version != version):
                return readings
            for weights, carried in ranks.gather((list(model.weights), list(model.carried))):
                model.track(weights, carried)
            if ranks.count == 1 and len(readings) == 1:  # it was read with all that it found
                return readings
            fresh = False

    def _checked(self, noted: Noted, clip: Clipping, fresh: bool) -> Update:
        readings = self.read(noted, fresh)
        gradients = [reading.gradient for reading in readings]
        total = self.ranks.mean(total_gradient(self.engines.reruns.model, noted.steps, gradients))
        update = Update(self.engines.engine, readings, total, clip, fresh)
        self.checks.run(Check.at_update, update)
        return update
