"""Gradient clipping for stacks of shadows.

If the real run clips its gradient, a run without a shadow's fold would have clipped too, by the
norm of its own gradient. So each shadow gets a separate factor. The formulas must match those of
`torch.nn.utils`, including the 1e-6 that it adds to the norm.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Clipping:
    """The limits on a gradient. An instance is false if it sets neither.

    `value` bounds each element. `norm` bounds the Euclidean norm over all parameters, and is
    applied second.
    """

    norm: float | None = None
    value: float | None = None

    def __bool__(self) -> bool:
        return bool(self.norm or self.value)

    def __call__(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        """Clip each shadow's gradient. `gradients` has a (shadows, *shape) stack per parameter."""
        if self.value:
            gradients = [gradient.clamp(-self.value, self.value) for gradient in gradients]
        if not self.norm or not gradients:
            return list(gradients)
        norms = [torch.linalg.vector_norm(g.unsqueeze(-1).flatten(1), dim=1) for g in gradients]
        factor = (self.norm / (torch.stack(norms).norm(dim=0) + 1e-6)).clamp(max=1)
        return [g * factor.to(g.dtype).reshape(-1, *[1] * (g.dim() - 1)) for g in gradients]

    def one(self, gradient: Sequence[Tensor]) -> Sequence[Tensor]:
        """Return one model's `gradient` clipped. Its tensors have no dimension for shadows."""
        return [g[0] for g in self([g[None] for g in gradient])] if self else gradient
