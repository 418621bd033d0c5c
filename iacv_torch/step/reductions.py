"""What torch's reductions and losses do to their elements: what they add up, and divide by.

These are guesses from a call's arguments. `step.probe` tries each on other batches before it is
used, so a function that is missing here, or is described wrongly, only costs time.
"""

import torch
from torch import Tensor
from torch.nn import functional

from iacv_torch.data.batches import map_tensors
from iacv_torch.step.listener import Call

_MEANS = {"mean", "nanmean"}
_SUMS = {"sum", "nansum"}
_PRODUCTS = {"dot", "inner", "matmul", "__matmul__", "mm"}
_OF_LABELS = (functional.cross_entropy, functional.nll_loss)
_OF_WEIGHTED_ERRORS = (functional.mse_loss, functional.l1_loss)


def is_reduction(call: Call) -> bool:
    """Whether the call adds up the elements of its first argument, or their losses."""
    adds_up = _name(call) in _MEANS | _SUMS or "reduction" in call.kwargs
    return adds_up and bool(call.args) and isinstance(call.args[0], Tensor)


def is_mean(call: Call) -> bool:
    return _name(call) in _MEANS or call.kwargs.get("reduction") in ("mean", "batchmean")


def has_labels(call: Call) -> bool:
    """Whether it is a loss of class numbers, which may be weighted or ignored."""
    return call.func in _OF_LABELS and len(call.args) > 1 and not call.args[1].is_floating_point()


def count_of(call: Call) -> Tensor | int:
    """What a mean of this reduction's elements divides by, up to a fixed factor."""
    weights = _element_weights(call)
    return shape_of(call).numel() if weights is None else weights.sum()


def over_count(call: Call, count: Tensor | int, other: Tensor | float) -> Tensor:
    """The reduction's result, divided by an `other` count in place of its own `count`.

    That of no elements is zero, where a mean is NaN.
    """
    # On a device, a test for zero would wait for its work.
    may_be_zero = isinstance(count, Tensor) and (not count.is_cpu or not count)
    if may_be_zero and has_labels(call) and is_mean(call):
        return _called_again(call, "sum") / other
    if not call.args[0].numel():
        return call.args[0].sum().reshape(call.result.shape)
    return call.result * (count / other)


def counts_by_row(call: Call, size: int) -> Tensor | None:
    """(size,): each row's part of `count_of`, if the elements' first axis may run over rows."""
    if (weights := _element_weights(call)) is not None:
        return row_sums(weights, size)
    shape = shape_of(call)
    if not has_rows(shape, size):
        return None
    return torch.full((size,), shape.numel() / size, dtype=torch.float64)


def elements_of(call: Call) -> Tensor | None:
    """The values that the call has added up, if it is known to do that."""
    name, args = _name(call), call.args
    if "reduction" in call.kwargs:
        elements = _called_again(call, "none")
        if call.func is functional.ctc_loss and is_mean(call):
            elements = elements / torch.as_tensor(args[3]).to(elements).clamp(min=1)
        return elements
    if not args:
        return None
    if name in _PRODUCTS and len(args) == 2 and args[0].numel() == args[1].numel():
        return args[0].reshape(-1) * args[1].reshape(-1)  # as in `r @ r`, or `r.T @ r`
    if name == "count_nonzero":
        return args[0] != 0
    if name.endswith("norm") and 1 in (*args[1:2], call.kwargs.get("p"), call.kwargs.get("ord")):
        return args[0].abs()
    return args[0] if name in _MEANS | _SUMS else None


def row_sums(elements: Tensor | None, size: int) -> Tensor | None:
    """(size,), on the host in float64. None unless the first axis divides into `size` rows."""
    if elements is None or not has_rows(elements.shape, size):
        return None
    return elements.detach().cpu().double().reshape(size, -1).nansum(1)


def row_totals(call: Call, elements: Tensor, size: int) -> tuple[Tensor, Tensor | int | None]:
    """Return each row's sum of the call's `elements`, and any count that it divides by."""
    totals = elements.to(torch.promote_types(elements.dtype, torch.float32))
    if _name(call).startswith("nan"):
        totals = totals.reshape(size, -1).nansum(1)
    elif totals.shape != (size,):
        totals = totals.reshape(size, -1).sum(1)
    if not is_mean(call):
        return totals, None
    if (weights := _element_weights(call)) is not None:
        return totals, weights.sum()
    is_batchmean = call.kwargs.get("reduction") == "batchmean"
    return totals, len(elements) if is_batchmean else elements.numel()


def _called_again(call: Call, reduction: str) -> Tensor:
    """One of torch's losses, in the type of its result, to which autocast may have cast."""

    def cast(tensor: Tensor) -> Tensor:
        return tensor.to(call.result.dtype) if tensor.is_floating_point() else tensor

    args, kwargs = map_tensors(cast, (call.args, call.kwargs | {"reduction": reduction}))
    return call.func(*args, **kwargs)


def has_rows(shape: torch.Size, size: int) -> bool:
    return bool(shape and shape[0] and shape[0] % size == 0)


def _name(call: Call) -> str:
    return getattr(call.func, "__name__", "")


def shape_of(call: Call) -> torch.Size:
    """That of the elements which a mean counts."""
    shape = call.args[0].shape
    if call.func is functional.ctc_loss:  # (time, batch, classes)
        return shape[1:2]
    return shape[:1] if call.kwargs.get("reduction") == "batchmean" else shape


def _element_weights(call: Call) -> Tensor | None:
    """What each element counts for in a mean. None if all count alike."""
    weights = call.kwargs.get("weight")
    if has_labels(call):
        labels = call.args[1]
        counted = labels != call.kwargs.get("ignore_index", -100)
        if weights is None:
            return counted.to(torch.promote_types(call.result.dtype, torch.float32))
        return weights.detach()[labels.long() * counted] * counted
    if _name(call) == "nanmean":
        return ~call.args[0].isnan()
    return weights if call.func in _OF_WEIGHTED_ERRORS else None
