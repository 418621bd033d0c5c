"""Puts a prediction and its target into the forms that metrics take.

Each `Shape` starts from (rows, ...) as the loss took them, or from (rows, tokens, ...) if the loss
took them flattened.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from iacv_torch.results.pooling import PredictionForm, mask_of, padded_together

Pair = tuple[Tensor, Tensor]
Shape = Callable[[Tensor, Tensor, PredictionForm], Pair]


class Rows(NamedTuple):
    """Some samples' predictions and targets. Both are NaN where they were padded to be joined."""

    scores: Tensor
    target: Tensor
    masked: Tensor | None  # like `target`, and true where the step masks it
    form: PredictionForm
    is_whole: bool  # whether the loss took the target as integers


def joined(each: list[Rows]) -> Rows:
    """Return these rows as one batch."""
    masked = padded_together([mask_of(one.target, one.masked) for one in each]) == 1
    scores = padded_together([one.scores for one in each])
    target = padded_together([one.target for one in each])
    return each[0]._replace(scores=scores, target=target, masked=masked)


def elements(scores: Tensor, target: Tensor, form: PredictionForm, known: Tensor) -> Pair:
    """The `known` elements of the target as one vector, and their scores, with any classes last."""
    if scores.numel() == target.numel():
        scores = scores.reshape(target.shape)
    elif not form.flattened:
        scores = scores.movedim(1, -1)
    if _has_class_axis(scores, target, form) or form.link not in ("softmax", "exp"):
        return scores[known], target[known]
    if not form.flattened:  # soft labels
        scores, target, known = (part.movedim(1, -1) for part in (scores, target, known))
    return scores[known.any(-1)], target[known.any(-1)]


def enlarged(scores: Tensor, target: Tensor, form: PredictionForm) -> Pair:
    """Rows to try a metric on. They have no gaps, and are two at least, as a variance needs."""
    scores, target = scores.nan_to_num(0), target.nan_to_num(0)
    if form.ignored_label is not None:
        target = target.masked_fill(target == form.ignored_label, 0)
    if len(target) > 1:
        return scores, target
    return torch.cat([scores, scores.roll(1)]), torch.cat([target, target.roll(1)])


def altered(scores: Tensor, form: PredictionForm, where: Tensor) -> Pair:
    """Two copies of the scores, which differ widely at these elements of their target."""
    if scores.numel() == where.numel():
        where = where.reshape(scores.shape)
    else:
        where = where.unsqueeze(1 + form.flattened)
    noise = torch.rand(scores.shape, generator=torch.Generator().manual_seed(0)).to(scores)
    low, high = scores.nan_to_num(0).aminmax()
    return low.lerp(high, noise).where(where, scores), high.lerp(low, noise).where(where, scores)


def as_taken(scores: Tensor, target: Tensor, form: PredictionForm) -> Pair:
    """(rows, ...), or (rows,) where each has one number."""
    if scores.numel() == target.numel() == len(target):
        return scores.flatten(), target.flatten()
    return scores, target


def classes_last(scores: Tensor, target: Tensor, form: PredictionForm) -> Pair:
    """(rows, tokens, classes), as perplexity takes them."""
    return scores if form.flattened else scores.movedim(1, -1), target


def flat(scores: Tensor, target: Tensor, form: PredictionForm) -> Pair:
    """(labels, classes), without the labels that the loss ignores."""
    if form.flattened:
        scores, target = scores.flatten(0, 1), target.flatten(0, 1)
    if _has_class_axis(scores, target, form):
        labelled = target != form.ignored_label
        return scores.movedim(1, -1)[labelled], target[labelled]
    return as_taken(scores, target, form)


def probabilities(scores: Tensor, target: Tensor, form: PredictionForm) -> Pair:
    """(rows, classes, ...), with whole labels.

    torchmetrics guesses from each update's range whether it has logits, and can guess wrong.
    """
    if form.flattened and scores.dim() > 2:
        target = target.movedim(2, 1) if target.dim() == scores.dim() else target
        scores = scores.movedim(2, 1)
    scores, target = as_taken(scores, target, form)
    if form.link == "softmax":
        if scores.shape == target.shape:  # soft labels, which are negative if they are ignored
            largest, classes = target.max(1)
            target = classes.where(largest >= 0, largest.long())
        scores = scores.softmax(1)
    elif form.link == "exp":
        scores = scores.exp()
    elif form.link == "sigmoid":
        scores = scores.sigmoid()
    return scores.contiguous(), target.round().long() if target.is_floating_point() else target


def second_class(scores: Tensor, target: Tensor, form: PredictionForm) -> Pair:
    """The probability of class 1, for a binary metric under a loss over two classes."""
    scores, target = probabilities(scores, target, form)
    return scores[:, 1] if scores.dim() > target.dim() and scores.shape[1] == 2 else scores, target


def _has_class_axis(scores: Tensor, target: Tensor, form: PredictionForm) -> bool:
    return form.link in ("softmax", "exp") and scores.dim() > target.dim()
