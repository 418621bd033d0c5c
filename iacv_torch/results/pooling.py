"""Turns scored batches into a mean per sample and its standard error."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from iacv_torch.settings import Settings


@dataclass(frozen=True)
class PredictionForm:
    """How the loss took the prediction and the target."""

    link: str | None
    ignored_label: int | None
    flattened: bool  # with several rows for each sample, as (samples · tokens, ...)


@dataclass
class ScoredBatch:
    """One batch. Term t's mean over all samples is Σ parts[t]·divisor[t] / Σ mass[t]."""

    indices: Tensor
    mass: Tensor  # (terms, rows): class weights, counts of tokens, or ones
    averaged: Tensor  # (terms,): whether the step divides the term by the batch's mass
    constant: float
    held_out: Tensor  # (terms, rows)
    trained: Tensor
    audited: Tensor | None = None  # like held_out, in the rows that have an audit
    predictions: Tensor | None = None  # (rows, ...)
    target: Tensor | None = None
    form: PredictionForm | None = None
    ordered: bool = True  # whether the predictions' rows follow `indices`
    joint: bool = False  # whether each sample merely has the batch's loss

    def set_predictions(self, predictions: Tensor, target: Tensor, form: PredictionForm) -> None:
        """From the tensors as the loss took them."""
        predictions = predictions.detach().cpu()
        if predictions.dtype in (torch.float16, torch.bfloat16):
            predictions = predictions.float()
        self.form = form
        self.predictions, self.target = (
            part.unflatten(0, (len(self.indices), -1)) if form.flattened else part
            for part in (predictions, target.detach().cpu())
        )

    def within(self, settings: Settings, samples: int) -> "ScoredBatch":
        """Without its predictions, if no metric needs them and all samples' would be too large."""
        if self.predictions is not None and not settings.metrics:
            size = self.predictions.nbytes / len(self.indices) * samples
            if 16 * size > settings.max_memory:
                self.predictions = self.target = None
        return self


class Pool:
    """How to weigh the samples of these batches, in every evaluation that scores them.

    Whatever has an entry for each sample has one for each of `indices`, which ascend.
    """

    def __init__(self, batches: list[ScoredBatch]) -> None:
        self._made_for = [batch.mass for batch in batches]
        # Where the number of terms varies they can't be matched up, and count as one.
        counts = {len(part) for batch in batches for part in (batch.mass, batch.averaged)}
        self._merged = len(counts) > 1
        masses, divisors = [], []
        for batch in batches:
            mass = torch.ones_like(batch.mass[:1]) if self._merged else batch.mass
            averaged = batch.averaged.any()[None] if self._merged else batch.averaged
            masses.append(mass)
            divisors.append(torch.where(averaged, mass.sum(1), 1)[:, None].expand_as(mass))
        indices = torch.cat([batch.indices for batch in batches])
        self._order = None if bool((indices.diff() > 0).all()) else indices.argsort()
        self.indices = self.ordered(indices)
        self._mass, self._divisors = (self.ordered(torch.cat(p, 1), 1) for p in (masses, divisors))
        self._empty = empty if (empty := self._divisors == 0).any() else None
        self._per_total, self._per_mass = _inverse(self._mass.sum(1)), _inverse(self._mass)
        counted = (self._mass != 0).any(0)
        self._nan_if_ignored = torch.where(counted, 0, math.nan).double()
        self.counts_any = bool(counted.any())
        self._constant = batches[0].constant
        if not batches[0].averaged.any():
            self._constant /= len(batches[0].indices)
        self._base = self._nan_if_ignored + self._constant

    def suits(self, batches: list[ScoredBatch]) -> bool:
        return list(map(id, self._made_for)) == [id(batch.mass) for batch in batches]

    def terms(self, parts: list[Tensor]) -> Tensor:
        """(terms, samples), no longer divided by anything that depends on the batch."""
        parts = [part.sum(0, keepdim=True) for part in parts] if self._merged else parts
        joined = torch.cat(parts, 1) if len(parts) > 1 else parts[0]
        terms = self.ordered(joined, 1) * self._divisors
        return terms if self._empty is None else terms.masked_fill_(self._empty, 0)

    def mean(self, terms: Tensor, among: Tensor | None = None) -> float:
        per_total = self._per_total
        if among is not None:
            terms, per_total = terms[:, among], _inverse(self._mass[:, among].sum(1))
        return terms.sum(1).dot(per_total).item() + self._constant

    def per_sample(self, terms: Tensor) -> Tensor:
        if len(terms) == 1:
            return self._base.addcmul(terms[0], self._per_mass[0])
        return (terms * self._per_mass).sum(0) + self._base

    def influence(self, terms: Tensor) -> Tensor:
        """How far each sample moves the mean. For a plain mean, (loss − mean) / n."""
        means = (terms.sum(1) * self._per_total)[:, None]
        return self._per_total @ terms.addcmul(means, self._mass, value=-1) + self._nan_if_ignored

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
