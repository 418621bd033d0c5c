"""Restricts BatchNorm's batch statistics and running statistics to the rows that a shadow keeps.

Masking the loss is not enough with BatchNorm: a left-out row would still reach the others through
the mean and the variance. `KeptStatistics` replaces each such node with a version from this module,
which takes its moments from the kept rows alone. The kept rows must then come out as if the batch
had held no others. Left-out rows are normalized too, and must remain finite, because their terms
are only multiplied by zero.

Activations are (N, channels, ...). `kept` stands for the pair (keep, owner): `keep` is (rows,), of
zeros and ones, and `keep[owner]` broadcasts to the activations. Other modules match
`running_average` and `kept_batch_norm` by name, as `Node.name`.
"""

import torch
from torch import Tensor

from iacv_torch.engines.traced.graph.nodes import Node, made_at
from iacv_torch.engines.traced.objective.owners import MIXED, compact, is_per_row, pool
from iacv_torch.engines.traced.objective.rows import Rows
from iacv_torch.errors import IACVError

aten = torch.ops.aten

# Up to this many values in a channel, the kept ones may lie so close that the others need a bound.
_FEW_VALUES = 64


def running_average(
    old: Tensor, activations: Tensor, momentum: float | Tensor, variance: bool, *kept: Tensor
) -> Tensor:
    """BatchNorm's new running mean, or with `variance` its new running variance: (channels,).

    That is old + momentum·(new − old), where a new variance is the unbiased one. A tensor as
    `momentum` counts the batches of a cumulative average, and divides instead. Without `kept`, all
    rows count.
    """
    activations = _widened(activations.detach())
    if kept:
        _, mean, biased_variance, count = _moments(activations, *kept)
        new = (biased_variance * (count / (count - 1)) if variance else mean).flatten()
    else:
        axes = [axis for axis in range(activations.dim()) if axis != 1]
        new = activations.var(axes) if variance else activations.mean(axes)
    change = new.to(old.dtype) - old
    return old + (change / momentum if isinstance(momentum, Tensor) else change * momentum)


def kept_batch_norm(
    input: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float, *kept: Tensor
) -> tuple[Tensor, ...]:
    """`native_batch_norm` in training mode, with the statistics of the kept rows.

    Like that operator, it returns the output, and each channel's mean and inverse standard
    deviation.
    """
    centred, mean, variance, _ = _moments(_widened(input), *kept)
    inverse = (variance + eps).rsqrt()
    scale = inverse
    shift = (mean.detach() - mean) * inverse  # zero, but it carries the mean's derivative
    per_channel = input.numel() // input.shape[1]
    if per_channel <= _FEW_VALUES:
        # No kept value reaches this bound. A left-out one, far from a few close ones, can overflow.
        normalized = torch.addcmul(shift, centred, scale)
        centred = normalized.clamp(-(per_channel**0.5), per_channel**0.5)
        scale, shift = torch.ones_like(scale), torch.zeros_like(shift)
    if weight is not None:
        scale = scale * weight.reshape(scale.shape)
        shift = shift * weight.reshape(scale.shape)
    if bias is not None:
        shift = shift + bias.reshape(scale.shape)
    return (centred * scale + shift).to(input.dtype), mean.flatten(), inverse.flatten()


def kept_mean(values: Tensor, keep: Tensor, owner: Tensor) -> Tensor:
    """The mean of `values` over their first axis, of the kept rows only. Zero if none is kept."""
    mask = keep.to(values)[owner]
    return (values * mask).sum(0) / mask.sum(0).clamp(min=1)


def _widened(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _moments(values: Tensor, keep: Tensor, owner: Tensor) -> tuple[Tensor, ...]:
    """The values less their detached mean, and each channel's mean, biased variance and count.

    All keep the axes of `values`. Only kept rows count towards the last three.
    """
    axes = [axis for axis in range(values.dim()) if axis != 1]
    within_rows = [axis for axis in axes if owner.shape[axis] == 1]
    repeats = torch.Size(values.shape[axis] for axis in within_rows).numel()
    mask = keep.to(values)[owner]
    # With too few values the step is discarded, but it must remain finite.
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
    """Whether each layer keeps more than one value in a channel. `counts` is (layers, rows)."""
    return ((counts * keep.to(counts.device)).sum(1) > 1).all()


class KeptStatistics:
    """Makes the nodes that pool rows read `keep`, as `Rows` comes to them.

    `keep` is the trace's input node for the mask, and `size` the number of rows. Pass `restrict` to
    `Rows`, and call `step_runs` afterwards.
    """

    def __init__(self, keep: Node, size: int) -> None:
        self._keep = keep
        self._size = size
        self._counts: list[Tensor] = []  # of each row's values in a channel, layer by layer

    def restrict(self, node: Node, rows: Rows) -> bool:
        """If `node` takes a norm's statistics over rows, make it read `keep`, and return True."""
        if node.name == "mean" and _averages_instances(node, rows):
            source = node.args[0]
            owner = rows.owner(source)
            assert owner is not None
            node.become(kept_mean, source, self._keep, owner.long().to(rows.devices[source]))
            return True
        if node.name not in ("native_batch_norm", "running_average"):
            return False
        source = node.args[1] if node.name == "running_average" else node.args[0]
        owner = rows.owner(source)
        if owner is None:
            return False
        shape, device = rows.shapes[source], rows.devices[source]
        axes = [axis for axis in range(len(shape)) if axis != 1]
        if is_per_row(pool(owner, axes)):  # InstanceNorm, or a batch of one
            if node.name == "running_average":
                # Two values for each row make `_has_enough` ask for just one kept row.
                self._counts.append(torch.full((self._size,), 2, device=device))
            return False
        owner = _assign_unowned(compact(owner)).long()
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
            input, weight, bias = node.args[:3]
            eps = node.args[7]
            node.become(kept_batch_norm, input, weight, bias, eps, *kept)
        return True

    def step_runs(self) -> Node | None:
        """A boolean node: whether torch's BatchNorm would run on the kept rows, in every layer.

        It refuses a single value for each channel. None if there is no such layer.
        """
        if not self._counts:
            return None
        return Node(_has_enough, self._keep, torch.stack(self._counts))


def _averages_instances(node: Node, rows: Rows) -> bool:
    """Whether the mean `node` is the one in InstanceNorm's update of its running statistics.

    That layer updates a copy of them for each row, and takes the mean of the copies.
    """
    origin = source = node.args[0]
    while origin.name in ("reshape", "expand", "cast", "detach"):
        origin = origin.args[0]
    over_rows = list(node.args[1:2]) == [[0]] and is_per_row(rows.owner(source))
    return origin.name == "running_average" and over_rows


def _assign_unowned(owner: Tensor) -> Tensor:
    """Give each element from no row, such as a class token, to the row that it lies in.

    It is then left out with that row. The owner comes back unchanged if no single axis runs over
    the rows.
    """
    if is_per_row(owner) or bool((owner == MIXED).any()):
        return owner
    for axis in range(owner.dim()):
        pooled = pool(owner, [other for other in range(owner.dim()) if other != axis])
        if pooled is not None and is_per_row(pooled):
            return pooled
    return owner
