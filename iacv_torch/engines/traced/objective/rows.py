"""Follows the rows of a batch through a graph, by running it once."""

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

_DECIDES_SHAPES = {"nonzero", "packing_index"}


class Rows:
    """The owner, shape and cost of each node that `outputs` need.

    These hold for any batch on which the nodes in `guards` have the same values. `restrict`
    may make a node that has just run differ between shadows, and says whether it did.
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
        self.tracked = set(weights)
        self.guards: dict[Node, Tensor] = {}
        self.shapes: dict[Node, torch.Size] = {}
        self.dtypes: dict[Node, torch.dtype] = {}
        self.devices: dict[Node, torch.device] = {}
        self.multiplications: dict[Node, int] = {}
        self._owners: dict[Node, Any] = dict.fromkeys(values) | owners
        self._varying = descendants([*values, *(n for n in nodes if n.is_random)], nodes)
        self._values = values = dict(values)
        readers = Counter(source for node in nodes for source in node.inputs)
        for node in nodes:
            sources = node.inputs
            if not self.tracked.isdisjoint(sources):
                self.tracked.add(node)
            if node.op is not None:
                self._run(node)
                if restrict and restrict(node, self):
                    self.tracked.add(node)
            if isinstance(value := values[node], Tensor):
                self.shapes[node], self.dtypes[node] = value.shape, value.dtype
                self.devices[node] = value.device
            readers.subtract(sources)
            for source in sources:
                if not readers[source]:
                    values.pop(source, None)
        values.clear()

    def owner(self, node: Node) -> Owner:
        return self._owners.get(node)

    def size(self, node: Node) -> int:
        return self.shapes[node].numel() if node in self.shapes else 0

    def bytes(self, node: Node) -> int:
        return self.size(node) * self.dtypes[node].itemsize if node in self.shapes else 0

    def _run(self, node: Node) -> None:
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
                self._owners[node] = [_settled(part, statistic) for part in owner]
            else:
                self._owners[node] = _settled(owner, statistic)

    def _picks_rows(self, index: Node) -> bool:
        if index in self._varying and index not in self.tracked:
            self.guards[index] = find(Tensor, self._values[index])[0]
        return index not in self.tracked


def _settled(owner: Owner, statistic: bool) -> Owner:
    if owner is None:
        return None
    if statistic:
        # A statistic of the data alone, such as a divisor, stays as in the real step.
        owner = torch.where((owner == MIXED) | (owner.dim() == 0), NOBODY, owner)
    return None if owner.numel() and bool((owner == NOBODY).all()) else owner
