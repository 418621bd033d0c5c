"""Calibrates a classifier's logits, by a temperature and, where needed, an intercept.

A classifier is often too confident, and dividing its logits by one number, the temperature,
corrects much of that. One that trained with class weights or a balancing sampler also overrates the
rare classes, which takes an intercept for each class. Both must be fitted on predictions for unseen
samples. The shadows' held-out logits are such predictions, so no validation set is needed.

Intercepts are taken only if they lower the Bayesian information criterion. So they correct whatever
has shifted the classes, and add no noise to a model that needs none.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from iacv_torch.results.held_out import HeldOut, near_one
from iacv_torch.results.outputs import (
    along,
    as_log_probabilities,
    as_logits,
    class_axis,
    mask_gap,
    require_labels,
)

_WIDEST = 1e4  # the temperature lies within this factor of one
_MOST_STEPS, _ROUNDS = 100, 10
_AT_ONCE = 1 << 16  # logits


@dataclass(frozen=True)
class Calibration:
    """Call it with logits. It holds plain numbers, and nothing of the samples."""

    temperature: float
    intercepts: list[float]  # one for each class or label, or one for all labels, or none
    link: str
    classes: int | None  # or labels, under a sigmoid, where their number is fixed
    class_axis: int  # under a sigmoid, that of the labels if it is negative, and else the last

    def __call__(self, scores: Tensor) -> Tensor:
        """Calibrated, and of the same kind: logits, log-probabilities or probabilities."""
        if self.link == "identity":
            return self._binary(as_logits(scores)).sigmoid()
        if self.link == "sigmoid":
            return self._binary(scores)
        assert self.classes
        axis = class_axis(scores, self.classes, self.class_axis)
        if self.link == "softmax":
            return self._of_classes(scores, axis)
        logarithms, are_probabilities = as_log_probabilities(scores, axis)
        calibrated = self._of_classes(logarithms, axis).log_softmax(axis)
        return calibrated.exp().where(are_probabilities, calibrated)

    def _binary(self, logits: Tensor) -> Tensor:
        require_labels(logits, self.classes)
        if len(self.intercepts) < 2:
            return logits / self.temperature + sum(self.intercepts)
        axis = logits.dim() + min(-1, self.class_axis)
        return self._of_classes(logits, class_axis(logits, len(self.intercepts), axis))

    def _of_classes(self, logits: Tensor, axis: int) -> Tensor:
        scaled = logits / self.temperature
        return scaled + along(axis, self.intercepts, logits) if self.intercepts else scaled


def fit_calibration(held_out: HeldOut) -> Calibration:
    """Fit a temperature to the held-out logits, and intercepts if they are worth their price."""
    logits, target = held_out.classes()
    link, axis = held_out.link, held_out.class_axis
    assert link
    if link == "softmax":  # `cross_entropy` also takes what has been through a softmax already
        logarithms = as_log_probabilities(logits.to(held_out.dtype), 1)[0].double()
        if near_one(logarithms.exp().sum(1)):
            link, logits = "exp", logarithms
    logits, target = _without_masks(logits, target, held_out.copies)
    temperature, intercepts = _temperature(logits, target), list[float]()
    ways: list[tuple[int, int, Callable[[Tensor], Tensor]]]
    if link == "sigmoid":
        classes = held_out.label_count()
        ways = [(1, 1, lambda values: F.pad(values, (1, 0)))]
        if of_labels := held_out.label_axis():
            axis, label = of_labels, held_out.label_of_each(of_labels)
            count = held_out.scores.shape[axis]
            ways.append((count, count, lambda values: F.pad(values[label, None], (1, 0))))
    else:
        classes = logits.shape[1]
        ways = [(classes, classes - 1, lambda values: values)]
    # The criterion is the loss, plus half the logarithm of the count for each free number.
    lowest, _ = _loss(logits, target, temperature, logits.new_zeros(logits.shape[1]))
    for count, free, spread in ways:
        price = held_out.copies * free * math.log(len(logits) / held_out.copies) / 2
        if price < lowest:
            loss, own, found = _with_intercepts(logits, target, count, spread, lowest - price)
            if loss + price < lowest:
                lowest, temperature, intercepts = loss + price, own, found
    link = "identity" if held_out.takes_probabilities else link
    return Calibration(temperature, intercepts, link, classes, axis)


def _without_masks(logits: Tensor, target: Tensor, copies: float = 1.0) -> tuple[Tensor, Tensor]:
    """The logits with -inf for classes that are ruled out, and labels smoothed over the others.

    Labels are smoothed because a separable set has no temperature otherwise.
    """
    gaps = logits.amax(1, keepdim=True) - logits
    true_gaps = gaps[(target == target.amax(1, keepdim=True)) & gaps.isfinite()]
    possible = gaps <= mask_gap(float(true_gaps.max()) if len(true_gaps) else 0)
    smoothing = 1 / (len(logits) / copies + 1)
    target = (1 - smoothing) * target + smoothing * possible / possible.sum(1, keepdim=True)
    return logits.masked_fill(~possible, -math.inf), target


def fit_temperature(logits: Tensor, target: Tensor) -> float:
    """Return the temperature T that minimizes the cross-entropy of `logits / T`.

    `logits` and `target` both have shape (labels, classes). Each row of `target` holds
    probabilities.
    """
    return _temperature(*_without_masks(logits, target))


def _temperature(
    logits: Tensor, target: Tensor, shift: Tensor | None = None, start: float = 1.0
) -> float:
    """Return the T that minimizes the cross-entropy of `logits / T + shift`."""
    # The loss is convex in 1 / temperature. Use Newton's method, and bisect where it overshoots.
    low, inverse, high = 1 / _WIDEST, 1 / start, _WIDEST
    for _ in range(_MOST_STEPS):
        slope = curvature = 0.0
        for rows, scores in _scaled(logits, 1 / inverse, shift):
            block, probabilities = logits[rows], scores.softmax(1)
            shifted = (block - block.amax(1, keepdim=True)).nan_to_num_(neginf=0)
            means = (probabilities * shifted).sum(1, keepdim=True)
            slope += float(means.sum() - (target[rows] * shifted).sum())
            curvature += float((probabilities * (shifted - means) ** 2).sum())
        if curvature:
            step = slope / curvature
        elif slope:
            step = math.inf  # forces a bisection
        else:
            step = 0.0
        if abs(step) <= 1e-12 * inverse or high <= low * (1 + 1e-12):
            break
        if slope > 0:
            high = inverse
        else:
            low = inverse
        inverse = inverse - step if low < inverse - step < high else math.sqrt(low * high)
    return 1 / inverse


def _scaled(
    logits: Tensor, temperature: float, shift: Tensor | None
) -> Iterator[tuple[slice, Tensor]]:
    """Yield `logits / temperature + shift` with its rows, in blocks that bound the memory."""
    size = max(1, _AT_ONCE // logits.shape[1])
    for first in range(0, len(logits), size):
        rows = slice(first, first + size)
        scores = logits[rows] / temperature
        yield rows, scores if shift is None else scores.add_(shift.expand_as(logits)[rows])


def _loss(
    logits: Tensor, target: Tensor, temperature: float, shift: Tensor
) -> tuple[float, Tensor]:
    """The total cross-entropy of `logits / temperature + shift`, and its gradient in `shift`."""
    total, gradient = 0.0, torch.zeros_like(shift)
    for rows, scores in _scaled(logits, temperature, shift):
        scores = scores.log_softmax(1)
        part = gradient[rows] if shift.dim() > 1 else gradient
        part += (scores.exp() - target[rows]).sum_to_size(part.shape)
        total -= float((target[rows] * scores.nan_to_num_(neginf=0)).sum())
    return total, gradient


def _with_intercepts(
    logits: Tensor, target: Tensor, count: int, spread: Callable[[Tensor], Tensor], needed: float
) -> tuple[float, float, list[float]]:
    """The lowest loss with `count` intercepts, its temperature, and those intercepts.

    `spread` makes them broadcast to the logits. Any intercepts are tried at their own best
    temperature, where the loss has no slope in that. The search gives up once it is plain that
    the loss won't fall to what is `needed`.
    """
    with torch.inference_mode(False), torch.enable_grad():
        intercepts = torch.zeros(count, dtype=logits.dtype, requires_grad=True)
        search = torch.optim.LBFGS(
            [intercepts],
            max_iter=_MOST_STEPS // _ROUNDS,
            max_eval=_MOST_STEPS,
            tolerance_change=1e-14,
            line_search_fn="strong_wolfe",
        )
        temperature = 1.0

        def loss() -> float:
            nonlocal temperature
            search.zero_grad()
            shift = spread(intercepts)
            temperature = _temperature(logits, target, shift.detach(), temperature)
            value, gradient = _loss(logits, target, temperature, shift.detach())
            shift.backward(gradient)
            return value

        for rounds_left in reversed(range(_ROUNDS)):
            before, after = search.step(loss), loss()
            if after >= before or after - rounds_left * (before - after) > needed:
                break
        return after, temperature, intercepts.tolist()
