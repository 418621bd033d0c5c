"""Finds what divides each term of a loss, from a batch and its two halves.

A total divides a term if doubling it halves the term. With those divisors undone, the term's values
on the halves must add up to its value on the whole, up to a power of the batch size, and the
penalty must be the same on each. If no such form fits, the loss couples samples.

Take `(errors * mask).sum() / mask.sum() + ridge`, on four rows:

    rows       (errors * mask).sum()   mask.sum()   ridge   loss
    0, 1                 3                  1        0.1    3.1
    2, 3                 5                  2        0.1    2.6
    all four             8                  3        0.1    2.77

The first sum changes with the rows, so it may be a term. When the step is handed twice the value of
`mask.sum()`, that term's part of the loss halves, so this total is its divisor. Times their
divisors, the halves' parts are 3 and 5, which add up to the whole's 8. The ridge remains in all
three runs, and is the penalty. Under a square root the parts would not add up.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from iacv_torch.step import reductions
from iacv_torch.step.listener import RETURNED, Call, Key, LossListener, Rewrite, call_at
from iacv_torch.step.loss_form import (
    AsPartOf,
    AtSize,
    Divisors,
    LossForm,
    SizeNumber,
    Term,
    WithoutDataTotals,
)
from iacv_torch.step.parts import (
    Trial,
    find_terms,
    has_constant,
    has_penalty,
    input_shapes,
    is_finite,
    is_linear,
    loop_sites,
    loss_value,
    near,
    rest_of,
)
from iacv_torch.step.terms import TermValue, term_values, term_weights
from iacv_torch.tolerances import same_rows

_SIZE_NUMBERS = [SizeNumber(shift, exponent) for shift in (0, -1) for exponent in (1, -1)]
_TRIED_ALONE = 8  # rows
_HALVED = 0.01  # how closely a divisor must halve a term; it may have an epsilon added


class NoAnswer(Exception):
    """These samples can't tell the form: the step gives no finite loss on some of them."""


class Splitting:
    """Tries to split the loss on the rows of both `halves`, in that order, into terms."""

    def __init__(self, trial: Trial, halves: list[list[int]]) -> None:
        self._trial, self._halves = trial, halves
        self._half = len(halves[0])
        self._size = 2 * self._half
        self._whole = self._run(halves[0] + halves[1], Rewrite())
        self._parts = [self._run(rows, Rewrite()) for rows in halves]
        self._bits = self._whole.bits
        self._scale = max(abs(loss_value(heard)) for heard in (self._whole, *self._parts))
        self.keys = set(self._whole.keys)
        self.loops = loop_sites(self._whole, *self._parts)
        # Halves with the same loss add up under any function of a mean.
        self.certain = not self._near(loss_value(self._parts[0]), loss_value(self._parts[1]))

    def form(self, at_other_weights: Trial) -> LossForm | None:
        """None if the loss couples samples."""
        for terms in (
            find_terms(self._whole, self._parts[0], self._parts[1]),
            [Term(RETURNED, 0)],
        ):
            form = self._with_totals(LossForm(tuple(terms)))
            if terms and self._rest_is_shared(form):
                break
        form = replace(form, has_penalty=has_penalty(form.terms, self._whole))
        fitted, numbers = self._fitted(form), self._size_numbers()
        if fitted is None and numbers:
            fitted = self._fitted(replace(form, size_numbers=numbers))
        if fitted is None or not self._divisors_are_data(fitted, at_other_weights):
            return None
        trial, rows, heard = self._trial, self._halves[0], self._parts[0]
        if not is_linear(fitted, trial, rows, heard) or not self._holds_for_single_rows(fitted):
            return None
        if not fitted.size_numbers and not any(term.power for term in fitted.terms):
            numbers = {}  # they come from totals, and have followed the batch size by chance
        return replace(
            fitted,
            has_constant=has_constant(fitted, trial, at_other_weights, self._halves, heard),
            sums=self._sums(fitted),
            size_laws={
                key: (law, self._whole.numbers[key[0]][key[1]] * law.ratio(self._size, 2))
                for key, law in numbers.items()
                if key not in fitted.totals
            },
        )

    def _sums(self, form: LossForm) -> bool:
        """Whether all terms are plain sums, which no number that follows the batch size scales."""
        if any(term.growth != 1 for term in form.terms):
            return False
        if not form.size_numbers:
            return True
        resized = self._run(self._halves[0], AtSize(form, self._half, self._size))
        usual, other = (
            sum(found.value for found in term_values(form.terms, heard, self._half))
            for heard in (self._parts[0], resized)
        )
        return self._near(usual, other, abs(usual))

    def _with_totals(self, form: LossForm) -> LossForm:
        """Give each term the totals that divide it."""
        rows, usual = self._halves[0], self._parts[0]
        before = term_values(form.terms, usual, self._half)
        terms = list(form.terms)
        numbers = self._counted_numbers()
        for key in _totals_over_rows(self._whole, usual) + numbers:
            if (heard := self._trial(rows, _Doubling(key))) is None:
                continue
            after = term_values(terms, heard, self._half)
            ratios = [_ratio(new, old) for new, old in zip(after, before, strict=True)]
            # Any other effect is no divisor's. The halves will then fail to add up.
            if all(min(abs(r - 1), abs(2 * r - 1)) <= _HALVED for r in ratios):
                for position, ratio in enumerate(ratios):
                    # A number may only be the value of a total that the term has already.
                    if ratio < 0.75 and not (key in numbers and terms[position].totals):
                        totals = (*terms[position].totals, key)
                        terms[position] = replace(terms[position], totals=totals)
        return replace(form, terms=tuple(terms))

    def _counted_numbers(self) -> list[Key]:
        """The whole numbers that add up over the halves, and are not just the batch size."""
        found = []
        for call in (call for calls in self._whole.totals.values() for call in calls):
            halves = [call_at(heard.totals, call.key) for heard in self._parts]
            if call.func is None and halves[0] and halves[1]:
                whole, first, second = (one.result.item() for one in (call, halves[0], halves[1]))
                # A count in a tensor comes from the data, also where it has followed the size.
                in_python = call.result.is_floating_point()
                follows_size = in_python and first == second and not whole % self._size
                if whole == first + second and not follows_size:
                    found.append(call.key)
        return found

    def _rest_is_shared(self, form: LossForm) -> bool:
        """Whether all that the terms leave of the loss is the same for any samples."""

        def is_shared(runs: list[LossListener | None]) -> bool:
            rests = [rest_of(form.terms, heard, self._half) for heard in runs if heard]
            return len(rests) == 2 and self._near(*rests)

        if is_shared(list(self._parts)):
            return True
        return is_shared([self._trial(rows, WithoutDataTotals(form)) for rows in self._halves])

    def _divisors_are_data(self, form: LossForm, at_other_weights: Trial) -> bool:
        """Whether no divisor depends on the weights, as a count of errors does."""
        if not form.totals and not any(term.counts for term in form.terms):
            return True
        if (moved := at_other_weights(self._halves[0], Rewrite())) is None:
            self.certain = False
            return True
        usual, other = (Divisors.heard(form, run, self._half) for run in (self._parts[0], moved))
        others = other.counts | other.totals
        return all(
            torch.equal(torch.as_tensor(divisor), torch.as_tensor(others.get(key, divisor)))
            for key, divisor in (usual.counts | usual.totals).items()
        )

    def _fitted(self, form: LossForm) -> LossForm | None:
        """With each term's count and power, if its halves then add up to the whole.

        The penalty must then be the same on a half as on the whole.
        """
        parts = self._parts
        if form.totals or form.size_numbers:
            undone = AsPartOf(form, self._half, Divisors.heard(form, self._whole, self._size))
            parts = [self._run(rows, undone) for rows in self._halves]
        whole = term_values(form.terms, self._whole, self._size)
        halves = [term_values(form.terms, heard, self._half) for heard in parts]
        terms = []
        for term, value, *values in zip(form.terms, whole, *halves, strict=True):
            if (fitted := self._fitted_term(term, value, values, parts)) is None:
                return None
            terms.append(fitted)
        form = replace(form, terms=tuple(terms))
        return form if not form.has_penalty or self._penalty_stays(form, parts[0]) else None

    def _penalty_stays(self, form: LossForm, half: LossListener) -> bool:
        rest, whole = partial(rest_of, form.terms), self._whole
        if self._near(rest(half, self._half), rest(whole, self._size)):
            return True
        # What the step adds from the data alone differs, and has no gradient.
        half = self._run(self._halves[0], WithoutDataTotals(form))
        whole = self._run(self._halves[0] + self._halves[1], WithoutDataTotals(form))
        return self._near(rest(half, self._half), rest(whole, self._size))

    def _fitted_term(
        self, term: Term, whole: TermValue, halves: list[TermValue], parts: list[LossListener]
    ) -> Term | None:
        count, *counts = (_count(term, heard) for heard in (self._whole, *parts))
        ways = [False]
        if count and counts != [count, count]:  # else the elements are no samples', but columns
            is_mean = reductions.is_mean(term.calls(self._whole)[0])
            ways = [is_mean, not is_mean]
        for counts_divide in ways:
            factors = [part / count if counts_divide else 1.0 for part in counts]
            total = sum(half.value * factor for half, factor in zip(halves, factors, strict=True))
            if whole.value:
                power = _power(total / whole.value)
            else:
                self.certain = False
                slope = max((half.slope for half in halves), key=abs)
                power = _power(slope / whole.slope) if whole.slope else 0.0
            if not self._near(total / 2**power, whole.value, abs(whole.value)):
                continue
            term = replace(term, counts=counts_divide, power=power)
            term = replace(term, growth=self._growth(term), count_per_row=count / self._size)
            factors = [factor / 2**power for factor in factors]
            by_row = self._lies_by_row(term, whole, halves, factors, parts)
            return replace(term, by_row=by_row, even=self._is_even(term, counts))
        return None

    def _growth(self, term: Term) -> float:
        totals = filter(None, (call_at(self._whole.totals, key) for key in term.totals))
        growing = sum(not reductions.is_mean(call) for call in totals)
        return 1 - term.power - term.counts - growing

    def _is_even(self, term: Term, counts: list[float]) -> bool:
        if not term.counts:
            return True
        call = term.calls(self._whole)[0]
        by_row = reductions.counts_by_row(call, self._size)
        if by_row is None or len(by_row.unique()) > 1 or call.kwargs.get("weight") is not None:
            return False
        return counts[0] == counts[1] == term.count_per_row * self._half

    def _lies_by_row(
        self,
        term: Term,
        whole: TermValue,
        halves: list[TermValue],
        factors: list[float],
        parts: list[LossListener],
    ) -> bool:
        """Whether each row has the same share and weight in the whole batch as in its half."""
        pairs = zip(halves, factors, strict=True)
        shares = [None if half.shares is None else half.shares * factor for half, factor in pairs]
        if not self._joins(whole.shares, shares):
            return False
        if (weights := term_weights(term, self._whole, self._size, sums=False)) is None:
            return True
        apart = [term_weights(term, heard, self._half, sums=False) for heard in parts]
        return self._joins(weights.by_row, [some.by_row if some else None for some in apart])

    def _joins(self, whole: Tensor | None, halves: list[Tensor | None]) -> bool:
        known = [half for half in halves if half is not None]
        if whole is None or len(known) < len(halves):
            return False
        return same_rows(whole, torch.cat(known), self._bits)

    def _holds_for_single_rows(self, form: LossForm) -> bool:
        """Try terms that don't lie by row one row at a time: two halves may add up by chance."""
        if self._half == 1 or all(term.by_row for term in form.terms):
            return True
        return adds_up(form, self._trial, self._halves[0][:_TRIED_ALONE])

    def _size_numbers(self) -> dict[Key, SizeNumber]:
        found = {}
        for site, values in self._whole.numbers.items():
            halved = self._parts[0].numbers.get(site, [])
            for number, (large, small) in enumerate(zip(values, halved, strict=False)):
                for law in _SIZE_NUMBERS:
                    expected = small * law.ratio(self._half, self._size)
                    if large != small and math.isclose(large, expected):
                        found[site, number] = law
        return found

    def _run(self, rows: list[int], rewrite: Rewrite) -> LossListener:
        if (heard := self._trial(rows, rewrite)) is None or not is_finite(heard):
            raise NoAnswer
        return heard

    def _near(self, first: float, second: float, scale: float | None = None) -> bool:
        return near(first, second, scale or self._scale, self._bits)


def adds_up(form: LossForm, trial: Trial, rows: list[int]) -> bool:
    """Whether each term of a run on `rows` is the sum of what those rows give one by one.

    Each row is taken twice, since many steps fail on a batch of one.
    """
    size = len(rows)
    if (together := trial(rows, Rewrite())) is None:
        return False
    alone = AsPartOf(form, 1, Divisors.heard(form, together, size), repeats=2)
    gaps = [found.value for found in term_values(form.terms, together, size)]
    scale = sum(map(abs, gaps))
    for row in rows:
        if (heard := trial([row, row], alone)) is None:
            return False
        values = term_values(form.terms, heard, 2)
        gaps = [gap - found.value for gap, found in zip(gaps, values, strict=True)]
    return all(near(gap, 0, scale, together.bits) for gap in gaps)


def _totals_over_rows(whole: LossListener, half: LossListener) -> list[Key]:
    """The sums and means whose input grows with the batch, and whose result doesn't."""
    return [
        call.key
        for site, calls in whole.totals.items()
        if len(calls) == len(half.totals.get(site, ()))
        for call, other in zip(calls, half.totals[site], strict=True)
        if call.result.shape == other.result.shape and input_shapes(call) != input_shapes(other)
        if reductions.elements_of(call) is not None
    ]


class _Doubling(Rewrite):
    def __init__(self, key: Key) -> None:
        self._key = key

    def total(self, call: Call) -> Tensor:
        return call.result * 2 if call.key == self._key else call.result


def _count(term: Term, heard: LossListener) -> float:
    """The count of the term's own elements. Zero if it is no single reduction."""
    calls = term.calls(heard)
    if term.number is None or not calls or not reductions.is_reduction(calls[0]):
        return 0.0
    return float(reductions.count_of(calls[0]))


def _ratio(new: TermValue, old: TermValue) -> float:
    if old.value:
        return new.value / old.value
    return new.slope / old.slope if old.slope else 1.0


def _power(ratio: float) -> float:
    """The power of two, in steps of a half, that is nearest to `ratio`."""
    return round(2 * math.log2(ratio)) / 2 if 0 < ratio < math.inf else 0.0
