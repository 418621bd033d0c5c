"""Records the operators that some code runs, as a graph of pure nodes.

The code runs for real under a dispatch mode, which sees each ATen operator and adds a node for it.
Each live tensor maps to a `Slot`, which holds the node of its present value. An in-place operator
is recorded as its pure form, and moves the slot on:

    recorder = Recorder()
    recorder.add_input(x)
    with recorder:
        y = x * w       # n1 = mul(x, w), and w goes into `recorder.outside`
        y.relu_()       # n2 = relu(n1)
    recorder.node(y)    # n2

On the same inputs and random state, the graph must give the values that the code gave. Shapes,
Python numbers and the branches taken are fixed in it, so on other inputs it may not. `read_values`
warns of that, but misses a value that leaves torch without an operator, as through NumPy.

`make_fx` is not enough here: it loses `no_grad`, refuses `.item()`, and is too slow to run again at
each step, which some steps need.
"""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import (
    READ_SCALAR,
    VIEWS_BY_SHAPE,
    DispatchMode,
    Operator,
    WeakTensorMap,
    composite_form,
    schema,
)
from iacv_torch.errors import IACVError
from iacv_torch.lines import Line, at, users_line
from iacv_torch.trace.graph.aliases import Slot, unreadable
from iacv_torch.trace.graph.nodes import Node, find, substitute

aten = torch.ops.aten

# Operators that read the shape, strides and type of their first argument, but not its values.
_READS_ONLY_LAYOUT = {
    *("empty_like", "zeros_like", "ones_like", "full_like", "rand_like", "randn_like"),
    *("randint_like", "new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"),
    *("zero_", "fill_", "bernoulli_", "normal_", "uniform_", "exponential_", "random_"),
}


class OnBlank:
    """Runs an operator that ignores the values of its first argument on an empty one.

    A dropout mask then depends on no weight, and is drawn once for all shadows.
    """

    def __init__(self, op: Operator, like: Tensor) -> None:
        self._op = op
        self.tags = op.tags  # for `Node.is_random`
        self.__name__ = "blank"  # for `Node.name`
        template = torch.empty_like(like, device="meta")
        self._layout = (template.shape, template.stride())
        self._dtype, self._device = like.dtype, like.device

    def __call__(self, *args: Any, **kwargs: Any) -> Tensor:
        blank = torch.empty_strided(*self._layout, dtype=self._dtype, device=self._device)
        return self._op(blank, *args, **kwargs)


class Recorder(DispatchMode):
    """Builds a graph of pure nodes from the code run inside it.

    `rewrites` maps an operator's name to a function of (recorder, op, *arguments) that is
    recorded in its place. With `follow_autograd`, the graph detaches wherever autograd did,
    and each node notes the user's line.
    """

    def __init__(
        self, rewrites: Mapping[str, Callable[..., Any]] = {}, follow_autograd: bool = False
    ) -> None:
        super().__init__()
        self.outside: dict[Node, Tensor] = {}  # tensors that the code read but did not make
        # The shape and type of each tensor that was passed to an operator or to `node`.
        self.templates: dict[Node, tuple[torch.Size, torch.dtype]] = {}
        self.random: list[Node] = []  # the draws, in order
        self.read_values = False  # whether a value or a data-dependent shape reached Python
        self.written_at: dict[Node, Line | None] = {}  # the first write to each outside tensor
        self._rewrites = rewrites
        self._follow_autograd = follow_autograd
        self._slots = WeakTensorMap()  # from each live tensor to its slot
        self._overwritten: dict[Node, Tensor] = {}  # outside tensors before their first write
        self._origins: dict[Slot, Node] = {}  # the input node of each outside tensor's slot
        self._rewriting: list[str] = []  # names of the rewrites in progress, the innermost last

    def add_input(self, tensor: Tensor) -> Node:
        """Declare `tensor` an input of the graph, and return its node. Call it before any use."""
        self._slots[tensor] = Slot(Node(), tensor.shape)
        return self._slots[tensor].node

    def node(self, tensor: Tensor) -> Node:
        """The node of the tensor's present value. An unknown tensor is added to `outside`."""
        node = self._slot(tensor).read()
        self.templates[node] = tensor.shape, tensor.dtype
        return node

    def undo_writes(self) -> None:
        """Restore the outside tensors that the code wrote to in place."""
        for node, value in self._overwritten.items():
            tensor = self.outside[node]
            if tensor.shape == value.shape:
                tensor.data.copy_(value)
            else:  # it was resized, as a quantization observer's range is
                tensor.data = value

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Run `function`, record it as a single node, and return its result.

        Only for rewrites, which run inside the recorder.
        """
        self.__exit__(None, None, None)
        try:
            return self._record(function, args, {})
        finally:
            self.__enter__()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = op.overloadpacket.__name__
        if op.namespace == "profiler":
            return op(*args, **kwargs)
        if "c10d" in op.namespace:
            raise IACVError(
                f"The step exchanges tensors between ranks{at(users_line())}. Compute each "
                "sample's loss on its own rank, without all_gather or SyncBatchNorm."
            )
        if self._rewriting:
            # A rewrite runs below autograd, where composite operators arrive whole.
            with self:
                rewritten = name in self._rewrites
                result = NotImplemented if rewritten else op.decompose(*args, **kwargs)
            if result is not NotImplemented:
                return result
        elif self._follow_autograd and torch.is_grad_enabled():
            self._detach_where_autograd_did((args, tuple(kwargs.values())))
        rewrite = self._rewrites.get(name)
        if rewrite is None and self._follow_autograd and composite_form(op):
            rewrite = _in_parts
        if rewrite and name not in self._rewriting:
            self._rewriting.append(name)
            try:
                with self:
                    return rewrite(self, op, *args, **kwargs)
            finally:
                self._rewriting.pop()
        if name == "lift_fresh":
            # `torch.tensor(...)` was called. The graph reads a copy, safe from later writes.
            self._slots[args[0]] = Slot(self.node(args[0].clone()), args[0].shape)
            return op(*args)
        self.read_values |= _reads_values(op, args)
        if schema(op).is_mutable:
            return self._record_write(op, args, kwargs)
        return self._record(op, args, kwargs)

    def _slot(self, tensor: Tensor) -> Slot:
        slot = self._slots.get(tensor)
        if slot is None:
            node = self.add_input(tensor)
            node.differentiable = tensor.requires_grad
            self.outside[node] = tensor
            slot = self._slots[tensor]
            self._origins[slot] = node
        return slot

    def _detach_where_autograd_did(self, args: Any) -> None:
        """Detach each argument that is differentiable in the graph but not to autograd."""
        # Deciding at the point of use covers no_grad, and lets checkpointed blocks through.
        for tensor in find(Tensor, args):
            if not tensor.requires_grad and self.node(tensor).differentiable:
                slot = self._slot(tensor)
                slot.node = Node(aten.detach.default, slot.node)

    def _line(self) -> Line | None:
        return users_line() if self._follow_autograd else None

    def _new_node(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Node:
        if ignores_values(op):
            op, args = OnBlank(op, args[0]), args[1:]
        kwargs = {key: substitute(Tensor, self.node, value) for key, value in kwargs.items()}
        node = Node(op, *substitute(Tensor, self.node, args), **kwargs)
        node.line = self._line()
        if node.is_random:
            self.random.append(node)
        return node

    def _record(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Run an operator that writes to nothing, and give each tensor that it returns a slot."""
        result = op(*args, **kwargs)
        is_view = getattr(op, "is_view", False)
        # torch 2.6 makes a slice of each bare `:` in an index.
        if op in VIEWS_BY_SHAPE or (op is aten.slice.Tensor and result.shape == args[0].shape):
            # Strides may differ when the graph is run, and then `view` would fail.
            op, args = aten.reshape.default, (args[0], list(result.shape))
        node = self._new_node(op, args, kwargs)
        base = self._slot(args[0]) if is_view else None
        view = node if is_view else None
        if isinstance(result, Tensor):
            node.differentiable &= result.is_floating_point() or result.is_complex()
            self._slots[result] = Slot(node, result.shape, base, view)
        elif isinstance(result, list | tuple):
            for piece, item in enumerate(result):
                if isinstance(item, Tensor):
                    part = Node(operator.getitem, node, piece)
                    part.differentiable &= item.is_floating_point()
                    self._slots[item] = Slot(part, item.shape, base, view, piece)
        return result

    def _record_write(self, op: Operator, args: Any, kwargs: dict[str, Any]) -> Any:
        """Run an in-place or `out=` operator, and point its targets' slots at a pure node."""
        name = op.overloadpacket.__name__
        if torch.Tag.inplace_view in op.tags and not name.startswith("resize"):
            # Such as `squeeze_`: no value changes, and the tensor becomes a view of its old self.
            base = self._slot(args[0])
            view = self._new_node(_pure_form(op), args, kwargs)
            result = op(*args, **kwargs)
            self._slots[args[0]] = Slot(view, args[0].shape, base, view)
            return result
        targets = _written(op, args, kwargs)
        if name == "copy_":
            node = Node(cast, self.node(args[1]), args[0].dtype, args[0].device)
            node = Node(aten.expand.default, node, list(args[0].shape))
        elif ignores_values(op):
            node = self._new_node(op, args, kwargs)
        elif len(targets) == 1 and _pure_form(op) and not name.startswith("_foreach"):
            options = {key: value for key, value in kwargs.items() if key != "out"}
            node = self._new_node(_pure_form(op), args, options)
            if any(tensor.dtype != targets[0].dtype for tensor in find(Tensor, args)):
                node = Node(cast, node, targets[0].dtype, targets[0].device)
        else:
            node = self._new_node(unreadable, (self._line(), find(Tensor, args)), {})
        node.line = node.line or self._line()
        for target in targets:
            slot = self._slot(target)
            origin = self._origins.get(slot.root)
            if origin is not None and origin not in self._overwritten:
                self._overwritten[origin] = self.outside[origin].detach().clone()
                self.written_at[origin] = node.line
            slot.write(node)
        return op(*args, **kwargs)


def cast(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A change of type or device, as an `op` for nodes."""
    return tensor.to(device, dtype)


def _in_parts(_: Recorder, op: Operator, *args: Any, **kwargs: Any) -> Any:
    """The rewrite for a composite operator: record the operators that it is made of.

    A device may keep whole what others take apart, as MPS does with `linear`.
    """
    parts = composite_form(op)
    assert parts
    return parts(*args, **kwargs)


def _reads_values(op: Operator, args: Any) -> bool:
    """Whether the call turns a tensor's values into a Python number, or into a shape."""
    if op is aten.index.Tensor:
        return any(index.dtype in (torch.bool, torch.uint8) for index in find(Tensor, args[1]))
    return op is READ_SCALAR or torch.Tag.dynamic_output_shape in op.tags


def ignores_values(op: Any) -> bool:
    """Whether the result is independent of the values of the first argument."""
    return (
        isinstance(op, Operator)
        and op.overloadpacket.__name__ in _READS_ONLY_LAYOUT
        and op is not aten.fill_.Tensor
    )


def _written(op: Operator, args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    """The tensors that the call writes to, according to the operator's schema."""
    arguments = schema(op).arguments
    values = dict(zip((argument.name for argument in arguments), args, strict=False)) | kwargs
    return find(Tensor, [values.get(argument.name) for argument in arguments if argument.is_write])


@functools.cache
def _pure_form(op: Operator) -> Operator | None:
    """The operator that returns what `op` writes in place or into `out`. None if there is none.

    It is found by name (`add_` gives `add`, `__iand__` gives `__and__`), and its overload by the
    types of the arguments.
    """
    name = op.overloadpacket.__name__
    pure = f"__{name[3:]}" if name.startswith("__i") else name.removesuffix("_")
    arguments = [argument for argument in schema(op).arguments if argument.name != "out"]
    has_pure_form = pure != name or len(arguments) < len(schema(op).arguments)
    packet = getattr(aten, pure, None) if has_pure_form else None
    if not packet:
        return None
    wanted = [str(argument.type) for argument in arguments]
    for overload in packet.overloads():
        candidate = getattr(packet, overload)
        if [str(argument.type) for argument in schema(candidate).arguments] == wanted:
            return candidate
    return None
