"""Holds the engine's reading of each update to the gradient that the optimizer is about to use.

If they agree, nothing has edited the gradient that the shadows don't know of, and the engine's
picture of the step is right at the real weights. If they don't, a cache may be out of date, so the
update is first read again. A gap that remains is the engine's to explain.
"""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from operator import is_

import torch
from torch import Tensor

from iacv_torch.checks.protocol import Check, Update
from iacv_torch.data.batches import copy_batch
from iacv_torch.engines.protocol import edited_gradient
from iacv_torch.errors import IACVError, NotFinite
from iacv_torch.retry import StartOver
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.groups import Tensors
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.step.outputs import loss_of
from iacv_torch.step.readback import Numbers
from iacv_torch.step.real import RealStep, total_gradient
from iacv_torch.step.rerun import Reruns, with_zeros
from iacv_torch.step.weights import is_large, is_large_copy
from iacv_torch.tolerances import (
    FLOOR,
    LOSS_AS_GRADIENT,
    SAME_KERNELS,
    SAME_VALUE,
    TOLERANCES,
    Tolerance,
)


class GradientCheck(Check):
    def __init__(self, reruns: Reruns, ranks: Ranks) -> None:
        self._reruns, self._model, self._ranks = reruns, reruns.model, ranks
        self._tolerance = Tolerance(reruns.model.largest, gradient=True)
        self._has_seen_a_gap = False
        self._worst = ""  # the weight with the largest gap
        self._prefetched: tuple[list[Tensor], Numbers] | None = None  # gradients, and their measure

    def prefetch(self, reals: Sequence[RealStep], clip: Clipping) -> list[Numbers]:
        forecasts = [real.listener.forecast() for real in reals if real.listener]
        wanted = [numbers for asked, _ in forecasts for numbers in asked]
        expected = [gradient for _, gradient in forecasts if gradient]
        if len(expected) < len(reals):
            return wanted
        measured = self._measure(clip.one(total_gradient(self._model, reals, expected)))
        self._prefetched = [part for gradient in expected for part in gradient], measured
        return [*wanted, measured]

    def at_update(self, update: Update) -> None:
        readings, ranks = update.readings, self._ranks
        loss = sum(reading.loss * reading.real.scale for reading in readings)
        bits = min((reading.bits for reading in readings), default=32)
        measured = self._take_prefetched(update) or self._measure(update.clip.one(update.gradient))
        if ranks.any(not self._passes(measured, loss, bits, update.fresh)):
            self._refuse_unshared_gradients()
            if not ranks.any(bool(readings)):
                raise IACVError(
                    "The optimizer has a gradient, but IACV has seen no loss since the last "
                    "update. In a plain loop, take each loss from tracker.step(batch), and call "
                    "zero_grad after each update."
                )
            if update.fresh:
                raise update.engine.other_gradient(self._worst)
            raise StartOver(update.distrust)  # a step can keep its loss, and change its gradient
        gap, size = self._gap_and_size(measured, loss)
        if ranks.any(not self._is_within(TOLERANCES[bits].split, gap, size)):
            # A gap that has made the reading stale is new, whatever came before.
            is_new, self._has_seen_a_gap = update.fresh or not self._has_seen_a_gap, True
            if is_new or self._reruns.schedule.is_thorough:
                with nullcontext() if is_new else self._reruns.schedule.checking():
                    self._require_rounding(update, loss, min(ranks.gather(bits)))

    def _refuse_unshared_gradients(self) -> None:
        """Raise if the ranks' optimizers have been given different gradients for a weight."""
        if self._ranks.count == 1:
            return
        weights = self._model.weights.items()
        own = {
            name: _norm(_real(weight)).item() for name, weight in weights if weight.grad is not None
        }
        first, *others = self._ranks.gather(own)
        for name, norm in first.items():
            if any(abs(one.get(name, 0) - norm) > SAME_VALUE * norm for one in others):
                raise IACVError(
                    f"The ranks have different gradients for {name}, so their models drift apart. "
                    "DDP doesn't average those of weights that were frozen when the fit began. "
                    "Unfreeze between two fits, or leave requires_grad on and run the frozen part "
                    "under no_grad, with find_unused_parameters=True."
                )

    def _take_prefetched(self, update: Update) -> Numbers | None:
        """The measure, if the engine has found the very tensors that were expected."""
        prefetched, self._prefetched = self._prefetched, None
        if prefetched is None:
            return None
        expected, measured = prefetched
        found = [part for reading in update.readings for part in reading.gradient]
        return measured if len(expected) == len(found) and all(map(is_, expected, found)) else None

    def _measure(self, read: Tensors) -> Numbers:
        """For each weight with a gradient, how far that is from `read`. Then their sizes."""
        pairs = self._pairs(read).values()
        gaps = (_distance(*pair) for pair in pairs)
        return Numbers([*gaps, *(_norm(real) for real, _ in pairs)])

    def _passes(self, measured: Numbers, loss: float, bits: int, fresh: bool) -> bool:
        model = self._model
        tracked = set(model.weights.values())
        for group in model.param_groups:
            for parameter in group["params"]:
                is_stray = parameter.grad is not None and parameter not in tracked
                if is_stray and _real(parameter).any():
                    self._worst = next(n for n, p in model.optimized().items() if p is parameter)
                    return False
        gap, size = self._gap_and_size(measured, loss)
        return self._tolerance.accepts(gap, size, bits, fresh)

    def _require_rounding(self, update: Update, loss: float, bits: int) -> None:
        """A gap is about to be put down to rounding. Refuse if it has another cause.

        Other kernels can turn a deep network's gradient far, but hardly change its size. And the
        step itself, run again, takes the same kernels.
        """
        ranks, reals = self._ranks, [reading.real for reading in update.readings]
        # DDP may compress what it sends.
        limit = TOLERANCES[bits].gradient.usual if ranks.count > 1 else TOLERANCES[bits].split
        limit = SAME_KERNELS if bits == 16 else limit
        with ranks.together():
            again = self._repeated_gradients(reals)
        if not ranks.any(again is None):
            assert again is not None
            total = ranks.mean(total_gradient(self._model, reals, again))
            gap, size = self._gap_and_size(self._measure(update.clip.one(total)), loss)
            if ranks.any(not self._is_within(limit, gap, size)):
                raise edited_gradient(self._worst)
        read = update.clip.one(update.gradient)
        _, size = self._gap_and_size(self._measure(read), loss)
        norms = Numbers(
            [part.norm() for pair in self._pairs(read).values() for part in pair]
        ).read()
        if ranks.any(
            not self._is_within(
                SAME_KERNELS, abs(math.hypot(*norms[::2]) - math.hypot(*norms[1::2])), size
            )
        ):
            raise update.engine.other_gradient(self._worst)

    def _is_within(self, limit: float, gap: float, size: float) -> bool:
        return gap <= limit * (size + FLOOR * self._model.largest.gradient)

    def _repeated_gradients(self, reals: Sequence[RealStep]) -> list[Tensors] | None:
        """Of the steps run again. None if a loss differs in any bit, as a compiled one may."""
        reruns, weights = self._reruns, list(self._model.weights.values())
        gradients: list[Tensors] = []
        with reruns.session():
            for real in reals:
                loss = loss_of(reruns.run(real.step, copy_batch(real.batch), real.start))
                if loss is None or loss.item() != real.loss_value:
                    return None
                found = with_zeros(reruns.gradient(loss, real.loss_scale, weights), weights)
                gradients.append([part / real.loss_scale for part in found])
        return gradients

    def _gap_and_size(self, measured: Numbers, loss: float) -> tuple[float, float]:
        names = [name for name, weight in self._model.weights.items() if weight.grad is not None]
        gaps, sizes = measured.read()[: len(names)], measured.read()[len(names) :]
        if not math.isfinite(size := math.hypot(*sizes)):
            raise NotFinite(
                "The real gradient is not finite. Check the batch for NaN, as from missing values "
                "in the data. If the data is sound, lower the learning rate."
            )
        self._worst = max(zip(gaps, names, strict=True), default=(0, ""))[1]
        return math.hypot(*gaps), size + (
            LOSS_AS_GRADIENT * abs(loss) if math.isfinite(loss) else 0
        )

    def _pairs(self, read: Tensors) -> dict[str, tuple[Tensor, Tensor]]:
        model = self._model
        scale = getattr(model.optimizer, "grad_scale", None)  # left by a GradScaler, if fused
        return {
            name: (_real(parameter) if scale is None else _real(parameter) / scale, gradient)
            for (name, parameter), gradient in zip(model.weights.items(), read, strict=True)
            if parameter.grad is not None
        }


def _distance(first: Tensor, second: Tensor) -> Tensor:
    return first.new_zeros(()) if is_large_copy(first, second) else torch.dist(first, second)


def _norm(tensor: Tensor) -> Tensor:
    if is_large(tensor) and tensor.is_contiguous() and tensor.element_size() >= 4:
        return tensor.view(-1).dot(tensor.view(-1)).sqrt()  # twice as fast
    return torch.linalg.vector_norm(tensor)


def _real(parameter: Tensor) -> Tensor:
    assert parameter.grad is not None
    return parameter.grad.to_dense()
