"""Runs the part of a graph that lies between some inputs and some outputs."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from iacv_torch._torch import kernel
from iacv_torch.engines.traced.graph.nodes import Node, ancestors, find

aten = torch.ops.aten

# On small tensors the call is most of the cost, and these calls cost half as much.
_BINDINGS: dict[Any, Any] = {
    **{getattr(aten, name).Tensor: getattr(torch, name) for name in ("add", "sub", "mul", "div")},
    **{
        getattr(aten, name).default: getattr(torch, name)
        for name in ("t", "reshape", "permute", "unsqueeze", "neg", "relu", "mm", "addmm", "gather")
    },
    aten.expand.default: torch.Tensor.expand,
    aten.transpose.int: torch.transpose,
    aten.squeeze.dim: torch.squeeze,
    aten.where.self: torch.where,
    aten.sum.default: torch.sum,
    aten.scatter_add.default: torch.scatter_add,
}


class Program:
    """Maps the values of `inputs` to those of `outputs`, freeing each value after its last use.

    `effects` run although no output needs them: a random draw moves the generator.
    """

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], effects: Iterable[Node] = ()
    ) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)
        given = set(inputs)
        needed = ancestors([*outputs, *effects], stop=given)
        self.used = given.intersection(needed)
        self.nodes = [node for node in needed if node not in given]
        last_user = {source: node for node in self.nodes for source in node.inputs}
        kept = set(outputs)
        self._steps = [
            _step(node, [n for n in set(node.inputs) - kept if last_user[n] is node])
            for node in self.nodes
        ]
        self._wide = any(node.default_dtype == torch.float64 for node in self.nodes)

    def __call__(self, inputs: Iterable[Any]) -> list[Any]:
        if not self._wide:
            return self._run(inputs)
        with default_dtype(torch.float64):
            return self._run(inputs)

    def _run(self, inputs: Iterable[Any]) -> list[Any]:
        values = dict(zip(self.inputs, inputs, strict=True))
        for node, op, template, holes, finished in self._steps:
            if holes is None:
                args, kwargs = node.arguments(values.__getitem__)
            else:
                args, kwargs = template.copy(), node.kwargs
                for position, source in holes:
                    args[position] = values[source]
            values[node] = op(*args, **kwargs)
            for source in finished:
                del values[source]
        return [values[node] for node in self.outputs]


def _step(node: Node, finished: list[Node]) -> tuple[Any, ...]:
    holes = [(position, arg) for position, arg in enumerate(node.args) if isinstance(arg, Node)]
    flat = len(holes) == len(node.inputs) and not find(Node, tuple(node.kwargs.values()))
    return (
        node,
        _BINDINGS.get(node.op) or kernel(node.op),
        list(node.args),
        holes if flat else None,
        finished,
    )


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """Operators such as integer division take their result type from the default."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
