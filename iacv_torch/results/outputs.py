"""Checks the outputs that a user passes against the shape of the held-out ones.

Only axes after the first are looked at, so the batch size stays free under `torch.export`.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor

from iacv_torch.errors import IACVError

T = TypeVar("T")

_LEAST_MASK_GAP = 50.0
_ROUNDED_SUM = 0.02  # how far from one probabilities may add up, after a pass through 16 bits


def untraced(fit: Callable[[], T]) -> T:
    """The result of `fit`, of which an export records nothing. It must hold no tensor.

    Otherwise the held-out labels would be written to the file. Tracing is confined to one thread.
    """
    if not torch.compiler.is_compiling():
        return fit()
    with ThreadPoolExecutor(1) as other_thread:
        return other_thread.submit(fit).result()


def as_scores(values: object) -> Tensor:
    """Return the model's output as a tensor. Raise TypeError unless it is floating-point."""
    try:
        tensor = torch.as_tensor(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"Pass the model's output as a tensor, not {type(values)}.") from error
    if not tensor.is_floating_point():
        raise TypeError(f"Pass the model's output as the loss takes it, not as {tensor.dtype}.")
    return tensor


def as_logits(probabilities: Tensor) -> Tensor:
    """Those of binary `probabilities`, which may have been rounded to 0 or 1."""
    return probabilities.logit(torch.finfo(torch.float32).eps)


def as_log_probabilities(scores: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The scores of a model under `nll_loss`, and for each row whether they were probabilities.

    A model may return those, and leave the logarithm to its loss. Their logarithms can't be taken
    for them, since one of those is always negative, and logits hardly ever sum to one.
    """
    add_up = (scores.sum(axis, keepdim=True) - 1).abs() < _ROUNDED_SUM
    are_probabilities = (scores >= 0).all(axis, keepdim=True) & add_up
    logarithms = (scores + torch.finfo(scores.dtype).eps).log()
    return logarithms.where(are_probabilities, scores), are_probabilities


def mask_gap(true_gap: float) -> float:
    """How far below the largest a logit must lie to be a mask, if true classes lie this far."""
    return max(_LEAST_MASK_GAP, 2 * true_gap)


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


def for_each_output(values: Sequence[float], shape: Sequence[int], outputs: Tensor) -> Tensor:
    """`values`, which have this `shape` for one sample, made to broadcast to `outputs`."""
    tensor, shape = outputs.new_tensor(values), list(shape)
    if len(values) == 1:
        return tensor.reshape(())
    given = list(outputs.shape[-len(shape) :])
    if len(given) == len(shape) and all(a in (1, b) for a, b in zip(shape, given, strict=True)):
        return tensor.reshape(shape)
    # The step may have flattened or squeezed the model's output before its loss.
    given = list(outputs.shape[1:])
    flat = 1 in (len(given), len(shape)) and math.prod(given) == len(values)
    if flat or [n for n in given if n > 1] == [n for n in shape if n > 1]:
        return tensor.reshape(given)
    raise IACVError(
        f"These outputs have shape {tuple(outputs.shape)}, but in training each sample's had "
        f"{tuple(shape)}. Pass them as the loss takes them."
    )


def along(axis: int, values: Sequence[float], logits: Tensor) -> Tensor:
    """One value for each class, made to broadcast to `logits`, whose classes are on `axis`."""
    return logits.new_tensor(values).reshape(-1, *[1] * (logits.dim() - 1 - axis))


def require_labels(logits: Tensor, labels: int | None) -> None:
    """Raise if sigmoid `logits` of shape (samples, k) have another k than the model's `labels`."""
    if labels and logits.dim() == 2 and logits.shape[1] not in (1, labels):
        raise IACVError(
            f"These logits have shape {tuple(logits.shape)}, but the model gives {labels} for each "
            "sample. Pass them as the loss takes them."
        )
