"""Gradient clipping, for each shadow by its own gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Clipping:
    norm: float | None = None
    value: float | None = None

    def __bool__(self) -> bool:
        return bool(self.norm or self.value)

    def __call__(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        """Clip gradients of shape (shadows, ...) as `torch.nn.utils` would clip each one."""
        if self.value:
            gradients = [gradient.clamp(-self.value, self.value) for gradient in gradients]
        if not self.norm or not gradients:
            return list(gradients)
        norms = [torch.linalg.vector_norm(g.unsqueeze(-1).flatten(1), dim=1) for g in gradients]
        factor = (self.norm / (torch.stack(norms).norm(dim=0) + 1e-6)).clamp(max=1)
        return [g * factor.to(g.dtype).reshape(-1, *[1] * (g.dim() - 1)) for g in gradients]

    def one(self, gradient: Sequence[Tensor]) -> Sequence[Tensor]:
        return [g[0] for g in self([g[None] for g in gradient])] if self else gradient
