"""Has the engine read an update's steps, and the checks judge what it makes of them.

Both may raise `StartOver`, so all that happens in here must be safe to repeat.
"""

from dataclasses import dataclass

from iacv_torch.checks.protocol import Check, Checks, Update
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.engines.protocol import StepReading
from iacv_torch.retry import StartOver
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
        readings = self.read(noted)
        gradients = [reading.gradient for reading in readings]
        total = self.ranks.mean(total_gradient(model, noted.steps, gradients))
        fresh = noted.needs_fresh_reading
        update = Update(self.engines.engine, readings, total, clip, fresh, noted.distrust)
        self.checks.run(Check.at_update, update)
        return update

    def read(self, noted: Noted) -> list[StepReading]:
        """Return the steps' readings, made while every rank tracks all that they need."""
        model, ranks = self.engines.reruns.model, self.ranks
        version = model.version
        with ranks.together():
            if noted.error:
                raise noted.error
            self.checks.run(Check.before_update)
            readings = list(self.engines.engine.read(list(noted.steps), noted.needs_fresh_reading))
        if ranks.any(model.version != version):
            for weights, carried in ranks.gather((list(model.weights), list(model.carried))):
                model.track(weights, carried)
            if ranks.count > 1 or len(readings) != 1:  # a lone step is read with all that it finds
                raise StartOver
        return readings
