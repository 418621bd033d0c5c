"""Learns a loss's form from its values, by running the step on a batch and on its two halves.

It needs no view into the model, so it works on any step.

`parts` finds the terms and `splitting` their divisors. If that fails, the loss couples samples.

The caller sees to it that the trials share their weights and have no random masks or batch
statistics, so that nothing else can make them differ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import torch
from torch import Tensor

from iacv_torch.step import reductions
from iacv_torch.step.listener import RETURNED, Call, Key, LossListener, Rewrite, Site
from iacv_torch.step.loss_form import (
    LossForm,
    Term,
)
from iacv_torch.step.parts import (
    Trial,
    find_terms,
    has_constant,
    has_penalty,
    is_finite,
    is_linear,
    loop_sites,
    loss_value,
)
from iacv_torch.step.splitting import NoAnswer, Splitting
from iacv_torch.step.terms import predictions_of
from iacv_torch.tolerances import SAME_STEP, same_rows

_NOISY_TRIALS = 4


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
    if whole is None or not is_finite(whole):
        return None
    ordered = _keeps_order(trial, rows, whole)
    certain = True
    # A coefficient that is zero now may not stay so, and would hide what it multiplies. One of a
    # scalar is a term's. Others may be meant to stay zero, as where eval mode mixes no rows.
    for zeros in (_Zeros.ALL, _Zeros.OF_SCALARS, _Zeros.NONE):
        with_ones = _ZerosAsOnes(zeros)
        try:
            splitting = Splitting(with_ones.around(trial), [second, first])
            form = splitting.form(with_ones.around(at_other_weights))
        except NoAnswer:
            certain = False
            if with_ones.has_replaced:
                continue
            break
        if form:
            is_certain = splitting.certain and zeros is not _Zeros.NONE
            keys, form = whole.keys | splitting.keys, replace(form, ordered=ordered)
            return Finding(form, keys, is_certain, splitting.loops)
        if zeros is _Zeros.OF_SCALARS or not with_ones.has_replaced:
            break
    return Finding(LossForm(ordered=ordered), whole.keys, certain)


def probe_single_rows(trial: Trial, at_other_weights: Trial) -> Finding | None:
    """The form for a loader whose batches hold one sample. There any loss is that sample's."""
    first, second = trial([0], Rewrite()), trial([1], Rewrite())
    if first is None or second is None or not is_finite(first):
        return None
    terms = find_terms(first, first, second, axes=False) or [Term(RETURNED, 0)]
    calls = [term.calls(first)[0] for term in terms]
    # Only torch's own summed losses tell themselves from a mean here.
    sums = all(reductions.has_labels(call) and not reductions.is_mean(call) for call in calls)
    terms = [
        replace(term, counts=reductions.is_mean(call), growth=float(sums), by_row=True)
        for term, call in zip(terms, calls, strict=True)
    ]
    form = LossForm(tuple(terms), has_penalty=has_penalty(terms, first), sums=sums, ordered=True)
    if not is_linear(form, trial, [0], first):
        form = LossForm((Term(RETURNED, 0, by_row=True),), ordered=True)
    form = replace(
        form, has_constant=has_constant(form, trial, at_other_weights, [[0], [1]], first)
    )
    return Finding(form, first.keys, certain=True, loops=loop_sites(first, second))


def is_a_noisy_sum(trial_with_seed: Callable[[int], Trial], rows: list[int]) -> bool:
    """Whether a loss that `probe` could not split may be a sum, hidden by noise outside torch."""

    def loss(rows: list[int], seed: int) -> float:
        heard = trial_with_seed(seed)(rows, Rewrite())
        return loss_value(heard) if heard else math.nan

    if math.isclose(loss(rows, 0), loss(rows, 1), rel_tol=SAME_STEP.largest):
        return False
    seeds = range(_NOISY_TRIALS)
    once, twice = (sum(loss(batch, seed) for seed in seeds) for batch in (rows, rows * 2))
    return bool(once) and 1.5 < twice / once < 2.5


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


class _Zeros(Enum):
    ALL = auto()
    OF_SCALARS = auto()
    NONE = auto()


class _ZerosAsOnes(Rewrite):
    """Adds to another rewrite that these coefficients are one where they would be zero."""

    def __init__(self, zeros: _Zeros) -> None:
        self._zeros, self._inner = zeros, Rewrite()
        self.has_replaced = False

    def around(self, trial: Trial) -> Trial:
        def with_ones(rows: list[int], rewrite: Rewrite) -> LossListener | None:
            self._inner = rewrite
            return trial(rows, self)

        return with_ones

    def scalar(self, call: Call) -> Tensor:
        return self._inner.scalar(call)

    def total(self, call: Call) -> Tensor:
        return self._inner.total(call)

    def number(self, key: Key, value: float) -> float:
        return self._inner.number(key, value)

    def coefficient(self, value: float | Tensor, of_scalar: bool) -> float | Tensor:
        applies = self._zeros is _Zeros.ALL or (self._zeros is _Zeros.OF_SCALARS and of_scalar)
        if not applies or value:
            return value
        self.has_replaced = True
        return torch.ones_like(value) if isinstance(value, Tensor) else 1.0
