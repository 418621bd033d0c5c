"""What a rule is, and the part that the matrix-free rules share."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from iacv_torch.engines.traced.graph.replay import Replayed
from iacv_torch.engines.traced.objective.reader import Reading
from iacv_torch.engines.traced.objective.trace import Tensors

# One shadow: (offsets, buffers, keep, real weights, constants) -> (gradient, new buffers)
OneShadow = Callable[[Tensors, Tensors, Tensor, Tensors, Tensors], tuple[Tensors, Tensors]]


class Rule(Protocol):
    def __call__(
        self, reading: Reading, offsets: Tensors, buffers: Tensors, own: Tensor
    ) -> tuple[Tensors, Tensors]:
        """The shadows' gradients and new buffers, each of shape (shadows, ...).

        Row r of the batch is left out by shadow `own[r]`, which may lie outside the stack.
        A rule made as `relative` subtracts the real gradient. Results must not be written to.
        """


def over_shadows(one_shadow: OneShadow, relative: bool) -> Rule:
    def stacked(
        offsets: Tensors,
        buffers: Tensors,
        rows: Tensors,
        weights: Tensors,
        constants: Tensors,
        real: Tensors,
    ) -> list[Tensors]:
        (own,) = rows
        shadows = torch.arange(len(offsets[0]), device=own.device)
        keep = (own != shadows[:, None]).to(weights[0].dtype)
        gradients, new_buffers = torch.func.vmap(one_shadow, (0, 0, 0, None, None))(
            offsets, buffers, keep, weights, constants
        )
        if relative:
            gradients = [stack - one for stack, one in zip(gradients, real, strict=True)]
        return [gradients, new_buffers]

    replayed = Replayed(stacked)

    def rule(
        reading: Reading, offsets: Tensors, buffers: Tensors, own: Tensor
    ) -> tuple[Tensors, Tensors]:
        real = reading.weights, reading.constants, reading.gradient
        gradients, new_buffers = replayed(len(offsets[0]), offsets, buffers, [own], *real)
        return gradients, new_buffers

    return rule


def plus(first: Tensors, second: Tensors) -> list[Tensor]:
    return [a + b for a, b in zip(first, second, strict=True)]
