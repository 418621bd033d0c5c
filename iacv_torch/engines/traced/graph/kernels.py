"""Faster forms of the operators that `vmap` produces for a stack of small layers.

Stacks of activations, shaped (shadows, rows, features), are laid out with the rows outermost.
Each product with a shared matrix is then one large product, with nothing to copy.
"""

import math
from typing import Any

import torch
from torch import Tensor

SHORT_AXIS = 16
_LANES = 16


def shared_times_stack(shared: Tensor, stack: Tensor) -> Tensor:
    count, inner, width = stack.shape
    product = shared.mm(stack.transpose(1, 2).reshape(count * width, inner).t())
    return product.view(len(shared), count, width).transpose(0, 1)


def stack_times_shared(stack: Tensor, shared: Tensor) -> Tensor:
    count, rows, inner = stack.shape
    if (by_row := stack.transpose(0, 1)).is_contiguous():
        flat = by_row.view(rows * count, inner)
        # A product with few columns is several times faster transposed.
        product = shared.t().mm(flat.t()).t() if shared.shape[1] < SHORT_AXIS else flat.mm(shared)
        return product.view(rows, count, shared.shape[1]).transpose(0, 1)
    return stack.reshape(count * rows, inner).mm(shared).view(count, rows, shared.shape[1])


def short_log_softmax(scores: Tensor) -> Tensor:
    """Over a short last axis, which the CPU kernel can't vectorize unless it is outermost."""
    return scores.permute(2, 1, 0).log_softmax(0).permute(2, 1, 0)


def short_log_softmax_backward(slopes: Tensor, output: Tensor) -> Tensor:
    slopes, output = slopes.permute(2, 1, 0).contiguous(), output.permute(2, 1, 0)
    result = slopes.addcmul(output.exp(), slopes.sum(0), value=-1)
    return result.permute(1, 2, 0).contiguous().transpose(0, 1)


def max_pool(images: Tensor, *options: Any) -> tuple[Tensor, ...]:
    """The CPU kernel vectorizes only over channels that lie last, and any planes can be those."""
    pool, planes = torch.ops.aten.max_pool2d_with_indices.default, images.shape[:-2]
    lanes = math.gcd(planes.numel(), _LANES)
    if not images.is_cpu or not images.is_contiguous() or 2 * lanes < _LANES:
        return pool(images, *options)
    interleaved = images.view(-1, lanes, *images.shape[-2:]).contiguous(
        memory_format=torch.channels_last
    )
    return tuple(t.contiguous().view(*planes, *t.shape[2:]) for t in pool(interleaved, *options))
