"""Gradient clipping for stacks of shadows.

If the real run clips its gradient, a run without a shadow's fold would have clipped too, by the
norm of its own gradient. So each shadow gets a separate factor. The formulas must match those of
`torch.nn.utils`, including the 1e-6 that it adds to the norm.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from iacv_torch.sandbox.tracked import TrackedModel


@dataclass(frozen=True)
class Clip:
    """One call that clips the real gradient: by its `norm`, or each element by `value`."""

    norm: float | None = None
    value: float | None = None
    norm_type: float = 2.0
    parameters: Collection[Tensor] | None = None  # a set of those that it covers, unless all

    def __call__(self, gradients: list[Tensor]) -> list[Tensor]:
        """`gradients` has a (shadows, *shape) stack for each parameter that it covers."""
        if self.value:
            gradients = [gradient.clamp(-self.value, self.value) for gradient in gradients]
        if not self.norm or not gradients:
            return gradients
        rows = (gradient.unsqueeze(-1).flatten(1) for gradient in gradients)
        norms = torch.stack([torch.linalg.vector_norm(part, self.norm_type, 1) for part in rows])
        total = torch.linalg.vector_norm(norms, self.norm_type, 0)
        factor = (self.norm / (total + 1e-6)).clamp(max=1)
        return [g * factor.to(g.dtype).reshape(-1, *[1] * (g.dim() - 1)) for g in gradients]


@dataclass(frozen=True)
class Clipping:
    """The `clips` of one update, for gradients of the `model`'s weights. False without any."""

    clips: Sequence[Clip] = ()
    model: TrackedModel | None = None

    def __bool__(self) -> bool:
        return bool(self.clips)

    def __call__(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        """Clip each shadow's gradient. `gradients` has a (shadows, *shape) stack per weight."""
        assert self.model
        by_weight = dict(zip(self.model.weights.values(), gradients, strict=True))
        stepped = [weight for weight in by_weight if weight.grad is not None]  # not frozen again
        for clip in self.clips:
            covered = [w for w in stepped if clip.parameters is None or w in clip.parameters]
            by_weight.update(zip(covered, clip([by_weight[w] for w in covered]), strict=True))
        return list(by_weight.values())

    def one(self, gradient: Sequence[Tensor]) -> Sequence[Tensor]:
        """Return one model's `gradient` clipped. Its tensors have no dimension for shadows."""
        return [g[0] for g in self([g[None] for g in gradient])] if self.clips else gradient
