"""Shows which elements of an operator's result depend on some marked elements of its arguments.

The operator is run with NaN in the marked places, which not even a factor of zero hides. With `x`
of shape (3, 2), and its row 0 marked:

    x @ w               marks row 0     the rows are apart, and in their order
    x.flip(0)           marks row 2     they are apart, in another order
    x + 0 * x.mean(0)   marks all       they mix, as soon as the factor grows

NaN gets lost in comparisons, choices and indices. So those operators pass their marks on by rule,
without being run. A *mark* is a tensor of bools in the shape of its value.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import schema
from iacv_torch.trace.graph.nodes import CASTS, Node, find, substitute
from iacv_torch.trace.graph.program import default_dtype

# Elementwise, beside the operators that torch tags as such.
_ELEMENTWISE = CASTS | {"detach", "where", "masked_fill", "bernoulli", "normal", "poisson"}
_ELEMENTWISE |= {"binary_cross_entropy", "binary_cross_entropy_with_logits"}
# These look at all elements along their `dim`, and may pass over a NaN.
_ALONG_AXES = {"argmax", "argmin", "any", "all", "count_nonzero", "nansum", "nanmedian"}
_ALONG_AXES |= {"sort", "topk", "kthvalue", "mode"}


def marks_of(node: Node, values: Mapping[Node, Any], marks: Mapping[Node, Any]) -> Any:
    """Return the marks of `node`, which has been run. They are nested as its value is."""
    result, given = values[node], find(Tensor, [marks.get(source) for source in node.inputs])
    if node.name == "getitem":
        return marks[node.args[0]][node.args[1]]
    if node.name in _ELEMENTWISE or node.has_tag(torch.Tag.pointwise):
        return substitute(Tensor, lambda part: _joined(given, part), result)
    if node.name == "native_batch_norm":  # which gets a mask of its own
        return marks.get(node.args[0]), None, None
    if node.name in _ALONG_AXES:
        return substitute(Tensor, lambda part: _along_axes(node, given[0], part), result)
    try:
        return _by_running(node, values, marks, whole_numbers=True)
    except (RuntimeError, IndexError):  # it takes an index, which can't be a float
        indices = [
            marks[source]
            for source in node.inputs
            if isinstance(marks.get(source), Tensor) and not values[source].is_floating_point()
        ]
    try:
        moved = find(Tensor, _by_running(node, values, marks, whole_numbers=False))
    except RuntimeError:  # it refuses NaN, as a decomposition may
        moved, indices = [], given

    def mark(part: Tensor) -> Tensor:
        alike = [one for one in moved if one.shape == part.shape]
        return _joined([*alike, *(_led_by(index, part) for index in indices)], part)

    return substitute(Tensor, mark, result)


def _by_running(
    node: Node, values: Mapping[Node, Any], marks: Mapping[Node, Any], whole_numbers: bool
) -> Any:
    """Run `node` with NaN at the marks: in floats alone, or also in `whole_numbers` made floats."""

    def spoiled(source: Node) -> Any:
        value, mark = values[source], marks.get(source)
        if not isinstance(mark, Tensor) or not (whole_numbers or value.is_floating_point()):
            return value
        return (value if value.is_floating_point() else value.float()).masked_fill(mark, torch.nan)

    args, kwargs = node.arguments(spoiled)
    with default_dtype(node.default_dtype):
        found = node.op(*args, **kwargs)
    real = iter(find(Tensor, values[node]))
    first = find(Tensor, found)[0]

    def mark(part: Tensor) -> Tensor:
        # The indices of a maximum depend on what its values do.
        part = first if not part.is_floating_point() and part.shape == first.shape else part
        return part.isnan() & ~next(real).isnan()

    return substitute(Tensor, mark, found)


def _joined(marks: list[Tensor], result: Tensor) -> Tensor:
    none = torch.zeros(result.shape, dtype=torch.bool, device=result.device)
    return reduce(torch.logical_or, (mark.to(result.device) for mark in marks), none)


def _along_axes(node: Node, mark: Tensor, result: Tensor) -> Tensor:
    arguments = schema(node.op).arguments
    named = {argument.name: argument.default_value for argument in arguments}
    named |= dict(zip(named, node.args, strict=False)) | node.kwargs
    axes = named.get("dim")
    pooled = mark.any() if axes in (None, []) else mark.sum(axes, keepdim=True) > 0
    fits = pooled.numel() == result.numel()
    return pooled.reshape(result.shape) if fits else pooled.expand(result.shape)


def _led_by(index: Tensor, result: Tensor) -> Tensor:
    """Return the marks that an index gives to what it has picked. When in doubt, all is marked."""
    if index.shape != result.shape[: index.dim()]:
        leads = index.dim() and result.dim() and len(result) and len(index) % len(result) == 0
        index = index.reshape(len(result), -1).any(1) if leads else index.any()
    return index.reshape(*index.shape, *[1] * (result.dim() - index.dim()))
