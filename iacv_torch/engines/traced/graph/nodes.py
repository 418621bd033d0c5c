"""The graph: nodes, and the walks over them."""

import itertools
from collections.abc import Callable, Collection, Iterable
from typing import Any

import torch

from iacv_torch._torch import Operator
from iacv_torch.lines import Line, at

_counter = itertools.count()


class Node:
    """One call of an operator, whose arguments may be nodes. An input has no operator."""

    __slots__ = (
        "args",
        "default_dtype",
        "differentiable",
        "inputs",
        "kwargs",
        "line",
        "op",
        "order",
    )

    def __init__(self, op: Any = None, *args: Any, **kwargs: Any) -> None:
        self.op, self.args, self.kwargs = op, args, kwargs
        self.inputs: list[Node] = find(Node, (args, tuple(kwargs.values())))
        self.order = next(_counter)
        self.line: Line | None = None  # of the user's code, if a step's recording made it
        self.default_dtype = torch.get_default_dtype()
        self.differentiable: bool = self.name != "detach" and any(
            node.differentiable for node in self.inputs
        )

    @property
    def name(self) -> str:
        if isinstance(self.op, Operator):
            return self.op.overloadpacket.__name__
        return getattr(self.op, "__name__", "input")

    def become(self, op: Any, *args: Any) -> None:
        """Turn into another call, for all that read this node."""
        self.op, self.args, self.kwargs, self.inputs = op, args, {}, find(Node, args)

    def has_tag(self, tag: torch.Tag) -> bool:
        return tag in getattr(self.op, "tags", ())

    @property
    def is_random(self) -> bool:
        return self.has_tag(torch.Tag.nondeterministic_seeded)

    def arguments(self, lookup: Callable[["Node"], Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """The arguments, with `lookup(node)` in place of each node."""
        kwargs = {key: substitute(Node, lookup, value) for key, value in self.kwargs.items()}
        return substitute(Node, lookup, self.args), kwargs


def find(kind: type, value: Any) -> list[Any]:
    """Every instance of `kind` in nested lists and tuples."""
    if isinstance(value, kind):
        return [value]
    if isinstance(value, list | tuple):
        return [found for item in value for found in find(kind, item)]
    return []


def substitute(kind: type, replace: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, kind):
        return replace(value)
    if isinstance(value, list):
        return [substitute(kind, replace, item) for item in value]
    if isinstance(value, tuple):
        return tuple(substitute(kind, replace, item) for item in value)
    return value


def ancestors(outputs: Iterable[Node], stop: Collection[Node] = ()) -> list[Node]:
    """`outputs` and all that they need, in running order. The walk ends at the nodes in `stop`."""
    seen = set(outputs)
    stack = list(seen)
    while stack:
        node = stack.pop()
        if node not in stop:
            fresh = set(node.inputs) - seen
            seen |= fresh
            stack.extend(fresh)
    return sorted(seen, key=lambda node: node.order)


def descendants(sources: Iterable[Node], nodes: Iterable[Node]) -> set[Node]:
    """`sources`, and those of the ordered `nodes` that depend on them."""
    reached = set(sources)
    for node in nodes:
        if not reached.isdisjoint(node.inputs):
            reached.add(node)
    return reached


def made_at(node: Node) -> str:
    """A node that the recorder added has the line of the latest that it reads."""
    return at(next((n.line for n in reversed(ancestors([node])) if n.line), None))
