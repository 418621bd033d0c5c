"""Tells a loss's terms, its penalty and its constant apart, among the scalars that were heard.

A term is the first scalar on its path that depends on the samples and enters the loss linearly.
What the terms leave of the loss is a penalty if it has a gradient, and a constant if it is the same
at any weights. Whether the terms really add up over samples is left to `splitting`.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from iacv_torch.step.listener import Call, LossListener, Rewrite, Site, call_at
from iacv_torch.step.loss_form import (
    LossForm,
    OnlyConstant,
    Term,
)
from iacv_torch.step.rerun import backward_nodes
from iacv_torch.step.terms import slopes_of, term_values
from iacv_torch.tolerances import TOLERANCES

# Runs the step on these rows of some batch. None if it raises, or returns no loss.
Trial = Callable[[list[int], Rewrite], LossListener | None]


_STRETCHES = (16.0, 1 / 16)  # a term must enter the loss linearly over this range


def find_terms(
    whole: LossListener, first: LossListener, second: LossListener, axes: bool = True
) -> list[Term]:
    """The scalars that depend on the samples, enter the loss linearly, and contain no other such.

    Without `axes`, only scalars that have none are considered.
    """
    calls = [call for some in whole.scalars.values() for call in some if call.result.grad_fn]
    calls = [call for call in calls if axes or not call.result.dim()]
    loops = loop_sites(whole, first, second)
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


def loop_sites(whole: LossListener, *others: LossListener) -> frozenset[Site]:
    """The sites that are called another number of times in other runs."""
    return frozenset(
        site
        for site, calls in whole.scalars.items()
        if any(0 < len(run.scalars.get(site, ())) != len(calls) for run in others)
    )


def _depends_on_samples(call: Call, first: LossListener, second: LossListener) -> bool:
    one, other = call_at(first.scalars, call.key), call_at(second.scalars, call.key)
    if one is None or other is None:
        return True
    # Its value may be zero on all of these samples, while its input shows that it has rows.
    shapes, halved = input_shapes(call), input_shapes(one)
    if shapes != halved or any(0 in shape for shape in shapes):
        return True
    value = one.result.item()
    return not near(value, other.result.item(), abs(value), first.bits)


def has_penalty(terms: Sequence[Term], heard: LossListener) -> bool:
    """Whether a gradient reaches the weights other than through the terms."""
    assert heard.loss is not None
    ends = {call.result.grad_fn for term in terms for call in term.calls(heard)}
    return any(hasattr(node, "variable") for node in backward_nodes(heard.loss, stop=ends))


def is_linear(form: LossForm, trial: Trial, rows: list[int], usual: LossListener) -> bool:
    """Whether the loss moves with its terms over a wide range.

    Autograd shows a constant slope also in `loss / loss.detach()`, and in a clamp far from its end.
    """
    terms = sum(found.value for found in term_values(form.terms, usual, len(rows)))
    for stretch in _STRETCHES:
        heard = trial(rows, _Stretching(form, stretch))
        if heard is None or not is_finite(heard):
            continue
        expected = loss_value(usual) + (stretch - 1) * terms
        scale = max(stretch, 1) * abs(terms) + abs(loss_value(usual))
        if not near(loss_value(heard), expected, scale, usual.bits):
            return False
    return True


def has_constant(
    form: LossForm,
    trial: Trial,
    at_other_weights: Trial,
    halves: list[list[int]],
    usual: LossListener,
) -> bool:
    """Whether the loss adds a number that depends on neither the samples nor the weights.

    `usual` is the run on the first of the two `halves`.
    """
    rows, other_rows = halves
    has_rest = not near(
        rest_of(form.terms, usual, len(rows)), 0, abs(loss_value(usual)), usual.bits
    )
    # A number that is zero now may not stay so.
    here = trial(rows, OnlyConstant(form)) if has_rest or usual.adds_number else None
    if here is None or not (loss_value(here) or usual.adds_number):
        return False
    there = at_other_weights(other_rows, OnlyConstant(form))
    return there is not None and loss_value(there) == loss_value(here)


def rest_of(terms: Sequence[Term], heard: LossListener, size: int) -> float:
    """What the terms leave of the loss, in a run on `size` rows."""
    return loss_value(heard) - sum(found.value for found in term_values(terms, heard, size))


class _Stretching(Rewrite):
    def __init__(self, form: LossForm, stretch: float) -> None:
        self._form, self._stretch = form, stretch

    def scalar(self, call: Call) -> Tensor:
        return call.result * self._stretch if self._form.term_at(call.key) else call.result


def input_shapes(call: Call) -> list[torch.Size]:
    return [arg.shape for arg in call.args if isinstance(arg, Tensor)]


def loss_value(heard: LossListener) -> float:
    assert heard.loss is not None
    return heard.loss.item()


def is_finite(heard: LossListener) -> bool:
    return math.isfinite(loss_value(heard))


def near(first: float, second: float, scale: float, bits: int) -> bool:
    return abs(first - second) <= TOLERANCES[bits].split * scale
