"""The network expanded at the real weights, and the loss kept whole: Jᵀ·ℓ′(f + J·d).

f and J are the network's output and Jacobian at the real weights, d is the shadow's offset, and ℓ
is the rest of the step, with the shadow's fold masked out. One forward-mode pass gives f + J·d, and
one backward pass applies Jᵀ. Unlike `hessian`, this drops the network's curvature and doesn't
approximate the loss.

Whatever reads the weights outside the network, such as a penalty, is differentiated at the shadow's
own weights. So the rule is exact for a linear model.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from iacv_torch._torch import load_forward_mode
from iacv_torch.rules.exact import exact
from iacv_torch.rules.rule import OneShadow, Shadow, plus
from iacv_torch.shadows.groups import Tensors
from iacv_torch.trace.network import network_outputs
from iacv_torch.trace.trace import Trace


def expanded(network: Callable[[Tensors], Tensors], weights: Tensors, offsets: Tensors) -> Tensors:
    """f + J·d: the outputs of `network` at `weights + offsets`, to first order in `offsets`."""
    load_forward_mode()
    return plus(*torch.func.jvp(network, (weights,), (offsets,))[:2])


def linearized(trace: Trace) -> OneShadow:
    """The function that gives one shadow's gradient and new buffers under this rule.

    If the step has no layer to expand, that is the `exact` rule.
    """
    outputs = network_outputs(trace, [trace.loss])
    if not outputs:
        return exact(trace)
    # The other activations that the buffers' update reads. They are expanded, but get no gradient.
    statistics = [node for node in network_outputs(trace, trace.new_buffers) if node not in outputs]
    to_outputs = trace.function(outputs, [trace.keep])
    to_both = trace.function([*outputs, *statistics], [trace.keep])
    rest = trace.function([trace.loss, *trace.new_buffers], [trace.keep, *outputs, *statistics])
    # The positions of the weights that the loss reads outside the network, as a penalty does.
    direct = trace.reads_weights([trace.loss], outputs)

    def one_shadow(
        shadow: Shadow, buffers: Tensors, keep: Tensor, weights: Tensors, constants: Tensors
    ) -> tuple[Tensors, Tensors]:
        shadow_values = expanded(
            lambda w: to_both([keep], w, buffers, constants), weights, shadow.offsets
        )
        shadow_outputs = shadow_values[: len(outputs)]
        shadow_statistics = shadow_values[len(outputs) :]

        def loss(values: Tensors, direct_weights: dict[int, Tensor]) -> tuple[Tensor, Tensors]:
            given = [keep, *values, *shadow_statistics]
            all_weights = [
                direct_weights.get(position, weight)
                for position, weight in enumerate(shadow.weights)
            ]
            value, *new_buffers = rest(given, all_weights, buffers, constants)
            return value.reshape(()), new_buffers

        differentiate = torch.func.grad(loss, (0, 1), has_aux=True)
        (output_gradients, direct_gradients), new_buffers = differentiate(
            shadow_outputs, {position: shadow.weights[position] for position in direct}
        )
        pull_back = torch.func.vjp(lambda w: to_outputs([keep], w, buffers, constants), weights)[1]
        gradient = list(pull_back(output_gradients)[0])
        for position in direct:
            gradient[position] = gradient[position] + direct_gradients[position]
        return gradient, new_buffers

    return one_shadow
