"""Lets elementwise operators write into an argument that nothing else reads."""

from collections import Counter
from typing import Any

import torch
from torch import Tensor

from iacv_torch.engines.traced.graph import kernels
from iacv_torch.engines.traced.graph.nodes import Node

aten = torch.ops.aten


def _threshold_backward_(slopes: Tensor, values: Tensor, threshold: float) -> Tensor:
    return aten.threshold_backward.grad_input(slopes, values, threshold, grad_input=slopes)


_IN_PLACE: dict[Any, Any] = {
    aten.add.Tensor: Tensor.add_,
    aten.mul.Tensor: Tensor.mul_,
    aten.relu.default: Tensor.relu_,
    aten.tanh.default: Tensor.tanh_,
    aten.threshold_backward.default: _threshold_backward_,
}
_SYMMETRIC = {aten.add.Tensor, aten.mul.Tensor}
# Their results never share memory with an argument.
_FRESH = {
    *_IN_PLACE,
    *(aten.mm.default, aten.addmm.default, aten.convolution.default),
    *(kernels.shared_times_stack, kernels.stack_times_shared, kernels.stack_times_stack),
}


def reuse_memory(
    nodes: list[Node], outputs: list[Node], templates: dict[Node, tuple[torch.Size, torch.dtype]]
) -> None:
    """`nodes` are those that run at each call. They can then no longer run under `torch.func`."""
    readers = Counter([*outputs, *(source for node in nodes for source in node.inputs)])
    # A single number may lie on the host, whatever the device of the result.
    arrays = (node for node in nodes if node in templates and templates[node][0])
    spent = {node for node in arrays if node.op in _FRESH and readers[node] == 1}
    for node in nodes:
        if node.op not in _IN_PLACE or node.kwargs or node not in templates:
            continue
        swaps = node.op in _SYMMETRIC and len(node.args) == 2
        for args in (node.args, node.args[::-1])[: 1 + swaps]:
            if args[0] in spent and templates.get(args[0]) == templates[node]:
                node.become(_IN_PLACE[node.op], *args)
                break
