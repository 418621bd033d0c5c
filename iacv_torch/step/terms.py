"""Reads the values of a loss's terms from a run that has been listened to.

A term's value is its scalar times the slope of the loss in that scalar, which takes in whatever
factors the step applies afterwards. All results are on the host, in float64.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from iacv_torch.step import reductions
from iacv_torch.step.listener import RETURNED, Call, LossListener, call_at
from iacv_torch.step.loss_form import Term
from iacv_torch.step.predictions import (
    Pair,
    Predictions,
    called_pair,
    choose_pair,
    is_named_by_loss_fn,
    named_pair,
    predictions_in,
)
from iacv_torch.step.rerun import backward_nodes, is_a_layer


@dataclass
class TermValue:
    """One term in one run. It is all zeros if the run took a branch without the term."""

    value: float
    slope: float
    shares: Tensor | None  # (rows,): each row's part of `value`, if the elements may have rows


@dataclass
class TermWeights:
    """The sample weights of one term in one run: class weights, counts of tokens, a mask."""

    total: float
    by_row: Tensor | None  # (rows,), if the elements may have rows
    flattened: bool = False  # whether the elements' first axis is longer than the batch
    is_whole: bool = False  # whether each row's weight is a whole number
    once_each: bool = False  # whether a row counts for one if it has any weight at all


def term_values(terms: Sequence[Term], heard: LossListener, size: int) -> list[TermValue]:
    calls = [term.calls(heard) for term in terms]
    slopes = iter(slopes_of(heard, [call for some in calls for call in some]))
    found = []
    for term, some in zip(terms, calls, strict=True):
        factors = [_as_factor(call, next(slopes)) for call in some]
        values = [_value(call, factor) for call, factor in zip(some, factors, strict=True)]
        if not some:
            shares: Tensor | None = torch.zeros(size, dtype=torch.float64)
        elif term.number is None or size == 1:
            shares = _loop_shares(values, size)
        else:
            shares = _element_shares(some[0], values[0], size)
        found.append(TermValue(sum(values), max(factors, key=abs, default=0.0), shares))
    return found


def term_weights(term: Term, heard: LossListener, size: int, sums: bool) -> TermWeights | None:
    """What each row counts for when the term is pooled. None if all count for one.

    A mean weighs its rows by what it divides by. In a loss that `sums` only class weights and
    ignored labels count, so that its score is that of the same loss as a mean.
    """
    calls = term.calls(heard)
    if sums and not term.counts and not term.totals:
        if term.number is None or not calls or not reductions.has_labels(calls[0]):
            return None
        # A sum over tokens is scored per sample.
        return replace(_counts(calls[0], size), once_each=calls[0].args[1].numel() != size)
    if not calls and (term.counts or term.totals):
        # The step has taken a branch without the term. If some samples have no part in it, these
        # are such samples. Otherwise it is zero here, and pulls its mean down as in training.
        usual = term.count_per_row if term.even and not term.totals else 0.0
        return TermWeights(usual * size, torch.full((size,), usual, dtype=torch.float64))
    for key in term.totals:
        total = call_at(heard.totals, key)
        if total and total.func is None:  # a whole number, which is often at least one
            return TermWeights(total.result.item(), None, is_whole=True)
        elements = reductions.elements_of(total) if total and total.result.numel() == 1 else None
        if elements is not None:
            by_row = reductions.row_sums(elements, size)
            return TermWeights(float(elements.cpu().double().nansum()), by_row)
    return _counts(calls[0], size) if term.counts else None


def pair_of(heard: LossListener, size: int) -> Pair[Tensor] | None:
    """The prediction and the target of a run on `size` rows, if it shows them."""
    calls = _reaching_the_loss(heard, heard.loss_calls)
    if not heard.loss_calls and named_pair(heard.output) is None:
        calls = _written_by_hand(heard)
    called = [called_pair(call.func, call.args, call.kwargs) for call in calls]
    return choose_pair(heard.output, called, size)


def _reaching_the_loss(heard: LossListener, calls: list[Call]) -> list[Call]:
    if heard.loss is None or not heard.loss.requires_grad:
        return calls
    reached = backward_nodes(heard.loss)
    return [call for call in calls if call.result.grad_fn in reached]


def _written_by_hand(heard: LossListener) -> list[Call]:
    """Return the one subtraction of a target through which all layers reach the loss, if any."""
    calls = _reaching_the_loss(heard, heard.differences)
    if (
        heard.loss is None
        or len(calls) != 1
        or not any(map(heard.is_of_the_batch, calls[0].args[:2]))
    ):
        return []
    others = backward_nodes(heard.loss, stop={calls[0].result.grad_fn})
    return [] if any(map(is_a_layer, others)) else calls


def predictions_of(heard: LossListener, size: int) -> Predictions | None:
    pair = pair_of(heard, size)
    return predictions_in(pair, size) if pair else None


def masked_targets(heard: LossListener, size: int) -> Tensor | None:
    """Shaped like the run's target, and true where the step masks it. None if it masks none.

    A `loss_fn` that detaches the predictions which it names asks for all elements.
    """
    if not heard.selections or heard.loss is None or not (pair := pair_of(heard, size)):
        return None
    if is_named_by_loss_fn(heard.output) and not pair.prediction.requires_grad:
        return None
    calls = _reaching_the_loss(heard, heard.loss_calls)
    reduced = [called_pair(call.func, call.args, call.kwargs).prediction for call in calls]
    return heard.selections.masked(heard.loss, pair, reduced)


def slopes_of(
    heard: LossListener, calls: Sequence[Call], create_graph: bool = False
) -> list[Tensor | None]:
    """The loss's derivative in each call's result. None where it doesn't reach the loss."""
    live = [call.result for call in calls if call.result.requires_grad]
    if not live or heard.loss is None or not heard.loss.requires_grad:
        return [None] * len(calls)
    found = iter(
        torch.autograd.grad(
            heard.loss, live, allow_unused=True, retain_graph=True, create_graph=create_graph
        )
    )
    return [next(found) if call.result.requires_grad else None for call in calls]


def _as_factor(call: Call, slope: Tensor | None) -> float:
    if call.key[0] == RETURNED:  # also where the step turns autograd off
        return 1.0
    return 0.0 if slope is None else slope.item()


def _counts(call: Call, size: int) -> TermWeights:
    total, by_row = float(reductions.count_of(call)), reductions.counts_by_row(call, size)
    return TermWeights(total, by_row, flattened=reductions.shape_of(call)[:1] != (size,))


def _value(call: Call, slope: float) -> float:
    result = call.result.item()
    # The mean of no elements is NaN, and is no part of any sample's loss.
    if math.isnan(result) and reductions.is_reduction(call) and not reductions.count_of(call):
        return 0.0
    return slope * result if slope and result else 0.0


def _loop_shares(values: list[float], size: int) -> Tensor | None:
    if size == 1:
        values = [sum(values)]
    return torch.tensor(values, dtype=torch.float64) if len(values) == size else None


def _element_shares(call: Call, value: float, size: int) -> Tensor | None:
    with torch.no_grad():
        sums = reductions.row_sums(reductions.elements_of(call), size)
    if sums is None:
        return None
    total = float(sums.sum())
    return sums * (value / total) if total else sums * 0
