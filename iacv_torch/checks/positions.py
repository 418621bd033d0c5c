"""Refuses a loss that treats a row by its place in the batch.

A shadow's batch lacks some rows, so the others move up, and a fold is scored in batches of its own.
If the step takes the first rows for the labelled ones, say, both then use the wrong rows.

Such a loss changes when its batch is rotated. So does one that mixes each row with a neighbour,
but that treats all places alike: among copies of another sample, a sample can stand anywhere.
"""

import math

from iacv_torch.checks.protocol import Check, Update
from iacv_torch.data.drawn import shuffles
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.errors import IACVError
from iacv_torch.intervals import GrowingIntervals
from iacv_torch.sandbox.randomness import next_draws, seed_all
from iacv_torch.step.draws import EvenDraws
from iacv_torch.step.listener import Rewrite
from iacv_torch.step.parts import loss_value, near
from iacv_torch.step.trials import Trials


class PositionCheck(Check):
    """Looks at a coupled loss in eval mode. The probe has already moved the rows of any other."""

    def __init__(self, engines: EngineChoice) -> None:
        self._engines, self._reruns = engines, engines.reruns
        self._trials = GrowingIntervals()

    def before_step(self, update: Update) -> None:
        scoring = self._engines.loss.scoring
        if not self._trials.is_due() or not update.readings:
            return
        if shuffles(self._reruns.data.loader):  # then no sample has a place of its own
            return
        real = update.readings[0].real
        rows = list(range(len(real.indices)))
        if not scoring.learner.is_learned or not scoring.form.couples or len(rows) < 2:
            return
        subsets = self._engines.loss.trials(real).subsets
        with self._reruns.session(), scoring.learner.evaluating():
            start, step_for = self._reruns.sandbox.step_state(), scoring.step_for(real.step)
            trials = Trials(self._reruns, step_for, subsets, start, seed=0, modes=(EvenDraws,))
            copies = [1] * (len(rows) - 1)
            orders = (rows, [*rows[1:], 0]), ([0, *copies], [*copies, 0])
            if not subsets.slices or not all(self._differ(trials, *pair) for pair in orders):
                return
        with self._trials.checking():
            raise IACVError(
                "The step's loss changes when the rows of its batch are reordered. IACV drops rows "
                "and scores in batches of its own, so a row's place can't give it a role, such as "
                "being labelled. Give each sample its role in the data set, as a flag or an "
                "ignored label."
            )

    def _differ(self, trials: Trials, rows: list[int], other_rows: list[int]) -> bool:
        """False also if the step draws at random, since its draws then fall on other samples."""
        device = self._reruns.model.device
        seed_all(0, device)
        undrawn = next_draws(device)
        first, second = trials(rows, Rewrite()), trials(other_rows, Rewrite())
        if first is None or second is None or next_draws(device) != undrawn:
            return False
        one, other = loss_value(first), loss_value(second)
        return math.isfinite(one + other) and not near(one, other, abs(one), first.bits)
