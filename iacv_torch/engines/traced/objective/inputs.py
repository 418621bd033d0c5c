"""Says which row each element of the batch's own tensors belongs to.

These are the owners from which `Rows` starts. The `Layout` has found each tensor's axis of rows by
probing, and here each new batch to be traced is checked against it. A tensor that has no such axis
is refused, unless it is shared by all rows or the step doesn't need it.
"""

from collections.abc import Collection

from torch import Tensor

from iacv_torch.data.layout import SHARED, Layout
from iacv_torch.engines.traced.graph.nodes import Node, made_at
from iacv_torch.engines.traced.objective.owners import along_axis
from iacv_torch.errors import IACVError


def batch_owners(
    layout: Layout, nodes: list[Node], tensors: list[Tensor], size: int, needed: Collection[Node]
) -> dict[Node, Tensor]:
    """The owner of each of the batch's tensors that has an axis of rows, by its input node.

    `nodes` and `tensors` are in the order of `layout.axes`, and `size` is the number of rows.
    `needed` holds the nodes that the trace's outputs depend on.
    """
    if len(tensors) != len(layout.axes):
        raise IACVError(
            f"This batch holds {len(tensors)} tensors, where others hold {len(layout.axes)}. "
            "Have the collate function give the same structure each time."
        )
    owners = {}
    for node, tensor, axis in zip(nodes, tensors, layout.axes, strict=True):
        if axis >= 0 and tensor.shape[axis : axis + 1] == (size,):
            owners[node] = along_axis(size, axis, tensor.dim())
        elif axis != SHARED and node in needed:
            readers = (reader for reader in needed if node in reader.inputs)
            first = min(readers, key=lambda reader: reader.order, default=node)
            raise IACVError(
                f"The rows of the batch don't map to samples in the tensor of shape "
                f"{tuple(tensor.shape)} that the step reads{made_at(first)}. Have the collate "
                f"function and any transfer hook keep one row for each of the {size} samples, in "
                "the sampler's order, and reshape or sort inside the step."
            )
    return owners
