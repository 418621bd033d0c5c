"""Runs a recorded graph once, and notes what is known of each node.

Two rows of the batch are marked, and `spread` follows the marks from node to node. A mark in any
other row shows that rows mix there, or have changed their order. Each value is freed after its last
use.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from typing import Any

import torch
from torch import Tensor

from iacv_torch.errors import IACVError
from iacv_torch.trace.graph.nodes import (
    PRODUCTS,
    Node,
    ancestors,
    descendants,
    find,
    made_at,
)
from iacv_torch.trace.graph.program import default_dtype
from iacv_torch.trace.spread import marks_of

# The operators whose results' shapes depend on their arguments' values, and those that may put
# rows into another order for each batch.
_DECIDE_SHAPES, _ORDER = {"nonzero", "packing_index"}, {"sort", "topk", "randperm"}


class Survey:
    """The shape and type of each node that `outputs` need, and whether it has rows.

    These hold for any batch on which the nodes in `guards` have the same values.

    `values` has a tensor for each input node. `axes` gives the axis of the `size` rows in those of
    the batch. `tracked` are the nodes that differ between shadows, and `divisors` are totals that
    may take in all rows. `restrict` is called after each node has run. It may edit the node so that
    it differs between shadows, and returns whether it did.
    """

    def __init__(
        self,
        outputs: Iterable[Node],
        values: dict[Node, Any],
        axes: dict[Node, int],
        size: int,
        tracked: Iterable[Node],
        divisors: Collection[Node],
        restrict: Callable[[Node, "Survey"], bool] | None,
    ) -> None:
        nodes, self._size, self._divisors = ancestors(outputs), size, divisors
        self.tracked = set(tracked)  # grows to all nodes that differ between shadows
        self.with_rows = descendants(axes, [node for node in nodes if node not in divisors])
        self.guards: dict[Node, Tensor] = {}
        self.shapes: dict[Node, torch.Size] = {}
        self.dtypes: dict[Node, torch.dtype] = {}
        self.devices: dict[Node, torch.device] = {}
        self.layers = {n for n in nodes if n.name in PRODUCTS or n.name == "convolution"}
        self.strays: list[Node] = []  # which have a mark in another row, in running order
        self._varying = descendants([*values, *(n for n in nodes if n.is_random)], nodes)
        self._marked = torch.tensor(sorted({0, size // 3}))  # no flip or shift maps these together
        self._values = values = dict(values)
        self._marks: dict[Node, Any] = {
            node: self._first_marks(values[node], axis) for node, axis in axes.items() if size > 1
        }
        readers = Counter(source for node in nodes for source in node.inputs)
        for node in nodes:
            sources = node.inputs  # as they are before `restrict` changes them
            if not self.tracked.isdisjoint(sources):
                self.tracked.add(node)
            if node.op is not None:
                self._run(node)
                if restrict and restrict(node, self):
                    self.tracked.add(node)
            self._note(node, values[node])
            readers.subtract(sources)
            for source in sources:
                if not readers[source]:
                    values.pop(source, None)
                    self._marks.pop(source, None)
        values.clear()
        self._marks.clear()

    def size(self, node: Node) -> int:
        """The number of elements, or 0 if `node` is not known to give a single tensor."""
        return self.shapes[node].numel() if node in self.shapes else 0

    def bytes(self, node: Node) -> int:
        return self.size(node) * self.dtypes[node].itemsize if node in self.shapes else 0

    def in_row_order(self, node: Node) -> bool:
        """Whether `node`, reshaped to (rows, -1), has row i of the batch in its line i."""
        fits = self.size(node) > 0 and self.size(node) % self._size == 0
        return fits and node in self.with_rows and node not in self.strays

    def _first_marks(self, tensor: Tensor, axis: int) -> Tensor:
        marks = torch.zeros(tensor.shape, dtype=torch.bool, device=tensor.device)
        return marks.index_fill_(axis, self._marked.to(tensor.device), True)

    def _run(self, node: Node) -> None:
        """Compute the node's value and its marks."""
        args, kwargs = node.arguments(self._values.__getitem__)
        with default_dtype(node.default_dtype):
            result = self._values[node] = node.op(*args, **kwargs)
        picks = find(Tensor, result)[-1:]
        orders = node.name in _ORDER and self._size > 1 and picks[0].shape == (self._size,)
        if node.name in _DECIDE_SHAPES or orders:
            self._guard(node, picks[0])
        elif node not in self._divisors and not self._marks.keys().isdisjoint(node.inputs):
            marks = marks_of(node, self._values, self._marks)
            if find(Tensor, marks):
                self._marks[node] = marks

    def _guard(self, node: Node, picks: Tensor) -> None:
        if node in self.tracked:
            raise IACVError(
                "The step selects or sorts by a mask computed from the model's output"
                f"{made_at(node)}. Each shadow would select others. Use torch.where, or multiply "
                "by the mask."
            )
        if node in self._varying:
            self.guards[node] = picks

    def _note(self, node: Node, value: Any) -> None:
        if not isinstance(value, Tensor):
            return
        self.shapes[node], self.dtypes[node] = value.shape, value.dtype
        self.devices[node] = value.device
        marks = self._marks.get(node)
        if marks is not None and value.numel() and value.numel() % self._size == 0:
            rows = marks.reshape(self._size, -1).any(1).cpu()
            if rows.index_fill_(0, self._marked, False).any():
                self.strays.append(node)
