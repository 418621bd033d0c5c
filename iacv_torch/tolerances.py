"""How closely a trace, or a rerun, must agree with the real step."""

import math
from collections.abc import Iterable, Sequence

import torch

TF32 = 19  # bits of the factors in a float32 product, where torch may round them

# By the coarsest type in the step: (a gap that is worth a new trace, a gap that is refused).
_LOSS = {64: (1e-10, 1e-7), 32: (1e-5, 2e-3), TF32: (1e-5, 1e-2), 16: (1e-5, 5e-2)}
_GRADIENT = {64: (1e-8, 1e-6), 32: (1e-3, 3e-2), TF32: (2e-2, 8e-2), 16: (3e-2, 0.3)}
# A value near zero is a sum of larger parts, and has their rounding. So sizes count as at least
# this share of the largest so far.
_FLOOR = 0.05


def coarsest(dtypes: Iterable[torch.dtype]) -> int:
    bits = min((torch.finfo(t).bits for t in dtypes if t.is_floating_point), default=32)
    return TF32 if bits == 32 and _rounds_products() else max(16, bits)


def _rounds_products() -> bool:
    try:
        by_cudnn = torch.cuda.is_initialized() and torch.backends.cudnn.allow_tf32
        return by_cudnn or torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # set through `fp32_precision`, which these two can't express
        return True


def same_update(
    old: torch.Tensor, new: torch.Tensor, real: torch.Tensor, bits: int
) -> torch.Tensor:
    """The answer stays on the device."""
    if new.shape != real.shape:
        return torch.tensor(False)
    if not real.is_floating_point():
        return (new == real).all()
    rounding = 8 * torch.finfo(real.dtype).eps * real.norm()
    return torch.dist(new, real) <= _GRADIENT[bits][0] * torch.dist(old, real) + rounding


class Tolerance:
    """Starts tight, and widens to the rounding that fresh traces are seen to have."""

    def __init__(self, gradient: bool = False) -> None:
        self._limits = _GRADIENT if gradient else _LOSS
        self._rounding = self._largest = 0.0

    def accepts(self, difference: float, size: float, bits: int, fresh: bool) -> bool:
        self._largest = max(self._largest, size)
        gap = difference / (size + _FLOOR * self._largest + 1e-300)
        retrace_above, refuse_above = self._limits[bits]
        if fresh and gap <= refuse_above:
            self._rounding = max(self._rounding, min(2 * gap, refuse_above))
        return gap <= max(retrace_above, self._rounding)


def gradient_limits(bits: int) -> tuple[float, float]:
    """A gap that rounding usually stays under, and one that it never reaches."""
    return _GRADIENT[bits]


def gradient_gap(found: Sequence[torch.Tensor], real: Sequence[torch.Tensor], loss: float) -> float:
    pairs = zip(found, real, strict=True)
    gaps, sizes = torch.stack([torch.stack([a.dist(b), b.norm()]) for a, b in pairs]).T.tolist()
    return math.hypot(*gaps) / (math.hypot(*sizes) + 1e-3 * abs(loss) + 1e-300)


def same_loss(found: float, real: float, bits: int, size: float) -> bool:
    """`size` is that of another value of this loss, which may pass through zero."""
    return abs(found - real) <= _LOSS[bits][1] * (abs(real) + _FLOOR * abs(size))
