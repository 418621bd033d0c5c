"""Turns scored batches into a mean per sample and its standard error."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from iacv_torch.graph.nodes import Node
from iacv_torch.objective.owners import in_full
from iacv_torch.objective.reader import Reading
from iacv_torch.objective.trace import Trace


@dataclass(frozen=True)
class Form:
    """How the loss took the prediction and the target."""

    link: str | None
    ignored_label: int | None
    flattened: bool  # with several rows for each sample, as (samples · tokens, ...)


@dataclass
class Piece:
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
    form: Form | None = None


def masses(reading: Reading, averaged: list[bool]) -> Tensor:
    trace, terms = reading.trace, reading.trace.terms
    values = dict(zip(trace.constants, reading.constants, strict=True))
    marks = [node.args[1] for node in terms.nodes if node.name == "counted"]
    lines = []
    for term, is_averaged in zip(terms.nodes, averaged, strict=True):
        path = terms.paths[term]
        if is_averaged and path.mass:
            line = _row_sums(trace, path.mass, values[path.mass])
        elif is_averaged and path.averaged:
            line = _row_sums(trace, term, torch.ones(()))
        elif not is_averaged and (term.name == "counted" or len(marks) == 1):
            mark = term.args[1] if term.name == "counted" else marks[0]
            line = _row_sums(trace, mark, values[mark])
            line = line if trace.rows.size(mark) == trace.size else (line > 0).double()
        else:
            line = torch.ones(trace.size, dtype=torch.float64)
        lines.append(line)
    return torch.stack(lines)


def _row_sums(trace: Trace, node: Node, values: Tensor) -> Tensor:
    shape = trace.rows.shapes[node]
    owner = in_full(trace.rows.owner(node), shape).flatten().long()
    sums = torch.zeros(trace.size, dtype=torch.float64)
    return sums.scatter_add_(0, owner, values.cpu().double().expand(shape).flatten())


class Pool:
    """How to weigh the samples of these batches, in every evaluation that scores them."""

    def __init__(self, pieces: list[Piece]) -> None:
        self._made_for = [piece.mass for piece in pieces]
        # Where the number of terms varies they can't be matched up, and count as one.
        counts = {len(part) for piece in pieces for part in (piece.mass, piece.averaged)}
        self._merged = len(counts) > 1
        masses, divisors = [], []
        for piece in pieces:
            mass = torch.ones_like(piece.mass[:1]) if self._merged else piece.mass
            averaged = piece.averaged.any()[None] if self._merged else piece.averaged
            masses.append(mass)
            divisors.append(torch.where(averaged, mass.sum(1), 1)[:, None].expand_as(mass))
        indices = torch.cat([piece.indices for piece in pieces])
        self._order = None if bool((indices.diff() == 1).all()) else indices.argsort()
        self._mass, self._divisors = (self.ordered(torch.cat(p, 1), 1) for p in (masses, divisors))
        self._empty = self._divisors == 0
        self._per_total, self._per_mass = _inverse(self._mass.sum(1)), _inverse(self._mass)
        counted = (self._mass != 0).any(0)
        self._nan_if_ignored = torch.where(counted, 0, math.nan).double()
        self.counts_any = bool(counted.any())
        self._constant = pieces[0].constant
        if not pieces[0].averaged.any():
            self._constant /= len(pieces[0].indices)

    def suits(self, pieces: list[Piece]) -> bool:
        return list(map(id, self._made_for)) == [id(piece.mass) for piece in pieces]

    def terms(self, parts: list[Tensor]) -> Tensor:
        """(terms, samples), no longer divided by anything that depends on the batch."""
        parts = [part.sum(0, keepdim=True) for part in parts] if self._merged else parts
        return (self.ordered(torch.cat(parts, 1), 1) * self._divisors).masked_fill_(self._empty, 0)

    def mean(self, terms: Tensor, among: Tensor | None = None) -> float:
        per_total = self._per_total
        if among is not None:
            terms, per_total = terms[:, among], _inverse(self._mass[:, among].sum(1))
        return terms.sum(1).dot(per_total).item() + self._constant

    def per_sample(self, terms: Tensor) -> Tensor:
        return (terms * self._per_mass).sum(0) + self._nan_if_ignored + self._constant

    def influence(self, terms: Tensor) -> Tensor:
        """How far each sample moves the mean. For a plain mean, (loss − mean) / n."""
        means = (terms.sum(1) * self._per_total)[:, None]
        return self._per_total @ terms.addcmul(means, self._mass, value=-1) + self._nan_if_ignored

    def ordered(self, values: Tensor, axis: int = 0) -> Tensor:
        """From the order of the batches to that of the data set."""
        return values if self._order is None else values.index_select(axis, self._order)


def standard_error(influence: Tensor, groups: Tensor | None) -> float:
    """The standard error of a mean, taking the groups, or else the samples, as independent."""
    counted, shares = ~influence.isnan(), influence.nan_to_num(0)
    if groups is not None:
        shares, counted = groups.bincount(shares), groups.bincount(counted.double())
    count = int(counted.count_nonzero())
    return math.sqrt(float(shares @ shares) * count / (count - 1)) if count > 1 else math.nan


def _inverse(values: Tensor) -> Tensor:
    return torch.where(values == 0, 0, 1 / values)
