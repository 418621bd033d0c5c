"""The graph: nodes, and the walks over them.

There is no graph object. A node points to the nodes that it reads, so a list of outputs stands for
all that they need, and a variant of a computation is a few new nodes that share the rest. Nodes
hash by identity. Facts about them, such as shapes, are kept in dicts by whoever needs them.

Sorting by `Node.order` must put each call after the calls that it reads. Creation order does so,
and it also keeps random draws in the sequence in which they were recorded.
"""

import itertools
from collections.abc import Callable, Collection, Iterable
from typing import Any

import torch

from iacv_torch._torch import Operator
from iacv_torch.lines import Line, at

# Some kinds of operator, by `Node.name`.
CASTS = {"_to_copy", "cast", "clone", "alias"}  # which at most change a type or a device
VIEWS = {"reshape", "t", "transpose", "permute", "squeeze", "unsqueeze", "select", "slice"}
PRODUCTS = {"mm", "bmm", "mv", "addmm", "baddbmm", "addmv"}

_NESTING = list, tuple
_counter = itertools.count()


class Node:
    """One call of an operator, whose arguments may be nodes. An input has no operator.

    `op` is an ATen operator or any function of tensors. `inputs` lists the nodes among the
    arguments, also those inside lists, with repeats. `differentiable` says whether autograd would
    pass a gradient through the node. `default_dtype` is torch's default when the node was made.

    `name` is the operator's without its overload, such as "add", or the function's `__name__`.
    Other modules match these strings, so renaming a function that serves as an `op` changes
    behaviour.
    """

    __slots__ = (
        "args",
        "default_dtype",
        "differentiable",
        "inputs",
        "kwargs",
        "line",
        "name",
        "op",
        "order",
    )

    def __init__(self, op: Any = None, *args: Any, **kwargs: Any) -> None:
        self.op, self.args, self.kwargs, self.name = op, args, kwargs, _name_of(op)
        self.inputs: list[Node] = find(Node, (*args, *kwargs.values()))
        self.order = next(_counter)
        self.line: Line | None = None  # of the user's code, if a step's recording made it
        self.default_dtype = torch.get_default_dtype()
        self.differentiable: bool = self.name != "detach" and any(
            node.differentiable for node in self.inputs
        )

    def become(self, op: Any, *args: Any) -> None:
        """Turn into another call in place, so that all readers of this node see the new one.

        The node keeps its `order`, so any call among `args` must come before it.
        """
        self.op, self.args, self.kwargs, self.name = op, args, {}, _name_of(op)
        self.inputs = find(Node, args)

    def has_tag(self, tag: torch.Tag) -> bool:
        return tag in getattr(self.op, "tags", ())

    @property
    def is_random(self) -> bool:
        return self.has_tag(torch.Tag.nondeterministic_seeded)

    def arguments(self, lookup: Callable[["Node"], Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """The arguments, with `lookup(node)` in place of each node."""
        kwargs = {key: substitute(Node, lookup, value) for key, value in self.kwargs.items()}
        return substitute(Node, lookup, self.args), kwargs


def _name_of(op: Any) -> str:
    return getattr(op.overloadpacket if isinstance(op, Operator) else op, "__name__", "input")


def find(kind: type, value: Any) -> list[Any]:
    """Every instance of `kind` in nested lists and tuples."""
    found = []
    for item in value if isinstance(value, _NESTING) else (value,):
        if isinstance(item, kind):
            found.append(item)
        elif isinstance(item, _NESTING):
            found += find(kind, item)
    return found


def substitute(kind: type, replace: Callable[[Any], Any], value: Any) -> Any:
    """A copy of nested lists and tuples, with `replace(item)` for each instance of `kind`."""
    if isinstance(value, kind):
        return replace(value)
    if not isinstance(value, _NESTING):
        return value
    nested = (kind, *_NESTING)
    items = [substitute(kind, replace, one) if isinstance(one, nested) else one for one in value]
    return items if isinstance(value, list) else tuple(items)


def ancestors(outputs: Iterable[Node], stop: Collection[Node] = ()) -> list[Node]:
    """`outputs` and all that they need, in running order.

    A node in `stop` is included if the walk reaches it, but the walk doesn't go on to its inputs.
    """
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
    """The user's line that made `node`, as words for a message: " at model.py:31", or "".

    A node without a line, such as one that the recorder added, takes that of its latest ancestor
    with one.
    """
    return at(next((n.line for n in reversed(ancestors([node])) if n.line), None))
