"""The paper's rule, by Hessian-vector products: ∇L₋(θ) + ∇²L₋(θ)·d.

The gradient of L₋, the loss without the shadow's fold, is expanded to first order around the real
weights θ, in the shadow's offset d. The Hessian is never formed. Both derivatives are taken at θ,
so the result is exact for a quadratic loss, and otherwise good only while d is small.

Carried state, such as BatchNorm's statistics, is updated from activations that are expanded to
first order too.
"""

import torch
from torch import Tensor

from iacv_torch.rules.linearized import expanded
from iacv_torch.rules.rule import OneShadow, Shadow, plus
from iacv_torch.shadows.groups import Tensors
from iacv_torch.trace.network import network_outputs
from iacv_torch.trace.trace import Trace


def hessian(trace: Trace) -> OneShadow:
    """The function that gives one shadow's gradient and new buffers under this rule."""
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
            shadow_activations: Tensors = []
            if activations:
                shadow_activations = expanded(
                    lambda w: network([keep], w, buffers, constants), weights, shadow.offsets
                )
            buffers = update_buffers(
                [keep, *shadow_activations], shadow.weights, buffers, constants
            )
        return plus(gradient, times_hessian(shadow.offsets)[0]), buffers

    return one_shadow
