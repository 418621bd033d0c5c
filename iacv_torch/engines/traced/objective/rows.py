"""Follows the rows of a batch through a graph, by running it once.

Each node is run on the recorded batch, and `flow` derives its owner (see `owners`) from those of
its arguments. Real values are needed, since an index may move rows, and an unknown operator must be
probed. Each value is freed after its last use, and only facts about it are kept.

A reduction of the data alone over several rows, such as a divisor, depends on those rows but
belongs to none: all shadows share it as the real step computed it.

Where an index from the batch or from a random draw picks rows, the owners hold only for that
index's value. Such an index is called a guard, and later batches are checked against its value.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from iacv_torch.engines.traced.graph.nodes import Node, ancestors, descendants, find, made_at
from iacv_torch.engines.traced.graph.program import default_dtype
from iacv_torch.engines.traced.objective.flow import PRODUCTS, Call, is_reduction, owner_of
from iacv_torch.engines.traced.objective.owners import MIXED, NOBODY, Owner
from iacv_torch.errors import IACVError

# The operators whose results' shapes depend on their arguments' values.
_DECIDES_SHAPES = {"nonzero", "packing_index"}


class Rows:
    """The owner, shape and cost of each node that `outputs` need.

    These hold for any batch on which the nodes in `guards` have the same values.

    `values` has a tensor for each input node, and `owners` an owner for those that hold rows.
    `weights` are the inputs that differ between shadows: tracked weights and carried state.
    `restrict` is called after each node has run. It may edit the node so that it differs between
    shadows, and returns whether it did.
    """

    def __init__(
        self,
        outputs: Iterable[Node],
        values: dict[Node, Any],
        owners: dict[Node, Tensor],
        weights: Iterable[Node],
        restrict: Callable[[Node, "Rows"], bool] | None = None,
    ) -> None:
        nodes = ancestors(outputs)
        self.tracked = set(weights)  # grows to all nodes that differ between shadows
        self.guards: dict[Node, Tensor] = {}
        self.shapes: dict[Node, torch.Size] = {}
        self.dtypes: dict[Node, torch.dtype] = {}
        self.devices: dict[Node, torch.device] = {}
        self.multiplications: dict[Node, int] = {}  # of matrix products and convolutions
        self._owners: dict[Node, Any] = dict.fromkeys(values) | owners
        # The nodes whose values may be different at another step.
        self._varying = descendants([*values, *(n for n in nodes if n.is_random)], nodes)
        values = dict(values)
        self._values = values
        readers = Counter(source for node in nodes for source in node.inputs)
        for node in nodes:
            sources = node.inputs  # as they are before `restrict` changes them
            if not self.tracked.isdisjoint(sources):
                self.tracked.add(node)
            if node.op is not None:
                self._run(node)
                if restrict and restrict(node, self):
                    self.tracked.add(node)
            value = values[node]
            if isinstance(value, Tensor):
                self.shapes[node] = value.shape
                self.dtypes[node] = value.dtype
                self.devices[node] = value.device
            readers.subtract(sources)
            for source in sources:
                if not readers[source]:
                    values.pop(source, None)
        values.clear()

    def owner(self, node: Node) -> Owner:
        """The row that each element of `node` comes from. None if no row touches it."""
        return self._owners.get(node)

    def size(self, node: Node) -> int:
        """The number of elements, or 0 if `node` is not known to give a single tensor."""
        return self.shapes[node].numel() if node in self.shapes else 0

    def bytes(self, node: Node) -> int:
        return self.size(node) * self.dtypes[node].itemsize if node in self.shapes else 0

    def _run(self, node: Node) -> None:
        """Compute the node's value, its cost and its owner."""
        args, kwargs = node.arguments(self._values.__getitem__)
        with default_dtype(node.default_dtype):
            result = self._values[node] = node.op(*args, **kwargs)
        self._owners[node] = None
        if node.name in PRODUCTS:
            self.multiplications[node] = result.numel() * args[-2].shape[-1]
        elif node.name == "convolution":
            self.multiplications[node] = result.numel() * args[1].shape[1:].numel()
        if node.name in _DECIDES_SHAPES:
            if not self._picks_rows(node):
                raise IACVError(
                    "The step selects elements by a mask computed from the model's output"
                    f"{made_at(node)}. Each shadow would select others. Use torch.where, or "
                    "multiply by the mask."
                )
        elif any(self._owners[source] is not None for source in node.inputs):
            call = Call(node, result, self._values, self._owners, self._picks_rows)
            owner = owner_of(call)
            statistic = owner is not None and node not in self.tracked and is_reduction(call)
            if isinstance(owner, list):
                self._owners[node] = [_final_owner(part, statistic) for part in owner]
            else:
                self._owners[node] = _final_owner(owner, statistic)

    def _picks_rows(self, index: Node) -> bool:
        """Whether all shadows have the same `index`. If so, and it can vary, it becomes a guard."""
        if index in self._varying and index not in self.tracked:
            self.guards[index] = find(Tensor, self._values[index])[0]
        return index not in self.tracked


def _final_owner(owner: Owner, statistic: bool) -> Owner:
    """The owner to keep for a result: None if no element belongs to any row.

    `statistic` says that the result is a reduction which is the same for all shadows.
    """
    if owner is None:
        return None
    if statistic:
        # A statistic of the data alone, such as a divisor, stays as in the real step.
        owner = torch.where((owner == MIXED) | (owner.dim() == 0), NOBODY, owner)
    return None if owner.numel() and bool((owner == NOBODY).all()) else owner
