"""Operators that are recorded as several plainer ones.

Several fused operators lack the derivatives that the rules take, or are slow under `vmap`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from iacv_torch._torch import Operator, schema
from iacv_torch.trace.fused import OFF_THE_CPU
from iacv_torch.trace.graph.nodes import Node, ancestors
from iacv_torch.trace.graph.recorder import Recorder
from iacv_torch.trace.statistics import running_average

aten = torch.ops.aten

NONE, MEAN, SUM = range(3)  # torch's codes for `reduction`


def packing_index(lengths: Tensor) -> Tensor:
    """Where a packed sequence's items sit in the flattened (time, batch) layout."""
    return (torch.arange(int(lengths[0]))[:, None] < lengths).flatten().nonzero()[:, 0]


def _reduce(losses: Tensor, reduction: int) -> Tensor:
    return losses if reduction == NONE else losses.mean() if reduction == MEAN else losses.sum()


def _nll(
    _: Recorder,
    op: Operator,
    scores: Tensor,
    target: Tensor,
    weight: Tensor | None,
    reduction: int,
    ignore_index: int,
) -> tuple[Tensor, Tensor]:
    axis = min(1, scores.dim() - 1)
    target = target.reshape(scores.shape[:axis] + scores.shape[axis + 1 :]).long()
    counts = target != ignore_index
    label = target * counts
    counted = counts.to(scores.dtype)
    if weight is not None:
        counted = counted * weight.index_select(0, label.reshape(-1)).reshape(label.shape)
    picked = scores.gather(axis, label.unsqueeze(axis)).squeeze(axis)
    losses = torch.where(counts, picked, 0) * -counted
    if reduction == SUM:
        return losses.sum(), counted.sum()
    return losses if reduction == NONE else losses.sum() / counted.sum(), counted.sum()


def _mse(_: Recorder, op: Operator, input: Tensor, target: Tensor, reduction: int = MEAN) -> Tensor:
    error = input - target
    return _reduce(error * error, reduction)


def _huber(
    _: Recorder,
    op: Operator,
    input: Tensor,
    target: Tensor,
    reduction: int = MEAN,
    delta: float = 1,
) -> Tensor:
    error = input - target
    if delta == 0:
        return _reduce(error.abs(), reduction)
    # Squaring the signed error keeps the curvature where the error is exactly zero.
    losses = torch.where(error.abs() < delta, error * error / 2, delta * (error.abs() - delta / 2))
    return _reduce(losses if op is aten.huber_loss.default else losses / delta, reduction)


def binary_cross_entropy(input: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
    """Give NaN for what is no probability. CUDA's kernel would assert, and so end the process."""
    is_invalid = ~((input >= 0) & (input <= 1))
    losses = aten.binary_cross_entropy(input.masked_fill(is_invalid, 0.5), target, weight, NONE)
    return losses.masked_fill(is_invalid, torch.nan)


def _binary_entropy(
    recorder: Recorder,
    op: Operator,
    input: Tensor,
    target: Tensor,
    weight: Tensor | None = None,
    reduction: int = MEAN,
) -> Tensor:
    return _reduce(recorder.call(binary_cross_entropy, input, target, weight), reduction)


def _logistic(_: Recorder, op: Operator, input: Tensor, target: Tensor, *rest: Any) -> Tensor:
    if any(weight is not None for weight in rest[:2]):
        return op(input, target, *rest)
    # torch.func would expand the fused loss into five times as many operators.
    losses = torch.nn.functional.softplus(input, threshold=40) - target * input
    return _reduce(losses, rest[2] if rest[2:] else MEAN)


def _at_one_precision(_: Recorder, op: Operator, input: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    """Under autocast a norm mixes types, and its forward derivative then returns the wrong one."""
    dtype = next((other.dtype for other in rest if isinstance(other, Tensor)), input.dtype)
    output, *statistics = op(input.to(dtype), *rest)
    return output.to(input.dtype), *statistics


def _batch_norm(
    cumulative: Sequence[Any],
    recorder: Recorder,
    op: Operator,
    input: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    mean: Tensor,
    variance: Tensor,
    training: bool,
    momentum: float,
    eps: float,
) -> tuple[Tensor, ...]:
    if training:
        if mean is not None:
            # A shadow that has skipped a batch has its own count.
            counts = (one.num_batches_tracked for one in cumulative if one.running_mean is mean)
            rate = next(counts, momentum)
            mean.copy_(recorder.call(running_average, mean, input, rate, False))
            variance.copy_(recorder.call(running_average, variance, input, rate, True))
        return _at_one_precision(recorder, op, input, weight, bias, None, None, True, momentum, eps)
    shape = [-1] + [1] * (input.dim() - 2)
    scale = (variance + eps).rsqrt() if weight is None else (variance + eps).rsqrt() * weight
    shift = -mean * scale if bias is None else bias - mean * scale
    output = torch.addcmul(shift.reshape(shape), input, scale.reshape(shape)).to(input.dtype)
    return output, mean.new_empty(0), mean.new_empty(0)


def _weight_norm(
    _: Recorder, op: Operator, direction: Tensor, length: Tensor, axis: int = 0
) -> tuple[Tensor, Tensor]:
    others = [other for other in range(direction.dim()) if other != axis]
    norms = direction.square().sum(others, keepdim=True).sqrt() if others else direction.abs()
    return direction * (length / norms), norms


def _embedding(
    _: Recorder, op: Operator, weight: Tensor, index: Tensor, padding: int = -1, *flags: bool
) -> Tensor:
    return op(weight, index, padding, *flags[:1])  # dense: sparse gradients can't be stacked


def _positions(indices: list[Any]) -> list[Any]:
    """Masks as integer indices, so that one operator decides every data-dependent shape."""
    return [
        part
        for index in indices
        for part in (index.nonzero().unbind(1) if _is_mask(index) else [index])
    ]


def _is_mask(index: Tensor | None) -> bool:
    return index is not None and index.dtype == torch.bool and index.dim() > 0


def _index(_: Recorder, op: Operator, input: Tensor, indices: list[Tensor | None]) -> Tensor:
    return op(input, _positions(indices))


def _masked_select(_: Recorder, op: Operator, input: Tensor, mask: Tensor) -> Tensor:
    input, mask = torch.broadcast_tensors(input, mask)
    return input.reshape(-1).index_select(0, mask.reshape(-1).nonzero()[:, 0])


def _index_put(
    _: Recorder, op: Operator, input: Tensor, indices: list[Any], values: Tensor, add: bool = False
) -> Tensor:
    if len(indices) == 1 and _is_mask(indices[0]) and values.numel() == 1 and not add:
        mask = indices[0].reshape(*indices[0].shape, *[1] * (input.dim() - indices[0].dim()))
        result = torch.where(mask, values.reshape(()).to(input.device), input)
        return input.copy_(result) if schema(op).is_mutable else result
    return op(input, _positions(indices), values, add)


def _pack(
    recorder: Recorder, op: Operator, input: Tensor, lengths: Tensor, batch_first: bool
) -> tuple[Tensor, Tensor]:
    padded = input.transpose(0, 1) if batch_first else input
    index = recorder.call(packing_index, lengths).to(input.device)
    return padded.flatten(0, 1).index_select(0, index), op(input, lengths, batch_first)[1]


def expand_squared_norms(outputs: list[Node]) -> None:
    """Turn ‖x‖² into Σx², which has a second derivative at zero."""
    for node in ancestors(outputs):
        squared = node.name == "pow" and node.args[1] == 2
        if squared and isinstance(norm := node.args[0], Node) and norm.name == "linalg_vector_norm":
            defaults: list[Any] = [None, 2, None, False]
            source, order, axes, keep = list(norm.args) + defaults[len(norm.args) :]
            if order == 2 and not norm.kwargs.get("dtype"):
                squares = Node(aten.mul.Tensor, source, source)
                squares.order = norm.order
                node.become(aten.sum.dim_IntList, squares, axes, keep)


def rewrites_for(module: nn.Module) -> dict[str, Callable[..., Any]]:
    layers = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
    cumulative = [m for m in module.modules() if isinstance(m, layers) and m.momentum is None]
    return _REWRITES | OFF_THE_CPU | {"native_batch_norm": partial(_batch_norm, cumulative)}


_REWRITES: dict[str, Callable[..., Any]] = {
    "nll_loss_forward": _nll,
    "nll_loss2d_forward": _nll,
    "mse_loss": _mse,
    "huber_loss": _huber,
    "smooth_l1_loss": _huber,
    "binary_cross_entropy": _binary_entropy,
    "binary_cross_entropy_with_logits": _logistic,
    "_weight_norm_interface": _weight_norm,
    "native_layer_norm": _at_one_precision,
    "native_group_norm": _at_one_precision,
    "embedding": _embedding,
    "index": _index,
    "masked_select": _masked_select,
    "index_put": _index_put,
    "index_put_": _index_put,
    "_pack_padded_sequence": _pack,
}
