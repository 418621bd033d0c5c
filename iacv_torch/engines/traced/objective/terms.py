"""Splits a loss into per-sample terms, and what it does to them: sums, factors and penalties."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from iacv_torch.engines.traced.graph.nodes import Node, ancestors, find, substitute
from iacv_torch.engines.traced.objective.coupling import coupling_error
from iacv_torch.engines.traced.objective.divisors import masses_dividing, own_mass
from iacv_torch.engines.traced.objective.flow import CASTS, MOVES
from iacv_torch.engines.traced.objective.owners import is_per_row
from iacv_torch.engines.traced.objective.rows import Rows

aten = torch.ops.aten

_SUMS = {"sum", "mean", "nansum", "trace"}
_LINEAR = MOVES | CASTS | _SUMS | {"add", "sub", "rsub", "neg", "detach"}


@dataclass(frozen=True)
class Path:
    """What lies between the loss and a node."""

    summed: bool = False
    averaged: bool = False  # by `mean`, so that each element counts once
    mass: Node | None = None  # per-row values whose sum divides the node


class Terms:
    """The loss, as an affine function of nodes whose elements each belong to one row."""

    def __init__(self, loss: Node, rows: Rows, scale: Node | None = None) -> None:
        self._loss, self._rows, self._scale = loss, rows, scale
        self._operands: dict[Node, list[int]] = {}
        self.paths: dict[Node, Path] = {}
        nodes = [node for node in ancestors([loss]) if rows.owner(node) is not None]
        reduced = self._holding_a_full_sum(nodes)
        self._masses = masses_dividing(loss, rows)
        reached = {loss: Path()}
        for node in reversed(nodes):
            if node not in reached:
                continue
            path, operands = reached[node], self._linear_operands(node)
            # In a batch of one, the whole loss belongs to one row, yet the penalty must stay.
            outer = node in reduced or (rows.size(node) == 1 and not path.summed)
            if node in rows.shapes and is_per_row(rows.owner(node)) and not (outer and operands):
                self.paths[node] = Path(
                    path.summed, path.averaged, path.mass or self._masses.get(node)
                )
            elif operands:
                self._operands[node] = operands
                for source in find(Node, [node.args[position] for position in operands]):
                    reached.setdefault(source, self._extend(path, node))
            else:
                raise coupling_error(node, rows, lambda n: bool(self._linear_operands(n)))
        self.nodes = sorted(self.paths, key=lambda node: node.order)

    def rebuild(self, replace: Callable[[Node], Node], penalty: bool = True) -> Node:
        """The loss with `replace(term)` for each term, and without the penalty if so asked."""
        new = {term: replace(term) for term in self.nodes}

        def operand(node: Node) -> Node:
            return new.get(node) or (node if penalty else self.filled_like(node, 0))

        for node, operands in reversed(self._operands.items()):
            args = [
                substitute(Node, operand, arg) if position in operands else arg
                for position, arg in enumerate(node.args)
            ]
            new[node] = Node(node.op, *args, **node.kwargs)
        loss = operand(self._loss)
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

    def _extend(self, path: Path, node: Node) -> Path:
        mass = path.mass or own_mass(node, self._rows)
        if mass is None and node.name == "mul":
            factors = (source for source in node.inputs if not self._has_rows(source))
            mass = next(filter(None, map(self._masses.get, factors)), None)
        return Path(path.summed or node.name in _SUMS, path.averaged or node.name == "mean", mass)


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
