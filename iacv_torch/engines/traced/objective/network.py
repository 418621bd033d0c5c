"""Finds where the network ends and the loss begins."""

import operator

from iacv_torch.engines.traced.graph.nodes import Node, ancestors, descendants
from iacv_torch.engines.traced.objective.flow import PRODUCTS, is_unknown
from iacv_torch.engines.traced.objective.trace import Trace

LAYERS = PRODUCTS | {
    *("convolution", "embedding", "native_batch_norm", "native_layer_norm", "native_group_norm"),
    "kept_batch_norm",
}


def network_outputs(trace: Trace, outputs: list[Node]) -> list[Node]:
    """The network's values that the rest of the way to `outputs` reads.

    The network runs up to the last layers with tracked weights. It stops short of whatever
    differs between shadows without a derivative to show it. An unknown operator that applies
    weights to rows counts as a layer.
    """
    rows, nodes = trace.rows, ancestors([trace.original_loss])
    hidden = [node for node in nodes if node.name == "detach" and node in rows.tracked]
    opaque = descendants([*hidden, *trace.buffers], nodes)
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
    network |= {node for node in nodes if node.op is operator.getitem and node.args[0] in network}
    reached = ancestors(outputs, stop=network & rows.shapes.keys())
    return [
        node
        for node in reached
        if node in network and node in rows.shapes and rows.dtypes[node].is_floating_point
    ]
