"""Finds the per-row values, such as weights or a mask, whose total divides a term."""

from collections.abc import Collection
from typing import Any

import torch

from iacv_torch.engines.traced.graph.nodes import Node, ancestors
from iacv_torch.engines.traced.objective.flow import CASTS, VIEWS
from iacv_torch.engines.traced.objective.owners import is_per_row
from iacv_torch.engines.traced.objective.rows import Rows

_KEEPS_VALUES = CASTS | VIEWS | {"expand", "detach"}
_GUARDS_DIVISOR = _KEEPS_VALUES | {"clamp", "clamp_min", "add", "maximum", "mul"}
_PRODUCTS = {"mul", "mm", "mv"}
_KEEPS_FACTORS = _KEEPS_VALUES | {"neg", "sum", "mean", "div", "index", "masked_fill"}


def relink_totals(loss: Node, numbers: dict[Node, Any], weights: Collection[Node]) -> None:
    """Where the step divides by `mask.sum().item()`, divide by the tensor that it read."""
    totals = {}
    for node, value in numbers.items():
        total = node
        while total.name in _KEEPS_VALUES:
            total = total.args[0]
        if _is_total(total) and not any(source in weights for source in ancestors([node])):
            totals[value] = node
    for node in ancestors([loss]) if totals else ():
        if node.name == "div" and isinstance(node.args[1], int | float) and not node.kwargs:
            read = totals.get(node.args[1])
            if read and read.order < node.order:
                node.become(torch.ops.aten.div.Tensor, node.args[0], read)


def masses_dividing(loss: Node, rows: Rows) -> dict[Node, Node]:
    """For each node that has a total over rows as a divisor, the values that were totalled."""
    found: dict[Node, Node] = {}
    for node in ancestors([loss]):
        mass = own_mass(node, rows)
        if mass is None and node.name in _PRODUCTS | {"where"}:
            mass = next((found[source] for source in node.inputs if source in found), None)
        elif mass is None and node.name in _KEEPS_FACTORS:
            mass = found.get(node.inputs[0])
        elif node.name in ("add", "sub"):
            masses = {found.get(source) for source in node.inputs}
            mass = masses.pop() if len(masses) == 1 else None
        if mass is not None:
            found[node] = mass
    return found


def own_mass(node: Node, rows: Rows) -> Node | None:
    """The values by whose total this very node divides."""
    inverts = node.name == "reciprocal" or (node.name == "pow" and node.args[1] == -1)
    divisor = node.args[0] if inverts else node.args[1] if node.name == "div" else None
    if not isinstance(divisor, Node) or divisor in rows.tracked or rows.owner(divisor) is not None:
        return None
    while divisor.name in _GUARDS_DIVISOR and divisor.inputs:
        divisor = divisor.inputs[0]
    while _is_total(divisor):
        divisor = divisor.args[0]
        if is_per_row(rows.owner(divisor)):
            return divisor
    return None


def _is_total(node: Node) -> bool:
    is_l1_norm = node.name == "linalg_vector_norm" and node.args[1:2] == (1,)
    return is_l1_norm or node.name in ("sum", "mean", "count_nonzero")
