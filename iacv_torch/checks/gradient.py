"""Holds the engine's reading of each update to the gradient that the optimizer is about to use.

If they agree, nothing has edited the gradient that the shadows don't know of, and the engine's
picture of the step is right at the real weights. If they don't, a cache may be out of date, so the
update is first read again. A gap that remains is the engine's to explain.
"""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from operator import is_
from typing import NoReturn

import torch
from torch import Tensor

from iacv_torch._torch import has_raw_bytes, is_copy, norm_of_each, subtract_each
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.engines.protocol import Update, edited_gradient
from iacv_torch.errors import IACVError, NotFinite
from iacv_torch.retry import StartOver
from iacv_torch.shadows.groups import Tensors
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.step.readback import Numbers
from iacv_torch.step.real import RealStep, total_gradient
from iacv_torch.step.rerun import with_zeros
from iacv_torch.step.weights import LARGE_BYTES
from iacv_torch.tolerances import (
    FLOOR,
    LOSS_AS_GRADIENT,
    SAME_KERNELS,
    SAME_VALUE,
    TOLERANCES,
    Tolerance,
)


class GradientCheck:
    def __init__(self, engines: EngineChoice, ranks: Ranks) -> None:
        self._engines, reruns = engines, engines.reruns
        self._reruns, self._model, self._ranks = reruns, reruns.model, ranks
        self._tolerance = Tolerance(reruns.model.largest, gradient=True)
        self._has_seen_a_gap = False
        self._worst = ""  # the weight with the largest gap
        self._prefetched: tuple[list[Tensor], Numbers] | None = None  # gradients, and their measure

    def prefetch(self, update: Update) -> list[Numbers]:
        """Return the numbers that the engine and `check` will need, if all is as usual."""
        reals, clip = update.steps, update.clip
        forecasts = [real.listener.forecast() for real in reals if real.listener]
        wanted = [real.numbers for real in reals]
        wanted += [numbers for asked, _ in forecasts for numbers in asked]
        expected = [gradient for _, gradient in forecasts if gradient]
        if len(expected) < len(reals):
            return wanted
        measured = self._measure(clip.one(total_gradient(self._model, reals, expected)))
        self._prefetched = [part for gradient in expected for part in gradient], measured
        return [*wanted, measured]

    def check(self, update: Update) -> None:
        """Raise `StartOver` if the readings should be made afresh, and refuse if they have been."""
        readings, ranks = update.readings, self._ranks
        loss = sum([reading.loss * reading.real.scale for reading in readings])
        bits = min([reading.bits for reading in readings], default=32)
        measured = self._take_prefetched(update) or self._measure(update.clip.one(update.gradient))
        gap, size = self._gap_and_size(measured, loss)
        passes = not self._has_strays() and self._tolerance.accepts(gap, size, bits, update.fresh)
        if ranks.any(not passes):
            self._read_again_or_refuse(update)
        if ranks.any(not self._is_within(TOLERANCES[bits].split, gap, size)):
            # A gap that has made the reading stale is new, whatever came before.
            is_new, self._has_seen_a_gap = update.fresh or not self._has_seen_a_gap, True
            if is_new or self._reruns.schedule.is_thorough:
                with nullcontext() if is_new else self._reruns.schedule.checking():
                    self._require_rounding(update, loss, min(ranks.gather(bits)))

    def _read_again_or_refuse(self, update: Update) -> NoReturn:
        self._refuse_unshared_gradients()
        if not self._ranks.any(bool(update.steps)):
            raise IACVError(
                "The optimizer has a gradient, but IACV has seen no loss since the last "
                "update. In a plain loop, take each loss from tracker.step(batch), and call "
                "zero_grad after each update."
            )
        if update.fresh:
            raise self._engines.engine.other_gradient(self._worst)
        raise StartOver(update.distrust_caches)  # a step can change its gradient alone

    def _refuse_unshared_gradients(self) -> None:
        """Raise if the ranks' optimizers have been given different gradients for a weight."""
        if self._ranks.count == 1:
            return
        weights = self._model.weights.items()
        own = {
            name: weight.grad.norm().item() for name, weight in weights if weight.grad is not None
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
        pairs = self._pairs(read)
        if self._model.device.type != "cpu":  # where each launch costs more than the arithmetic
            given = [real for real, _ in pairs]
            differences = subtract_each(given, [ours for _, ours in pairs])
            return Numbers(norm_of_each(differences + given))
        gaps, sizes = [], []
        for real, ours in pairs:
            if real.nbytes >= LARGE_BYTES and has_raw_bytes(real) and real.itemsize >= 4:
                # Both are twice as fast, and `refit` has the very bytes of the real gradient.
                gaps.append(real.new_zeros(()) if is_copy(real, ours) else real.dist(ours))
                sizes.append(real.view(-1).dot(real.view(-1)).sqrt())
            else:
                gaps.append(real.dist(ours))
                sizes.append(torch.linalg.vector_norm(real))
        return Numbers(gaps + sizes)

    def _has_strays(self) -> bool:
        """Whether the optimizer has a gradient for a weight that the engine has not found."""
        model = self._model
        for parameter in set(model.held()).difference(model.weights.values()):
            if parameter.grad is not None and parameter.grad.to_dense().any():
                self._worst = next(n for n, p in model.optimized().items() if p is parameter)
                return True
        return False

    def _require_rounding(self, update: Update, loss: float, bits: int) -> None:
        """A gap is about to be put down to rounding. Refuse if it has another cause.

        Other kernels can turn a deep network's gradient far, but hardly change its size. And the
        step itself, run again, takes the same kernels.
        """
        ranks, reals = self._ranks, update.steps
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
        norms = Numbers([part.norm() for pair in self._pairs(read) for part in pair]).read()
        if ranks.any(
            not self._is_within(
                SAME_KERNELS, abs(math.hypot(*norms[::2]) - math.hypot(*norms[1::2])), size
            )
        ):
            raise self._engines.engine.other_gradient(self._worst)

    def _is_within(self, limit: float, gap: float, size: float) -> bool:
        return gap <= limit * (size + FLOOR * self._model.largest.gradient)

    def _repeated_gradients(self, reals: Sequence[RealStep]) -> list[Tensors] | None:
        """Of the steps run again. None if a loss differs in any bit, as a compiled one may."""
        reruns, weights = self._reruns, list(self._model.weights.values())
        gradients: list[Tensors] = []
        with reruns.session():
            for real in reals:
                loss = reruns.repeat(real)
                if loss is None or loss.item() != real.loss_value:
                    return None
                found = with_zeros(reruns.gradient(loss, real.loss_scale, weights), weights)
                gradients.append([part / real.loss_scale for part in found])
        return gradients

    def _gap_and_size(self, measured: Numbers, loss: float) -> tuple[float, float]:
        names = [name for name, weight in self._model.weights.items() if weight.grad is not None]
        numbers = measured.read()
        gaps, sizes = numbers[: len(names)], numbers[len(names) :]
        if not math.isfinite(size := math.hypot(*sizes)):
            raise NotFinite(
                "The real gradient is not finite. Check the batch for NaN, as from missing values "
                "in the data. If the data is sound, lower the learning rate."
            )
        self._worst = max(zip(gaps, names, strict=True), default=(0, ""))[1]
        least = LOSS_AS_GRADIENT * abs(loss) if math.isfinite(loss) else 0
        return math.hypot(*gaps), size + least

    def _pairs(self, read: Tensors) -> list[tuple[Tensor, Tensor]]:
        """Return each gradient that the optimizer has, beside its part of `read`."""
        ours = dict(zip(self._model.weights, read, strict=True))
        return [(given, ours[name]) for name, given in self._model.given_gradients().items()]
