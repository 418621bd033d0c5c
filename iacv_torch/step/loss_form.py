"""What the user's loss is made of. Both engines take their meaning from this one description.

Most losses are *separable*: they are a sum of *terms*, a *penalty* and a constant.

    loss = Σ_t  Σ_rows value_t(row) / divisor_t(batch)  +  penalty(weights)  +  constant

To leave samples out is to drop their rows from the inner sum, while the divisors and the penalty
stay as in the real step. To score is to pool each term over all held-out samples, under the sample
weights that its divisor adds up. The constant is scored, and the penalty is not.

A loss that can't be written like this *couples* samples, and has no terms. To leave samples out is
then to take the loss of the others, times their share of the batch unless the loss is a sum.

`step.probe` learns a `LossForm`. This module says what follows from one.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from iacv_torch.step import reductions
from iacv_torch.step.listener import RETURNED, Call, Key, LossListener, Rewrite, Site, call_at


@dataclass(frozen=True)
class Term:
    """One scalar of the step that adds up per-sample values, and what divides them.

    The divisor is a product of up to three parts: the scalar's own count of elements, totals that
    the step takes elsewhere, and a power of the batch size.
    """

    site: Site
    number: int | None  # which of the site's calls. None for all: a Python loop over the rows
    counts: bool = False  # whether its own count divides it, as in any `mean`
    totals: tuple[Key, ...] = ()  # such as `mask.sum()`
    power: float = 0.0
    growth: float = 0.0  # doubling the batch multiplies it by 2^growth: 0 for a mean, 1 for a sum
    count_per_row: float = 1.0  # on average, on the probed samples
    even: bool = True  # whether all of those had the same count
    by_row: bool = False  # whether its elements lie in the order of the rows

    def calls(self, heard: LossListener) -> list[Call]:
        if self.number is None:
            return heard.scalars.get(self.site, [])
        call = call_at(heard.scalars, (self.site, self.number))
        return [call] if call else []


@dataclass(frozen=True)
class SizeNumber:
    """A Python number in the step that is proportional to (batch size + shift)^exponent."""

    shift: int
    exponent: int

    def ratio(self, size: int, other: int) -> float:
        """Its value at the `other` batch size, over that at `size`."""
        if min(size, other) + self.shift <= 0:
            return 1.0
        return float((other + self.shift) / (size + self.shift)) ** self.exponent


@dataclass(frozen=True)
class LossForm:
    terms: tuple[Term, ...] = ()
    # Only where the terms alone can't describe how the batch size enters, as in `a / n + b`.
    size_numbers: dict[Key, SizeNumber] = field(default_factory=dict)
    # All numbers that followed the batch size, each with its value in a batch of two.
    size_laws: dict[Key, tuple[SizeNumber, float]] = field(default_factory=dict)
    has_penalty: bool = False
    has_constant: bool = False
    sums: bool = False  # whether it is a plain sum over samples, which is scored per sample
    ordered: bool = False  # whether the predictions' rows are in the order of the samples

    @cached_property
    def couples(self) -> bool:
        return not self.terms

    @cached_property
    def totals(self) -> set[Key]:
        return {key for term in self.terms for key in term.totals}

    @cached_property
    def is_even(self) -> bool:
        """Whether, as far as the probe has seen, the divisors follow from the batch size alone."""
        return not self.totals and all(term.even for term in self.terms if term.counts)

    def term_at(self, key: Key) -> Term | None:
        return self._by_key.get(key) or self._by_key.get((key[0], None))

    def keeps_size_laws(self, heard: LossListener, size: int) -> bool:
        """Whether the numbers that followed the batch size in the probe do so in this run."""
        for (site, number), (law, at_two) in self.size_laws.items():
            found = heard.numbers.get(site, [])[number : number + 1]
            if found and size > 1 and not math.isclose(found[0], at_two * law.ratio(2, size)):
                return False
        return True

    def as_uneven(self) -> "LossForm":
        return replace(self, terms=tuple(replace(term, even=False) for term in self.terms))

    def with_terms_of(self, other: "LossForm") -> "LossForm":
        """This form, with the terms of branches that only the `other` form's probe took."""
        known = {term.site for term in self.terms if term.number is None}
        missing = [
            term
            for term in other.terms
            if term.site not in known and (term.site, term.number) not in self._by_key
        ]
        return replace(
            self,
            terms=(*self.terms, *missing),
            has_penalty=self.has_penalty or other.has_penalty,
            has_constant=self.has_constant or other.has_constant,
            sums=self.sums and (other.sums or not missing),
        )

    @cached_property
    def _by_key(self) -> dict[tuple[Site, int | None], Term]:
        return {(term.site, term.number): term for term in self.terms}


@dataclass(frozen=True)
class Divisors:
    """Those of one batch. A count that is missing is taken to follow from the `size`."""

    size: int
    counts: dict[Key, Tensor | int] = field(default_factory=dict)
    totals: dict[Key, Tensor] = field(default_factory=dict)

    @classmethod
    def heard(cls, form: LossForm, heard: LossListener, size: int) -> "Divisors":
        counted = [call for term in form.terms if term.counts for call in term.calls(heard)]
        counts = {call.key: reductions.count_of(call) for call in counted}
        totals = {key: call.result for key in form.totals if (call := call_at(heard.totals, key))}
        return cls(size, counts, totals)


class AtSize(Rewrite):
    """Gives a step on `size` rows the `size_numbers` that it would have on `other` many."""

    def __init__(self, form: LossForm, size: int, other: int) -> None:
        self._form, self._size, self._other = form, size, other

    def number(self, key: Key, value: float) -> float:
        law = self._form.size_numbers.get(key)
        return value * law.ratio(self._size, self._other) if law else value


class AsPartOf(AtSize):
    """Makes a step on `size` rows of a batch divide as it does on the `whole` batch.

    Its loss is then the whole batch's without the other rows' values. The step may be given each
    row several times, which `repeats` undoes. The size numbers are those of the whole batch too,
    unless `numbers_at` names another size.
    """

    def __init__(
        self,
        form: LossForm,
        size: int,
        whole: Divisors,
        repeats: int = 1,
        numbers_at: int | None = None,
    ) -> None:
        super().__init__(form, size * repeats, numbers_at or whole.size)
        self._whole, self._repeats = whole, repeats
        self._left_out = whole.size - size
        self.counts: list[tuple[Term, Tensor | int]] = []  # that the step's own means have had

    def scalar(self, call: Call) -> Tensor:
        form, result = self._form, call.result
        share = self._size / self._whole.size
        if form.couples and call.key[0] == RETURNED:
            return result * (1 if form.sums else share) / self._repeats
        if (term := form.term_at(call.key)) is None:
            return result
        if term.counts:
            count = reductions.count_of(call)
            self.counts.append((term, count))
            usual = count / self._repeats + self._left_out * term.count_per_row
            result = reductions.over_count(call, count, self._whole.counts.get(call.key, usual))
        factor = share**term.power / self._repeats
        return result if factor == 1 else result * factor

    def total(self, call: Call) -> Tensor:
        return self._whole.totals.get(call.key, call.result)


class WithoutTerms(Rewrite):
    """Leaves every row out, so that the penalty and the constant remain."""

    def __init__(self, form: LossForm) -> None:
        self._form = form

    def scalar(self, call: Call) -> Tensor:
        return _zero_like(call.result) if self._form.term_at(call.key) else call.result


class WithoutDataTotals(Rewrite):
    """Zeroes what the step may add to its loss from the data alone, such as the labels' entropy."""

    def __init__(self, form: LossForm) -> None:
        self._form = form

    def total(self, call: Call) -> Tensor:
        may_be_added = call.args and call.result.is_floating_point() and not call.result.dim()
        if may_be_added and call.key not in self._form.totals:
            return torch.zeros_like(call.result)
        return call.result


class OnlyConstant(WithoutDataTotals):
    """Zeroes all that is reduced from tensors. What remains is the 1 in `1 - cosine.mean()`."""

    def scalar(self, call: Call) -> Tensor:
        reduces = any(isinstance(arg, Tensor) and arg.numel() != 1 for arg in call.args)
        return _zero_like(call.result) if reduces or self._form.term_at(call.key) else call.result


def _zero_like(scalar: Tensor) -> Tensor:
    """It has a gradient of its own, so that what follows from it is still heard."""
    return torch.zeros_like(scalar, requires_grad=True).clone()
