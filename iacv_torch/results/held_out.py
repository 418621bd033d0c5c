"""One evaluation's held-out predictions and labels, without what the loss ignores.

Calibration, intervals and sets are fitted on these. They must use the very elements that the loss
counts, so padding, masked elements and ignored labels are dropped. Where a sample's weight in the
loss shows that the step counts other elements than those, the request is refused.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from iacv_torch.errors import IACVError
from iacv_torch.results.metrics import HOW_TO_NAME
from iacv_torch.results.outputs import as_logits
from iacv_torch.results.pooling import Pool, ScoredBatch, mask_of, stacked

_TOO_LARGE = (
    "The predictions are a language model's under Hugging Face's Trainer, which are never kept, or "
    "were too large to keep. A run keeps up to a sixteenth of max_memory, and a checkpoint up to "
    "16 MiB. In that case raise max_memory, and use the callback that has trained."
)
_NO_ROWS = "A loss that couples samples, or a step that reorders them, may have no such rows."
_NO_LOGITS = (
    "This needs a classifier's logits or log-probabilities, and the step's loss is none of "
    "cross_entropy, nll_loss and the two binary_cross_entropy. For regression, use "
    'predict_interval. For another loss, have loss_fn return logits as "preds" and class numbers '
    'as "target".'
)
_MOST_CHANNELS = 32  # a longer axis is more likely time or pixels


def pooled_labels(batches: list[ScoredBatch], pool: Pool, size: int) -> dict[str, Any] | None:
    """The targets in the data set's order, and how the loss took them."""
    target, masks = stacked([batch.target for batch in batches], batches, pool), {}
    if target is not None and any(batch.masked is not None for batch in batches):
        each = [None if b.target is None else mask_of(b.target, b.masked) for b in batches]
        masked = stacked(each, batches, pool)
        assert masked is not None
        masks["masked"] = pool.in_data_set(masked, size) == 1
    batches = [batch for batch in batches if batch.terms]
    forms = {batch.form for batch in batches}
    if target is None or len({form and form.link for form in forms}) > 1:
        return None
    form, first = batches[0].form, batches[0].target
    assert form and first is not None
    weighing = None
    if target.numel() > len(target) and len(pool.sample_weights) == 1:
        # The zeros put all samples in one batch. Formats up to 3 scaled each batch's weights.
        weighing = pool.in_data_set(F.pad(pool.sample_weights.T, (0, 1)), size)
    return {
        "target": pool.in_data_set(target, size),
        "whole": not first.is_floating_point(),
        "weighing": weighing,  # each sample's weight and batch
        **masks,
        **vars(form),
    }


def predictions_of(samples: dict[str, Any]) -> Tensor:
    if samples["predictions"] is None:
        raise IACVError(_TOO_LARGE if samples["identified"] else f"{HOW_TO_NAME} {_NO_ROWS}")
    return samples["predictions"]


def takes_logits(samples: dict[str, Any]) -> bool:
    """Whether the loss takes the softmax of outputs that can't be probabilities themselves."""
    labels = samples.get("labels")
    if not labels or labels["link"] != "softmax":
        return False
    return not bool((predictions_of(samples).nan_to_num(0) >= 0).all())


def refuse_probabilities(given: Tensor) -> None:
    """Raise if `given` is a softmax of the outputs. Call it where the loss `takes_logits`."""
    if _are_probabilities(given):
        raise IACVError(
            "These are probabilities, but the loss takes logits. Pass what the module returns: "
            "under skorch that is net.forward(X), and not net.predict_proba(X)."
        )


def _are_probabilities(scores: Tensor) -> bool:
    """Whether the last axis holds probabilities. Mere zeros and ones may be typed-in logits."""
    add_up = ((scores.sum(-1) - 1).abs() < 1e-5).all() & (scores >= 0).all()
    return bool(add_up & (scores != scores.round()).any())


class HeldOut:
    """`scores` and `target` have a row for each scored sample, and NaN where they are padded.

    With several repeats a sample has a row for each that holds it out: `copies`, on average.
    """

    def __init__(self, samples: dict[str, Any]) -> None:
        scores = predictions_of(samples)
        if (labels := samples.get("labels")) is None:
            raise IACVError(
                "This evaluation kept no labels: an earlier release saved it, or the step's "
                "target changes its form between batches. Train on for one more evaluation, with "
                "targets of one form."
            )
        scored = ~samples["losses"].isnan()
        self.scores, self.target = scores[scored].double(), labels["target"][scored].double()
        if "masked" in labels:
            self.target = self.target.masked_fill(labels["masked"][scored], math.nan)
        held_out = scored.view(samples["repeats"], -1).any(0)
        self.copies = int(scored.sum()) / max(1, int(held_out.sum()))
        self._weighing = None if labels["weighing"] is None else labels["weighing"][scored]
        self.dtype = scores.dtype  # in which they were kept
        self._ignored = labels["ignored_label"]
        self.class_axis: int = min(1 + labels["flattened"], scores.dim() - 1)
        self.link: str | None = labels["link"]
        self.takes_probabilities = self.link == "identity"
        if self.takes_probabilities:
            self.link = "sigmoid"
        if self.link is None and labels["whole"] and self._are_class_scores():
            self.link = "softmax"

    def residuals(self) -> Tensor:
        """Absolute, and shaped like `scores`."""
        if self.link and not self.takes_probabilities:
            raise IACVError("Intervals are for regression, and this classifies. Use predict_set.")
        return (self.scores - self._elementwise_target()).abs()

    def binary(self) -> tuple[Tensor, Tensor]:
        """Logits and labels of one shape. A label outside 0 to 1 marks a missing one."""
        target = self._elementwise_target()
        target = target.where((target >= 0) & (target <= 1), math.nan)
        return as_logits(self.scores) if self.takes_probabilities else self.scores, target

    def label_count(self) -> int | None:
        """How many sigmoid logits each sample has, if they form one vector of a fixed length."""
        if self.scores.dim() > 2 or self.scores.isnan().any():
            return None
        return self.scores[0].numel()

    def label_axis(self) -> int | None:
        """The axis of sigmoid logits that has several labels, counted from the end, if one has.

        Beside time or pixels, it is taken to be the first or the last, whichever is short.
        """
        shape, padded = self.scores.shape, self.scores.isnan()
        first, last = 1 - len(shape), -1
        if first == 0:
            return None
        fixed = [a for a in {first, last} if padded.any(a).equal(padded.all(a))]
        if self.class_axis == len(shape) - 1:  # the loss took (rows, labels)
            return last if last in fixed and shape[last] > 1 else None
        short = [a for a in fixed if shape[a] == min(shape[one] for one in fixed)]
        return short[0] if len(short) == 1 and 1 < shape[short[0]] <= _MOST_CHANNELS else None

    def label_of_each(self, axis: int) -> Tensor:
        """For each row that `classes` gives of sigmoid logits, its place along this axis."""
        logits, target = self.binary()
        return (~(logits.isnan() | target.isnan())).nonzero()[:, axis]

    def classes(self) -> tuple[Tensor, Tensor]:
        """Logits and the labels' probabilities, each (labels, classes)."""
        if self.link is None:
            raise IACVError(_NO_LOGITS)
        if self.link == "sigmoid":
            logits, target = self.binary()
            known = ~(logits.isnan() | target.isnan())
            logits, target = logits[known], target[known]
            return torch.stack([logits * 0, logits], 1), torch.stack([1 - target, target], 1)
        logits, known = self.scores.movedim(self.class_axis, -1), self.is_labelled()
        if self.target.numel() == logits.numel():
            logits, target = logits[known], self.target.movedim(self.class_axis, -1)[known]
        else:
            labels = self.target.reshape(known.shape)
            self._refuse_masks(known, labels)
            logits = logits[known]
            target = torch.zeros_like(logits).scatter_(1, labels[known].long()[:, None], 1)
        if logits.isnan().any():
            raise IACVError("The number of classes differs between batches. It must be fixed.")
        if not (near_one(target.sum(1)) and bool((target >= 0).all())):
            raise IACVError("The step's soft labels are not probabilities. Have them sum to one.")
        if self.link == "exp" and not near_one(logits.exp().sum(1)):
            raise IACVError("The step gives nll_loss no log-probabilities. Apply log_softmax.")
        return logits, target

    def is_labelled(self) -> Tensor:
        """Shaped like `scores` without their class axis: which elements the loss counts."""
        if self.target.numel() == self.scores.numel():
            target = self.target.movedim(self.class_axis, -1)
            return ~target.isnan().all(-1) & (target != 0).any(-1)
        labels = self.target.reshape(self.scores.movedim(self.class_axis, -1).shape[:-1])
        return (labels >= 0) & (labels != self._ignored if self._ignored is not None else True)

    def _elementwise_target(self) -> Tensor:
        if self.target.numel() != self.scores.numel():
            raise IACVError(
                f"A sample's prediction has shape {tuple(self.scores.shape[1:])} and its target "
                f"{tuple(self.target.shape[1:])}, so they have no residual. Have loss_fn return "
                'a "preds" and a "target" of one shape.'
            )
        target = self.target.reshape(self.scores.shape)
        missing = target.isnan() | ((target < 0) & (self.link == "sigmoid"))
        self._refuse_masks(~missing)
        return target

    def _refuse_masks(self, known: Tensor, labels: Tensor | None = None) -> None:
        """Samples must weigh what their labelled elements do, or the step leaves others out."""
        if self._weighing is None:
            return
        sample_weights, batches = self._weighing.T
        batches = batches.long().unique(return_inverse=True)[1]
        known = known.reshape(len(sample_weights), -1).double()

        def gaps(counts: Tensor) -> Tensor:
            """Only shares within a batch can be compared."""
            totals = counts.new_zeros(len(sample_weights), counts.shape[1]).index_add_(
                0, batches, counts
            )
            return (
                counts
                - (sample_weights / batches.bincount(sample_weights)[batches])[:, None]
                * totals[batches]
            )

        slack = 1e-4 * known.sum(1).norm()
        if len(sample_weights.unique()) == 1 or gaps(known.sum(1, keepdim=True)).norm() <= slack:
            return
        if labels is not None:  # class weights may explain it
            present, ids = labels.nan_to_num(0).reshape(known.shape).unique(return_inverse=True)
            counts = known.new_zeros(len(sample_weights), len(present)).scatter_add_(1, ids, known)
            found = gaps(counts[:, counts.any(0)])
            weights = torch.linalg.svd(found, full_matrices=False).Vh[-1]
            if (found @ weights).norm() <= slack and (weights * weights[0].sign()).min() > 1e-6:
                return
        raise IACVError(
            "The step masks or weighs a sample's elements, and IACV can't tell which count. Mark "
            'the others with ignore_index, or have loss_fn return a "target" that is NaN there.'
        )

    def _are_class_scores(self) -> bool:
        """Named by the step. Those within 0 to 1 may be probabilities, which aren't logits."""
        scores, classes = self.scores, self.scores.shape[self.class_axis]
        if scores.dim() != self.target.dim() + 1 or scores.numel() != self.target.numel() * classes:
            return False
        outside = bool(((scores < 0) | (scores > 1)).any())
        return classes > 1 and outside and not (self.target >= classes).any()


def near_one(values: Tensor) -> bool:
    return bool(((values - 1).abs() < 0.05).all())
