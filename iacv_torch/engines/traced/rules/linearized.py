"""The network expanded at the real weights, and the loss kept whole: Jᵀ·ℓ′(f + J·d)."""

from collections.abc import Callable

import torch
from torch import Tensor

from iacv_torch._torch import load_forward_mode
from iacv_torch.engines.traced.objective.network import network_outputs
from iacv_torch.engines.traced.objective.trace import Trace
from iacv_torch.engines.traced.rules.exact import exact
from iacv_torch.engines.traced.rules.rule import OneShadow, Shadow, plus
from iacv_torch.shadows.groups import Tensors


def expanded(network: Callable[[Tensors], Tensors], weights: Tensors, offsets: Tensors) -> Tensors:
    """f + J·d"""
    load_forward_mode()
    return plus(*torch.func.jvp(network, (weights,), (offsets,))[:2])


def linearized(trace: Trace) -> OneShadow:
    outputs = network_outputs(trace, [trace.loss])
    if not outputs:
        return exact(trace)
    statistics = [node for node in network_outputs(trace, trace.new_buffers) if node not in outputs]
    to_outputs = trace.function(outputs, [trace.keep])
    to_both = trace.function([*outputs, *statistics], [trace.keep])
    rest = trace.function([trace.loss, *trace.new_buffers], [trace.keep, *outputs, *statistics])
    direct = trace.reads_weights([trace.loss], outputs)  # by a penalty, say

    def one_shadow(
        shadow: Shadow, buffers: Tensors, keep: Tensor, weights: Tensors, constants: Tensors
    ) -> tuple[Tensors, Tensors]:
        moved = expanded(lambda w: to_both([keep], w, buffers, constants), weights, shadow.offsets)

        def loss(values: Tensors, read: dict[int, Tensor]) -> tuple[Tensor, Tensors]:
            given = [keep, *values, *moved[len(outputs) :]]
            whole = [read.get(position, weight) for position, weight in enumerate(shadow.weights)]
            value, *new_buffers = rest(given, whole, buffers, constants)
            return value.reshape(()), new_buffers

        (slopes, extra), new_buffers = torch.func.grad(loss, (0, 1), has_aux=True)(
            moved[: len(outputs)], {position: shadow.weights[position] for position in direct}
        )
        pull_back = torch.func.vjp(lambda w: to_outputs([keep], w, buffers, constants), weights)[1]
        gradient = list(pull_back(slopes)[0])
        for position in direct:
            gradient[position] = gradient[position] + extra[position]
        return gradient, new_buffers

    return one_shadow
