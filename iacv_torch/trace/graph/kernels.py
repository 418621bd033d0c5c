"""Faster forms of the operators that `vmap` produces for a stack of small layers.

Stacks of activations, shaped (shadows, rows, features), are laid out with the rows innermost. A
product with a shared matrix is then one large product, and a short axis of features, such as the
classes, doesn't keep the CPU from vectorizing.

`simplify` puts these functions in place of torch's operators. Each must give the same shape and, up
to rounding, the same values for arguments of any strides. Only the result's strides may differ.
"""

import math
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import LOG_SOFTMAX_BACKWARD

SHORT_AXIS = 16  # a last axis shorter than this doesn't fill the widest vector register
_LANES = 16  # float32 values in that register, of 512 bits


def shared_times_stack(shared: Tensor, stack: Tensor) -> Tensor:
    """(m, k) @ (shadows, k, n) -> (shadows, m, n), as a single matrix product."""
    count, inner, width = stack.shape
    product = stack.mT.reshape(count * width, inner).mm(shared.t())
    return product.view(count, width, len(shared)).mT


def stack_times_shared(stack: Tensor, shared: Tensor) -> Tensor:
    """(shadows, rows, k) @ (k, n) -> (shadows, rows, n). Rows that lie innermost remain so."""
    count, rows, inner = stack.shape
    if _has_rows_innermost(stack):
        return shared.t().expand(count, -1, -1).bmm(stack.mT).mT
    return stack.reshape(count * rows, inner).mm(shared).view(count, rows, shared.shape[1])


def stack_times_stack(left: Tensor, right: Tensor) -> Tensor:
    """(shadows, rows, k) @ (shadows, k, n) -> (shadows, rows, n), laid out as `left` is."""
    return right.mT.bmm(left.mT).mT if _has_rows_innermost(left) else left.bmm(right)


def _has_rows_innermost(stack: Tensor) -> bool:
    return stack.stride(1) == 1 and stack.stride(2) > 1


def short_log_softmax(scores: Tensor) -> Tensor:
    """Log-softmax over the last axis of (..., rows, classes), vectorized over the rows."""
    return scores.mT.log_softmax(-2).mT


def short_log_softmax_backward(grad_output: Tensor, output: Tensor) -> Tensor:
    """The gradient at the scores, given the log-softmax's `output` and its gradient."""
    return LOG_SOFTMAX_BACKWARD(grad_output.mT, output.mT, -2, output.dtype).mT


def max_pool(images: Tensor, *options: Any) -> tuple[Tensor, ...]:
    """`max_pool2d_with_indices` on (..., height, width): the maxima and their indices.

    The CPU kernel vectorizes only over channels that lie last. Each plane is pooled alone, so any
    planes can be regrouped as such channels. That is done if they fill at least half of the lanes.
    """
    pool = torch.ops.aten.max_pool2d_with_indices.default
    planes = images.shape[:-2]
    lanes = math.gcd(planes.numel(), _LANES)
    if not images.is_cpu or not images.is_contiguous() or 2 * lanes < _LANES:
        return pool(images, *options)
    interleaved = images.view(-1, lanes, *images.shape[-2:]).contiguous(
        memory_format=torch.channels_last
    )
    return tuple(t.contiguous().view(*planes, *t.shape[2:]) for t in pool(interleaved, *options))
