"""Finds where the network ends and the loss begins.

The `linearized` rule expands the network to first order and keeps the loss whole, but a recorded
step marks no border between them. We draw it after the last layers that apply tracked weights to
rows. Whatever follows, such as a softmax, counts as loss.

A shadow's value at the border is taken to be f + J·d. So the network must not include anything that
differs between shadows without a derivative to show it: a detached value, or carried state.
"""

import operator

from iacv_torch.engines.traced.graph.nodes import Node, ancestors, descendants
from iacv_torch.engines.traced.objective.flow import PRODUCTS, is_unknown
from iacv_torch.engines.traced.objective.trace import Trace

LAYERS = PRODUCTS | {
    *("convolution", "embedding", "native_batch_norm", "native_layer_norm", "native_group_norm"),
    "kept_batch_norm",
}


def network_outputs(trace: Trace, outputs: list[Node]) -> list[Node]:
    """The network's floating-point values that the rest of the way to `outputs` reads.

    They come in running order, and there are none if `outputs` depend on no layer. A layer is an
    operator in `LAYERS`, or an unknown one, that applies tracked weights to rows.
    """
    rows = trace.rows
    nodes = ancestors([trace.original_loss])
    detached = [node for node in nodes if node.name == "detach" and node in rows.tracked]
    opaque = descendants([*detached, *trace.buffers], nodes)
    weighted = descendants(trace.weights, nodes)
    layers = [
        node
        for node in nodes
        if (node.name in LAYERS or is_unknown(node))
        and node not in opaque
        and rows.owner(node) is not None
        and any(source in weighted and rows.owner(source) is None for source in node.inputs)
    ]
    network = {n for n in ancestors(layers) if n in weighted and rows.owner(n) is not None}
    # A layer that returns several tensors is read through `getitem`.
    network |= {node for node in nodes if node.op is operator.getitem and node.args[0] in network}
    reached = ancestors(outputs, stop=network & rows.shapes.keys())
    return [
        node
        for node in reached
        if node in network and node in rows.shapes and rows.dtypes[node].is_floating_point
    ]
