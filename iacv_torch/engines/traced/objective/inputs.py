"""Says which row each element of the batch's own tensors belongs to."""

from collections.abc import Collection

from torch import Tensor

from iacv_torch.data.layout import SHARED, Layout
from iacv_torch.engines.traced.graph.nodes import Node
from iacv_torch.engines.traced.objective.owners import along_axis
from iacv_torch.errors import IACVError


def batch_owners(
    layout: Layout, nodes: list[Node], tensors: list[Tensor], size: int, needed: Collection[Node]
) -> dict[Node, Tensor]:
    if len(tensors) != len(layout.axes):
        raise IACVError(
            f"This batch holds {len(tensors)} tensors, where others hold {len(layout.axes)}. "
            "IACV needs the collate function to give the same structure each time."
        )
    owners = {}
    for node, tensor, axis in zip(nodes, tensors, layout.axes, strict=True):
        if axis >= 0 and tensor.shape[axis : axis + 1] == (size,):
            owners[node] = along_axis(size, axis, tensor.dim())
        elif axis != SHARED and node in needed:
            raise IACVError(
                f"The rows of the batch don't map to samples: {size} samples gave a tensor "
                f"of shape {tuple(tensor.shape)} that lacks one row for each, in order. The "
                "collate function or a transfer hook may drop, sort, mix or join samples "
                "(graphs, several crops, mixup). Keep one row per sample, in the sampler's "
                "order, and reshape or sort inside the step. For joined graphs, use a "
                "validation set."
            )
    return owners
