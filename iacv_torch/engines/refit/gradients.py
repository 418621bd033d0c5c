"""Each shadow's gradient: that of the step at its weights, on the batch without its fold."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import WeakTensorMap, copy_each
from iacv_torch.data.subsets import Subsets
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.step.draws import RealDraws
from iacv_torch.step.outputs import Step, loss_of, under
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns, times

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


class ShadowGradients:
    """Use it inside a session of `reruns`."""

    def __init__(self, model: TrackedModel, reruns: Reruns) -> None:
        self._model, self._reruns = model, reruns
        self._offered = 0  # kept samples, over all shadows
        self._used: Any = 0  # those in a batch that gave a loss; kept on the device
        self._error: Exception | None = None
        self._rooms = WeakTensorMap()  # for each cohort

    def __call__(
        self,
        batches: list[tuple[RealStep, Subsets]],
        stack: ShadowStack,
        sums: bool,
        real_draws: bool,
    ) -> tuple[list[Tensor], list[Tensor]]:
        draws = [self._draws_of(*batch) if real_draws else None for batch in batches]
        gradients = _Totals(stack, self._room(stack))
        buffers = [values.clone() for values in stack.buffers]
        owners = [stack.positions(real.indices).tolist() for real, _ in batches]
        for shadow in range(stack.count):
            self._reruns.weights.enter([values[shadow] for values in stack.weights], stack.relative)
            own = dict(zip(self._model.carried, (t[shadow] for t in buffers), strict=True))
            for (real, subsets), left_out_by, drawn in zip(batches, owners, draws, strict=True):
                kept = [row for row, owner in enumerate(left_out_by) if owner != shadow]
                self._offered += len(kept)
                if kept:
                    factor = real.scale * (1 if sums else len(kept) / len(left_out_by))
                    add = partial(gradients.add, shadow)
                    step = partial(_drawing, drawn, kept, real.step) if drawn else real.step
                    self._add(real, step, subsets, kept, factor, own, add)
        return gradients.stacks(), buffers

    def refuse_if_most_are_lost(self, samples: int) -> None:
        if self._offered > samples and float(self._used) < self._offered * (1 - _MOST_LOST):
            what = f"raises {self._error!r}" if self._error else "gives no finite loss"
            raise IACVError(
                f"Without a shadow's fold, the step {what} on most batches, so the shadows "
                "hardly train. Use larger batches or more folds."
            )

    def _room(self, stack: ShadowStack) -> list[Tensor]:
        """The last call's, if it fits: fresh memory costs more than the copying into it."""
        room = self._rooms.pop(stack.shadow_of, [])
        if [part.shape for part in room] != [weights.shape for weights in stack.weights]:
            room.clear()
            room = [torch.empty_like(weights) for weights in stack.weights]
        self._rooms[stack.shadow_of] = room
        return room[:]

    def _draws_of(self, real: RealStep, subsets: Subsets) -> RealDraws:
        draws, batch = RealDraws(len(real.indices)), subsets.take(list(range(len(real.indices))))
        self._reruns.weights.leave()
        self._reruns.run(under(draws, real.step), batch, real.start)
        return draws

    def _add(
        self,
        real: RealStep,
        step: Step,
        subsets: Subsets,
        kept: list[int],
        factor: float,
        own: dict[str, Tensor],
        add: Callable[[dict[int, Tensor]], None],
    ) -> None:
        weights, scale = list(self._model.weights.values()), real.loss_scale
        while True:
            if (loss := self._loss(real, step, subsets, kept, own)) is None:
                return
            found = self._reruns.gradient(loss, factor * scale, weights, known=True)
            # The scaler suits the real gradient, and this one may be larger.
            if scale <= 1 or all(bool(g.isfinite().all()) for g in found if g is not None):
                break
            scale = max(1.0, scale / _OVERFLOW_MARGIN)
        # Too few samples can give 0/0. Deciding that here would wait for the device.
        ran = loss.detach().reshape(()).isfinite().to(weights[0].device)
        self._used = self._used + ran * len(kept)
        if ran.is_cpu and not ran:
            return
        reached = {at: times(part, 1 / scale) for at, part in enumerate(found) if part is not None}
        old = list(own.values())
        new = [table[key].detach() for table, key in self._model.carried.values()]
        if not ran.is_cpu:
            reached = {at: torch.where(ran, part, 0) for at, part in reached.items()}
            new = [torch.where(ran, *pair) for pair in zip(new, old, strict=True)]
        add(reached)
        copy_each(old, new)

    def _loss(
        self, real: RealStep, step: Step, subsets: Subsets, kept: list[int], own: dict[str, Tensor]
    ) -> Tensor | None:
        # A slice keeps the whole batch's padding, which a step may not expect.
        ways: list[Callable[[list[int]], Any]] = [subsets.take]
        for way in ways + [subsets.collated] * subsets.slices:
            try:
                return loss_of(self._reruns.run(step, way(kept), real.start, own))
            except (IACVError, MemoryError, torch.OutOfMemoryError):
                raise
            except Exception as error:
                self._error = error.with_traceback(None)
        if len(kept) == len(real.indices):
            raise IACVError(
                f"At a shadow's weights the step raises {self._error!r}, on a batch that the real "
                "run trained on. The shadows may have blown up: lower the learning rate."
            )
        return None


def _drawing(draws: RealDraws, rows: list[int], step: Step, batch: Any) -> Any:
    with draws.keep(rows):
        return step(batch)
