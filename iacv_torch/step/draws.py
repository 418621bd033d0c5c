"""Controls a step's random masks and noise, so that runs on different rows can be compared.

A seed is not enough for that. When rows are removed from a batch, the same stream of random numbers
lands on other samples, and each sample gets another dropout mask. This module has two dispatch
modes that prevent it. `EvenDraws` replaces the random numbers by constants. `RealDraws` gives each
kept row the numbers that it had in the whole batch.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import DispatchMode

# What `EvenDraws` returns for each operator. Bernoulli draws are 1, so masks keep everything.
_CONSTANTS = {
    **dict.fromkeys(("bernoulli", "bernoulli_", "exponential_"), 1.0),
    **dict.fromkeys(("randn", "randn_like"), 0.5),
}
# The operators that draw each element independently.
_ELEMENTWISE_DRAWS = {*_CONSTANTS, "native_dropout", "normal", "normal_", "uniform_"}
_ELEMENTWISE_DRAWS |= {"rand", "rand_like", "randint", "randint_like"}
# What it may return for a uniform draw. The first keeps all under `rand() > 0.1`, and the second
# masks all under `rand() < 0.15`, where the first would leave a masked model's loss nothing.
UNIFORM_LEVELS = (0.625, 0.03125)


class EvenDraws(DispatchMode):
    """Replaces elementwise random draws by constants, so that all rows are treated alike.

    Draws that pick rows, such as a permutation, stay random.
    """

    def __init__(self, level: float = UNIFORM_LEVELS[0]) -> None:
        super().__init__()
        self._level = level

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, op.overloadpacket.__name__
        if name == "native_dropout":
            # Nothing is dropped, but the factor stays, because autograd will apply it too.
            values, p, train = args
            if train is False:
                factor = 1.0
            elif p < 1:
                factor = 1 / (1 - p)
            else:
                factor = 0.0
            return values * factor, torch.ones_like(values, dtype=torch.bool)
        result = op(*args, **kwargs)
        if name in _CONSTANTS:
            return result.fill_(_CONSTANTS[name])
        if name in ("rand", "rand_like"):
            return result.fill_(self._level)
        if name in ("normal_", "uniform_"):
            # These are (mean, std) or (low, high), and both pairs default to (0, 1).
            first, second = list(args[1:]) + [0.0, 1.0][len(args) - 1 :]
            if name == "normal_":
                return result.fill_(first + second / 2)
            return result.fill_(first + (second - first) * self._level)
        if name == "normal" and any(isinstance(arg, Tensor) for arg in args[:2]):
            return result.copy_(args[0] + (args[1] if len(args) > 1 else 1.0) / 2)
        if name in ("randint", "randint_like"):
            bounds = [arg for arg in args if isinstance(arg, int)]
            return result.fill_(bounds[0] if len(bounds) > 1 else 0)
        return result


class RealDraws(DispatchMode):
    """Records the elementwise random draws of a step, and replays them for some of its rows.

    First run the step under this mode on the whole batch, which has `size` rows. Then run it on a
    part of the batch under `keep(rows)`. Draws are matched by their order. One whose operator or
    shape doesn't match the recorded draw keeps its fresh random numbers.
    """

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size
        self._recorded: list[tuple[str, Tensor]] = []
        self._rows: list[int] = []
        self._replaying: Iterator[tuple[str, Tensor]] | None = None  # None while recording

    def keep(self, rows: list[int]) -> "RealDraws":
        """Start a replay from the first draw, for these `rows` of the whole batch. Return self."""
        self._rows, self._replaying = rows, iter(self._recorded)
        return self

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = op(*args, **(kwargs or {})), op.overloadpacket.__name__
        if name not in _ELEMENTWISE_DRAWS:
            return result
        drawn = result[1] if name == "native_dropout" else result
        if self._replaying is None:
            self._recorded.append((name, drawn.detach().clone()))
            return result
        real_name, real = next(self._replaying, ("", drawn))
        if real_name == name and (rows := self._kept_rows(real, drawn.shape)) is not None:
            drawn.copy_(rows)
            if name == "native_dropout" and args[1] < 1:
                result[0].copy_(args[0] * drawn / (1 - args[1]))
        return result

    def _kept_rows(self, real: Tensor, shape: torch.Size) -> Tensor | None:
        """Return the kept rows of the recorded draw `real`, or None unless they have this `shape`.

        The rows lie along any axis that has shrunk, and whose length is a multiple of the batch
        size. A multiple arises where the step has flattened (rows, tokens), for example.
        """
        for axis, (whole, part) in enumerate(zip(real.shape, shape, strict=False)):
            if whole != part and not whole % self._size:
                rows = torch.tensor(self._rows, device=real.device)
                real = real.unflatten(axis, (self._size, -1)).index_select(axis, rows)
                real = real.flatten(axis, axis + 1)
        return real if real.shape == shape else None
