"""Puts a prediction and its target into the forms that metrics take.

Each `Shape` starts from (rows, ...) as the loss took them, or from (rows, tokens, ...) if the loss
took them flattened.
"""

from collections.abc import Callable

from torch import Tensor

from iacv_torch.results.pooling import PredictionForm

Pair = tuple[Tensor, Tensor]
Shape = Callable[[Tensor, Tensor, PredictionForm], Pair]


def elements(scores: Tensor, target: Tensor, known: Tensor) -> Pair:
    """The `known` elements of the target, and their scores, with any classes last."""
    if scores.numel() > target.numel():
        return scores.movedim(1, -1)[known], target[known]
    if scores.numel() == target.numel():
        scores = scores.reshape(target.shape)
    return scores[known], target[known]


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
