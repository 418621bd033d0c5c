"""Rewrites a recorded computation into one that gives the same with less work."""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from iacv_torch.engines.traced.graph import kernels
from iacv_torch.engines.traced.graph.nodes import Node, ancestors, find

aten = torch.ops.aten

_RESHAPES = ("reshape", "squeeze", "unsqueeze")
_MANY_ELEMENTS, _MANY_PIXELS, _LARGEST_FOLDED = 2048, 1 << 14, 1 << 14


class Simplifier:
    """`templates` hold the shape and type of each recorded tensor."""

    def __init__(self, templates: dict[Node, tuple[torch.Size, torch.dtype]]) -> None:
        self.templates = dict(templates)
        self._seen: dict[Hashable, Node] = {}
        self._zeros: set[Node] = set()
        self.constants: dict[Node, Any] = {}  # nodes that need no input, with their values

    def __call__(self, outputs: list[Node]) -> list[Node]:
        new: dict[Node, Node] = {}
        for node in ancestors(outputs):
            if node.op is None:
                new[node] = node
                continue
            args, kwargs = node.arguments(new.__getitem__)
            shorter = self._shorter(node, args, kwargs)
            if shorter is None:
                shorter = self._once(node, node.op, args, kwargs)
            elif not isinstance(shorter, Node):
                shorter = self._once(node, shorter[0], shorter[1], {})
            new[node] = shorter
        return [new[node] for node in outputs]

    def _once(self, old: Node, op: Any, args: Any, kwargs: dict[str, Any]) -> Node:
        """Compute repeats once: the JVP and the VJP each ran the forward pass."""
        key = (op, _hashable(args), _hashable(tuple(kwargs.items())))
        if key not in self._seen:
            node = self._seen[key] = Node(op, *args, **kwargs)
            node.default_dtype = old.default_dtype
            if old in self.templates:
                self.templates[node] = self.templates[old]
                self._fold(node)
        return self._seen[key]

    def _fold(self, node: Node) -> None:
        if self._is_zero(node):
            self._zeros.add(node)
        small = self._shape(node).numel() <= _LARGEST_FOLDED
        if small and not node.is_random and all(source in self.constants for source in node.inputs):
            args, kwargs = node.arguments(self.constants.__getitem__)
            value = node.op(*args, **kwargs)
            if isinstance(value, Tensor) and value.dtype == self.templates[node][1]:
                self.constants[node] = value

    def _is_zero(self, node: Node) -> bool:
        """The tangent of the data is zero, and forward mode multiplies it out all the same."""
        if node.name in (*_RESHAPES, "expand", "t", "transpose", "permute", "clone"):
            return node.args[0] in self._zeros
        if node.name in ("mm", "bmm") or (node.name == "convolution" and node.args[2] is None):
            return not self._zeros.isdisjoint(node.inputs)
        return node.name == "zeros"

    def _shorter(self, node: Node, args: Any, kwargs: dict[str, Any]) -> Any:
        """A node that has this one's value already, or a cheaper (operator, arguments), or None."""
        name = node.name
        if name == "max_pool2d_with_indices" and not kwargs:
            large = self._shape(node.args[0]).numel() >= _MANY_PIXELS
            return (kernels.max_pool, args) if large else None
        if node not in self.templates:  # it doesn't give one tensor
            return None
        first: Any = args[0] if args else None

        def same(other: Any) -> bool:
            return isinstance(other, Node) and self.templates.get(other) == self.templates[node]

        if name in ("detach", "alias") or (name in ("reshape", "expand") and same(first)):
            return first
        if name == "mul" and isinstance(args[1], int | float) and args[1] == 1 and same(first):
            return first
        if name == "add" and len(find(Node, args)) == 2 and not self._zeros.isdisjoint(args):
            kept = args[1] if first in self._zeros else first
            if same(kept) and not kwargs:
                return kept
            fits = self.templates.get(kept, (None, None))[1] == self.templates[node][1]
            return (
                (aten.expand.default, (kept, list(self._shape(node))))
                if fits and not kwargs
                else None
            )
        if name in ("t", "transpose") and first.op is node.op and first.args[1:] == args[1:]:
            return first.args[0]
        if name == "reshape":
            return self._reshaped(node, first)
        if name == "bmm":
            return self._product(*args[:2])
        return self._short_softmax(node, args) if "_log_softmax" in name else None

    def _reshaped(self, node: Node, source: Node) -> Any:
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
        shape, backward = self._shape(node), node.name != "_log_softmax"
        suits = (
            len(shape) == 3 and shape[2] < kernels.SHORT_AXIS and shape.numel() >= _MANY_ELEMENTS
        )
        if (
            not suits
            or args[1 + backward] % 3 != 2
            or self.templates.get(args[0]) != self.templates[node]
        ):
            return None
        if backward:
            return kernels.short_log_softmax_backward, args[:2]
        return kernels.short_log_softmax, args[:1]

    def _shape(self, node: Node) -> torch.Size:
        return self.templates[node][0] if node in self.templates else torch.Size([-1])


def _hashable(value: Any) -> tuple[Any, ...]:
    if isinstance(value, list | tuple | torch.Size):
        return tuple(_hashable(item) for item in value)
    return type(value), value  # 1, 1.0 and True are equal, but give different dtypes
