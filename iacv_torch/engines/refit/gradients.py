"""Each shadow's gradient: that of the step at its weights, on the batch without its fold.

The shadows take their turns in the user's own module. `step.leaving_out` gives each one's loss. A
batch on which a shadow gets no finite loss adds nothing to its gradient, and leaves its carried
state as it was. If that happens to most batches, the run is refused.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from itertools import compress, count
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import copy_each, divide_each, where_each
from iacv_torch.errors import IACVError
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.step.analysis import Analysis
from iacv_torch.step.draws import RealDraws
from iacv_torch.step.leaving_out import LeavingOut
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import falling_scales, overflows, with_zeros
from iacv_torch.step.trials import Trials

_MOST_LOST = 0.5


@dataclass
class _Batch:
    """One real batch, ready for each shadow to run on."""

    real: RealStep
    trials: Trials
    leaving_out: LeavingOut
    keeps: list[list[bool]]  # (shadows, rows)
    draws: RealDraws | None


@dataclass
class _Tally:
    offered: int = 0  # kept samples, over all shadows
    used: Any = 0  # those in a batch that gave a loss; kept on the device
    error: Exception | None = None  # the latest that the step raised


class ShadowGradients:
    """Use it inside a session of the reruns, and under `until_settled`."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self._reruns, self._model = analysis, analysis.reruns, analysis.reruns.model
        self._tallies: dict[str, _Tally] = defaultdict(_Tally)  # of each group
        self._rooms: dict[str, list[Tensor]] = {}  # for each group's gradients

    def __call__(
        self, reals: list[RealStep], stack: ShadowStack, real_draws: bool
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The gradients, summed over the batches of one update, and the new carried state.

        With `real_draws`, kept rows get the random masks that they had in the real step.
        """
        loss_scale = max((real.loss_scale for real in reals), default=1.0)
        for scale in falling_scales(loss_scale):  # for all shadows, so that one read tells
            gradients, buffers = self._at_scale(reals, stack, real_draws, scale)
            if not overflows(gradients, scale):
                break
        return gradients, buffers

    def _at_scale(
        self, reals: list[RealStep], stack: ShadowStack, real_draws: bool, scale: float
    ) -> tuple[list[Tensor], list[Tensor]]:
        gradients, buffers = self._room(stack), [values.clone() for values in stack.buffers]
        batches: list[_Batch] = []
        tally = self._tallies[stack.plan.name]
        for shadow in range(stack.count):
            of_shadow = itemgetter(shadow)
            self._reruns.weights.enter(list(map(of_shadow, stack.weights)), stack.relative)
            batches = batches or [self._batch(real, stack, real_draws) for real in reals]
            carried = dict(zip(self._model.carried, map(of_shadow, buffers), strict=True))
            totals, is_empty = list(map(of_shadow, gradients)), True
            for batch in batches:
                if found := self._gradient(batch, shadow, carried, tally, scale):
                    # Zeroing first would be another pass over memory.
                    (copy_each if is_empty else _add_each)(totals, found)
                    is_empty = False
                del found  # before the next is computed
            for total in totals if is_empty else ():
                total.zero_()
        return gradients, buffers

    def refuse_if_most_are_lost(self, group: str, samples: int) -> None:
        tally = self._tallies[group]
        if tally.offered > samples and float(tally.used) < tally.offered * (1 - _MOST_LOST):
            what = f"raises {tally.error!r}" if tally.error else "gives no finite loss"
            raise IACVError(
                f"Without a shadow's fold, the step {what} on most batches, so the shadows "
                "hardly train. Use larger batches or more folds."
            )

    def _room(self, stack: ShadowStack) -> list[Tensor]:
        """The last call's, if it fits: fresh memory costs more than the copying into it."""
        room = self._rooms.pop(stack.plan.name, [])
        if [part.shape for part in room] != [weights.shape for weights in stack.weights]:
            room.clear()
            room = [torch.empty_like(weights) for weights in stack.weights]
        self._rooms[stack.plan.name] = room
        return room[:]

    def _batch(self, real: RealStep, stack: ShadowStack, real_draws: bool) -> _Batch:
        """Find the batch's divisors and draws. Neither depends on whose weights the module has."""
        trials, form = self._analysis.trials(real), self._analysis.training.form
        leaving_out, keeps = LeavingOut(self._analysis.training, trials), stack.keeps(real.indices)
        left_out = real.indices[~keeps.all(0)]
        # Most divisors follow from the batch size, which saves a forward pass.
        is_known = form.is_even and self._analysis.scoring.has_usual_counts(form, left_out)
        draws = None
        if real_draws and len(left_out):
            recording = draws = RealDraws(len(real.indices))
            leaving_out.hear_whole_batch(trials.under(lambda: recording))
        elif len(left_out) and not is_known:
            leaving_out.hear_whole_batch()
        if trials.errors:
            raise _blown_up(trials.errors[0])
        return _Batch(real, trials, leaving_out, keeps.tolist(), draws)

    def _gradient(
        self, batch: _Batch, shadow: int, carried: dict[str, Tensor], tally: _Tally, scale: float
    ) -> list[Tensor] | None:
        """Return one shadow's gradient on one batch, if any, and update its `carried` state."""
        real, trials, errors = batch.real, batch.trials, batch.trials.errors
        kept = list(compress(count(), batch.keeps[shadow]))
        weights = list(self._model.weights.values())
        tally.offered += len(kept)
        errors.clear()
        if batch.draws and kept:
            trials = batch.trials.under(partial(batch.draws.keep, kept))
        if (loss := batch.leaving_out.loss(kept, carried, trials)) is None:
            if errors and len(kept) == len(real.indices) > 0:
                raise _blown_up(errors[0])
            tally.error = errors[0] if errors else tally.error
            return None
        found = self._reruns.gradient(loss, real.scale * scale, weights, known=True)
        gradient = with_zeros(found, weights)
        del found
        # Too few samples can give 0/0. Deciding that here would wait for the device.
        ran = loss.detach().reshape(()).isfinite().to(weights[0].device)
        tally.used = tally.used + ran * len(kept)
        if ran.is_cpu and not ran:
            return None
        if scale != 1:
            gradient = divide_each(gradient, scale)
        if not ran.is_cpu:
            gradient = where_each(ran, gradient)
        if carried and kept:  # else only the penalty counts, of rows that the shadow must not see
            old, new = list(carried.values()), self._model.buffer_values()
            if not ran.is_cpu:
                new = where_each(ran, new, old)
            copy_each(old, new)
        return gradient


def _add_each(totals: list[Tensor], parts: list[Tensor]) -> None:
    for total, part in zip(totals, parts, strict=True):
        total.add_(part.to(total.device))


def _blown_up(error: Exception) -> IACVError:
    return IACVError(
        f"At a shadow's weights the step raises {error!r}, on a batch that the real run trained "
        "on. The shadows may have blown up: lower the learning rate."
    )
