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

from iacv_torch.trace.graph.nodes import Node
from iacv_torch.trace.survey import Survey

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
    """Makes BatchNorm's nodes read `keep`, as the `Survey` comes to them.

    `keep` is the trace's node for the mask, and `size` the number of rows. Pass `restrict` to the
    survey, and call `step_runs` afterwards.
    """

    def __init__(self, keep: Node, size: int) -> None:
        self._keep = keep
        self._size = size
        self._counts: list[Tensor] = []  # of each row's values in a channel, layer by layer

    def restrict(self, node: Node, survey: Survey) -> bool:
        """If `node` takes a norm's statistics over rows, make it read `keep`, and return True.

        The rows are taken to lie along the first axis. Where they don't, as in InstanceNorm, the
        node stays as it is, and the comparison with the step shows whether that is right.
        """
        if node.name not in ("native_batch_norm", "running_average") or not self._size:
            return False
        source = node.args[1] if node.name == "running_average" else node.args[0]
        shape, device = survey.shapes[source], survey.devices[source]
        if source not in survey.with_rows or shape[0] % self._size:
            return False
        self._counts.append(
            torch.full((self._size,), shape.numel() // shape[1] // self._size, device=device)
        )
        owner = torch.arange(shape[0], device=device) * self._size // shape[0]
        kept = self._keep, owner.reshape(-1, *[1] * (len(shape) - 1))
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
