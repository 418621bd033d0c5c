"""Turns writes to tensors, and to views of them, into pure nodes.

A write through a view changes its base and every other view of that base, but a node's value never
changes. So each tensor has a `Slot` that points to its present node. After `x[0] = v`, the slot of
`x` holds `select_scatter(x, v, 0, 0)`, and other views of `x` are derived again when next read.

The slots that share memory form a tree, whose root counts the writes to any of them. A view's node
is up to date exactly when its count equals the root's.
"""

import operator
from typing import Any

import torch
from torch import Tensor

from iacv_torch.errors import IACVError
from iacv_torch.lines import Line, at
from iacv_torch.trace.graph.nodes import Node

aten = torch.ops.aten

# Views that hold all of their base, in the same order.
_RESHAPES = {"reshape", "squeeze", "unsqueeze", "alias", "detach"}


class Slot:
    """The node that holds a tensor's present value. A view's slot follows that of its base.

    For a view, `base` is the slot that it was taken from, and `view` the node of the call that took
    it. If that call returned several views, as `split` does, `piece` says which this is.
    """

    def __init__(
        self,
        node: Node,
        shape: torch.Size,
        base: "Slot | None" = None,
        view: Node | None = None,
        piece: int | None = None,
    ) -> None:
        self.node = node
        self.shape = shape
        self.base = base
        self.view = view
        self.piece = piece
        self.root: Slot = base.root if base else self
        self.writes: int = base.root.writes if base else 0

    def read(self) -> Node:
        """The present node. A view is taken again if its memory has been written to since."""
        if self.base and self.view and self.writes != self.root.writes:
            self.node = Node(self.view.op, self.base.read(), *self.view.args[1:])
            if self.piece is not None:
                self.node = Node(operator.getitem, self.node, self.piece)
            self.writes = self.root.writes
        return self.node

    def write(self, node: Node) -> None:
        """Make `node` the tensor's value, and update each base up to the root."""
        if self.base and self.view:
            whole = self._put_back(self.base, self.view, node)
            whole.line = node.line
            self.base.write(whole)
        else:
            self.writes += 1
        self.node = node
        self.writes = self.root.writes

    def _put_back(self, base: "Slot", view: Node, node: Node) -> Node:
        """The node of `base` after the part that `view` shows has been replaced by `node`."""
        name, args = view.name, view.args[1:]
        if name in _RESHAPES:
            return Node(aten.reshape.default, node, list(base.shape))
        if name in ("t", "transpose"):
            return Node(view.op, node, *args)
        if name == "permute":
            order = [axis % len(base.shape) for axis in args[0]]
            return Node(view.op, node, [order.index(axis) for axis in range(len(order))])
        if name == "slice" and len(args) > 2 and args[2] is not None:
            # An open end is recorded as 2**63 - 1, on which `slice_scatter` overflows in torch 2.6.
            args = (*args[:2], min(args[2], base.shape[args[0]]), *args[3:])
        if name in ("select", "slice", "diagonal"):
            return Node(getattr(aten, f"{name}_scatter").default, base.read(), node, *args)
        if self.piece is not None:
            if name == "unbind":
                axis = args[0] if args else 0
                return Node(aten.select_scatter.default, base.read(), node, axis, self.piece)
            axis = args[1] if len(args) > 1 else 0
            start = args[0] * self.piece if name == "split" else sum(args[0][: self.piece])
            end = start + self.shape[axis]
            return Node(aten.slice_scatter.default, base.read(), node, axis, start, end)
        return Node(unreadable, node.line, node)


def unreadable(line: Line | None, *_: Any) -> Tensor:
    """The `op` for a write that can't be recorded. It raises when it is run.

    So such a write is refused only if the loss needs it. The other arguments keep the node's
    dependencies.
    """
    raise IACVError(
        f"The step writes to a tensor in a way that can't be recorded{at(line)}. Rewrite that "
        "line without the in-place operation, or pass a loss_fn that avoids it."
    )
