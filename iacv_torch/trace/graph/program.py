"""Runs the part of a graph that lies between some inputs and some outputs.

A program is a flat list of calls, run by a small interpreter. It calls ordinary torch operators, so
it works under `vmap`, `grad` and another recorder. Any node can be an input, which cuts off all
that lies behind it.

Programs run at every training step, often on tensors so small that Python is most of the cost. So
all that can be is worked out when the program is built, and its call must stay lean.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from iacv_torch._torch import kernel
from iacv_torch.trace.graph.nodes import Node, ancestors, find

aten = torch.ops.aten

# Torch's own Python bindings for the commonest operators. On small tensors the call is most of the
# cost, and these calls cost half as much.
_BINDINGS: dict[Any, Any] = {
    **{getattr(aten, name).Tensor: getattr(torch, name) for name in ("add", "sub", "mul", "div")},
    **{
        getattr(aten, name).default: getattr(torch, name)
        for name in ("t", "reshape", "permute", "unsqueeze", "neg", "relu", "mm", "addmm", "gather")
    },
    **{getattr(aten, name).Tensor: getattr(torch.Tensor, name) for name in ("add_", "mul_")},
    aten.relu_.default: torch.relu_,
    aten.ne.Scalar: torch.ne,
    aten.select.int: torch.select,
    aten.sum.dim_IntList: torch.sum,
    aten.cat.default: torch.cat,
    aten.expand.default: torch.Tensor.expand,
    aten.transpose.int: torch.transpose,
    aten.squeeze.dim: torch.squeeze,
    aten.where.self: torch.where,
    aten.sum.default: torch.sum,
    aten.scatter_add.default: torch.scatter_add,
}


class Program:
    """Maps the values of `inputs` to those of `outputs`, freeing each value after its last use.

    `effects` run although no output needs them: a random draw moves the generator. If a node is
    listed twice in `inputs`, its later value counts. If any node was made with float64 as the
    default type, the whole program runs with that default.
    """

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], effects: Iterable[Node] = ()
    ) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)
        given = set(inputs)
        needed = ancestors([*outputs, *effects], stop=given)
        self.used = given.intersection(needed)  # the inputs that are read
        self.nodes = [node for node in needed if node not in given]
        last_user = {source: node for node in self.nodes for source in node.inputs}
        kept = set(outputs)
        self._steps = [
            _step(node, [n for n in set(node.inputs) - kept if last_user[n] is node])
            for node in self.nodes
        ]
        self._defaults_to_float64 = any(node.default_dtype == torch.float64 for node in self.nodes)

    def __call__(self, inputs: Iterable[Any]) -> list[Any]:
        if self._defaults_to_float64 and torch.get_default_dtype() != torch.float64:
            with default_dtype(torch.float64):
                return self(inputs)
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
        return list(map(values.__getitem__, self.outputs))


def _step(node: Node, finished: list[Node]) -> tuple[Any, ...]:
    """One instruction of a program: (node, function, template, holes, finished).

    The template is the list of positional arguments, and the holes are the (position, node) pairs
    to fill in. They are None if a node sits in a list or a keyword argument, which takes the slower
    `Node.arguments`. `finished` are the nodes whose values can be freed after this call.
    """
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
    """Set torch's default type for the block.

    Operators such as integer division take their result type from the default.
    """
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
