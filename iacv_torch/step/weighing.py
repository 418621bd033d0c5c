"""Turns a batch in eval mode into per-sample values that can be pooled with any other batch's.

A run gives each row a *share* of each term, which depends on the batch: a mean has divided it by
the batch's count. A `Weighing` undoes that. Share times factor is a value that depends on the row
alone, and a term's score is

    Σ_samples value  /  Σ_samples sample weight

So the score is the same however an engine cuts the samples into batches. `refit` takes the shares
from `ScoringBatch.values`. The traced engine computes them itself, and takes only the weighing.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from iacv_torch.step.learning import ScoringLearner
from iacv_torch.step.listener import LossListener
from iacv_torch.step.loss_form import AsPartOf, AtSize, Divisors, LossForm, Term
from iacv_torch.step.parts import near
from iacv_torch.step.predictions import Predictions
from iacv_torch.step.splitting import adds_up
from iacv_torch.step.terms import (
    TermWeights,
    masked_targets,
    predictions_of,
    term_values,
    term_weights,
)
from iacv_torch.step.trials import Trials
from iacv_torch.tolerances import same_rows


@dataclass
class Weighing:
    """How the rows of a batch enter the score. A coupled loss counts as one term."""

    terms: tuple[Hashable, ...]  # their names, which are the same on every rank
    sample_weights: Tensor  # (terms, rows): class weights, counts of tokens, or ones
    factors: Tensor  # (terms, rows)

    def values(self, shares: Tensor) -> Tensor:
        """(terms, rows), from shares of that shape. Where a batch has no weight, they are 0 / 0."""
        values = shares * self.factors
        return values.masked_fill_(self.factors == 0, 0) if self._has_zeros else values

    @cached_property
    def _has_zeros(self) -> bool:
        return not self.factors.all()


@dataclass
class RowValues:
    weighing: Weighing
    values: Tensor  # (terms, rows)
    predictions: list[Predictions]  # one for the batch, or one for each row, or none
    ordered: bool  # whether the predictions' rows follow the samples


class BatchFindings:
    """What has been found of single batches under one form. It holds at any weights."""

    def __init__(self, form: LossForm, samples: int) -> None:
        self.form = form
        self.in_order: dict[tuple[int, ...], bool] = {}
        self.scored = torch.zeros(samples, dtype=torch.bool)
        self.all_usual = True  # whether each of those had the count that the probe found


class ScoringBatch:
    """Some samples, loaded. It has `size` rows, of which the first `count` are scored."""

    def __init__(
        self, learner: ScoringLearner, findings: BatchFindings, trials: Trials, samples: list[int]
    ) -> None:
        self._learner, self._form, self._findings = learner, learner.form, findings
        self._trials, self._samples = trials, tuple(samples)
        self.count, self.size = len(samples), len(trials.subsets.indices)
        self._rows = list(range(self.size))
        self._loader_size = trials.reruns.data.batch_size
        self._at_loader_size = AtSize(self._form, self.size, self._loader_size)

    @property
    def nbytes(self) -> int:
        return self._trials.subsets.nbytes

    def copy(self) -> Any:
        """The batch itself, for a step to run on."""
        return self._trials.subsets.take(self._rows)

    def weighing(self, heard: LossListener) -> Weighing:
        """From a run of the step on the whole batch."""
        form, size = self._form, self.size
        self._learner.check(heard, self._trials, self._rows)
        if form.couples:
            ones = torch.ones(1, self.count, dtype=torch.float64)
            return Weighing(("loss",), ones, ones * (1 if form.sums else size))
        found = [term_weights(term, heard, size, form.sums) for term in form.terms]
        weights = self._sample_weights(found, heard)
        factors = list(map(self._factor, form.terms, found))
        names = tuple((term.site, term.number) for term in form.terms)
        by_row = torch.tensor(factors, dtype=torch.float64)[:, None].expand_as(weights)
        return Weighing(names, weights, by_row)

    def values(self, carried: dict[str, Tensor]) -> RowValues | None:
        """Each row's values at the module's present weights, and this `carried` state.

        None if the step gives no finite loss. Under a coupled loss, each has the batch's.
        """
        form, size = self._form, self.size
        self._trials = replace(self._trials, carried=carried)
        if (heard := self._trials(self._rows, self._at_loader_size)) is None:
            return None
        assert heard.loss is not None
        weighing = self.weighing(heard)
        totals = [heard.loss.item()]
        terms = term_values(form.terms, heard, size)
        if terms:
            totals = [term.value for term in terms]
        if not all(map(math.isfinite, totals)):
            return None
        whole = _with_mask(heard, size)
        predictions, ordered = [whole] if whole else [], True
        shares = torch.tensor(totals, dtype=torch.float64)[:, None].expand(-1, self.count) / size
        by_row = [term.shares for term in terms if term.shares is not None]
        if self.count == 1:
            predictions = self._predictions_of_row(0, heard) if size > 1 else predictions
        elif form.couples:
            ordered = form.ordered and self._keeps_order(heard)
        elif len(by_row) == len(terms) and self._lies_by_row(heard):
            shares, ordered = torch.stack(by_row), form.ordered
        else:
            shares, predictions = self._row_by_row(heard)
            self._require_sums(shares, totals, heard.bits)
        return RowValues(weighing, weighing.values(shares), predictions, ordered)

    def _factor(self, term: Term, weights: TermWeights | None) -> float:
        """What undoes the term's divisor in this batch, and scales it to the loader's size."""
        factor = float(self.size)
        if weights and (term.counts or term.totals):
            factor = float(bool(weights.total)) if self._loader_size == 1 else weights.total
        per_batch = 1 if self._form.sums else self._loader_size  # a sum is scored per sample
        return factor * (per_batch / self.size) ** term.growth

    def _sample_weights(self, found: list[TermWeights | None], heard: LossListener) -> Tensor:
        """(terms, count)."""
        lines = []
        alone: list[LossListener] = []
        for term, weights in zip(self._form.terms, found, strict=True):
            line = torch.ones(self.count, dtype=torch.float64)
            if weights is None:
                lines.append(line)
                continue
            is_usual = _are_usual(term, weights, self.size)
            if term.counts and term.even and not term.totals and not is_usual:
                self._learner.expect_uneven()
            self._findings.all_usual &= is_usual or not term.counts
            # Flattened rows of different lengths may have the usual total by chance.
            if self.count == 1 or (is_usual and not weights.flattened):
                line = line * (weights.total / self.size)
            elif weights.by_row is not None and self._lies_by_row(heard):
                line = weights.by_row
            else:
                alone = alone or [self._run_alone(row, heard) for row in self._rows]
                twice = [term_weights(term, run, 2, self._form.sums) for run in alone]
                line = line.new_tensor([each.total / 2 if each else 0.0 for each in twice])
            line = line.floor() if weights.is_whole else line
            # Alone in its batch, a sample's weight cancels in training.
            cancels = self._loader_size == 1 and not self._form.sums
            lines.append((line != 0).double() if weights.once_each or cancels else line)
        self._findings.scored[self._trials.subsets.indices] = True
        return torch.stack(lines)

    def _row_by_row(self, whole: LossListener) -> tuple[Tensor, list[Predictions]]:
        """The (terms, rows) shares, and each row's predictions, from a run for each row."""
        shares, predictions = [], []
        for row in self._rows:
            heard = self._run_alone(row, whole)
            shares.append([found.value for found in term_values(self._form.terms, heard, 2)])
            predictions += self._predictions_of_row(row, heard)
        is_complete = len(predictions) == self.size
        return torch.tensor(shares, dtype=torch.float64).T, predictions if is_complete else []

    def _require_sums(self, shares: Tensor, totals: list[float], bits: int) -> None:
        """Rows that were run alone must add up to the batch, unless their draws are to blame.

        A part that couples samples may have been idle in the probe, as is a floor under the loss.
        """
        pairs, scale = zip(shares.sum(1).tolist(), totals, strict=True), sum(map(abs, totals))
        if all(near(found, total, scale, bits) for found, total in pairs):
            return
        if not adds_up(self._form, self._trials.under(self._learner.evenly), self._rows):
            self._learner.give_up()

    def _run_alone(self, row: int, whole: LossListener) -> LossListener:
        """A run on this row, taken twice, whose terms are its shares in the `whole` run."""
        divisors = Divisors.heard(self._form, whole, self.size)
        as_part = AsPartOf(self._form, 1, divisors, repeats=2, numbers_at=self._loader_size)
        if (heard := self._trials([row, row], as_part)) is None:
            self._learner.give_up()
        self._learner.check(heard, self._trials, [row, row])
        return heard

    def _predictions_of_row(self, row: int, twice: LossListener) -> list[Predictions]:
        """From a run on this row taken `twice`. Empty if the step shows none."""
        if (found := _with_mask(twice, 2)) is None:
            return []
        if self._form.ordered:
            values, target = found.values.chunk(2)[0], found.target.chunk(2)[0]
            masked = None if found.masked is None else found.masked.chunk(2)[0]
            return [Predictions(values, target, found.form, masked)]
        once = self._trials([row], AtSize(self._form, 1, self._loader_size))
        found = _with_mask(once, 1) if once else None
        return [found] if found else []

    def _lies_by_row(self, heard: LossListener) -> bool:
        return all(term.by_row for term in self._form.terms) and self._keeps_order(heard)

    def _keeps_order(self, heard: LossListener) -> bool:
        """Whether the batch in reverse gives its rows in reverse.

        A step may sort its rows by a key, such as a length, on which the probed samples all tied.
        """
        if self._samples not in self._findings.in_order:
            backward = self._trials(self._rows[::-1], self._at_loader_size)
            in_order = backward is None or self._mirrors(heard, backward)
            if not in_order:  # the rows may only have had other random draws
                evened = self._trials.under(self._learner.evenly)
                forward = evened(self._rows, self._at_loader_size)
                backward = evened(self._rows[::-1], self._at_loader_size)
                in_order = forward is None or backward is None or self._mirrors(forward, backward)
            self._findings.in_order[self._samples] = in_order
        return self._findings.in_order[self._samples]

    def _mirrors(self, forward: LossListener, backward: LossListener) -> bool:
        pairs = zip(self._per_row(forward), self._per_row(backward), strict=False)
        return all(same_rows(first, second.flip(0), forward.bits) for first, second in pairs)

    def _per_row(self, heard: LossListener) -> list[Tensor]:
        """All that is taken from a run by position, each with a first axis of rows."""
        form, size = self._form, self.size
        found = [term.shares for term in term_values(form.terms, heard, size)]
        for term in form.terms:
            weights = term_weights(term, heard, size, form.sums)
            found.append(weights.by_row if weights else None)
        if form.ordered and (predictions := predictions_of(heard, size)):
            found.append(predictions.values.reshape(size, -1))
        return [values for values in found if values is not None]


def _with_mask(heard: LossListener, size: int) -> Predictions | None:
    found = predictions_of(heard, size)
    return found and replace(found, masked=masked_targets(heard, size))


def _are_usual(term: Term, weights: TermWeights, size: int) -> bool:
    """Whether each row has the count that all of the probed samples had."""
    if not term.even or term.totals or weights.total != size * term.count_per_row:
        return False
    return weights.by_row is None or bool((weights.by_row == term.count_per_row).all())
