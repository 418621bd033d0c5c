"""Conformal prediction intervals and sets, from the held-out errors.

A new sample's error is distributed about as the held-out errors are. So a quantile of those errors
bounds the new one with about the chosen probability. The error is the absolute residual for a
regressor, and −log p of the true class for a classifier. Coverage is approximate, because the
errors are the shadows' and the new outputs are the real model's.

Fitting sorts the errors once, and gives *bounds* for any level. Those are a few plain numbers, with
which `intervals` and `class_sets` need nothing of the samples.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from iacv_torch.errors import IACVError
from iacv_torch.results.held_out import HeldOut
from iacv_torch.results.outputs import (
    along,
    as_log_probabilities,
    as_logits,
    class_axis,
    for_each_output,
    mask_gap,
    require_labels,
)

Bounds = dict[str, Any]
Fitter = Callable[[float], Bounds]  # takes a confidence level


def fit_intervals(held_out: HeldOut) -> Fitter:
    """The radius is a quantile of the absolute residuals."""
    radii = _quantiles_per_output(held_out.residuals(), held_out.scores, held_out.copies)
    return lambda level: {"radii": radii(level)}


def intervals(bounds: Bounds, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Return (lower, upper): the outputs ∓ their radius."""
    values, shape = bounds["radii"]
    radius = for_each_output(values, shape, outputs)
    return outputs - radius, outputs + radius


def fit_sets(held_out: HeldOut, per_class: bool) -> Fitter:
    """The limit is a quantile of the true classes' −log p. With `per_class`, each has its own.

    Ranking by −log p gives the same order as the usual 1 − p, but avoids the ties that rounding
    causes where p is tiny.
    """
    if held_out.link == "sigmoid":
        return _fit_binary_sets(held_out, per_class)
    scores, target = held_out.classes()
    _require_hard_labels(target)
    errors = -scores.log_softmax(1)
    overall = _quantiles(errors[target == 1][:, None], held_out.copies)
    of_true = errors.where(target == 1, math.nan)
    by_class = per_class and _quantiles(of_true, held_out.copies, or_infinity=True)
    form = {"link": held_out.link, "classes": scores.shape[1], "class_axis": held_out.class_axis}

    def bounds(level: float) -> Bounds:
        limits = overall(level)  # which refuses too few samples, also for sets by class
        return form | {"limits": by_class(level) if by_class else limits}

    return bounds


def class_sets(bounds: Bounds, logits: Tensor) -> Tensor:
    """Return a mask, shaped like the logits, of the classes whose −log p is within their limit."""
    if bounds["link"] == "sigmoid":
        return _binary_sets(bounds, logits)
    logits, axis = _widened(logits), class_axis(logits, bounds["classes"], bounds["class_axis"])
    if bounds["link"] == "exp":
        logits = as_log_probabilities(logits, axis)[0]
    errors = -logits.log_softmax(axis)
    # A class with too few samples has no limit, and is in every set that doesn't mask it.
    masked = errors > mask_gap(max(filter(math.isfinite, bounds["limits"]), default=0))
    return (errors <= along(axis, bounds["limits"], logits)) & ~masked


def _fit_binary_sets(held_out: HeldOut, per_class: bool) -> Fitter:
    scores, target = held_out.binary()
    _require_hard_labels(target[~target.isnan()])
    errors = -F.logsigmoid(scores * (2 * target - 1))
    overall = _quantiles_per_output(errors, scores, held_out.copies)
    by_label = [
        _quantiles_per_output(
            errors.where(target == label, math.nan), scores, held_out.copies, or_infinity=True
        )
        for label in ((0, 1) if per_class else ())
    ]
    form = {
        "link": "sigmoid",
        "labels": held_out.label_count(),
        "takes_probabilities": held_out.takes_probabilities,
    }

    def bounds(level: float) -> Bounds:
        limits = [overall(level)] * 2
        return form | {"limits": [one(level) for one in by_label] or limits}

    return bounds


def _binary_sets(bounds: Bounds, logits: Tensor) -> Tensor:
    """`class_sets` for sigmoid logits, with a new last axis for the labels 0 and 1.

    One logit for each sample gives (samples, 2), and k of them give (samples, k, 2).
    """
    logits = as_logits(_widened(logits)) if bounds["takes_probabilities"] else _widened(logits)
    require_labels(logits, bounds["labels"])
    for_0, for_1 = (for_each_output(values, shape, logits) for values, shape in bounds["limits"])
    both = torch.stack([-F.logsigmoid(-logits) <= for_0, -F.logsigmoid(logits) <= for_1], -1)
    return both.squeeze(1) if logits.dim() == 2 else both


def _widened(logits: Tensor) -> Tensor:
    # Not by `promote_types`, which torch 2.6 writes into an exported file and then can't load.
    return logits.detach().to(torch.float64 if logits.dtype == torch.float64 else torch.float32)


def _require_hard_labels(target: Tensor) -> None:
    if not ((target == 0) | (target == 1)).all():
        raise IACVError(
            "A set needs one true class for each sample, and the step's labels are soft. Give the "
            "loss hard labels, and smooth them with its label_smoothing."
        )


def _quantiles_per_output(
    errors: Tensor, scores: Tensor, copies: float, or_infinity: bool = False
) -> Callable[[float], tuple[list[float], list[int]]]:
    """Gives, for a level, the quantile of each output's `errors`, and the shape that these have.

    `errors` and the held-out predictions `scores` are both (samples, ...). NaN in `scores` marks
    padding. An axis with padding, such as the positions of a sequence, varies in length between
    samples, so all positions along it share one quantile.
    """
    padded = scores.isnan()
    ragged = [a for a in range(1, errors.dim()) if (padded.any(a) != padded.all(a)).any()]
    shape = [1 if axis in ragged else errors.shape[axis] for axis in range(1, errors.dim())]
    rows = errors.movedim(ragged, list(range(1, len(ragged) + 1))).reshape(-1, math.prod(shape))
    quantiles = _quantiles(rows, copies, or_infinity)
    return lambda level: (quantiles(level), shape)


def _quantiles(
    errors: Tensor, copies: float, or_infinity: bool = False
) -> Callable[[float], list[float]]:
    """Gives, for a level, the conformal quantile of each column of the (rows, columns) `errors`.

    Among a column's n values that aren't NaN, that is the one at rank ⌈level·(n + copies)⌉, where a
    sample has that many `copies`. Too few for that are refused, unless the answer may be infinity.
    """
    counts, ascending = (~errors.isnan()).sum(0), errors.sort(0).values  # NaN sorts last

    def at(level: float) -> list[float]:
        ranks = (level * (counts.double() + copies) - 1e-9).ceil().long().clamp(min=1)
        if (ranks > counts).any() and not or_infinity:
            raise IACVError(
                f"confidence_level={level} needs {math.ceil(level / (1 - level) - 1e-9)} held-out "
                f"labels, and there are {int(counts.min() / copies)}. Lower it, or score more "
                "samples."
            )
        found = ascending.gather(0, ranks.clamp(max=len(ascending))[None] - 1)[0]
        return found.where(ranks <= counts, math.inf).tolist()

    return at
