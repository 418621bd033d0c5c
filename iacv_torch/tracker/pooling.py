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
    """All samples' terms, in the order of the pieces."""

    def __init__(self, pieces: list[Piece]) -> None:
        self._pieces = pieces
        # Where the number of terms varies they can't be matched up, and count as one.
        self._merged = len({len(piece.mass) for piece in pieces}) > 1 or any(
            len(piece.averaged) != len(piece.mass) for piece in pieces
        )
        self._masses = [
            torch.ones_like(piece.mass[:1]) if self._merged else piece.mass for piece in pieces
        ]
        self.indices = torch.cat([piece.indices for piece in pieces])
        self._mass = torch.cat(self._masses, 1)
        self._counted = (self._mass != 0).any(0)
        self._constant = pieces[0].constant
        if not pieces[0].averaged.any():
            self._constant /= len(pieces[0].indices)

    def terms(self, field: str) -> Tensor:
        """(terms, samples), no longer divided by anything that depends on the batch."""
        scaled = []
        for piece, mass in zip(self._pieces, self._masses, strict=True):
            parts, averaged = getattr(piece, field).double(), piece.averaged
            if self._merged:
                parts, averaged = parts.sum(0, keepdim=True), averaged.any()[None]
            divisor = torch.where(averaged, mass.sum(1), 1)[:, None]
            scaled.append(torch.where(divisor == 0, 0, parts * divisor))
        return torch.cat(scaled, 1)

    def mean(self, terms: Tensor, among: Tensor | None = None) -> float:
        mass = self._mass
        if among is not None:
            terms, mass = terms[:, among], mass[:, among]
        return _ratio(terms.sum(1), mass.sum(1)).sum().item() + self._constant

    def per_sample(self, terms: Tensor) -> Tensor:
        losses = _ratio(terms, self._mass).sum(0) + self._constant
        return self.in_dataset_order(losses.masked_fill(~self._counted, math.nan))

    def influence(self, terms: Tensor) -> Tensor:
        """How far each sample moves the mean. For a plain mean, (loss − mean) / n."""
        total = self._mass.sum(1, keepdim=True)
        residuals = terms - _ratio(terms.sum(1, keepdim=True), total) * self._mass
        shares = _ratio(residuals, total).sum(0)
        return self.in_dataset_order(shares.masked_fill(~self._counted, math.nan))

    def in_dataset_order(self, values: Tensor) -> Tensor:
        return torch.empty_like(values).index_put_((self.indices,), values)


def standard_error(influence: Tensor, groups: Tensor | None) -> float:
    """The standard error of a mean, taking the groups, or else the samples, as independent."""
    counted = ~influence.isnan()
    shares = influence[counted]
    if groups is not None:
        labels, members = groups[counted].unique(return_inverse=True)
        shares = shares.new_zeros(len(labels)).scatter_add_(0, members, shares)
    count = len(shares)
    return math.sqrt(float(shares @ shares) * count / (count - 1)) if count > 1 else math.nan


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return torch.where(below == 0, 0, above / below)
