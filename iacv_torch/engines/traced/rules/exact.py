"""The true gradient at each shadow's weights: ∇L₋ᵢ(θ + d)."""

import torch
from torch import Tensor

from iacv_torch.engines.traced.objective.trace import Tensors, Trace
from iacv_torch.engines.traced.rules.rule import OneShadow, plus


def exact(trace: Trace) -> OneShadow:
    step = trace.function([trace.loss, *trace.new_buffers], [trace.keep])

    def one_shadow(
        offsets: Tensors, buffers: Tensors, keep: Tensor, weights: Tensors, constants: Tensors
    ) -> tuple[Tensors, Tensors]:
        def loss(shadow: Tensors) -> tuple[Tensor, Tensors]:
            value, *new_buffers = step([keep], shadow, buffers, constants)
            return value.reshape(()), new_buffers

        return torch.func.grad(loss, has_aux=True)(plus(weights, offsets))

    return one_shadow
