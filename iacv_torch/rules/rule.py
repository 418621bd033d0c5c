"""What a rule is, and the part that the matrix-free rules share.

A rule gives the shadows' gradients on one batch. Most are written for one shadow, as a `OneShadow`,
and `over_shadows` maps that over a stack and records it for replay.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from iacv_torch.shadows.groups import Tensors
from iacv_torch.trace.graph.replay import Replayed
from iacv_torch.trace.reader import Reading


class Shadow(NamedTuple):
    """In both forms. A replay computes only the one that the rule reads."""

    weights: Tensors
    offsets: Tensors

    @classmethod
    def of(cls, kept: Tensors, real: Tensors, relative: bool) -> "Shadow":
        return cls(plus(real, kept), kept) if relative else cls(kept, minus(kept, real))


# (shadow, buffers, keep, real weights, constants) -> (gradient, new buffers)
OneShadow = Callable[[Shadow, Tensors, Tensor, Tensors, Tensors], tuple[Tensors, Tensors]]


class LeftOut(NamedTuple):
    """The rows of a batch that shadows don't train on."""

    by: Tensor  # (rows,): the shadow that scores each row, which may lie outside the stack
    unused: Tensor | None  # (shadows, rows): further ones


class Rule(Protocol):
    def __call__(
        self, reading: Reading, shadows: Tensors, buffers: Tensors, left_out: LeftOut
    ) -> tuple[Tensors, Tensors]:
        """The shadows' gradients and new buffers, each of shape (shadows, ...).

        For a rule made as `relative`, `shadows` and their gradients are less the real ones.
        Results must not be written to.
        """


def over_shadows(one_shadow: OneShadow, relative: bool) -> Rule:
    def stacked(
        shadows: Tensors,
        buffers: Tensors,
        rows: Tensors,
        weights: Tensors,
        constants: Tensors,
        real: Tensors,
    ) -> list[Tensors]:
        left_out_by, *unused = rows
        keeps = left_out_by != torch.arange(len(shadows[0]), device=left_out_by.device)[:, None]
        keep = (keeps & ~unused[0] if unused else keeps).to(weights[0].dtype)
        gradients, new_buffers = torch.func.vmap(one_shadow, (0, 0, 0, None, None))(
            Shadow.of(shadows, weights, relative), buffers, keep, weights, constants
        )
        return [minus(gradients, real) if relative else gradients, new_buffers]

    replayed = Replayed(stacked, outermost=True)

    def rule(
        reading: Reading, shadows: Tensors, buffers: Tensors, left_out: LeftOut
    ) -> tuple[Tensors, Tensors]:
        real = reading.weights, reading.constants, reading.gradient
        rows = [part for part in left_out if part is not None]
        gradients, new_buffers = replayed(
            (len(shadows[0]), len(rows)), shadows, buffers, rows, *real
        )
        return gradients, new_buffers

    return rule


def plus(first: Tensors, second: Tensors) -> list[Tensor]:
    return [a + b for a, b in zip(first, second, strict=True)]


def minus(first: Tensors, second: Tensors) -> list[Tensor]:
    return [a - b for a, b in zip(first, second, strict=True)]
