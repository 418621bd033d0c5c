"""Refuses a loss that treats a row by its place in the batch.

A shadow's batch lacks some rows, so the others move up, and a fold is scored in batches of its own.
If the step takes the first rows for the labelled ones, say, both then use the wrong rows.

Such a loss changes when its batch is rotated. So does one that mixes each row with a neighbour,
but that treats all places alike: among copies of another sample, a sample can stand anywhere.
A loss that needs only its rows' order, as Cox's on sorted data does, keeps its meaning without some
rows. It has no roles: each place gives another loss.
"""

import math

from iacv_torch.data.drawn import shuffles
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.randomness import next_draws, seed_all
from iacv_torch.step.analysis import Analysis
from iacv_torch.step.draws import EvenDraws
from iacv_torch.step.listener import Rewrite
from iacv_torch.step.parts import loss_value, near
from iacv_torch.step.real import RealStep
from iacv_torch.step.trials import Trials
from iacv_torch.tolerances import coarsest

_SAME_ROLE = 1e-3  # of the difference that the two ends make


def refuse_roles_by_place(analysis: Analysis, real: RealStep) -> None:
    """Look at a coupled loss in eval mode. The probe has already moved the rows of any other."""
    reruns, scoring, size = analysis.reruns, analysis.scoring, len(real.indices)
    if not scoring.learner.is_learned or not scoring.form.couples or size < 2:
        return
    if shuffles(reruns.data.loader):  # then no sample has a place of its own
        return
    subsets = analysis.trials(real).subsets
    with reruns.session(), scoring.learner.evaluating():
        start, step_for = reruns.sandbox.step_state(), scoring.step_for(real.step)
        trials = Trials(reruns, step_for, subsets, start, seed=0, modes=(EvenDraws,))
        if not subsets.slices or not _has_roles(trials, size):
            return
    with reruns.schedule.checking():
        raise IACVError(
            "The step's loss changes when the rows of its batch are reordered. IACV drops rows "
            "and scores in batches of its own, so a row's place can't give it a role, such as "
            "being labelled. Give each sample its role in the data set, as a flag or an "
            "ignored label."
        )


def _has_roles(trials: Trials, size: int) -> bool:
    """Whether the batch's two ends differ, while a place near either does what that does."""
    rows, device = list(range(size)), trials.reruns.model.device

    def loss(rows: list[int]) -> float:
        """NaN also if the step draws at random, since its draws fall on other samples."""
        seed_all(0, device)
        undrawn = next_draws(device)
        heard = trials(rows, Rewrite())
        return loss_value(heard) if heard and next_draws(device) == undrawn else math.nan

    def alone_at(place: int) -> float:
        return loss([int(row != place) for row in rows])

    def differ(one: float, other: float) -> bool:
        bits = coarsest(weight.dtype for weight in trials.reruns.model.weights.values())
        return math.isfinite(one + other) and not near(one, other, abs(one), min(bits, 32))

    if not differ(loss(rows), loss([*rows[1:], 0])):
        return False
    first, last = alone_at(0), alone_at(size - 1)
    if not differ(first, last):
        return False
    step = min(max(2, size // 8 * 2), size - 1)  # even, since roles may alternate
    gaps = abs(alone_at(step) - first), abs(alone_at(size - 1 - step) - last)
    return size < 4 or any(gap < _SAME_ROLE * abs(first - last) for gap in gaps)
