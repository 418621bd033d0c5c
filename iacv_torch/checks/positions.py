"""Warns of a loss that treats a row by its place in the batch.

A shadow's batch lacks some rows, so the others move up, and a fold is scored in batches of its own.
If the step takes the first rows for the labelled ones, say, both then use the wrong rows.

Such a loss changes when its batch is rotated. So does one that mixes each row with a neighbour,
but that treats all places alike: among copies of another sample, a sample can stand anywhere.
"""

import math
import random

import numpy as np
import torch

from iacv_torch.checks.protocol import Check, Notice, Update
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.intervals import GrowingIntervals
from iacv_torch.sandbox.randomness import seed_all
from iacv_torch.step.draws import EvenDraws
from iacv_torch.step.listener import Rewrite
from iacv_torch.step.parts import loss_value, near
from iacv_torch.step.trials import Trials


class PositionCheck(Check):
    """Looks at a coupled loss in eval mode. The probe has already moved the rows of any other."""

    def __init__(self, engines: EngineChoice) -> None:
        self._engines, self._reruns = engines, engines.reruns
        self._trials = GrowingIntervals()

    def before_step(self, update: Update) -> Notice | None:
        scoring = self._engines.loss.scoring
        if not self._trials.is_due() or not update.readings:
            return None
        real = update.readings[0].real
        rows = list(range(len(real.indices)))
        if not scoring.learner.is_learned or not scoring.form.couples or len(rows) < 2:
            return None
        subsets = self._engines.loss.trials(real).subsets
        with self._reruns.session(), scoring.learner.evaluating():
            start, step_for = self._reruns.sandbox.step_state(), scoring.step_for(real.step)
            trials = Trials(self._reruns, step_for, subsets, start, seed=0, modes=(EvenDraws,))
            copies = [1] * (len(rows) - 1)
            orders = (rows, [*rows[1:], 0]), ([0, *copies], [*copies, 0])
            if not subsets.slices or not all(self._differ(trials, *pair) for pair in orders):
                return None
        return Notice(
            "The step's loss changes when the rows of its batch are reordered. IACV drops rows and "
            "scores in batches of its own, so if a row's place gives it a role, such as being "
            "labelled, the curve is wrong. Give each sample its role in the data set, as a flag or "
            "an ignored label."
        )

    def _differ(self, trials: Trials, rows: list[int], other_rows: list[int]) -> bool:
        """False also if the step draws at random, since its draws then fall on other samples."""
        seed_all(0, self._reruns.model.device)
        undrawn = self._next_draws()
        first, second = trials(rows, Rewrite()), trials(other_rows, Rewrite())
        if first is None or second is None or self._next_draws() != undrawn:
            return False
        one, other = loss_value(first), loss_value(second)
        return math.isfinite(one + other) and not near(one, other, abs(one), first.bits)

    def _next_draws(self) -> list[float]:
        in_torch = (torch.rand((), device=at).item() for at in ("cpu", self._reruns.model.device))
        return [*in_torch, np.random.rand(), random.random()]
