"""Tells how each term of a loss grows with the batch, from a batch and its double."""

import math
from enum import Enum

import torch
from torch import Tensor

from iacv_torch.engines.traced.graph.nodes import Node, ancestors
from iacv_torch.engines.traced.objective.reader import Reading, precision
from iacv_torch.engines.traced.rules.scoring import Scorer

_ARITHMETIC = {"mul", "div", "pow", "full", "blank", "scalar_tensor"}


class Growth(Enum):
    MEAN = "mean"
    SUM = "sum"
    OTHER = "other"  # known only at the loader's batch size


class _Term:
    """One term of a reading, or all of them together."""

    def __init__(self, reading: Reading, nodes: list[Node], parts: Tensor, factor: float) -> None:
        trace = reading.trace
        self.parts, self.factor = parts, factor
        self.elements = sum(map(trace.rows.size, nodes))
        self.has_mass = any(trace.terms.paths[node].mass for node in nodes)
        self.averaged = any(trace.terms.paths[node].averaged for node in nodes)
        self.numbers = numbers_in(nodes)


def growths(once: Reading, twice: Reading) -> list[Growth]:
    """`twice` starts with the rows of `once`, and then repeats them.

    Where the count of terms varies with the batch, the one result is for all of them.
    """
    merged = len(once.trace.terms.nodes) != len(twice.trace.terms.nodes)
    tolerance = 3e-2 if precision(once.trace) < 32 else 1e-4
    pairs = zip(_terms(once, merged), _terms(twice, merged), strict=True)
    return [_growth(small, large, tolerance) for small, large in pairs]


def guessed_growths(reading: Reading) -> list[Growth]:
    """From the graph alone, for a step that runs on no other batch size than two."""
    trace = reading.trace
    divides = has_number(numbers_in([trace.original_loss]), trace.size)
    unsure = Growth.OTHER if divides else Growth.SUM
    return [Growth.MEAN if t.averaged or t.has_mass else unsure for t in _terms(reading, False)]


def numbers_in(outputs: list[Node]) -> set[float]:
    """The Python numbers that scale values on the way to `outputs`."""
    nodes = (node for node in ancestors(outputs) if node.name in _ARITHMETIC)
    return {abs(arg) for node in nodes for arg in node.args if isinstance(arg, int | float)}


def has_number(numbers: set[float], count: int) -> bool:
    return any(math.isclose(x, count) or math.isclose(x * count, 1) for x in numbers)


def _terms(reading: Reading, merged: bool) -> list[_Term]:
    scorer, nodes = Scorer.of(reading.trace), reading.trace.terms.nodes
    parts, factors = scorer.parts(reading).cpu().double(), scorer.factors(reading).abs().tolist()
    if merged:
        return [_Term(reading, nodes, parts.sum(0), sum(factors))]
    return [_Term(reading, [n], *rest) for n, *rest in zip(nodes, parts, factors, strict=True)]  # type: ignore[arg-type]


def _growth(small: _Term, large: _Term, tolerance: float) -> Growth:
    def same(first: Tensor, second: Tensor) -> bool:
        return bool(torch.dist(first, second) <= tolerance * second.norm())

    rows, times = len(small.parts), len(large.parts) / len(small.parts)
    first, repeats = large.parts[:rows], large.parts[rows:]
    blank = not 0 < small.parts.norm() < math.inf
    if not blank and same(first, small.parts):
        return Growth.SUM
    if not blank and same(first * times, small.parts):
        return Growth.MEAN
    if not blank and same(repeats, first[: len(repeats)]):
        return Growth.OTHER

    # The values are zero, or random. What multiplies them is neither.
    if small.has_mass:
        return Growth.MEAN
    if small.numbers != large.numbers:
        return Growth.MEAN if blank else Growth.OTHER
    if not (0 < small.factor < math.inf and 0 < large.factor < math.inf):
        return Growth.MEAN if large.averaged else Growth.SUM
    total = large.factor / small.factor
    each = total * small.elements / large.elements
    if math.isclose(each, 1, rel_tol=tolerance) and not (large.averaged and total == each):
        return Growth.SUM
    is_mean = any(math.isclose(ratio, 1, rel_tol=tolerance) for ratio in (total, each * times))
    return Growth.MEAN if is_mean else Growth.OTHER
