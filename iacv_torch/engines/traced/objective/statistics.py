"""Restricts BatchNorm's batch statistics and running statistics to the rows that a shadow keeps."""

import torch
from torch import Tensor

from iacv_torch.engines.traced.graph.nodes import Node, made_at
from iacv_torch.engines.traced.objective.owners import MIXED, compact, is_per_row, pool
from iacv_torch.engines.traced.objective.rows import Rows
from iacv_torch.errors import IACVError

aten = torch.ops.aten

_FEW_VALUES = 64


def running_average(
    old: Tensor, activations: Tensor, momentum: float | Tensor, variance: bool, *kept: Tensor
) -> Tensor:
    """A tensor as `momentum` counts the batches of a cumulative average."""
    activations = _widened(activations.detach())
    if kept:
        _, mean, spread, count = _moments(activations, *kept)
        new = (spread * (count / (count - 1)) if variance else mean).flatten()
    else:
        axes = [axis for axis in range(activations.dim()) if axis != 1]
        new = activations.var(axes) if variance else activations.mean(axes)
    change = new.to(old.dtype) - old
    return old + (change / momentum if isinstance(momentum, Tensor) else change * momentum)


def kept_batch_norm(
    input: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float, *kept: Tensor
) -> tuple[Tensor, ...]:
    centred, mean, variance, _ = _moments(_widened(input), *kept)
    inverse = (variance + eps).rsqrt()
    scale, shift = inverse, (mean.detach() - mean) * inverse
    if (values := input.numel() // input.shape[1]) <= _FEW_VALUES:
        # No kept value reaches this bound. A left-out one, far from a few close ones, can overflow.
        normalized = torch.addcmul(shift, centred, scale)
        centred = normalized.clamp(-(values**0.5), values**0.5)
        scale, shift = torch.ones_like(scale), torch.zeros_like(shift)
    if weight is not None:
        scale, shift = scale * weight.reshape(scale.shape), shift * weight.reshape(scale.shape)
    if bias is not None:
        shift = shift + bias.reshape(scale.shape)
    return (centred * scale + shift).to(input.dtype), mean.flatten(), inverse.flatten()


def kept_mean(values: Tensor, keep: Tensor, owner: Tensor) -> Tensor:
    mask = keep.to(values)[owner]
    return (values * mask).sum(0) / mask.sum(0).clamp(min=1)


def _widened(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _moments(values: Tensor, keep: Tensor, owner: Tensor) -> tuple[Tensor, ...]:
    """The values less their detached mean, and each channel's mean, variance and count."""
    axes = [axis for axis in range(values.dim()) if axis != 1]
    within_rows = [axis for axis in axes if owner.shape[axis] == 1]
    repeats = torch.Size(values.shape[axis] for axis in within_rows).numel()
    mask = keep.to(values)[owner]
    # With too few values the step is discarded, but it must stay finite.
    mask = torch.where(mask.sum(axes, keepdim=True) * repeats > 1, mask, 1)
    count = mask.sum(axes, keepdim=True) * repeats
    share = mask / count

    def average(part: Tensor) -> Tensor:
        part = part.sum(within_rows, keepdim=True) if within_rows else part
        return (part * share).sum(axes, keepdim=True)

    # A fixed centre saves passes over the values, and the correction keeps all derivatives.
    mean = average(values)
    centred = values - mean.detach()
    return centred, mean, average(centred * centred) - (mean - mean.detach()).square(), count


def _has_enough(keep: Tensor, counts: Tensor) -> Tensor:
    return ((counts * keep.to(counts.device)).sum(1) > 1).all()


class KeptStatistics:
    """Makes the nodes that pool rows read `keep`, as `Rows` comes to them."""

    def __init__(self, keep: Node, size: int) -> None:
        self._keep, self._size = keep, size
        self._counts: list[Tensor] = []  # of each row's values in a channel, layer by layer

    def restrict(self, node: Node, rows: Rows) -> bool:
        """Whether `node` now depends on `keep`."""
        if node.name == "mean" and _averages_instances(node, rows):
            source = node.args[0]
            owner = rows.owner(source)
            assert owner is not None
            node.become(kept_mean, source, self._keep, owner.long().to(rows.devices[source]))
            return True
        if node.name not in ("native_batch_norm", "running_average"):
            return False
        source = node.args[node.name == "running_average"]
        if (owner := rows.owner(source)) is None:
            return False
        shape, device = rows.shapes[source], rows.devices[source]
        axes = [axis for axis in range(len(shape)) if axis != 1]
        if is_per_row(pool(owner, axes)):  # InstanceNorm, or a batch of one
            if node.name == "running_average":
                self._counts.append(torch.full((self._size,), 2, device=device))
            return False
        owner = _filled(compact(owner)).long()
        if not is_per_row(owner) or owner.shape[1] > 1:
            raise IACVError(
                f"The loss couples samples{made_at(node)}. Some values that BatchNorm gets there "
                "belong to no single sample."
            )
        repeats = shape.numel() // shape[1] // owner.numel()
        self._counts.append((owner.flatten().bincount(minlength=self._size) * repeats).to(device))
        kept = self._keep, owner.to(device)
        if node.name == "running_average":
            node.become(running_average, *node.args, *kept)
        else:
            node.become(kept_batch_norm, *node.args[:3], node.args[7], *kept)
        return True

    def step_runs(self) -> Node | None:
        """Whether torch's BatchNorm would run on the kept rows. None if there is no such layer."""
        if not self._counts:
            return None
        return Node(_has_enough, self._keep, torch.stack(self._counts))


def pools_rows(node: Node, rows: Rows) -> bool:
    """Whether `node` is a BatchNorm that takes its statistics from several rows."""
    if node.name != "native_batch_norm" or (owner := rows.owner(node.args[0])) is None:
        return False
    return not is_per_row(pool(owner, [axis for axis in range(owner.dim()) if axis != 1]))


def _averages_instances(node: Node, rows: Rows) -> bool:
    """InstanceNorm updates a copy of its running statistics for each row, and takes their mean."""
    origin = source = node.args[0]
    while origin.name in ("reshape", "expand", "cast", "detach"):
        origin = origin.args[0]
    over_rows = list(node.args[1:2]) == [[0]] and is_per_row(rows.owner(source))
    return origin.name == "running_average" and over_rows


def _filled(owner: Tensor) -> Tensor:
    """A value from no row, such as a class token, leaves with the row that it lies in."""
    if is_per_row(owner) or bool((owner == MIXED).any()):
        return owner
    for axis in range(owner.dim()):
        pooled = pool(owner, [other for other in range(owner.dim()) if other != axis])
        if pooled is not None and is_per_row(pooled):
            return pooled
    return owner
