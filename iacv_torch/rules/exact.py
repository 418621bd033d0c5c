"""The true gradient at each shadow's weights: ∇L₋(θ + d).

θ + d is the shadow's weights, and L₋ the trace's loss with the shadow's fold masked out. Nothing is
approximated, so on a plain mean or sum of per-sample terms this must equal the `refit` engine.
"""

import torch
from torch import Tensor

from iacv_torch.rules.rule import OneShadow, Shadow
from iacv_torch.shadows.groups import Tensors
from iacv_torch.trace.trace import Trace


def exact(trace: Trace) -> OneShadow:
    """The function that gives one shadow's gradient and new buffers, at its own weights."""
    step = trace.function([trace.loss, *trace.new_buffers], [trace.keep])

    def one_shadow(
        shadow: Shadow, buffers: Tensors, keep: Tensor, weights: Tensors, constants: Tensors
    ) -> tuple[Tensors, Tensors]:
        def loss(shadow_weights: Tensors) -> tuple[Tensor, Tensors]:
            value, *new_buffers = step([keep], shadow_weights, buffers, constants)
            return value.reshape(()), new_buffers

        return torch.func.grad(loss, has_aux=True)(shadow.weights)

    return one_shadow
