"""Every threshold for "equal up to rounding", in one table.

IACV holds one computation to another in many places: a trace to the real step, a rerun to the real
gradient, a batch's loss to the sum of its halves. What rounding can explain depends on the coarsest
floating-point type in the step, which is given everywhere as a number of `bits`.

All limits are relative. One that is too tight refuses a sound run, and one that is too loose passes
a wrong curve, so change them only with a case that shows the need.
"""

import math
from collections.abc import Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

TF32 = 19  # bits of the factors in a float32 product, where torch may round them
_FIRST_WITH_TF32 = (8, 0)  # Ampere
_OF_CUDNN = (nn.RNNBase, nn.Conv1d, nn.Conv2d, nn.Conv3d)


class Limits(NamedTuple):
    usual: float  # rounding usually stays under this; a larger gap is worth a second try
    largest: float  # rounding never reaches this; a larger gap is refused


class Tolerances(NamedTuple):
    loss: Limits  # two computations of one batch's loss
    gradient: Limits  # two computations of its gradient, by the norm of their difference
    split: float  # a batch's loss, against what its parts give when they are run apart


TOLERANCES = {
    64: Tolerances(loss=Limits(1e-10, 1e-7), gradient=Limits(1e-8, 1e-6), split=1e-8),
    32: Tolerances(loss=Limits(1e-5, 2e-3), gradient=Limits(1e-3, 3e-2), split=1e-4),
    TF32: Tolerances(loss=Limits(1e-5, 1e-2), gradient=Limits(2e-2, 8e-2), split=2e-3),
    16: Tolerances(loss=Limits(1e-5, 5e-2), gradient=Limits(3e-2, 0.3), split=2e-2),
}
# In 16 bits, other kernels can turn a deep network's gradient far. The same kernels can't, and no
# kernels change its size by more than this.
SAME_KERNELS = 0.08
# How far a loss may move when the same weights lie at other addresses, or when a kernel sums in
# another order each time: usually, and at most.
SAME_STEP = Limits(1e-5, 1e-3)
# Two values from different routes count as the same within this, where a miss only costs a warning.
SAME_VALUE = 1e-4
# Sums of a tensor's elements are the same within this, also after a cast to 16 bits.
SAME_BLEND = 1e-2
# A formula gives the per-sample losses of a run within this, which may have been in 16 bits.
SAME_FORMULA = 5e-3
# Weights are those of an evaluation within this. A schedule-free optimizer's modes round them.
SAME_WEIGHTS = 4e-6
# A value near zero is a sum of larger parts, and has their rounding. So a size counts as at least
# this share of the largest so far.
FLOOR = 0.05
# At a minimum the gradient is all rounding. So its size counts as at least this share of the loss.
LOSS_AS_GRADIENT = 1e-3
_WIDENED_AT_ONCE = 1 << 18  # elements, since a language model's logits are large in float64
TINY = 1e-300  # keeps a ratio of zeros from being NaN


class Hardware(NamedTuple):
    """What decides, beside torch's switches, whether a run's products are rounded."""

    has_tf32: bool = True  # or a like way to round; some CPUs have one
    uses_cudnn: bool = False

    @classmethod
    def of(cls, module: nn.Module, device: torch.device) -> "Hardware":
        if device.type != "cuda":
            return cls()
        # A convolution that is no layer of torch's still has a filter of three axes or more.
        tensors = (t for t in (*module.parameters(), *module.buffers()) if not is_lazy(t))
        has_layers = any(isinstance(layer, _OF_CUDNN) for layer in module.modules())
        uses_cudnn = has_layers or any(t.dim() > 2 and t.is_floating_point() for t in tensors)
        return cls(torch.cuda.get_device_capability(device) >= _FIRST_WITH_TF32, uses_cudnn)


hardware = ContextVar("hardware", default=Hardware())  # noqa: B039 (of the run that is at work)


def coarsest(dtypes: Iterable[torch.dtype]) -> int:
    """The `bits` of a computation in these types: a key of `TOLERANCES`."""
    bits = min([8 * t.itemsize for t in dtypes if t.is_floating_point], default=32)
    if bits == 32 and _rounds_products(*hardware.get()):
        return TF32
    return max(16, bits)


def _rounds_products(has_tf32: bool, uses_cudnn: bool) -> bool:
    if not has_tf32:
        return False
    try:
        by_cudnn = uses_cudnn and torch.backends.cudnn.enabled and torch.backends.cudnn.allow_tf32
        return by_cudnn or torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # set through `fp32_precision`, which these two can't express
        return True


@dataclass
class Largest:
    """The largest loss and gradient norm of a run so far, for `FLOOR`. They are saved with it."""

    loss: float = 0.0
    gradient: float = 0.0


class Tolerance:
    """Judges a series of gaps. It starts tight, and widens to the rounding that it is shown.

    A cached result, such as a kept trace, may be out of date, so it is held to the usual limit. A
    `fresh` one can only differ by rounding or by a real fault, and is held to the largest.
    """

    def __init__(self, largest: Largest, gradient: bool = False) -> None:
        self._largest, self._kind = largest, "gradient" if gradient else "loss"
        self._rounding = 0.0  # twice the largest gap that a fresh result has had

    def accepts(self, difference: float, size: float, bits: int, fresh: bool) -> bool:
        limits = getattr(TOLERANCES[bits], self._kind)
        largest = max(getattr(self._largest, self._kind), size)
        setattr(self._largest, self._kind, largest)
        gap = difference / (size + FLOOR * largest + TINY)
        if fresh and gap <= limits.largest:
            self._rounding = max(self._rounding, min(2 * gap, limits.largest))
        return gap <= max(limits.usual, self._rounding)


def gradient_gap(
    found: Sequence[Tensor], real: Sequence[Tensor], loss: float, largest: Largest
) -> float:
    """The distance between two gradients, relative to the size of the `real` one."""
    pairs = zip(found, real, strict=True)
    gaps, sizes = torch.stack([torch.stack([a.dist(b), b.norm()]) for a, b in pairs]).T.tolist()
    floor = FLOOR * largest.gradient + LOSS_AS_GRADIENT * abs(loss) + TINY
    return math.hypot(*gaps) / (math.hypot(*sizes) + floor)


def same_loss(found: float, real: float, bits: int, largest: Largest) -> bool:
    """Whether two computations of a loss agree."""
    return abs(found - real) <= TOLERANCES[bits].loss.largest * (abs(real) + FLOOR * largest.loss)


def rounding_of_steps(steps: int, dtypes: Iterable[torch.dtype]) -> float:
    """How far two kernels of one optimizer may part over these steps, relative to the weights."""
    precision = max(torch.finfo(dtype).eps for dtype in dtypes)
    return 8 * steps * max(precision, TOLERANCES[64].loss.usual)


def same_update(old: Tensor, new: Tensor, real: Tensor, bits: int) -> Tensor:
    """Whether `old` became `new` as it became `real`. The answer stays on the device."""
    if new.shape != real.shape:
        return torch.tensor(False)
    if not real.is_floating_point():
        return (new == real).all()
    rounding = 8 * torch.finfo(real.dtype).eps * real.norm()
    allowed = TOLERANCES[bits].gradient.usual * torch.dist(old, real)
    return torch.dist(new, real) <= allowed + rounding


def same_rows(first: Tensor, second: Tensor, bits: int) -> bool:
    """Whether per-row values agree between two runs that batch the same samples differently."""
    if first.shape != second.shape:
        return False
    gap = size = 0.0
    pieces = (values.detach().flatten().split(_WIDENED_AT_ONCE) for values in (first, second))
    for one, other in zip(*pieces, strict=True):
        one, other = one.cpu().double(), other.cpu().double()
        masked = one.isinf() & (one == other)  # as a logit may be
        one, other = one.masked_fill(masked, 0), other.masked_fill(masked, 0)
        gap = math.hypot(gap, torch.dist(one, other).item())
        size = math.hypot(size, one.norm().item())
    # Single rows lack the averaging that steadies a batch's loss.
    return gap <= 10 * TOLERANCES[bits].split * size
