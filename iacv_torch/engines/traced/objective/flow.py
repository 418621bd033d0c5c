"""How each kind of operator passes owners from its arguments to its result.

`owner_of` takes one call whose arguments' owners are known (see `owners`). Most operators are of
three kinds. With `x` of shape (2, 3) and owner [[0], [1]]:

    x.flip(0)           [[1], [0]]              moves elements: run it on the owners themselves
    x * x[0]            [[0], [MIXED]]          elementwise: merge the arguments' owners
    x.sum(1), x.sum(0)  [0, 1], [MIXED]         works along axes: pool the owners over them

Products, normalization and indexing have functions of their own, in `_PROPAGATORS`. Any other
operator is probed: it keeps rows apart if it gives the same on the two halves of its input.

When unsure, answer `MIXED`. A mixed term gets the step refused, whereas a wrong row would let a
left-out sample into its shadow's gradient. The sets below hold values of `Node.name`.
"""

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
    NOBODY,
    Owner,
    compact,
    everywhere,
    in_full,
    is_per_row,
    merge,
    pool,
)

# These keep each element in its place, and at most change its type or device.
CASTS = {"_to_copy", "cast", "clone", "alias"}
VIEWS = {"reshape", "t", "transpose", "permute", "squeeze", "unsqueeze", "select", "slice"}
# These only rearrange, repeat or drop elements, whatever their values.
MOVES = VIEWS | {
    *("expand", "split", "split_with_sizes", "unsafe_split", "unbind", "cat", "stack", "flip"),
    *("roll", "repeat", "diagonal", "unfold", "select_scatter", "slice_scatter", "rot90"),
    *("diagonal_scatter", "unsafe_split_with_sizes"),
}
PRODUCTS = {"mm", "bmm", "mv", "addmm", "baddbmm", "addmv"}
# Treated as elementwise, beside the operators that torch tags as pointwise.
_ELEMENTWISE = CASTS | {
    *("detach", "where", "masked_fill", "counted", "fill", "rsub", "floor_divide"),
    *("binary_cross_entropy", "binary_cross_entropy_with_logits", "soft_margin_loss"),
    *("log_sigmoid_forward", "hardswish", "_prelu_kernel", "tril", "triu"),
    *("bernoulli", "normal", "poisson", "native_dropout", "__and__", "__or__", "__xor__"),
}
# These treat each index of their input's first axis apart from the others.
_PER_LEADING_INDEX = {"convolution", "native_group_norm", "max_pool2d_with_indices", "avg_pool2d"}
_SCATTERS = {"scatter", "scatter_add", "scatter_reduce"}


@dataclass
class Call:
    """One node that has just run, with its result and the values and owners of what it reads."""

    node: Node
    result: Any
    values: dict[Node, Any]
    owners: dict[Node, Any]  # a list of owners for a node that gives several tensors
    # Call it with each index that picks rows. It returns whether all shadows pick the same ones.
    picks_rows: Callable[[Node], bool]

    @property
    def dims(self) -> int:
        """The number of axes of the result, or of the first result if there are several."""
        return find(Tensor, self.result)[0].dim()

    def owner(self, argument: Any) -> Owner:
        return self.owners[argument] if isinstance(argument, Node) else None

    def full(self, node: Node) -> Tensor:
        """The owner of an argument, expanded to the argument's shape."""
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
    """The owner of the call's result, or a list of owners if it gives several tensors."""
    node = call.node
    if node.op is operator.getitem:
        return call.owners[node.args[0]][node.args[1]]
    if not find(Tensor, call.result):
        return None
    if node.name in MOVES:
        args, kwargs = node.arguments(call.full)
        moved = node.op(*args, **kwargs)
        return compact(moved) if isinstance(moved, Tensor) else [compact(part) for part in moved]
    return call.for_each_result(_propagator(call)(call))


def is_reduction(call: Call) -> bool:
    """Whether the call reduces one tensor along some axes, as `sum` does and `softmax` doesn't."""
    return _propagator(call) is _along_axes and (
        find(Tensor, call.result)[0].numel() < call.values[call.node.inputs[0]].numel()
        or call.dims == 0
    )


def is_unknown(node: Node) -> bool:
    """Whether `node` combines several tensors in a way that only a probe can find out."""
    named = node.name in _ELEMENTWISE or node.name in _PROPAGATORS or node.name in MOVES
    return len(node.inputs) > 1 and not named and not node.has_tag(torch.Tag.pointwise)


def _propagator(call: Call) -> Callable[[Call], Owner]:
    """The function that gives the result's owner for this kind of operator."""
    node = call.node
    if node.name in _ELEMENTWISE or node.has_tag(torch.Tag.pointwise):
        return _elementwise
    if node.name in _PROPAGATORS:
        return _PROPAGATORS[node.name]
    if len(node.inputs) == 1 and node.name not in MOVES and node.op is not operator.getitem:
        return _along_axes if call.named("dim") is not ... or call.dims == 0 else _probed
    return _probed


def _elementwise(call: Call) -> Owner:
    return merge(map(call.owner, call.node.inputs), call.dims)


def _along_axes(call: Call) -> Owner:
    """For a function of one tensor along `dim`, or along all axes if it names none."""
    owner, axes = call.owners[call.node.inputs[0]], call.named("dim")
    if axes in (..., None, [], ()):
        axes = range(owner.dim())
    axes = [axes] if isinstance(axes, int) else list(axes)
    pooled = pool(owner, axes)
    return pooled.squeeze(axes) if pooled is not None and call.dims < owner.dim() else pooled


def _product(call: Call) -> Owner:
    """For a matrix product: element (i, j) reads all of left[i, :] and right[:, j]."""
    operand_count = 3 if "add" in call.node.name else 2  # `addmm` and its kin take a bias first
    *bias, left, right = map(call.owner, call.node.args[:operand_count])
    if call.node.name.endswith("mv"):
        left = pool(left, [1])
        return merge([*bias, None if left is None else left[:, 0], pool(right, [0])], 1)
    return merge([*bias, pool(left, [-1]), pool(right, [-2])], call.dims)


def _leading(call: Call, sliced: list[Node] | None = None) -> Owner:
    """For an operator whose result[i] reads index i of the `sliced` inputs, and all of the others.

    By default only the first input is sliced.
    """
    sliced = sliced or call.node.inputs[:1]
    parts = []
    for source in call.node.inputs:
        if (owner := call.owners[source]) is not None:
            first_pooled = 1 if source in sliced else 0
            pooled = pool(owner, range(first_pooled, owner.dim()))
            assert pooled is not None
            parts.append(pooled.reshape(pooled.numel(), *[1] * (call.dims - 1)))
    return merge(parts)


def _probed(call: Call) -> Owner:
    """For an unknown operator: as `_leading` if a probe allows it, and otherwise `MIXED`.

    The probe runs the operator on each half of the first axis, and expects that half of the result.
    """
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
    """Whether the operator gives `expected` on `part` of the first axis of the `sliced` inputs."""
    args, kwargs = call.node.arguments(
        lambda node: call.values[node][part] if node in sliced else call.values[node]
    )
    try:
        found = find(Tensor, call.node.op(*args, **kwargs))[0]
    except (RuntimeError, IndexError):
        return False
    # The tolerance is loose, because a kernel may round differently on another size of input.
    return found.shape == expected.shape and torch.allclose(
        found, expected, rtol=1e-3, atol=1e-5, equal_nan=True
    )


def _layer_norm(call: Call) -> Owner:
    source, normalized_shape = call.node.args[:2]
    pooled = pool(call.owner(source), range(-len(normalized_shape), 0))
    return merge([pooled, *map(call.owner, call.node.args[2:4])], call.dims)


def _batch_norm(call: Call) -> Owner:
    # Each shadow takes the statistics from its kept rows, so they pass on no other row.
    return call.owner(call.node.args[0])


def _running_average(call: Call) -> Owner:
    """For new running statistics, of shape (channels,).

    They have an owner only if each channel comes from a single row, as in InstanceNorm or a batch
    of one.
    """
    owner = call.owner(call.node.args[1])
    if owner is None:
        return None
    pooled = pool(owner, [axis for axis in range(owner.dim()) if axis != 1])
    return pooled.flatten() if pooled is not None and is_per_row(pooled) else None


def _pad(call: Call) -> Owner:
    """For constant padding.

    If the owner is the same all along the padded axes, the padding shares it. Otherwise the padding
    belongs to no row.
    """
    source, widths = call.node.args[:2]
    owner = call.owners[source]
    # `widths` holds a pair for each padded axis, starting from the last axis.
    if all(owner.shape[-1 - position // 2] == 1 for position, w in enumerate(widths) if w):
        return owner
    return compact(torch.constant_pad_nd(call.full(source), widths, NOBODY))


def _scatter(call: Call) -> Owner:
    """For a scatter: any element along the axis may land anywhere on it, so that axis is pooled."""
    parts = [pool(call.owner(source), [call.node.args[1]]) for source in call.node.inputs]
    return merge(map(call.for_each_result, parts), call.dims)


def _gather(call: Call) -> Owner:
    """For `gather` and `index_select`.

    If the owner varies along the axis, the index picks rows, and is applied to the owners.
    Otherwise, as in picking each row's class, the result merges the owners of the source and of the
    index.
    """
    source, axis, index = call.node.args[:3]
    owner, index_owner = call.owner(source), call.owner(index)
    if owner is not None and owner.dim() and owner.shape[axis] > 1:
        if not call.picks_rows(index):
            return everywhere(MIXED, call.dims)
        return compact(call.node.op(call.full(source), axis, call.values[index].cpu()))
    if call.node.name == "index_select" and index_owner is not None:
        shape = [-1 if other == axis % call.dims else 1 for other in range(call.dims)]
        index_owner = index_owner.reshape(shape)
    return merge([call.for_each_result(owner), index_owner], call.dims)


def _embedding(call: Call) -> Owner:
    """For a lookup: each vector belongs to its index's row, and to any row in the whole table."""
    table, index = map(call.owner, call.node.args[:2])
    table = None if table is None else pool(table.flatten(), [0])
    return merge([table, None if index is None else index[..., None]], call.dims)


def _index(call: Call) -> Owner:
    """For `source[indices]`, where `indices` has a tensor or None for each leading axis.

    As in `_gather`, an index along which the source's owner varies picks rows. The others pass on
    their owners.
    """
    source, indices = call.node.args
    owner = call.owner(source)
    axes = [axis for axis, index in enumerate(indices) if index is not None]
    picking = [axis for axis in axes if owner is not None and owner.shape[axis] > 1]
    if not all(call.picks_rows(indices[axis]) for axis in picking):
        return everywhere(MIXED, call.dims)
    values = _index_values(call, indices)
    picked = None if owner is None else compact(call.node.op(call.full(source), values))
    index_dims = max(values[axis].dim() for axis in axes)
    index_owners = merge(
        [call.owner(indices[axis]) for axis in axes if axis not in picking], index_dims
    )
    if index_owners is not None:
        # The indices' axes replace the indexed ones if those are adjacent, and otherwise go first.
        start = axes[0] if axes[-1] - axes[0] + 1 == len(axes) else 0
        index_owners = index_owners.reshape(
            (*index_owners.shape, *[1] * (call.dims - start - index_dims))
        )
    return merge([picked, index_owners], call.dims)


def _index_put(call: Call) -> Owner:
    """For `target[indices] = values`: the same assignment is made on the owners."""
    target, indices, values = call.node.args[:3]
    if call.owner(values) is None:
        return call.owner(target)
    if call.named("accumulate") or not all(map(call.picks_rows, filter(None, indices))):
        return everywhere(MIXED, call.dims)
    positions = _index_values(call, indices)
    return compact(call.node.op(call.full(target).clone(), positions, call.full(values)))


def _index_values(call: Call, indices: list[Node | None]) -> list[Any]:
    """The indices' tensors on the CPU, where the owners are."""
    return [None if index is None else call.values[index].cpu() for index in indices]


_PROPAGATORS: dict[str, Callable[[Call], Owner]] = {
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
