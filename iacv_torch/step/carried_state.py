"""Finds the state that a step keeps on the module, of which each shadow needs its own.

A step may write to many tensors, but only those that it reads back matter: running statistics do,
and an output that is kept for logging doesn't. That is told by trial. Each candidate is given other
values, and counts if the loss then changes.
"""

import math
from collections.abc import Iterable
from contextlib import nullcontext

import torch
from torch import Tensor

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.subsets import Subsets
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.step.outputs import loss_of
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns
from iacv_torch.tolerances import SAME_STEP, TINY

_MARGIN, _REPEATS = 10, 3


class StateTrial:
    """Use it inside a session of `reruns`. Names are those of `model.state_places()`."""

    def __init__(
        self, model: TrackedModel, reruns: Reruns, real: RealStep, subsets: Subsets
    ) -> None:
        self._model, self._reruns, self._real, self._subsets = model, reruns, real, subsets
        self._rows = list(range(len(real.indices)))

    def to_carry(self, changed: Iterable[str]) -> list[str]:
        """Which of the `changed` tensors to carry: buffers, and all that the step reads back."""
        before = self._before(changed)
        if not before:
            return []
        buffers = self._model.buffer_places()
        after = [self._after(before, rows) for rows in (self._rows, self._rows[1:]) if rows]
        steady = [
            name
            for name, old in before.items()
            if all(new[name].shape == old.shape for new in after if name in new)
        ]
        carried = [name for name in steady if name in buffers]
        read = self._read_back({name: old for name, old in before.items() if name not in carried})
        if growing := [name for name in read if name not in steady]:
            raise follows_the_batch(growing[0])
        return carried + read

    def first_that_learns(self, changed: Iterable[str]) -> str | None:
        """The first that the step reads back, and whose new value depends on weights or rows."""
        if not (read := self._read_back(self._before(changed))):
            return None
        usual, others = self._after(read, self._rows), [self._after(read, self._rows[1:])]
        self._reruns.weights.scatter(0)
        others.append(self._after(read, self._rows))
        self._reruns.weights.leave()
        differ = (n for n in usual for o in others if n in o and not torch.equal(o[n], usual[n]))
        return next(differ, None)

    def _before(self, names: Iterable[str]) -> dict[str, Tensor]:
        """Those that the step started with, at their values then."""
        self._real.start.install()
        return self._values(names)

    def _after(self, names: Iterable[str], rows: list[int]) -> dict[str, Tensor]:
        """Their values after a step on these rows; nothing if it can't run on them."""
        real = self._real
        try:
            self._reruns.run(real.step, self._subsets.take(rows), real.start)
        except Exception as error:
            raise_unless_the_users(error)
            return {}
        return self._values(names)

    def _read_back(self, values: dict[str, Tensor]) -> list[str]:
        """Those whose value changes the loss, in training or in eval mode."""
        if not values:
            return []
        usual, noise = self._losses({}), 0.0

        def gap(names: Iterable[str]) -> float:
            return max(map(_gap, self._losses({n: _other(values[n]) for n in names}), usual))

        def matter(names: Iterable[str]) -> bool:
            return gap(names) > max(SAME_STEP.usual, _MARGIN * noise)

        if not matter(values):
            return []
        # Some kernels sum in another order each time.
        noise = min(SAME_STEP.largest, max(gap(()) for _ in range(_REPEATS)))
        if noise and not matter(values):
            return []
        # A teacher has too many tensors to try one by one, and parameters are there to be read.
        parameters = dict(self._model.module.named_parameters())
        return [name for name in values if name in parameters or matter([name])]

    def _losses(self, replaced: dict[str, Tensor]) -> list[float | str]:
        real, found = self._real, list[float | str]()
        for mode in (nullcontext, self._reruns.sandbox.evaluating):
            real.start.install()
            try:
                with mode():
                    batch = self._subsets.take(self._rows)
                    loss = loss_of(self._reruns.run(real.step, batch, real.start, replaced, seed=0))
                found.append("none" if loss is None else loss.item())
            except Exception as error:
                raise_unless_the_users(error)
                found.append("error")
        return found

    def _values(self, names: Iterable[str]) -> dict[str, Tensor]:
        places = self._model.state_places()
        found = {name: places[name][0][places[name][1]] for name in names if name in places}
        return {name: value.detach().clone() for name, value in found.items()}


def follows_the_batch(name: str) -> IACVError:
    return IACVError(
        f"The step keeps {name} from one batch for the next, and its shape follows the batch's, so "
        "a shadow can't have its own. Start each batch afresh or, if it has no entry for each row, "
        "keep it in a buffer of a fixed shape."
    )


def _gap(first: float | str, second: float | str) -> float:
    if isinstance(first, str) or isinstance(second, str) or not math.isfinite(first - second):
        return float(str(first) != str(second))
    return abs(first - second) / max(abs(first), abs(second), TINY)


def _other(value: Tensor) -> Tensor:
    if value.dtype == torch.bool:
        return ~value
    steps = torch.arange(value.numel(), device=value.device).reshape(value.shape) % 3 + 1
    return value + steps.to(value.dtype)
