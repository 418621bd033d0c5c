"""Learns a loss's form from its values, by running the step on a batch and on its two halves.

It needs no view into the model, so it works on any step.

1. The *terms* are the first scalars that depend on the samples and enter the loss linearly.
2. A total *divides* a term if doubling it halves the term.
3. With those divisors undone, a term's values on the halves must add up to its value on the whole,
   up to a power of the batch size. That must hold row by row too.

If any of this fails, the loss couples samples. The caller sees to it that the trials share their
weights and have no random masks or batch statistics, so that nothing else can make them differ.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from iacv_torch.step import reductions
from iacv_torch.step.listener import RETURNED, Call, Key, LossListener, Rewrite, Site, call_at
from iacv_torch.step.loss_form import (
    AsPartOf,
    AtSize,
    Divisors,
    LossForm,
    OnlyConstant,
    SizeNumber,
    Term,
    WithoutDataTotals,
)
from iacv_torch.step.rerun import backward_nodes
from iacv_torch.step.terms import TermValue, predictions_of, slopes_of, term_values, term_weights
from iacv_torch.tolerances import SAME_STEP, TOLERANCES, same_rows

# Runs the step on these rows of some batch. None if it raises, or returns no loss.
Trial = Callable[[list[int], Rewrite], LossListener | None]

_SIZE_NUMBERS = [SizeNumber(shift, exponent) for shift in (0, -1) for exponent in (1, -1)]
_TRIED_ALONE = 8  # rows
_STRETCHES = (16.0, 1 / 16)  # a term must enter the loss linearly over this range
_NOISY_TRIALS = 4
_HALVED = 0.01  # how closely a divisor must halve a term; it may have an epsilon added


class _NoAnswer(Exception):
    """These samples can't tell the form: the step gives no finite loss on some of them."""


@dataclass(frozen=True)
class Finding:
    form: LossForm
    keys: set[Key]  # of all the scalars that the probe has met
    certain: bool  # false if other samples might say more, as when a term was zero on these
    loops: frozenset[Site] = frozenset()  # whose number of calls follows the batch

    def has_met(self, key: Key) -> bool:
        return key in self.keys or key[0] in self.loops


def probe(trial: Trial, half: int, at_other_weights: Trial) -> Finding | None:
    """The form, from rows 0 to 2·half − 1. None if the step gives no loss on all of them."""
    first, second = list(range(half)), list(range(half, 2 * half))
    # Not in their order, in which a step that sorts its rows might leave them.
    rows = second + first
    whole = trial(rows, Rewrite())
    if whole is None or not _is_finite(whole):
        return None
    ordered = _keeps_order(trial, rows, whole)
    has_zeros = any(0 in numbers for numbers in whole.numbers.values())
    certain = True
    # A coefficient that is zero now may not stay so, and would hide its term.
    for zero_as in (1.0, 0.0) if has_zeros else (0.0,):
        try:
            splitting = _Splitting(_with_zero_as(zero_as, trial), [second, first])
            if form := splitting.form(_with_zero_as(zero_as, at_other_weights)):
                keys = whole.keys() | splitting.keys
                form = replace(form, ordered=ordered)
                return Finding(form, keys, splitting.certain, splitting.loops)
        except _NoAnswer:
            certain = False
    return Finding(LossForm(ordered=ordered), whole.keys(), certain)


def probe_single_rows(trial: Trial, at_other_weights: Trial) -> Finding | None:
    """The form for a loader whose batches hold one sample. There any loss is that sample's."""
    first, second = trial([0], Rewrite()), trial([1], Rewrite())
    if first is None or second is None or not _is_finite(first):
        return None
    terms = _find_terms(first, first, second, axes=False) or [Term(RETURNED, 0)]
    calls = [term.calls(first)[0] for term in terms]
    # Only torch's own summed losses tell themselves from a mean here.
    sums = all(reductions.has_labels(call) and not reductions.is_mean(call) for call in calls)
    terms = [
        replace(term, counts=reductions.is_mean(call), growth=float(sums), by_row=True)
        for term, call in zip(terms, calls, strict=True)
    ]
    form = LossForm(tuple(terms), has_penalty=_has_penalty(terms, first), sums=sums, ordered=True)
    if not _is_linear(form, trial, [0], first):
        form = LossForm((Term(RETURNED, 0, by_row=True),), ordered=True)
    form = replace(form, has_constant=_has_constant(form, trial, at_other_weights, [0], first))
    return Finding(form, first.keys(), certain=True, loops=_loops(first, second))


def growth_of_coupled(
    trial_with_seed: Callable[[int], Trial], rows: list[int]
) -> tuple[bool, bool]:
    """`LossForm.sums` and `LossForm.doubles`, for a loss that `probe` could not split.

    It counts as a sum only if it may be one that is hidden by noise from outside torch.
    """

    def loss(rows: list[int], seed: int) -> float:
        heard = trial_with_seed(seed)(rows, Rewrite())
        return _loss(heard) if heard else math.nan

    is_steady = math.isclose(loss(rows, 0), loss(rows, 1), rel_tol=SAME_STEP.largest)
    seeds = range(1 if is_steady else _NOISY_TRIALS)
    once, twice = (sum(loss(batch, seed) for seed in seeds) for batch in (rows, rows * 2))
    doubles = bool(once) and 1.5 < twice / once < 2.5
    return doubles and not is_steady, doubles


class _Splitting:
    """Tries to split the loss on the rows of both `halves`, in that order, into terms."""

    def __init__(self, trial: Trial, halves: list[list[int]]) -> None:
        self._trial, self._halves = trial, halves
        self._half = len(halves[0])
        self._size = 2 * self._half
        self._whole = self._run(halves[0] + halves[1], Rewrite())
        self._parts = [self._run(rows, Rewrite()) for rows in halves]
        self._bits = self._whole.bits
        self._scale = max(abs(_loss(heard)) for heard in (self._whole, *self._parts))
        self.keys = self._whole.keys()
        self.loops = _loops(self._whole, *self._parts)
        # Halves with the same loss add up under any function of a mean.
        self.certain = not self._near(_loss(self._parts[0]), _loss(self._parts[1]))

    def form(self, at_other_weights: Trial) -> LossForm | None:
        """None if the loss couples samples."""
        for terms in (
            _find_terms(self._whole, self._parts[0], self._parts[1]),
            [Term(RETURNED, 0)],
        ):
            form = self._with_totals(LossForm(tuple(terms)))
            if terms and self._rest_is_shared(form):
                break
        form = replace(form, has_penalty=_has_penalty(form.terms, self._whole))
        fitted = self._fitted(form)
        if fitted is None and (numbers := self._size_numbers()):
            fitted = self._fitted(replace(form, size_numbers=numbers))
        if fitted is None or not self._divisors_are_data(fitted, at_other_weights):
            return None
        trial, rows, heard = self._trial, self._halves[0], self._parts[0]
        if not _is_linear(fitted, trial, rows, heard) or not self._holds_for_single_rows(fitted):
            return None
        return replace(
            fitted,
            has_constant=_has_constant(fitted, trial, at_other_weights, rows, heard),
            sums=self._sums(fitted),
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
        for key in _totals_over_rows(self._whole, usual):
            if (heard := self._trial(rows, _Doubling(key))) is None:
                continue
            after = term_values(terms, heard, self._half)
            ratios = [_ratio(new, old) for new, old in zip(after, before, strict=True)]
            # Any other effect is no divisor's. The halves will then fail to add up.
            if all(min(abs(r - 1), abs(2 * r - 1)) <= _HALVED for r in ratios):
                for position, ratio in enumerate(ratios):
                    if ratio < 0.75:
                        totals = (*terms[position].totals, key)
                        terms[position] = replace(terms[position], totals=totals)
        return replace(form, terms=tuple(terms))

    def _rest_is_shared(self, form: LossForm) -> bool:
        """Whether all that the terms leave of the loss is the same for any samples."""

        def is_shared(runs: list[LossListener | None]) -> bool:
            rests = [_rest(form.terms, heard, self._half) for heard in runs if heard]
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
        rest, whole = partial(_rest, form.terms), self._whole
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
        growing = sum(
            call.func.__name__ not in ("mean", "nanmean", "var", "std") for call in totals
        )
        return 1 - term.power - term.counts - growing

    def _is_even(self, term: Term, counts: list[float]) -> bool:
        if not term.counts:
            return True
        by_row = reductions.counts_by_row(term.calls(self._whole)[0], self._size)
        if by_row is not None and len(by_row.unique()) > 1:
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
        if (heard := self._trial(rows, rewrite)) is None or not _is_finite(heard):
            raise _NoAnswer
        return heard

    def _near(self, first: float, second: float, scale: float | None = None) -> bool:
        return _near(first, second, scale or self._scale, self._bits)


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
    return all(_near(gap, 0, scale, together.bits) for gap in gaps)


def _find_terms(
    whole: LossListener, first: LossListener, second: LossListener, axes: bool = True
) -> list[Term]:
    """The scalars that depend on the samples, enter the loss linearly, and contain no other such.

    Without `axes`, only scalars that have none are considered.
    """
    calls = [call for some in whole.scalars.values() for call in some if call.result.grad_fn]
    calls = [call for call in calls if axes or not call.result.dim()]
    loops = _loops(whole, first, second)
    dependent = [c for c in calls if c.key[0] in loops or _depends_on_samples(c, first, second)]
    nodes = {call.result.grad_fn for call in dependent}
    slopes = slopes_of(whole, dependent, create_graph=True)
    linear = [
        call
        for call, slope in zip(dependent, slopes, strict=True)
        if slope is not None and nodes.isdisjoint(backward_nodes(slope))
    ]
    terms: dict[Term, None] = {}
    inner: set[object] = set()
    for call in sorted(linear, key=lambda call: call.order):
        if inner.isdisjoint(backward_nodes(call.result)):
            inner.add(call.result.grad_fn)
            site, number = call.key
            terms[Term(site, None if site in loops else number)] = None
    return list(terms)


def _loops(whole: LossListener, *others: LossListener) -> frozenset[Site]:
    """The sites that are called another number of times in other runs."""
    return frozenset(
        site
        for site, calls in whole.scalars.items()
        if any(0 < len(run.scalars.get(site, ())) != len(calls) for run in others)
    )


def _is_linear(form: LossForm, trial: Trial, rows: list[int], usual: LossListener) -> bool:
    """Whether the loss moves with its terms over a wide range.

    Autograd shows a constant slope also in `loss / loss.detach()`, and in a clamp far from its end.
    """
    terms = sum(found.value for found in term_values(form.terms, usual, len(rows)))
    for stretch in _STRETCHES:
        heard = trial(rows, _Stretching(form, stretch))
        if heard is None or not _is_finite(heard):
            continue
        expected = _loss(usual) + (stretch - 1) * terms
        scale = max(stretch, 1) * abs(terms) + abs(_loss(usual))
        if not _near(_loss(heard), expected, scale, usual.bits):
            return False
    return True


def _has_constant(
    form: LossForm, trial: Trial, at_other_weights: Trial, rows: list[int], usual: LossListener
) -> bool:
    """Whether the loss adds a number that depends on neither the samples nor the weights."""
    has_rest = not _near(_rest(form.terms, usual, len(rows)), 0, abs(_loss(usual)), usual.bits)
    # A number that is zero now may not stay so.
    here = trial(rows, OnlyConstant(form)) if has_rest or usual.adds_number else None
    if here is None or not (_loss(here) or usual.adds_number):
        return False
    there = at_other_weights(rows, OnlyConstant(form))
    return there is not None and _loss(there) == _loss(here)


def _depends_on_samples(call: Call, first: LossListener, second: LossListener) -> bool:
    one, other = call_at(first.scalars, call.key), call_at(second.scalars, call.key)
    if one is None or other is None:
        return True
    # Its value may be zero on all of these samples, while its input shows that it has rows.
    shapes, halved = _shapes(call), _shapes(one)
    if shapes != halved or any(0 in shape for shape in shapes):
        return True
    value = one.result.item()
    return not _near(value, other.result.item(), abs(value), first.bits)


def _totals_over_rows(whole: LossListener, half: LossListener) -> list[Key]:
    """The totals whose input grows with the batch, and whose result doesn't."""
    return [
        call.key
        for site, calls in whole.totals.items()
        if len(calls) == len(half.totals.get(site, ()))
        for call, other in zip(calls, half.totals[site], strict=True)
        if call.result.shape == other.result.shape and _shapes(call) != _shapes(other)
    ]


def _has_penalty(terms: Sequence[Term], heard: LossListener) -> bool:
    """Whether a gradient reaches the weights other than through the terms."""
    assert heard.loss is not None
    ends = {call.result.grad_fn for term in terms for call in term.calls(heard)}
    return any(hasattr(node, "variable") for node in backward_nodes(heard.loss, stop=ends))


def _keeps_order(trial: Trial, rows: list[int], whole: LossListener) -> bool:
    """Whether the predictions' rows follow the samples when those are rotated."""
    size = len(rows)
    if (before := predictions_of(whole, size)) is None:
        return False
    rotated = trial(rows[1:] + rows[:1], Rewrite())
    if rotated is None or (after := predictions_of(rotated, size)) is None:
        return False
    expected = before.values.reshape(size, -1).roll(-1, 0)
    return same_rows(after.values.reshape(size, -1), expected, whole.bits)


class _Doubling(Rewrite):
    def __init__(self, key: Key) -> None:
        self._key = key

    def total(self, call: Call) -> Tensor:
        return call.result * 2 if call.key == self._key else call.result


class _Stretching(Rewrite):
    def __init__(self, form: LossForm, stretch: float) -> None:
        self._form, self._stretch = form, stretch

    def scalar(self, call: Call) -> Tensor:
        return call.result * self._stretch if self._form.term_at(call.key) else call.result


class _ZeroAs(Rewrite):
    """Another rewrite, under which a coefficient of zero is `value`."""

    def __init__(self, value: float, inner: Rewrite) -> None:
        self._value, self._inner = value, inner

    def scalar(self, call: Call) -> Tensor:
        return self._inner.scalar(call)

    def total(self, call: Call) -> Tensor:
        return self._inner.total(call)

    def number(self, key: Key, value: float) -> float:
        return self._inner.number(key, value or self._value)


def _with_zero_as(value: float, trial: Trial) -> Trial:
    return lambda rows, rewrite: trial(rows, _ZeroAs(value, rewrite))


def _count(term: Term, heard: LossListener) -> float:
    """The count of the term's own elements. Zero if it is no single reduction."""
    calls = term.calls(heard)
    if term.number is None or not calls or not reductions.is_reduction(calls[0]):
        return 0.0
    return float(reductions.count_of(calls[0]))


def _rest(terms: Sequence[Term], heard: LossListener, size: int) -> float:
    return _loss(heard) - sum(found.value for found in term_values(terms, heard, size))


def _ratio(new: TermValue, old: TermValue) -> float:
    if old.value:
        return new.value / old.value
    return new.slope / old.slope if old.slope else 1.0


def _power(ratio: float) -> float:
    """The power of two, in steps of a half, that is nearest to `ratio`."""
    return round(2 * math.log2(ratio)) / 2 if 0 < ratio < math.inf else 0.0


def _shapes(call: Call) -> list[torch.Size]:
    return [arg.shape for arg in call.args if isinstance(arg, Tensor)]


def _loss(heard: LossListener) -> float:
    assert heard.loss is not None
    return heard.loss.item()


def _is_finite(heard: LossListener) -> bool:
    return math.isfinite(_loss(heard))


def _near(first: float, second: float, scale: float, bits: int) -> bool:
    return abs(first - second) <= TOLERANCES[bits].split * scale
