"""What each row counts for in each term of a loss: class weights, tokens, or one."""

import torch
from torch import Tensor

from iacv_torch.engines.traced.graph.nodes import Node
from iacv_torch.engines.traced.objective.owners import in_full
from iacv_torch.engines.traced.objective.reader import Reading
from iacv_torch.engines.traced.objective.trace import Trace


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
