"""A temperature for a classifier's logits."""

import math

import torch
from torch import Tensor

from iacv_torch.errors import IACVError

_WIDEST = 1e4  # the temperature lies within this factor of one
_MOST_STEPS = 100


def fit_temperature(logits: Tensor, target: Tensor) -> float:
    """That of the least cross-entropy, for `logits` and `target` of shape (labels, classes)."""
    possible = logits.isfinite()
    # A separable set has no temperature unless its labels are smoothed.
    smoothing = 1 / (len(logits) + 1)
    target = (1 - smoothing) * target + smoothing * possible / possible.sum(1, keepdim=True)
    finite = (logits - logits.amax(1, keepdim=True)).where(possible, 0)
    wanted = (target * finite).sum()
    # The loss is convex in the inverse. Newton's method, bisecting where it would overshoot.
    low, inverse, high = 1 / _WIDEST, 1.0, _WIDEST
    for _ in range(_MOST_STEPS):
        shares = (logits * inverse).softmax(1)
        means = (shares * finite).sum(1, keepdim=True)
        slope, curvature = (
            float(means.sum() - wanted),
            float((shares * (finite - means) ** 2).sum()),
        )
        step = slope / curvature if curvature else slope and math.inf
        if abs(step) <= 1e-12 * inverse or high <= low * (1 + 1e-12):
            break
        low, high = (low, inverse) if slope > 0 else (inverse, high)
        inverse = inverse - step if low < inverse - step < high else math.sqrt(low * high)
    return 1 / inverse


def as_scores(values: object) -> Tensor:
    try:
        tensor = torch.as_tensor(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"Pass the model's output as a tensor, not {type(values)}.") from error
    if not tensor.is_floating_point():
        raise TypeError(f"Pass the model's output as the loss takes it, not as {tensor.dtype}.")
    return tensor


def class_axis(logits: Tensor, classes: int, in_training: int) -> int:
    """A step may have moved the classes for its loss."""
    for axis in (in_training, logits.dim() - 1, 1):
        if 0 <= axis < logits.dim() and logits.shape[axis] == classes:
            return axis
    raise IACVError(
        f"These logits have shape {tuple(logits.shape)}, but the model has {classes} classes. "
        "Pass them as the loss takes them."
    )
