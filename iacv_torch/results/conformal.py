"""Conformal prediction intervals and sets, from the held-out errors.

A new sample's error is distributed about as the held-out errors are. So a quantile of those errors
bounds the new one with about the chosen probability. The error is the absolute residual for a
regressor, and −log p of the true class for a classifier. Coverage is approximate, because the
errors are the shadows' and the new outputs are the real model's.

Each function returns another, which takes the outputs and computes with plain numbers alone.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from iacv_torch.errors import IACVError
from iacv_torch.results.estimate import check_level
from iacv_torch.results.held_out import HeldOut
from iacv_torch.results.outputs import (
    along,
    as_log_probabilities,
    as_logits,
    class_axis,
    for_each_output,
    require_labels,
)

_RULED_OUT = 1e3  # a −log p that only a mask gives


def intervals(held_out: HeldOut, level: float) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """Gives (lower, upper): the outputs ∓ the `level` quantile of the absolute residuals."""
    radii, shape = _quantile_per_output(held_out.residuals(), held_out.scores, level)

    def bounds(outputs: Tensor) -> tuple[Tensor, Tensor]:
        radius = for_each_output(radii, shape, outputs)
        return outputs - radius, outputs + radius

    return bounds


def class_sets(held_out: HeldOut, level: float, per_class: bool) -> Callable[[Tensor], Tensor]:
    """Gives a mask, shaped like the logits, of the classes whose −log p is within the quantile.

    With `per_class`, each class has the quantile of its own samples. Ranking by −log p gives the
    same order as the usual 1 − p, but avoids the ties that rounding causes where p is tiny.
    """
    if held_out.link == "sigmoid":
        return _binary_sets(held_out, level, per_class)
    scores, target = held_out.classes()
    _require_hard_labels(target)
    errors, classes, in_training = -scores.log_softmax(1), scores.shape[1], held_out.class_axis
    limits = _quantile(errors[target == 1][:, None], level)
    if per_class:
        limits = _quantile(errors.where(target == 1, math.nan), level, or_infinity=True)

    def mask(logits: Tensor) -> Tensor:
        logits, axis = _widened(logits), class_axis(logits, classes, in_training)
        if held_out.link == "exp":
            logits = as_log_probabilities(logits, axis)[0]
        errors = -logits.log_softmax(axis)
        return (errors <= along(axis, limits, logits)) & (errors < _RULED_OUT)

    return mask


def _binary_sets(held_out: HeldOut, level: float, per_class: bool) -> Callable[[Tensor], Tensor]:
    """`class_sets` for sigmoid logits, with a new last axis for the labels 0 and 1.

    One logit for each sample gives (samples, 2), and k of them give (samples, k, 2).
    """
    scores, target = held_out.binary()
    _require_hard_labels(target[~target.isnan()])
    errors, labels = -F.logsigmoid(scores * (2 * target - 1)), held_out.label_count()
    limits = [_quantile_per_output(errors, scores, level)] * 2
    if per_class:
        by_label = (errors.where(target == label, math.nan) for label in (0, 1))
        limits = [_quantile_per_output(one, scores, level, or_infinity=True) for one in by_label]

    def mask(logits: Tensor) -> Tensor:
        logits = as_logits(_widened(logits)) if held_out.takes_probabilities else _widened(logits)
        require_labels(logits, labels)
        for_0, for_1 = (for_each_output(*limit, logits) for limit in limits)
        both = torch.stack([-F.logsigmoid(-logits) <= for_0, -F.logsigmoid(logits) <= for_1], -1)
        return both.squeeze(1) if logits.dim() == 2 else both

    return mask


def _widened(logits: Tensor) -> Tensor:
    # Not by `promote_types`, which torch 2.6 writes into an exported file and then can't load.
    return logits.detach().to(torch.float64 if logits.dtype == torch.float64 else torch.float32)


def _require_hard_labels(target: Tensor) -> None:
    if not ((target == 0) | (target == 1)).all():
        raise IACVError(
            "A set needs one true class for each sample, and the step's labels are soft. Give the "
            "loss hard labels, and smooth them with its label_smoothing."
        )


def _quantile_per_output(
    errors: Tensor, scores: Tensor, level: float, or_infinity: bool = False
) -> tuple[list[float], list[int]]:
    """The `level` quantile of each output's `errors`, and the shape that these have.

    `errors` and the held-out predictions `scores` are both (samples, ...). NaN in `scores` marks
    padding. An axis with padding, such as the positions of a sequence, varies in length between
    samples, so all positions along it share one quantile.
    """
    padded = scores.isnan()
    ragged = [a for a in range(1, errors.dim()) if (padded.any(a) != padded.all(a)).any()]
    shape = [1 if axis in ragged else errors.shape[axis] for axis in range(1, errors.dim())]
    rows = errors.movedim(ragged, list(range(1, len(ragged) + 1))).reshape(-1, math.prod(shape))
    return _quantile(rows, level, or_infinity), shape


def _quantile(errors: Tensor, level: float, or_infinity: bool = False) -> list[float]:
    """The conformal quantile of each column of `errors`, which is (rows, columns).

    Among a column's n values that aren't NaN, that is the one at rank ⌈level·(n + 1)⌉. Too few for
    that are refused, unless the answer may be infinity.
    """
    check_level(level)
    counts = (~errors.isnan()).sum(0)
    ranks = (float(level) * (counts + 1).double() - 1e-9).ceil().long().clamp(min=1)
    if (ranks > counts).any() and not or_infinity:
        raise IACVError(
            f"confidence_level={level} needs {math.ceil(level / (1 - level) - 1e-9)} held-out "
            f"labels, and there are {int(counts.min())}. Lower it, or score more samples."
        )
    ascending = errors.sort(0).values  # NaN sorts last
    found = ascending.gather(0, ranks.clamp(max=len(errors))[None] - 1)[0]
    return found.where(ranks <= counts, math.inf).tolist()
