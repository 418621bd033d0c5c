"""Lets elementwise operators write into an argument that nothing else reads.

Each activation of a stack of shadows is large, and a pure graph allocates a new one for every bias
and nonlinearity. Their in-place forms save that memory, and the time to get it.

An argument may be overwritten only if the program itself allocated it, it has a single reader, it
is no output, and it has the result's shape and type. The caller's tensors are never written to.
"""

from collections import Counter
from typing import Any

import torch
from torch import Tensor

from iacv_torch.trace.graph import kernels
from iacv_torch.trace.graph.nodes import Node

aten = torch.ops.aten


def _threshold_backward_(grad_output: Tensor, values: Tensor, threshold: float) -> Tensor:
    """ReLU's backward pass, written into `grad_output`."""
    return aten.threshold_backward.grad_input(
        grad_output, values, threshold, grad_input=grad_output
    )


_IN_PLACE: dict[Any, Any] = {
    aten.add.Tensor: Tensor.add_,
    aten.mul.Tensor: Tensor.mul_,
    aten.relu.default: Tensor.relu_,
    aten.tanh.default: Tensor.tanh_,
    aten.threshold_backward.default: _threshold_backward_,
}
_COMMUTATIVE = {aten.add.Tensor, aten.mul.Tensor}
# Their results never share memory with an argument.
_FRESH = {
    *_IN_PLACE,
    *(aten.mm.default, aten.addmm.default, aten.convolution.default),
    *(kernels.shared_times_stack, kernels.stack_times_shared, kernels.stack_times_stack),
}


def reuse_memory(
    nodes: list[Node], outputs: list[Node], templates: dict[Node, tuple[torch.Size, torch.dtype]]
) -> None:
    """Change `nodes` to in-place operators wherever that is safe.

    `nodes` are those that run at each call, without inputs and constants. `templates` give shapes
    and types. Afterwards the graph can no longer run under `torch.func`.
    """
    readers = Counter([*outputs, *(source for node in nodes for source in node.inputs)])
    # A single number may lie on the host, whatever the device of the result.
    arrays = (node for node in nodes if node in templates and templates[node][0])
    writable = {node for node in arrays if node.op in _FRESH and readers[node] == 1}
    for node in nodes:
        if node.op not in _IN_PLACE or node.kwargs or node not in templates:
            continue
        orders = [node.args]
        if node.op in _COMMUTATIVE and len(node.args) == 2:
            orders.append(node.args[::-1])
        for args in orders:
            if args[0] in writable and templates.get(args[0]) == templates[node]:
                node.become(_IN_PLACE[node.op], *args)
                break
