"""Temperature scaling for a classifier's logits.

A classifier is often too confident, and dividing its logits by one number, the temperature,
corrects much of that. The temperature must be fitted on predictions for unseen samples. The
shadows' held-out logits are such predictions, so no validation set is needed.
"""

import math

import torch
from torch import Tensor

from iacv_torch.errors import IACVError

_WIDEST = 1e4  # the temperature lies within this factor of one
_MOST_STEPS = 100


def fit_temperature(logits: Tensor, target: Tensor) -> float:
    """Return the temperature T that minimizes the cross-entropy of `logits / T`.

    `logits` and `target` both have shape (labels, classes). Each row of `target` holds
    probabilities.
    """
    possible = logits.isfinite()  # a logit of -inf rules its class out
    # A separable set has no temperature unless its labels are smoothed.
    smoothing = 1 / (len(logits) + 1)
    target = (1 - smoothing) * target + smoothing * possible / possible.sum(1, keepdim=True)
    shifted = (logits - logits.amax(1, keepdim=True)).where(possible, 0)
    target_total = (target * shifted).sum()
    # The loss is convex in 1 / temperature. Use Newton's method, and bisect where it overshoots.
    low, inverse, high = 1 / _WIDEST, 1.0, _WIDEST
    for _ in range(_MOST_STEPS):
        probabilities = (logits * inverse).softmax(1)
        means = (probabilities * shifted).sum(1, keepdim=True)
        slope = float(means.sum() - target_total)
        curvature = float((probabilities * (shifted - means) ** 2).sum())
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


def as_scores(values: object) -> Tensor:
    """Return the model's output as a tensor. Raise TypeError unless it is floating-point."""
    try:
        tensor = torch.as_tensor(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"Pass the model's output as a tensor, not {type(values)}.") from error
    if not tensor.is_floating_point():
        raise TypeError(f"Pass the model's output as the loss takes it, not as {tensor.dtype}.")
    return tensor


def class_axis(logits: Tensor, classes: int, in_training: int) -> int:
    """Return the axis of `logits` that holds the classes, of which there are `classes`.

    `in_training` is the axis on which the loss took the classes, and is tried first. The last axis
    and axis 1 are tried next, because a step may transpose the model's output for its loss.
    """
    for axis in (in_training, logits.dim() - 1, 1):
        if 0 <= axis < logits.dim() and logits.shape[axis] == classes:
            return axis
    raise IACVError(
        f"These logits have shape {tuple(logits.shape)}, but the model has {classes} classes. "
        "Pass them as the loss takes them."
    )
