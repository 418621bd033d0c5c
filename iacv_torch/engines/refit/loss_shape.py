"""Learns from a loss's values how it grows with the batch, and whether each sample has its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from iacv_torch.engines.refit.row_losses import RowLosses
from iacv_torch.tolerances import TF32

# (positions among the probed samples, a seed) -> the step's loss on them, if it gives one
Trial = Callable[[list[int], int], RowLosses | None]

_TOLERANCE = {64: 1e-8, 32: 1e-4, TF32: 2e-3, 16: 2e-2}
_NOISY_TRIALS = 4


@dataclass(frozen=True)
class LossShape:
    """`growth` is "sum" also with a penalty, and "both" for a mean plus a sum."""

    growth: Literal["mean", "sum", "both"] = "mean"
    # Each sample's loss is found in its batch's, or by a batch of its own, or doesn't exist.
    per_sample: Literal["rows", "alone", "none"] = "none"
    # For each term of `RowLosses.parts`, the power of the batch size that it grows with.
    powers: tuple[int, ...] = ()
    mass: int | None = None  # which of `RowLosses.masses` the loss is a weighted mean by
    ordered: bool = False  # whether the predictions' rows are in the order of the samples
    told: bool = True  # false if the probed samples said nothing, as Cox's do without an event

    def split(self, found: RowLosses, batch_size: int) -> tuple[Tensor, Tensor] | None:
        """Each row's loss and its weight, if this batch's loss has the form that was probed."""
        parts, size = found.parts, found.parts.shape[1]
        if len(parts) != len(self.powers):
            return None
        rest, mass = found.loss - float(parts.sum()), torch.ones(size, dtype=torch.float64)
        if self.mass is not None:
            if self.mass >= len(found.masses):
                return None
            mass = found.masses[self.mass] / found.masses[self.mass].mean()
        growth = (batch_size / size) ** torch.tensor(self.powers, dtype=torch.float64)[:, None]
        full = (parts * growth * size / mass).sum(0) + rest
        return full / (batch_size if self.growth == "sum" else 1), mass


def loss_shape(trial: Trial, half: int) -> LossShape | None:
    """From `2·half` samples, in batches of no more. None if the step gives no loss on them all."""
    first, second = list(range(half)), list(range(half, 2 * half))
    if (whole := trial(second + first, 0)) is None:
        return None
    bits = whole.bits
    a, b, aa, bb = (trial(rows, 0) for rows in (first, second, first * 2, second * 2))
    if a is None or b is None or aa is None or bb is None:
        return _from_whole_batches(trial, whole, second + first, bits)
    size = max(abs(found.loss) for found in (whole, a, b, aa, bb))

    def near(x: float, y: float) -> bool:
        return abs(x - y) <= _TOLERANCE[bits] * size

    if near(a.loss, 0) or near(b.loss, 0) or (half > 1 and near(a.loss, b.loss)):
        return LossShape(ordered=_in_order(whole, a, b, bits), told=False)
    # Doubling a batch adds its summed part once more.
    additive = near(whole.loss, (aa.loss + bb.loss) / 2)
    growth: Literal["mean", "sum", "both"] = "mean"
    if additive and not (near(aa.loss, a.loss) and near(bb.loss, b.loss)):
        growth = "sum" if near(2 * a.loss - aa.loss, 2 * b.loss - bb.loss) else "both"
    elif not additive and _sums_under_noise(trial, first, a.loss, near):
        growth = "sum"
    ordered = _in_order(whole, a, b, bits)
    if len(a.parts) and len(a.parts) == len(aa.parts) == len(b.parts) == len(bb.parts):
        once, twice = (x.parts.abs().sum(1) + y.parts.abs().sum(1) for x, y in ((a, b), (aa, bb)))
        powers = tuple((twice / once).log2().nan_to_num(0, 0, 0).round().long().tolist())
        masses = range(len(whole.masses)) if not any(powers) else ()
        kind = "both" if len(set(powers)) > 1 else growth
        for mass in (*masses, None):
            shape = LossShape(kind, "rows", powers, mass, ordered)
            if _splits_alike(shape, [(whole, [b, a]), (aa, [a, a])], bits):
                return shape
    alone = additive and _adds_up(trial, first, a, growth, near)
    return LossShape(growth, "alone" if alone else "none", ordered=ordered)


def keeps_order(trial: Trial, size: int, shape: LossShape, known: RowLosses) -> bool:
    """Whether the batch in reverse gives its rows in reverse. `known` may have other draws."""
    rows = list(range(size))
    if (backward := trial(rows[::-1], 0)) is None or _mirrors(known, backward, shape):
        return True
    forward = trial(rows, 0)
    return forward is None or _mirrors(forward, backward, shape)


def _mirrors(forward: RowLosses, backward: RowLosses, shape: LossShape) -> bool:
    size = forward.parts.shape[1]
    pairs = [(forward.parts.T, backward.parts.T)] if shape.per_sample == "rows" else []
    if shape.ordered and forward.predictions and backward.predictions:
        first, second = forward.predictions.values, backward.predictions.values
        pairs.append((first.reshape(size, -1), second.reshape(size, -1)))
    return all(_close(first, second.flip(0), forward.bits) for first, second in pairs)


def adds_up(trial: Trial, size: int, shape: LossShape) -> bool:
    """Whether this batch's loss is what its samples give one by one."""
    rows = list(range(size))
    if (whole := trial(rows, 0)) is None:
        return True

    def near(x: float, y: float) -> bool:
        return abs(x - y) <= _TOLERANCE[whole.bits] * max(abs(x), abs(y))

    return _adds_up(trial, rows, whole, shape.growth, near)


def _from_whole_batches(trial: Trial, whole: RowLosses, rows: list[int], bits: int) -> LossShape:
    """Half a batch is too few for this loss, so it couples samples."""
    turned = trial(rows[1:] + rows[:1], 0)
    if not (turned and turned.predictions and whole.predictions):
        return LossShape()
    expected = whole.predictions.values.reshape(len(rows), -1).roll(-1, 0)
    return LossShape(ordered=_close(turned.predictions.values.flatten(), expected.flatten(), bits))


def _sums_under_noise(
    trial: Trial, rows: list[int], loss: float, near: Callable[[float, float], bool]
) -> bool:
    if (other := trial(rows, 1)) is None or near(other.loss, loss):
        return False
    seeds = range(_NOISY_TRIALS)
    once, twice = (
        sum(found.loss if (found := trial(batch, seed)) else math.nan for seed in seeds)
        for batch in (rows, rows * 2)
    )
    return bool(once) and 1.5 < twice / once < 2.5


def _splits_alike(
    shape: LossShape, cases: list[tuple[RowLosses, list[RowLosses]]], bits: int
) -> bool:
    """Whether each row gets the same loss in the whole batch as in its half."""
    for whole, halves in cases:
        size = whole.parts.shape[1]
        splits = [split for found in (whole, *halves) if (split := shape.split(found, size))]
        if len(splits) < 3:
            return False
        counts = splits[0][1] != 0
        apart = torch.cat([losses for losses, _ in splits[1:]])
        if not _close(splits[0][0][counts], apart[counts], bits):
            return False
    return True


def _adds_up(
    trial: Trial,
    rows: list[int],
    together: RowLosses,
    growth: str,
    near: Callable[[float, float], bool],
) -> bool:
    """Whether the loss is what its samples give one by one."""
    total = 0.0
    for row in rows:
        once = trial([row], 0)
        twice = once if growth == "mean" else trial([row, row], 0)
        if once is None or twice is None:
            return False
        total += once.loss + (len(rows) - 1) * (twice.loss - once.loss)
    return near(total / len(rows), together.loss)


def _in_order(whole: RowLosses, a: RowLosses, b: RowLosses, bits: int) -> bool:
    if not (whole.predictions and a.predictions and b.predictions):
        return False
    half = a.parts.shape[1]
    rows = whole.predictions.values.reshape(2 * half, -1)
    for part, found in zip(rows.split(half), (b.predictions, a.predictions), strict=True):
        apart = found.values.reshape(half, -1)
        width = min(part.shape[1], apart.shape[1])  # padding differs
        if width < part.shape[1]:
            width = max(1, width // 4)
        if not _close(part[:, :width], apart[:, :width], bits):
            return False
    return True


def _close(first: Tensor, second: Tensor, bits: int) -> bool:
    if first.shape != second.shape:
        return False
    first, second = first.cpu().double(), second.cpu().double()
    return bool(torch.dist(first, second) <= 10 * _TOLERANCE[bits] * first.norm())
