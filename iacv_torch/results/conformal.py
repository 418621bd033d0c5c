"""Conformal prediction intervals and sets, from the held-out errors.

A new sample's error is distributed about as the held-out errors are. So a quantile of those errors
bounds the new one with about the chosen probability. The error is the absolute residual for a
regressor, and −log p of the true class for a classifier. Coverage is approximate, because the
errors are the shadows' and the new outputs are the real model's.
"""

import math
from numbers import Real

import torch
from torch import Tensor
from torch.nn import functional as F

from iacv_torch.errors import IACVError
from iacv_torch.results.calibration import class_axis
from iacv_torch.results.held_out import HeldOut


def interval(held_out: HeldOut, outputs: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """Return (lower, upper): `outputs` ∓ the `level` quantile of the absolute residuals."""
    radius = _quantile_per_output(held_out.residuals(), held_out.scores, outputs, level)
    return outputs - radius, outputs + radius


def class_set(held_out: HeldOut, logits: Tensor, level: float) -> Tensor:
    """Return a mask of the classes whose −log p is at most the held-out `level` quantile.

    For multi-class logits, the mask is shaped like `logits`. Ranking by −log p gives the same order
    as the usual 1 − p, but avoids the ties that rounding causes where p is tiny.
    """
    logits = logits.detach().to(torch.promote_types(logits.dtype, torch.float32))
    if held_out.link == "sigmoid":
        return _binary_set(held_out, logits, level)
    scores, target = held_out.classes()
    _require_hard_labels(target)
    limit = _quantile(-scores.log_softmax(1)[target == 1][:, None], level).item()
    return -logits.log_softmax(class_axis(logits, scores.shape[1], held_out.class_axis)) <= limit


def _binary_set(held_out: HeldOut, logits: Tensor, level: float) -> Tensor:
    """Return `class_set` for sigmoid logits, with a new last axis for the labels 0 and 1.

    One logit for each sample gives (samples, 2), and k of them give (samples, k, 2).
    """
    scores, target = held_out.binary()
    _require_hard_labels(target[~target.isnan()])
    limit = _quantile_per_output(-F.logsigmoid(scores * (2 * target - 1)), scores, logits, level)
    mask = torch.stack([-F.logsigmoid(-logits) <= limit, -F.logsigmoid(logits) <= limit], -1)
    return mask.squeeze(1) if logits.dim() == 2 else mask


def _require_hard_labels(target: Tensor) -> None:
    if not ((target == 0) | (target == 1)).all():
        raise IACVError(
            "A set needs one true class for each sample, and the step's labels are soft. Give the "
            "loss hard labels, and smooth them with its label_smoothing."
        )


def _quantile_per_output(errors: Tensor, scores: Tensor, outputs: Tensor, level: float) -> Tensor:
    """Return the `level` quantile of each output's `errors`, shaped to broadcast to `outputs`.

    `errors` and the held-out predictions `scores` are both (samples, ...). NaN in `scores` marks
    padding. An axis with padding, such as the positions of a sequence, varies in length between
    samples, so all positions along it share one quantile.
    """
    padded = scores.isnan()
    ragged = [a for a in range(1, errors.dim()) if (padded.any(a) != padded.all(a)).any()]
    shape = [1 if axis in ragged else errors.shape[axis] for axis in range(1, errors.dim())]
    rows = errors.movedim(ragged, list(range(1, len(ragged) + 1))).reshape(-1, math.prod(shape))
    limit = _quantile(rows, level).to(outputs)
    if len(limit) == 1:
        return limit.reshape(())
    given = list(outputs.shape[-len(shape) :])
    if len(given) == len(shape) and all(a in (1, b) for a, b in zip(shape, given, strict=True)):
        return limit.reshape(shape)
    # The step may have flattened or squeezed the model's output before its loss.
    given = list(outputs.shape[1:])
    flat = 1 in (len(given), len(shape)) and math.prod(given) == len(limit)
    if flat or [n for n in given if n > 1] == [n for n in shape if n > 1]:
        return limit.reshape(given)
    raise IACVError(
        f"These outputs have shape {tuple(outputs.shape)}, but in training each sample's had "
        f"{tuple(errors.shape[1:])}. Pass them as the loss takes them."
    )


def _quantile(errors: Tensor, level: float) -> Tensor:
    """Return the conformal quantile of each column of `errors`, which is (rows, columns).

    Among a column's n values that aren't NaN, that is the one at rank ⌈level·(n + 1)⌉.
    """
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"confidence_level must lie between 0 and 1, as 0.9 does, not {level!r}.")
    counts = (~errors.isnan()).sum(0)
    ranks = (float(level) * (counts + 1).double() - 1e-9).ceil().long().clamp(min=1)
    if (ranks > counts).any():
        raise IACVError(
            f"confidence_level={level} needs {math.ceil(level / (1 - level) - 1e-9)} held-out "
            f"labels, and there are {int(counts.min())}. Lower it, or score more samples."
        )
    return errors.sort(0).values.gather(0, ranks[None] - 1)[0]  # NaN sorts last
