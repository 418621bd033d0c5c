"""Each shadow's gradient: that of the step at its weights, on the batch without its fold.

The shadows take their turns in the user's own module. `step.leaving_out` gives each one's loss. A
batch on which a shadow gets no finite loss adds nothing to its gradient, and leaves its carried
state as it was. If that happens to most batches, the run is refused.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import copy_each
from iacv_torch.errors import IACVError
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.step.draws import RealDraws
from iacv_torch.step.learned import LearnedLoss
from iacv_torch.step.leaving_out import LeavingOut
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import times
from iacv_torch.step.trials import Trials

_MOST_LOST = 0.5
_OVERFLOW_MARGIN = 256


class _Totals:
    """Sums each shadow's gradients, in as few passes over memory as it can."""

    def __init__(self, stack: ShadowStack, room: list[Tensor]) -> None:
        self._stacks = room
        self._unset = {(s, p) for s in range(stack.count) for p in range(len(stack.weights))}

    def add(self, shadow: int, gradients: dict[int, Tensor]) -> None:
        """`gradients` are by position."""
        rows, first = [], []
        for position, gradient in gradients.items():
            row = self._stacks[position][shadow]
            if (shadow, position) in self._unset:
                self._unset.remove((shadow, position))
                rows.append(row)
                first.append(gradient)
            else:
                row.add_(gradient.to(row.device))
        copy_each(rows, first)

    def stacks(self) -> list[Tensor]:
        for shadow, position in self._unset:
            self._stacks[position][shadow].zero_()
        return self._stacks


@dataclass
class _Batch:
    """One real batch, ready for each shadow to run on."""

    real: RealStep
    trials: Trials
    leaving_out: LeavingOut
    keeps: list[list[bool]]  # (shadows, rows)
    draws: RealDraws | None

    def loss(self, kept: list[int], carried: dict[str, Tensor]) -> Tensor | None:
        trials = self.trials
        if self.draws and kept:
            trials = trials.under(partial(self.draws.keep, kept))
        return self.leaving_out.loss(kept, carried, trials)


@dataclass
class _Tally:
    offered: int = 0  # kept samples, over all shadows
    used: Any = 0  # those in a batch that gave a loss; kept on the device
    error: Exception | None = None  # the latest that the step raised


class ShadowGradients:
    """Use it inside a session of the reruns, and under `until_settled`."""

    def __init__(self, loss: LearnedLoss) -> None:
        self._loss, self._reruns, self._model = loss, loss.reruns, loss.reruns.model
        self._tallies: dict[str, _Tally] = defaultdict(_Tally)  # of each group
        self._rooms: dict[str, list[Tensor]] = {}  # for each group's gradients

    def __call__(
        self, reals: list[RealStep], stack: ShadowStack, real_draws: bool
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The gradients, summed over the batches of one update, and the new carried state.

        With `real_draws`, kept rows get the random masks that they had in the real step.
        """
        gradients = _Totals(stack, self._room(stack))
        buffers = [values.clone() for values in stack.buffers]
        batches: list[_Batch] = []
        tally = self._tallies[stack.plan.name]
        for shadow in range(stack.count):
            self._reruns.weights.enter([values[shadow] for values in stack.weights], stack.relative)
            batches = batches or [self._batch(real, stack, real_draws) for real in reals]
            carried = dict(zip(self._model.carried, (t[shadow] for t in buffers), strict=True))
            for batch in batches:
                kept = [row for row, keeps in enumerate(batch.keeps[shadow]) if keeps]
                self._add(batch, kept, carried, partial(gradients.add, shadow), tally)
        return gradients.stacks(), buffers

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
        trials, form = self._loss.trials(real), self._loss.training.form
        leaving_out, keeps = LeavingOut(self._loss.training, trials), stack.keeps(real.indices)
        left_out = real.indices[~keeps.all(0)]
        # Most divisors follow from the batch size, which saves a forward pass.
        is_known = form.is_even and self._loss.scoring.has_usual_counts(form, left_out)
        draws = None
        if real_draws and len(left_out):
            recording = draws = RealDraws(len(real.indices))
            leaving_out.hear_whole_batch(trials.under(lambda: recording))
        elif len(left_out) and not is_known:
            leaving_out.hear_whole_batch()
        if trials.errors:
            raise _blown_up(trials.errors[0])
        return _Batch(real, trials, leaving_out, keeps.tolist(), draws)

    def _add(
        self,
        batch: _Batch,
        kept: list[int],
        carried: dict[str, Tensor],
        add: Callable[[dict[int, Tensor]], None],
        tally: _Tally,
    ) -> None:
        """Pass one shadow's gradient on one batch to `add`, and update its `carried` state."""
        real, errors = batch.real, batch.trials.errors
        weights, scale = list(self._model.weights.values()), real.loss_scale
        tally.offered += len(kept)
        errors.clear()
        while True:
            if (loss := batch.loss(kept, carried)) is None:
                if errors and len(kept) == len(real.indices) > 0:
                    raise _blown_up(errors[0])
                tally.error = errors[0] if errors else tally.error
                return
            found = self._reruns.gradient(loss, real.scale * scale, weights, known=True)
            # The scaler suits the real gradient, and this one may be larger.
            if scale <= 1 or all(bool(g.isfinite().all()) for g in found if g is not None):
                break
            scale = max(1.0, scale / _OVERFLOW_MARGIN)
        # Too few samples can give 0/0. Deciding that here would wait for the device.
        ran = loss.detach().reshape(()).isfinite().to(weights[0].device)
        tally.used = tally.used + ran * len(kept)
        if ran.is_cpu and not ran:
            return
        reached = {at: times(part, 1 / scale) for at, part in enumerate(found) if part is not None}
        old = list(carried.values())
        new = self._model.buffer_values()
        if not ran.is_cpu:
            reached = {at: torch.where(ran, part, 0) for at, part in reached.items()}
            new = [torch.where(ran, *pair) for pair in zip(new, old, strict=True)]
        add(reached)
        if kept:  # else only the penalty counts, of a run on rows that the shadow must not see
            copy_each(old, new)


def _blown_up(error: Exception) -> IACVError:
    return IACVError(
        f"At a shadow's weights the step raises {error!r}, on a batch that the real run trained "
        "on. The shadows may have blown up: lower the learning rate."
    )
