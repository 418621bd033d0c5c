"""Runs a recorded graph once, and notes what is known of each node.

Beside the real values it runs a trial, in which some rows of the batch are NaN. That shows where a
row goes, even behind a factor of zero. With `x` of shape (3, 2), and NaN in its row 0:

    x @ w               NaN in row 0    the rows are apart, and in their order
    x.flip(0)           NaN in row 2    they are apart, in another order
    x + 0 * x.mean(0)   NaN in all      they mix, as soon as the factor grows

Whole numbers can't be NaN. Those rows get another row's, and NaN begins at the first floats that
then differ. Each value is freed after its last use.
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
    substitute,
)
from iacv_torch.trace.graph.program import default_dtype

# The operators whose results' shapes depend on their arguments' values, and those that may put
# rows into another order for each batch.
_DECIDE_SHAPES, _ORDER = {"nonzero", "packing_index"}, {"sort", "topk", "randperm"}
# These pass on the NaNs of their first argument unrun. BatchNorm gets a mask of its own, and the
# loss would assert.
_PASS_ON = {"native_batch_norm", "binary_cross_entropy"}


class Survey:
    """The shape, type and cost of each node that `outputs` need, and whether it has rows.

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
        self.multiplications: dict[Node, int] = {}  # of matrix products and convolutions
        self.strays: list[Node] = []  # which have a NaN outside the trial's rows, in running order
        self._varying = descendants([*values, *(n for n in nodes if n.is_random)], nodes)
        self._marked = torch.tensor(sorted({0, size // 3}))  # no flip or shift maps these together
        self._values = values = dict(values)
        self._trial: dict[Node, Any] = {
            n: self._spoiled(values[n], axis) for n, axis in axes.items() if size > 1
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
                    self._trial.pop(source, None)
        values.clear()
        self._trial.clear()

    def size(self, node: Node) -> int:
        """The number of elements, or 0 if `node` is not known to give a single tensor."""
        return self.shapes[node].numel() if node in self.shapes else 0

    def bytes(self, node: Node) -> int:
        return self.size(node) * self.dtypes[node].itemsize if node in self.shapes else 0

    def in_row_order(self, node: Node) -> bool:
        """Whether `node`, reshaped to (rows, -1), has row i of the batch in its line i."""
        fits = self.size(node) > 0 and self.size(node) % self._size == 0
        return fits and node in self.with_rows and node not in self.strays

    def _spoiled(self, tensor: Tensor, axis: int) -> Tensor:
        rows, spoiled = self._marked.to(tensor.device), tensor.to_dense().clone()
        if tensor.is_floating_point():
            return spoiled.index_fill_(axis, rows, torch.nan)
        spoiled.movedim(axis, 0)[rows] = spoiled.select(axis, -1).clone()
        return spoiled

    def _run(self, node: Node) -> None:
        """Compute the node's value, its cost and its value in the trial."""
        args, kwargs = node.arguments(self._values.__getitem__)
        with default_dtype(node.default_dtype):
            result = self._values[node] = node.op(*args, **kwargs)
        if node.name in PRODUCTS:
            self.multiplications[node] = result.numel() * args[-2].shape[-1]
        elif node.name == "convolution":
            self.multiplications[node] = result.numel() * args[1].shape[1:].numel()
        picks = find(Tensor, result)[-1:]
        orders = node.name in _ORDER and self._size > 1 and picks[0].shape == (self._size,)
        if node.name in _DECIDE_SHAPES or orders:
            self._guard(node, picks[0])
        elif not (
            node.is_random or node in self._divisors or self._trial.keys().isdisjoint(node.inputs)
        ):
            self._try(node, result)

    def _guard(self, node: Node, picks: Tensor) -> None:
        if node in self.tracked:
            raise IACVError(
                "The step selects or sorts by a mask computed from the model's output"
                f"{made_at(node)}. Each shadow would select others. Use torch.where, or multiply "
                "by the mask."
            )
        if node in self._varying:
            self.guards[node] = picks

    def _try(self, node: Node, result: Any) -> None:
        spoiled = [self._trial[source] for source in node.inputs if source in self._trial]
        has_nan = any(tensor.is_floating_point() for tensor in find(Tensor, spoiled))
        if node.name in _PASS_ON:
            if (source := self._trial.get(node.args[0])) is not None:
                first, *rest = find(Tensor, result)
                first = first.masked_fill(source.isnan(), torch.nan)
                self._trial[node] = (first, *rest) if rest else first
            return
        # An index that is computed from NaN could lie anywhere.
        if has_nan and not any(part.is_floating_point() for part in find(Tensor, result)):
            return
        args, kwargs = node.arguments(lambda source: self._trial.get(source, self._values[source]))
        with default_dtype(node.default_dtype):
            found = node.op(*args, **kwargs)
        real = iter(find(Tensor, result))

        def marked(tensor: Tensor) -> Tensor:
            clean = next(real)
            if tensor.shape != clean.shape or (has_nan and not tensor.is_floating_point()):
                return clean
            is_first_float = tensor.is_floating_point() and not has_nan
            return tensor.masked_fill(tensor != clean, torch.nan) if is_first_float else tensor

        self._trial[node] = substitute(Tensor, marked, found)

    def _note(self, node: Node, value: Any) -> None:
        if not isinstance(value, Tensor):
            return
        self.shapes[node], self.dtypes[node] = value.shape, value.dtype
        self.devices[node] = value.device
        tried = self._trial.get(node)
        if tried is None or not tried.is_floating_point() or value.numel() % self._size:
            return
        if value.numel() and value.layout == torch.strided:
            rows = (tried.isnan() & ~value.isnan()).reshape(self._size, -1).any(1).cpu()
            if rows.index_fill_(0, self._marked, False).any():
                self.strays.append(node)
