"""Rewrites a recorded computation into one that gives the same with less work.

What `torch.func` dispatches is wasteful: the forward pass runs once for each transform, zero
tangents are multiplied out, and `vmap` wraps its products in reshapes and expansions. One pass over
the graph

- drops operators that change nothing, such as a detach or the addition of zeros;
- computes equal calls once;
- evaluates small nodes that depend on no input;
- puts the faster `kernels` in place of some operators.

Each output keeps its shape, its type and, up to rounding, its value. The graph must already hold
any derivatives that are wanted, since detaches are dropped, and no random draws, since equal calls
are merged.
"""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from iacv_torch.trace.graph import kernels
from iacv_torch.trace.graph.nodes import Node, ancestors, find

aten = torch.ops.aten

_RESHAPES = ("reshape", "squeeze", "unsqueeze")
# Sizes in elements. The kernels add calls and copies, which only a large tensor repays.
_SMALLEST_FAST_SOFTMAX = 2048
_SMALLEST_FAST_POOL = 1 << 14
_LARGEST_CONSTANT = 1 << 14  # a constant holds its memory for as long as the program is kept


class Simplifier:
    """Builds a simpler copy of a graph, on the same input nodes.

    `templates` hold the shape and type of each recorded tensor. After the call, `self.templates`
    also covers the new nodes, and `constants` holds the values of those that need not run again.
    """

    def __init__(self, templates: dict[Node, tuple[torch.Size, torch.dtype]]) -> None:
        self.templates = dict(templates)
        self._seen: dict[Hashable, Node] = {}  # the new nodes, by operator and arguments
        self._zeros: set[Node] = set()  # the new nodes that are known to be all zero
        self.constants: dict[Node, Any] = {}  # nodes that need no input, with their values

    def __call__(self, outputs: list[Node]) -> list[Node]:
        """The nodes of the new graph that stand for `outputs`."""
        new: dict[Node, Node] = {}
        for node in ancestors(outputs):
            if node.op is None:
                new[node] = node
                continue
            args, kwargs = node.arguments(new.__getitem__)
            cheaper = self._cheaper(node, args, kwargs)
            if cheaper is None:
                cheaper = self._shared_node(node, node.op, args, kwargs)
            elif not isinstance(cheaper, Node):
                cheaper = self._shared_node(node, cheaper[0], cheaper[1], {})
            new[node] = cheaper
        return [new[node] for node in outputs]

    def _shared_node(self, old: Node, op: Any, args: Any, kwargs: dict[str, Any]) -> Node:
        """The node for this call, in place of `old`. Equal calls get the same node.

        Repeats are common, because the JVP and the VJP each ran the forward pass.
        """
        key = (op, _hashable(args), _hashable(tuple(kwargs.items())))
        if key not in self._seen:
            node = self._seen[key] = Node(op, *args, **kwargs)
            node.default_dtype = old.default_dtype
            if old in self.templates:
                self.templates[node] = self.templates[old]
                self._note_if_constant(node)
        return self._seen[key]

    def _note_if_constant(self, node: Node) -> None:
        """Note whether a new node is zero, and evaluate it if it is small and needs no input."""
        if self._is_zero(node):
            self._zeros.add(node)
        small = self._shape(node).numel() <= _LARGEST_CONSTANT
        if small and not node.is_random and all(source in self.constants for source in node.inputs):
            args, kwargs = node.arguments(self.constants.__getitem__)
            value = node.op(*args, **kwargs)
            if isinstance(value, Tensor) and value.dtype == self.templates[node][1]:
                self.constants[node] = value

    def _is_zero(self, node: Node) -> bool:
        """Whether `node` is zero whatever the inputs.

        The tangent of the data is zero, and forward mode multiplies it out all the same.
        """
        if node.name in (*_RESHAPES, "expand", "t", "transpose", "permute", "clone"):
            return node.args[0] in self._zeros
        if node.name in ("mm", "bmm") or (node.name == "convolution" and node.args[2] is None):
            return not self._zeros.isdisjoint(node.inputs)
        return node.name == "zeros"

    def _cheaper(self, node: Node, args: Any, kwargs: dict[str, Any]) -> Any:
        """A node that has this one's value already, or a cheaper (operator, arguments), or None.

        `node` belongs to the old graph, and `args` and `kwargs` are its arguments in the new one.
        """
        name = node.name
        if name == "max_pool2d_with_indices" and not kwargs:
            large = self._shape(node.args[0]).numel() >= _SMALLEST_FAST_POOL
            return (kernels.max_pool, args) if large else None
        if node not in self.templates:  # it doesn't give one tensor
            return None
        first: Any = args[0] if args else None

        def has_same_template(other: Any) -> bool:
            return isinstance(other, Node) and self.templates.get(other) == self.templates[node]

        if name in ("detach", "alias"):
            return first
        if name in ("reshape", "expand") and has_same_template(first):
            return first
        times_one = name == "mul" and isinstance(args[1], int | float) and args[1] == 1
        if times_one and has_same_template(first):
            return first
        if name == "add" and len(find(Node, args)) == 2 and not self._zeros.isdisjoint(args):
            if kwargs:  # `alpha` would scale the second operand
                return None
            kept = args[1] if first in self._zeros else first
            if has_same_template(kept):
                return kept
            # The zeros may have broadcast the other operand, or promoted its type.
            same_dtype = self.templates.get(kept, (None, None))[1] == self.templates[node][1]
            return (aten.expand.default, (kept, list(self._shape(node)))) if same_dtype else None
        if name in ("t", "transpose") and first.op is node.op and first.args[1:] == args[1:]:
            return first.args[0]
        if name == "reshape":
            return self._reshaped(node, first)
        if name == "bmm":
            return self._product(*args[:2])
        return self._short_softmax(node, args) if "_log_softmax" in name else None

    def _reshaped(self, node: Node, source: Node) -> Any:
        """`_cheaper` for a reshape of `source`: a chain of reshapes becomes one, or none.

        It also finds a stack that was flattened, multiplied by a matrix, and unflattened again.
        """
        shape = self._shape(node)
        while source.name in _RESHAPES:
            source = source.args[0]
        if self._shape(source) == shape:
            return source
        if source.name == "mm" and source not in self._zeros and source.args[0].name == "reshape":
            stack = source.args[0].args[0]
            if len(shape) == 3 and self._shape(stack)[:-1] == shape[:-1]:
                return kernels.stack_times_shared, (stack, source.args[1])
        return aten.reshape.default, (source, list(shape))

    def _product(self, left: Node, right: Node) -> Any:
        """`_cheaper` for `bmm`. An operand that is one matrix, expanded, is used as that matrix.

        A product with zeros is left alone, so that `_is_zero` still knows it.
        """

        def shared(node: Node) -> bool:
            repeats = node.name == "expand" and node not in self._zeros
            return repeats and self._shape(node.args[0]) == self._shape(node)[1:]

        if shared(left):
            return kernels.shared_times_stack, (left.args[0], right)
        if shared(right):
            return kernels.stack_times_shared, (left, right.args[0])
        is_zero = not self._zeros.isdisjoint((left, right))
        return None if is_zero else (kernels.stack_times_stack, (left, right))

    def _short_softmax(self, node: Node, args: Any) -> Any:
        """`_cheaper` for a log-softmax, or its backward pass, over a stack's short last axis."""
        shape = self._shape(node)
        backward = node.name != "_log_softmax"
        if len(shape) < 3 or shape[-1] >= kernels.SHORT_AXIS:
            return None
        if shape.numel() < _SMALLEST_FAST_SOFTMAX:
            return None
        axis = args[2] if backward else args[1]
        if axis not in (-1, len(shape) - 1) or self.templates.get(args[0]) != self.templates[node]:
            return None
        if backward:
            return kernels.short_log_softmax_backward, args[:2]
        return kernels.short_log_softmax, args[:1]

    def _shape(self, node: Node) -> torch.Size:
        """The node's shape. If that is unknown, (-1,), which is the shape of no tensor."""
        return self.templates[node][0] if node in self.templates else torch.Size([-1])


def _hashable(value: Any) -> tuple[Any, ...]:
    """Nested arguments as a key for a dict."""
    if isinstance(value, list | tuple | torch.Size):
        return tuple(_hashable(item) for item in value)
    return type(value), value  # 1, 1.0 and True are equal, but give different dtypes
