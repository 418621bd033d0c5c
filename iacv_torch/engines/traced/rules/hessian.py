"""The paper's rule, by Hessian-vector products: ∇L₋ᵢ(θ) + ∇²L₋ᵢ(θ)·d."""

import torch
from torch import Tensor

from iacv_torch.engines.traced.objective.network import network_outputs
from iacv_torch.engines.traced.objective.trace import Trace
from iacv_torch.engines.traced.rules.linearized import expanded
from iacv_torch.engines.traced.rules.rule import OneShadow, Shadow, plus
from iacv_torch.shadows.groups import Tensors


def hessian(trace: Trace) -> OneShadow:
    loss = trace.function([trace.loss], [trace.keep])
    activations = network_outputs(trace, trace.new_buffers)
    network = trace.function(activations, [trace.keep])
    update_buffers = trace.function(trace.new_buffers, [trace.keep, *activations])

    def one_shadow(
        shadow: Shadow, buffers: Tensors, keep: Tensor, weights: Tensors, constants: Tensors
    ) -> tuple[Tensors, Tensors]:
        gradient_at = torch.func.grad(lambda w: loss([keep], w, buffers, constants)[0].reshape(()))
        # Reverse mode twice: several losses have no working forward derivative of their backward.
        gradient, times_hessian = torch.func.vjp(gradient_at, weights)[:2]
        if buffers:
            moved: Tensors = []
            if activations:
                moved = expanded(
                    lambda w: network([keep], w, buffers, constants), weights, shadow.offsets
                )
            buffers = update_buffers([keep, *moved], shadow.weights, buffers, constants)
        return plus(gradient, times_hessian(shadow.offsets)[0]), buffers

    return one_shadow
