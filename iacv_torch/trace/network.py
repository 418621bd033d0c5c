"""Finds where the network ends and the loss begins.

The `linearized` rule expands the network to first order and keeps the loss whole, but a recorded
step marks no border between them. We draw it after the last layers that apply tracked weights to
rows. Whatever follows, such as a softmax, counts as loss.

A shadow's value at the border is taken to be f + J·d. So the network must not include anything that
differs between shadows without a derivative to show it: a detached value, or carried state.
"""

import operator

import torch

from iacv_torch.trace.graph.nodes import Node, ancestors, descendants
from iacv_torch.trace.trace import Trace


def network_outputs(trace: Trace, outputs: list[Node]) -> list[Node]:
    """The network's floating-point values that the rest of the way to `outputs` reads.

    They come in running order, and there are none if `outputs` depend on no layer. A layer is any
    operator but an elementwise one that applies tracked weights to rows.
    """
    survey = trace.survey
    nodes = ancestors([trace.recorded_loss])
    detached = [node for node in nodes if node.name == "detach" and node in survey.tracked]
    opaque = descendants([*detached, *trace.buffers, *trace.terms], nodes)
    weighted = descendants(trace.weights, nodes)
    layers = [
        node
        for node in nodes
        if not node.has_tag(torch.Tag.pointwise)
        and node not in opaque
        and node in survey.with_rows
        and any(source in weighted and source not in survey.with_rows for source in node.inputs)
    ]
    network = {n for n in ancestors(layers) if n in weighted and n in survey.with_rows}
    # A layer that returns several tensors is read through `getitem`.
    network |= {node for node in nodes if node.op is operator.getitem and node.args[0] in network}
    reached = ancestors(outputs, stop=network & survey.shapes.keys())
    return [
        node
        for node in reached
        if node in network and node in survey.shapes and survey.dtypes[node].is_floating_point
    ]
