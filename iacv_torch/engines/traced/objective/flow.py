"""How each kind of operator passes owners from its arguments to its result."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import Operator, schema
from iacv_torch.engines.traced.graph.nodes import Node, find
from iacv_torch.engines.traced.objective.owners import (
    MIXED,
    Owner,
    compact,
    everywhere,
    in_full,
    is_per_row,
    merge,
    pool,
)

CASTS = {"_to_copy", "cast", "clone", "alias"}
VIEWS = {"reshape", "t", "transpose", "permute", "squeeze", "unsqueeze", "select", "slice"}
MOVES = VIEWS | {
    *("expand", "split", "split_with_sizes", "unsafe_split", "unbind", "cat", "stack", "flip"),
    *("roll", "repeat", "diagonal", "unfold", "select_scatter", "slice_scatter", "rot90"),
    *("diagonal_scatter", "unsafe_split_with_sizes"),
}
PRODUCTS = {"mm", "bmm", "mv", "addmm", "baddbmm", "addmv"}
_ELEMENTWISE = CASTS | {
    *("detach", "where", "masked_fill", "counted", "fill", "rsub", "floor_divide"),
    *("binary_cross_entropy", "binary_cross_entropy_with_logits", "soft_margin_loss"),
    *("log_sigmoid_forward", "hardswish", "_prelu_kernel", "tril", "triu"),
    *("bernoulli", "normal", "poisson", "native_dropout", "__and__", "__or__", "__xor__"),
}
_PER_LEADING_INDEX = {"convolution", "native_group_norm", "max_pool2d_with_indices", "avg_pool2d"}
_SCATTERS = {"scatter", "scatter_add", "scatter_reduce"}


@dataclass
class Call:
    """One node, with the values and owners of what it reads."""

    node: Node
    result: Any
    values: dict[Node, Any]
    owners: dict[Node, Any]
    # Told of each index that picks rows. Answers whether all shadows pick the same ones.
    picks_rows: Callable[[Node], bool]

    @property
    def dims(self) -> int:
        return find(Tensor, self.result)[0].dim()

    def owner(self, argument: Any) -> Owner:
        return self.owners[argument] if isinstance(argument, Node) else None

    def full(self, node: Node) -> Tensor:
        return in_full(self.owners[node], self.values[node].shape)

    def named(self, name: str) -> Any:
        """The argument of that name; `...` if the operator has none."""
        arguments = schema(self.node.op).arguments if isinstance(self.node.op, Operator) else ()
        for position, argument in enumerate(arguments):
            if argument.name == name:
                if position < len(self.node.args):
                    return self.node.args[position]
                return self.node.kwargs.get(name, argument.default_value)
        return ...

    def for_each_result(self, owner: Owner) -> Any:
        """`owner` for each result of a matching shape. Other results mix the rows."""

        def fit(value: Any) -> Owner:
            if owner is None or not isinstance(value, Tensor):
                return None
            sizes = zip(owner.shape, value.shape, strict=False)
            fits = owner.dim() == value.dim() and all(a in (1, b) for a, b in sizes)
            return owner if fits else everywhere(MIXED, value.dim())

        many = isinstance(self.result, list | tuple)
        return [fit(value) for value in self.result] if many else fit(self.result)


def owner_of(call: Call) -> Any:
    node = call.node
    if node.op is operator.getitem:
        return call.owners[node.args[0]][node.args[1]]
    if not find(Tensor, call.result):
        return None
    if node.name in MOVES:
        args, kwargs = node.arguments(call.full)
        moved = node.op(*args, **kwargs)
        return compact(moved) if isinstance(moved, Tensor) else [compact(part) for part in moved]
    return call.for_each_result(_rule(call)(call))


def is_reduction(call: Call) -> bool:
    return _rule(call) is _along_axes and (
        find(Tensor, call.result)[0].numel() < call.values[call.node.inputs[0]].numel()
        or call.dims == 0
    )


def is_unknown(node: Node) -> bool:
    """Whether it combines several tensors in a way that no rule here describes."""
    named = node.name in _ELEMENTWISE or node.name in _RULES or node.name in MOVES
    return len(node.inputs) > 1 and not named and not node.has_tag(torch.Tag.pointwise)


def _rule(call: Call) -> Callable[[Call], Owner]:
    node = call.node
    if node.name in _ELEMENTWISE or node.has_tag(torch.Tag.pointwise):
        return _elementwise
    if node.name in _RULES:
        return _RULES[node.name]
    if len(node.inputs) == 1 and node.name not in MOVES and node.op is not operator.getitem:
        return _along_axes if call.named("dim") is not ... or call.dims == 0 else _probed
    return _probed


def _elementwise(call: Call) -> Owner:
    return merge(map(call.owner, call.node.inputs), call.dims)


def _along_axes(call: Call) -> Owner:
    owner, axes = call.owners[call.node.inputs[0]], call.named("dim")
    if axes in (..., None, [], ()):
        axes = range(owner.dim())
    axes = [axes] if isinstance(axes, int) else list(axes)
    pooled = pool(owner, axes)
    return pooled.squeeze(axes) if pooled is not None and call.dims < owner.dim() else pooled


def _product(call: Call) -> Owner:
    *bias, left, right = map(call.owner, call.node.args[: 3 if "add" in call.node.name else 2])
    if call.node.name.endswith("mv"):
        left = pool(left, [1])
        return merge([*bias, None if left is None else left[:, 0], pool(right, [0])], 1)
    return merge([*bias, pool(left, [-1]), pool(right, [-2])], call.dims)


def _leading(call: Call, sliced: list[Node] | None = None) -> Owner:
    sliced = sliced or call.node.inputs[:1]
    parts = []
    for source in call.node.inputs:
        if (owner := call.owners[source]) is not None:
            pooled = pool(owner, range(int(source in sliced), owner.dim()))
            assert pooled is not None
            parts.append(pooled.reshape(pooled.numel(), *[1] * (call.dims - 1)))
    return merge(parts)


def _probed(call: Call) -> Owner:
    """An unknown operator keeps rows apart if it gives the same on the halves of its input."""
    node, result = call.node, find(Tensor, call.result)[0]
    sliced = [source for source in node.inputs if call.owners[source] is not None]
    sizes = {tuple(value.shape[:1]) for value in [result, *(call.values[n] for n in sliced)]}
    if len(sizes) == 1 and result.dim() and not node.is_random:
        half = len(result) // 2
        parts = [slice(half), slice(half, None)] if half else []
        if all(_same_on(call, sliced, part, result[part]) for part in parts):
            return _leading(call, sliced)
    return everywhere(MIXED, call.dims)


def _same_on(call: Call, sliced: list[Node], part: slice, expected: Tensor) -> bool:
    args, kwargs = call.node.arguments(
        lambda node: call.values[node][part] if node in sliced else call.values[node]
    )
    try:
        found = find(Tensor, call.node.op(*args, **kwargs))[0]
    except (RuntimeError, IndexError):
        return False
    return found.shape == expected.shape and torch.allclose(found, expected, 1e-3, 1e-5, True)


def _layer_norm(call: Call) -> Owner:
    pooled = pool(call.owner(call.node.args[0]), range(-len(call.node.args[1]), 0))
    return merge([pooled, *map(call.owner, call.node.args[2:4])], call.dims)


def _batch_norm(call: Call) -> Owner:
    # Each shadow takes the statistics from its kept rows, so they pass on no other row.
    return call.owner(call.node.args[0])


def _running_average(call: Call) -> Owner:
    owner = call.owner(call.node.args[1])
    if owner is None:
        return None
    pooled = pool(owner, [axis for axis in range(owner.dim()) if axis != 1])
    return pooled.flatten() if pooled is not None and is_per_row(pooled) else None


def _pad(call: Call) -> Owner:
    source, widths = call.node.args[:2]
    owner = call.owners[source]
    if all(owner.shape[-1 - position // 2] == 1 for position, w in enumerate(widths) if w):
        return owner
    return compact(torch.constant_pad_nd(call.full(source), widths, -1))


def _scatter(call: Call) -> Owner:
    parts = [pool(call.owner(source), [call.node.args[1]]) for source in call.node.inputs]
    return merge(map(call.for_each_result, parts), call.dims)


def _gather(call: Call) -> Owner:
    source, axis, index = call.node.args[:3]
    owner, picker = call.owner(source), call.owner(index)
    if owner is not None and owner.dim() and owner.shape[axis] > 1:
        if not call.picks_rows(index):
            return everywhere(MIXED, call.dims)
        return compact(call.node.op(call.full(source), axis, call.values[index].cpu()))
    if call.node.name == "index_select" and picker is not None:
        shape = [-1 if other == axis % call.dims else 1 for other in range(call.dims)]
        picker = picker.reshape(shape)
    return merge([call.for_each_result(owner), picker], call.dims)


def _embedding(call: Call) -> Owner:
    table, index = map(call.owner, call.node.args[:2])
    table = None if table is None else pool(table.flatten(), [0])
    return merge([table, None if index is None else index[..., None]], call.dims)


def _index(call: Call) -> Owner:
    source, indices = call.node.args
    owner = call.owner(source)
    axes = [axis for axis, index in enumerate(indices) if index is not None]
    picking = [axis for axis in axes if owner is not None and owner.shape[axis] > 1]
    if not all(call.picks_rows(indices[axis]) for axis in picking):
        return everywhere(MIXED, call.dims)
    values = [index and call.values[index].cpu() for index in indices]
    picked = None if owner is None else compact(call.node.op(call.full(source), values))
    block = max(values[axis].dim() for axis in axes)
    pickers = merge([call.owner(indices[axis]) for axis in axes if axis not in picking], block)
    if pickers is not None:
        start = axes[0] if axes[-1] - axes[0] + 1 == len(axes) else 0
        pickers = pickers.reshape((*pickers.shape, *[1] * (call.dims - start - block)))
    return merge([picked, pickers], call.dims)


def _index_put(call: Call) -> Owner:
    target, indices, values = call.node.args[:3]
    if call.owner(values) is None:
        return call.owner(target)
    if call.named("accumulate") or not all(map(call.picks_rows, filter(None, indices))):
        return everywhere(MIXED, call.dims)
    positions = [index and call.values[index].cpu() for index in indices]
    return compact(call.node.op(call.full(target).clone(), positions, call.full(values)))


_RULES: dict[str, Callable[[Call], Owner]] = {
    **dict.fromkeys(PRODUCTS, _product),
    **dict.fromkeys(_PER_LEADING_INDEX, _leading),
    **dict.fromkeys(_SCATTERS, _scatter),
    "native_layer_norm": _layer_norm,
    "native_batch_norm": _batch_norm,
    "running_average": _running_average,
    "constant_pad_nd": _pad,
    "gather": _gather,
    "index_select": _gather,
    "embedding": _embedding,
    "index": _index,
    "index_put": _index_put,
}
