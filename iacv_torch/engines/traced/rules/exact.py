"""The true gradient at each shadow's weights: ∇L₋ᵢ(θ + d)."""

import torch
from torch import Tensor

from iacv_torch.engines.traced.objective.trace import Trace
from iacv_torch.engines.traced.rules.rule import OneShadow, Shadow
from iacv_torch.shadows.groups import Tensors


def exact(trace: Trace) -> OneShadow:
    step = trace.function([trace.loss, *trace.new_buffers], [trace.keep])

    def one_shadow(
        shadow: Shadow, buffers: Tensors, keep: Tensor, weights: Tensors, constants: Tensors
    ) -> tuple[Tensors, Tensors]:
        def loss(own: Tensors) -> tuple[Tensor, Tensors]:
            value, *new_buffers = step([keep], own, buffers, constants)
            return value.reshape(()), new_buffers

        return torch.func.grad(loss, has_aux=True)(shadow.weights)

    return one_shadow
