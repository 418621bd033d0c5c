"""Says where a loss couples samples, and whether that looks like a mistake.

A loss that is no sum of per-sample terms can't be masked row by row. That has already been decided
when this module is called, and it only words the error. It finds the first operator that mixes
rows, and tells apart a common bug: predictions of shape (n, 1) less targets of shape (n,), which
broadcast to (n, n).
"""

from collections.abc import Callable

from torch import Tensor

from iacv_torch.engines.traced.graph.nodes import Node, ancestors, made_at
from iacv_torch.engines.traced.objective.flow import CASTS
from iacv_torch.engines.traced.objective.owners import MIXED, compact, is_leading
from iacv_torch.engines.traced.objective.rows import Rows
from iacv_torch.errors import AccidentalBroadcast, IACVError


def coupling_error(node: Node, rows: Rows, is_linear: Callable[[Node], bool]) -> IACVError:
    """The error to raise for a `node` that is neither a per-sample term nor linear in such terms.

    `is_linear` says whether a node is linear in its arguments that hold rows.
    """
    mixed = [source for source in ancestors([node]) if _mixes(source, rows)]
    # A total over the batch does no harm until it meets a root or the like.
    first = next((n for n in mixed if rows.size(n) != 1 or not is_linear(n)), node)
    if shapes := _broadcast_by_mistake(first, rows):
        return AccidentalBroadcast(
            f"The loss couples samples{made_at(first)}, where shapes {shapes[0]} and {shapes[1]} "
            f"broadcast to {tuple(rows.shapes[first])}. That pairs each sample with every other, "
            "which is rarely meant. Give both one shape, with squeeze or unsqueeze."
        )
    return IACVError(
        f"The loss couples samples{made_at(first)}. If it is a sum or mean of per-sample terms "
        "after all, give those terms as loss_fn."
    )


def _mixes(node: Node, rows: Rows) -> bool:
    owner = rows.owner(node)
    return isinstance(owner, Tensor) and bool((owner == MIXED).any())


def _broadcast_by_mistake(node: Node, rows: Rows) -> list[tuple[int, ...]] | None:
    """The shapes of the operands, if `node` seems to pair all rows by accident. Otherwise None.

    The sign is arithmetic between a model's output and data, each with rows first, of which one has
    a spare axis.
    """
    if node.name not in ("sub", "rsub", "add", "mul", "div") or len(node.inputs) != 2:
        return None
    operands = [_before(source, CASTS | {"expand"}) for source in node.inputs]
    shapes = [tuple(rows.shapes[operand]) for operand in operands]
    if len(shapes[0]) == len(shapes[1]) or sum(n in rows.tracked for n in operands) != 1:
        return None
    for operand, shape in zip(operands, shapes, strict=True):
        owner = rows.owner(operand)
        if owner is None or not shape or not is_leading(compact(owner), shape[0]):
            return None
    # An axis added on the spot asks for all pairs, except in torch's losses, which expand first.
    in_a_loss = all(_before(source, CASTS).name == "expand" for source in node.inputs)
    longer = operands[1] if len(shapes[1]) > len(shapes[0]) else operands[0]
    added_on_the_spot = longer.name == "unsqueeze" and longer.line == node.line
    return shapes if in_a_loss or not added_on_the_spot else None


def _before(node: Node, names: set[str]) -> Node:
    """The node from which `node` comes by a chain of the operators in `names`."""
    while node.name in names:
        node = node.args[0]
    return node
