"""Puts the terms of any scoring batch on the scale of the step's loss.

A loss that averages is scored by its mean, and one that sums by its mean per sample. Any other
is scored as it would be on a batch of the loader's size.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from iacv_torch.engines.traced.graph.nodes import Node
from iacv_torch.engines.traced.growth import Growth, has_number, numbers_in
from iacv_torch.engines.traced.objective.owners import in_full
from iacv_torch.engines.traced.objective.reader import Reading
from iacv_torch.engines.traced.objective.trace import Trace
from iacv_torch.engines.traced.rules.scoring import Scorer


@dataclass
class Weighing:
    """How the rows of a batch enter the score. Terms that vary in number count as one."""

    mass: Tensor  # (terms, rows): class weights, counts of tokens, or ones
    factor: Tensor  # (terms, rows), for each row's part of the loss
    averaged: bool
    constant: float  # for each sample


class Scale:
    """`probes` are the readings that the growths were found on, the smaller first."""

    def __init__(self, growths: list[Growth], probes: list[Reading], batch_size: int) -> None:
        self._growths, self._batch_size = growths, batch_size
        self._sums = set(growths) == {Growth.SUM}
        self._merged = len({len(probe.trace.terms.nodes) for probe in probes}) > 1
        lines = range(len(growths))
        # On one batch alone, a divisor may equal a total or a count by chance.
        # In a batch of one, a total over rows looks like a value of that row.
        traces = [probe.trace for probe in probes if probe.trace.size > 1 or probe is probes[-1]]
        self._by_mass = [all(self._mass_of(trace, line) for trace in traces) for line in lines]
        self._by_element = [
            not self._merged and all(_divides_by_count(probe.trace, line) for probe in probes)
            for line in lines
        ]
        sizes = [probe.trace.size for probe in probes]
        constants = [Scorer.of(probe.trace).constant(probe) for probe in probes]
        slope = (constants[-1] - constants[0]) / max(1, sizes[-1] - sizes[0])
        self._constant = constants[0] + slope * (batch_size - sizes[0])
        if self._sums:
            self._constant /= batch_size

    def needs_full_batch(self, trace: Trace) -> bool:
        return Growth.OTHER in self._growths_of(trace)

    def weigh(self, reading: Reading, count: int) -> Weighing:
        """For the first `count` rows. The others only fill the batch."""
        trace, masses, factors = reading.trace, [], []
        for line, growth in enumerate(self._growths_of(trace)):
            mass = torch.ones(trace.size, dtype=torch.float64)
            factor = 1.0 if self._sums else self._batch_size / count
            if growth is Growth.MEAN:
                mass = self._mass(reading, line)
                factor = float((mass.sum() / mass[:count].sum()).nan_to_num(1, 1, 1))
            elif self._sums and not self._merged:
                mass = _counted(reading, line)
            masses.append(mass[:count])
            factors.append(torch.full((count,), factor, dtype=torch.float64))
        return Weighing(torch.stack(masses), torch.stack(factors), not self._sums, self._constant)

    def _growths_of(self, trace: Trace) -> list[Growth]:
        count = len(trace.terms.nodes)
        if self._merged or count == len(self._growths):
            return self._growths
        return [Growth.SUM if self._sums else Growth.OTHER] * count  # a branch has other terms

    def _mass_of(self, trace: Trace, line: int) -> Node | None:
        terms = trace.terms.nodes if self._merged else [trace.terms.nodes[line]]
        masses = {trace.terms.paths[term].mass for term in terms}
        return masses.pop() if len(masses) == 1 else None

    def _mass(self, reading: Reading, line: int) -> Tensor:
        trace = reading.trace
        term, mass = trace.terms.nodes[line], torch.ones(trace.size, dtype=torch.float64)
        if self._by_mass[line] and (node := self._mass_of(trace, line)):
            mass = _row_sums(trace, node, reading.constants[trace.constants.index(node)])
        elif self._by_element[line] or (trace.terms.paths[term].averaged and not self._merged):
            mass = _row_sums(trace, term, torch.ones(()))
        # Alone in its batch, a sample's mass cancels in training.
        return (mass != 0).double() if self._batch_size == 1 else mass


def _counted(reading: Reading, line: int) -> Tensor:
    """In one of torch's summed losses, each row's class weight, and zero if it is ignored."""
    trace, term = reading.trace, reading.trace.terms.nodes[line]
    marks = [node.args[1] for node in trace.terms.nodes if node.name == "counted"]
    if term.name != "counted" and len(marks) != 1:
        return torch.ones(trace.size, dtype=torch.float64)
    mark = term.args[1] if term.name == "counted" else marks[0]
    mass = _row_sums(trace, mark, reading.constants[trace.constants.index(mark)])
    return mass if trace.rows.size(mark) == trace.size else (mass > 0).double()


def _divides_by_count(trace: Trace, line: int) -> bool:
    """Whether the step divides a term by its number of elements, as in `x.sum() / len(x)`."""
    shape, numbers = trace.rows.shapes[trace.terms.nodes[line]], numbers_in([trace.original_loss])
    return any(n != trace.size and has_number(numbers, n) for n in (shape.numel(), *shape[:1]))


def _row_sums(trace: Trace, node: Node, values: Tensor) -> Tensor:
    shape = trace.rows.shapes[node]
    owner = in_full(trace.rows.owner(node), shape).flatten().long()
    sums = torch.zeros(trace.size, dtype=torch.float64)
    return sums.scatter_add_(0, owner, values.cpu().double().expand(shape).flatten())
