"""Splits a trace's loss into nodes whose elements each belong to one row.

From the loss downwards, the graph is followed for as long as it is linear: through sums, factors
and moves. Each path ends at a node with per-row values, or at a node without rows, which is part of
the penalty. Anything else couples samples. The linear part can then be rebuilt around other nodes,
such as the per-row values times a mask.

This is only the means of masking rows. What the terms mean, and how they are weighed, is the
business of `step.loss_form`.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import torch

from iacv_torch.engines.traced.graph.nodes import Node, ancestors, descendants, find, substitute
from iacv_torch.engines.traced.objective.coupling import coupling_error
from iacv_torch.engines.traced.objective.flow import CASTS, MOVES
from iacv_torch.engines.traced.objective.owners import is_per_row
from iacv_torch.engines.traced.objective.rows import Rows

aten = torch.ops.aten

_SUMS = {"sum", "mean", "nansum", "trace"}
_LINEAR = MOVES | CASTS | _SUMS | {"add", "sub", "rsub", "neg", "detach"}


class Terms:
    """The loss, as an affine function of nodes whose elements each belong to one row."""

    def __init__(self, loss: Node, rows: Rows, scale: Node | None = None) -> None:
        self._loss, self._rows, self._scale = loss, rows, scale
        self._operands: dict[Node, list[int]] = {}
        self.nodes: list[Node] = []
        nodes = [node for node in ancestors([loss]) if rows.owner(node) is not None]
        reduced = self._holding_a_full_sum(nodes)
        below_a_sum = {loss: False}  # for each node that has been reached
        for node in reversed(nodes):
            if node not in below_a_sum:
                continue
            operands = self._linear_operands(node)
            # In a batch of one, the whole loss belongs to one row, yet the penalty must stay.
            outer = node in reduced or (rows.size(node) == 1 and not below_a_sum[node])
            if node in rows.shapes and is_per_row(rows.owner(node)) and not (outer and operands):
                self.nodes.append(node)
            elif operands:
                self._operands[node] = operands
                for source in find(Node, [node.args[position] for position in operands]):
                    below_a_sum.setdefault(source, below_a_sum[node] or node.name in _SUMS)
            else:
                raise coupling_error(node, rows, lambda n: bool(self._linear_operands(n)))
        self.nodes.sort(key=lambda node: node.order)

    def rebuild(self, replace: Callable[[Node], Node], penalty: bool = True) -> Node:
        """The loss with `replace(term)` for each term, and without the penalty if so asked."""
        new = {term: replace(term) for term in self.nodes}
        return self._loss_from(self._extended(new, penalty), penalty)

    def rebuild_through(
        self, scalars: Collection[Node], earlier: Collection[Node], replace: Callable[[Node], Node]
    ) -> Node:
        """The part of the loss that passes through `scalars`, with `replace(term)` for each term.

        A scalar usually lies above its terms. In a Python loop over the rows it may lie below one,
        which then counts unless it also lies above one of the `earlier` scalars.
        """
        new = self._extended({term: replace(term) for term in self.nodes}, penalty=False)
        below = ancestors(self.nodes)
        above = (descendants(scalars, below) - descendants(earlier, below)) & set(self.nodes)
        chosen = {node: new[node] for node in (*scalars, *above) if node in new}
        return self._loss_from(self._extended(chosen, penalty=False), penalty=False)

    def hidden_constant(self, scalars: Collection[Node]) -> Node:
        """What the loss gains from numbers that are added below `scalars`, or anywhere if none."""
        whole = self._loss_from(self._extended({}, penalty=False), penalty=False)
        if not scalars:
            return whole
        zeros = {node: self.filled_like(node, 0) for node in scalars if node in self._operands}
        above = self._loss_from(self._extended(zeros, penalty=False), penalty=False)
        return Node(aten.sub.Tensor, whole, above)

    def _extended(self, new: dict[Node, Node], penalty: bool) -> dict[Node, Node]:
        """Add to `new` a copy of each linear node, which reads the new nodes for the old."""
        for node, operands in reversed(self._operands.items()):
            if node not in new:
                operand = partial(self._operand, new, penalty)
                args = [
                    substitute(Node, operand, arg) if position in operands else arg
                    for position, arg in enumerate(node.args)
                ]
                new[node] = Node(node.op, *args, **node.kwargs)
        return new

    def _operand(self, new: dict[Node, Node], penalty: bool, node: Node) -> Node:
        return new.get(node) or (node if penalty else self.filled_like(node, 0))

    def _loss_from(self, new: dict[Node, Node], penalty: bool) -> Node:
        loss = self._operand(new, penalty, self._loss)
        return Node(aten.mul.Tensor, loss, self._scale) if self._scale else loss

    def filled_like(self, node: Node, value: float) -> Node:
        rows = self._rows
        one = Node(aten.full.default, [], value, dtype=rows.dtypes[node], device=rows.devices[node])
        return Node(aten.expand.default, one, list(rows.shapes[node]))

    def _linear_operands(self, node: Node) -> list[int]:
        """The positions of the arguments in which `node` is linear; none if it is not."""
        with_rows = [position for position, arg in enumerate(node.args) if self._has_rows(arg)]
        if node.name in _LINEAR:
            return list(range(len(node.args)))
        if node.name == "getitem":
            return [0] if node.args[0].name in MOVES else []
        if node.name in ("mul", "mm", "mv") and len(with_rows) == 1:
            return with_rows
        if node.name == "div" and with_rows == [0] and not node.kwargs.get("rounding_mode"):
            return [0]
        return [1, 2] if node.name == "where" and 0 not in with_rows else []

    def _has_rows(self, argument: Any) -> bool:
        return any(self._rows.owner(node) is not None for node in find(Node, argument))

    def _holding_a_full_sum(self, nodes: list[Node]) -> set[Node]:
        found: set[Node] = set()
        for node in nodes:
            if self._rows.size(node) == 1:
                sources = find(Node, [node.args[i] for i in self._linear_operands(node)])
                full = node.name in _SUMS and not self._rows.shapes[node]
                if full or found.intersection(sources):
                    found.add(node)
        return found


def expand_squared_norms(outputs: list[Node]) -> None:
    """Turn ‖x‖² into Σx², which splits by row and has a second derivative at zero."""
    for node in ancestors(outputs):
        squared = node.name == "pow" and node.args[1] == 2
        if squared and isinstance(norm := node.args[0], Node) and norm.name == "linalg_vector_norm":
            defaults: list[Any] = [None, 2, None, False]
            source, order, axes, keep = list(norm.args) + defaults[len(norm.args) :]
            if order == 2 and not norm.kwargs.get("dtype"):
                squares = Node(aten.mul.Tensor, source, source)
                squares.order = norm.order
                node.become(aten.sum.dim_IntList, squares, axes, keep)
