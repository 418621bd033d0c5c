"""Turns scored batches into a mean per sample and its standard error.

A loss has one or more terms, and each sample has a value and a sample weight for each of them. With
no class weights or masks the weights are ones. The score is

    Σ_terms ( Σ_samples value / Σ_samples sample weight )  +  constant

Values and weights belong to their samples, so it doesn't matter how the batches were cut.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from iacv_torch.data.folds import Plan

FEWEST_UNITS = 5  # for an interval


@dataclass(frozen=True)
class PredictionForm:
    """How the loss took the prediction and the target."""

    link: str | None
    ignored_label: int | None
    flattened: bool  # with several rows for each sample, as (samples · tokens, ...)


@dataclass
class ScoredBatch:
    """Some samples' values, on the host in float64. Without `terms`, they couldn't be scored."""

    indices: Tensor  # (rows,), in the data set
    terms: tuple[Hashable, ...]  # their names
    sample_weights: Tensor  # (terms, rows): class weights, counts of tokens, or ones
    constant: float
    held_out: Tensor  # (terms, rows): the values under each sample's shadow
    trained: Tensor  # the same under the real model
    predictions: Tensor | None = None  # (rows, ...)
    target: Tensor | None = None
    masked: Tensor | None = None  # like `target`, and true where the step masks it
    form: PredictionForm | None = None
    ordered: bool = True  # whether the predictions' rows follow `indices`
    joint: bool = False  # whether each sample merely has the batch's loss
    has_trained: bool = True  # whether `trained` is known

    def rows(self, rows: Tensor) -> "ScoredBatch":
        """The values of these rows alone."""
        return replace(
            self,
            indices=self.indices[rows],
            sample_weights=self.sample_weights[:, rows],
            held_out=self.held_out[:, rows],
            trained=self.trained[:, rows],
            predictions=None if self.predictions is None else self.predictions[rows],
            target=None if self.target is None else self.target[rows],
            masked=None if self.masked is None else self.masked[rows],
        )

    def set_predictions(
        self, predictions: Tensor, target: Tensor, form: PredictionForm, masked: Tensor | None
    ) -> None:
        """From the tensors as the loss took them. `masked` has an element for each of `target`."""
        predictions, target = predictions.detach().cpu(), target.detach().cpu()
        if predictions.dtype in (torch.float16, torch.bfloat16):
            predictions = predictions.float()
        self.form = form
        self.predictions, self.target = (
            part.unflatten(0, (len(self.indices), -1)) if form.flattened else part
            for part in (predictions, target)
        )
        self.masked = None if masked is None else masked.reshape(self.target.shape)


class Pool:
    """How to weigh the samples of these batches, in every evaluation that scores them.

    Whatever has an entry for each sample has one for each of `indices`, which ascend.
    """

    def __init__(self, batches: list[ScoredBatch]) -> None:
        self._made_for = [batch.sample_weights for batch in batches]
        self._terms_of = [batch.terms for batch in batches]
        # Ranks may have met different branches of the step.
        self._terms = tuple(dict.fromkeys(term for batch in batches for term in batch.terms))
        indices = torch.cat([batch.indices for batch in batches])
        self._order = None if bool((indices.diff() > 0).all()) else indices.argsort()
        self.indices = self.ordered(indices)
        self.sample_weights = self.values(self._made_for)  # (terms, samples)
        self._per_total = _inverse(self.sample_weights.sum(1))
        self._per_weight = _inverse(self.sample_weights)
        counted = (self.sample_weights != 0).any(0)
        self._nan_if_ignored = torch.where(counted, 0, math.nan).double()
        self.counts_any = bool(counted.any())
        self._constant = batches[0].constant
        self._base = self._nan_if_ignored + self._constant
        self._by_fold: tuple[Tensor, ...] | None = None  # what `mean_by` has found of its folds

    @cached_property
    def is_even(self) -> bool:
        """Whether all samples weigh the same."""
        return bool((self.sample_weights == self.sample_weights[:, :1]).all())

    def suits(self, batches: list[ScoredBatch]) -> bool:
        """Whether these are the batches that it was made for, with other values."""
        return list(map(id, self._made_for)) == [id(batch.sample_weights) for batch in batches]

    def values(self, parts: list[Tensor]) -> Tensor:
        """(terms, samples), from each batch's (terms, rows). A term that one lacks is zero."""
        parts = list(map(self._with_all_terms, parts, self._terms_of))
        return self.ordered(torch.cat(parts, 1) if len(parts) > 1 else parts[0], 1)

    def mean(self, values: Tensor, among: Tensor | None = None) -> float:
        """The score of all samples, or of those in the mask `among`."""
        per_total = self._per_total
        if among is not None:
            values, per_total = values[:, among], _inverse(self.sample_weights[:, among].sum(1))
        return values.sum(1).dot(per_total).item() + self._constant

    def mean_by(self, values: Tensor, fold_ids: Tensor) -> Tensor:
        """The score of each fold, from the lowest on. It is NaN for one without any weight.

        `fold_ids` has the fold of each sample in the data set.
        """
        if self._by_fold is None or self._by_fold[0] is not fold_ids:
            folds = fold_ids.index_select(0, self.indices)
            folds = folds - folds.min()
            weights = values.new_zeros(len(values), int(folds.max()) + 1)
            weights.index_add_(1, folds, self.sample_weights)
            base = torch.where(weights.any(0), 0, math.nan).double() + self._constant
            self._by_fold = fold_ids, folds, _inverse(weights), base
        _, folds, per_weight, base = self._by_fold
        totals = torch.zeros_like(per_weight).index_add_(1, folds, values)
        return (totals * per_weight).sum(0) + base

    def per_sample(self, values: Tensor) -> Tensor:
        """Each sample's own loss. It is NaN if the sample has no weight."""
        if len(values) == 1:
            return self._base.addcmul(values[0], self._per_weight[0])
        return (values * self._per_weight).sum(0) + self._base

    def influence(self, values: Tensor) -> Tensor:
        """How far each sample moves the mean. For a plain mean, (loss − mean) / n."""
        means = (values.sum(1) * self._per_total)[:, None]
        centred = values.addcmul(means, self.sample_weights, value=-1)
        return self._per_total @ centred + self._nan_if_ignored

    def shares(self, size: int) -> Tensor | None:
        """Each of the `size` samples' part in the total weight. None if those are equal."""
        if self.is_even:
            return None
        return self.in_data_set(self._per_total @ self.sample_weights / len(self._terms), size)

    def in_data_set(self, values: Tensor, size: int) -> Tensor:
        """With a row for each of its `size` samples, which is NaN if that one isn't scored."""
        if len(self.indices) == size:
            return values
        values = values if values.is_floating_point() else values.double()
        return values.new_full((size, *values.shape[1:]), math.nan).index_copy_(
            0, self.indices, values
        )

    def ordered(self, values: Tensor, axis: int = 0) -> Tensor:
        """From the order of the batches to that of `indices`."""
        return values if self._order is None else values.index_select(axis, self._order)

    def _with_all_terms(self, part: Tensor, terms: tuple[Hashable, ...]) -> Tensor:
        if terms == self._terms:
            return part
        lines = torch.tensor([self._terms.index(term) for term in terms], dtype=torch.long)
        return part.new_zeros(len(self._terms), part.shape[1]).index_copy_(0, lines, part)


def mask_of(target: Tensor, masked: Tensor | None) -> Tensor:
    """Which elements of the target are masked, where None stands for none."""
    return torch.zeros_like(target, dtype=torch.bool) if masked is None else masked


def stacked(each: list[Tensor | None], batches: list[ScoredBatch], pool: Pool) -> Tensor | None:
    """Join one (rows, ...) tensor from `each` batch into (samples, ...), ordered by sample index.

    Tensors that differ in their other sizes, such as the length of a sequence, are padded with NaN.
    So are the rows of a batch that could not be scored. The result is None if another batch has no
    tensor, or if the numbers of dimensions differ.
    """
    parts = [part for part in each if part is not None]
    is_complete = len(parts) == sum(bool(batch.terms) for batch in batches)
    if not is_complete or len({part.dim() for part in parts}) != 1:
        return None
    dtype = torch.promote_types(parts[0].dtype, torch.float32)
    parts = [
        torch.full((len(batch.indices), *parts[0].shape[1:]), math.nan, dtype=dtype)
        if part is None
        else part
        for part, batch in zip(each, batches, strict=True)
    ]
    return pool.ordered(padded_together(parts))


def padded_together(parts: list[Tensor]) -> Tensor:
    """Concatenate (rows, ...) tensors. Those that are smaller in another axis get NaN there."""
    parts, dtype = list(parts), torch.promote_types(parts[0].dtype, torch.float32)
    shape = [max(sizes) for sizes in zip(*(part.shape[1:] for part in parts), strict=True)]
    for position, part in enumerate(parts):
        if list(part.shape[1:]) != shape:
            parts[position] = part.new_full((len(part), *shape), math.nan, dtype=dtype)
            parts[position][tuple(map(slice, part.shape))] = part
    return torch.cat(parts)


def units_of(plan: Plan, samples: dict[str, Any]) -> Tensor | None:
    """Each sample's independent unit, for one evaluation. None if each sample is its own.

    Units are the user's groups, or else the batches, if a loss couples their samples. Where such
    batches cut across groups, only the folds are independent. Without groups, splits that
    skip rows, as forward ones do, go by blocks: they say that neighbours are alike.
    """
    groups, batches = plan.group_ids, samples.get("units")
    if groups is not None:
        return groups if batches is None else plan.repeats[0]
    if plan.unused is None:
        return batches
    blocks = _blocks(plan.is_scored)
    if batches is None:
        return blocks
    # A batch can't be split, so all of it goes to the block of its last sample.
    last = batches.new_zeros(int(batches.max()) + 1).scatter_reduce(0, batches, blocks, "amax")
    return torch.where(blocks < 0, -1, last[batches])


def _blocks(is_scored: Tensor) -> Tensor:
    """Number about √n blocks of neighbours among the n scored samples. The others get -1."""
    samples = int(is_scored.count_nonzero())
    count = min(samples, max(FEWEST_UNITS, math.isqrt(samples)))
    return ((is_scored.cumsum(0) - 1) * count // samples).masked_fill_(~is_scored, -1)


def standard_error(influence: Tensor, groups: Tensor | None) -> float:
    """The standard error of a mean, taking the groups, or else the samples, as independent."""
    counted, shares = ~influence.isnan(), influence.nan_to_num(0)
    if groups is not None:
        groups = groups.clamp(min=0)  # a sample without a group counts for nothing
        shares, counted = groups.bincount(shares), groups.bincount(counted.double())
    count = int(counted.count_nonzero())
    return math.sqrt(float(shares @ shares) * count / (count - 1)) if count > 1 else math.nan


def _inverse(values: Tensor) -> Tensor:
    return torch.where(values == 0, 0, 1 / values)
