"""Finds the state that a step keeps on the module, of which each shadow needs its own.

A step may write to many tensors, but only those that it reads back matter: running statistics do,
and an output that is kept for logging doesn't. That is told by trial. Each candidate is given other
values, and counts if the loss then changes. Take this step:

    features = self.net(x)
    self.last = features.detach()
    loss = cross_entropy(features - self.centre, y)
    self.centre = 0.9 * self.centre + 0.1 * features.detach().mean(0)
    self.total = 0.9 * self.total + 0.1 * loss.item()

It writes to the tensors `last` and `centre`. A rerun that starts from another `last` gives the same
loss, so all shadows can share that. Another `centre` changes the loss, so `to_carry` returns it,
and each shadow gets its own. `total` is a Python number, which no shadow can own. If the step read
it back, `remembers` would show that: a second step's loss would depend on the first one's rows.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from functools import partial

import torch
from torch import Tensor

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.subsets import Subsets
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.step.outputs import scoring_step
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns
from iacv_torch.tolerances import SAME_STEP, TINY

_MARGIN, _REPEATS = 10, 3
_FEW_ROWS = 8


class StateTrial:
    """Use it inside a session of `reruns`. Names are those of `model.state_places()`."""

    def __init__(
        self, model: TrackedModel, reruns: Reruns, real: RealStep, subsets: Subsets
    ) -> None:
        self._model, self._reruns, self._real, self._subsets = model, reruns, real, subsets
        self._rows = list(range(len(real.indices)))
        self.made: set[str] = set()  # those that it has seen the step make, or give another shape

    def to_carry(self, changed: Collection[str], once_made: Collection[str] = ()) -> list[str]:
        """Which of the `changed` tensors to carry: buffers, and all that the step reads back.

        One that this step has `made`, or an earlier one has `once_made`, may be a mere cache, as of
        a mask for each length. It counts only if it depends on the weights or the rows.
        """
        readers = self._readers(changed)
        doubtful = [name for name in changed if name in self.made or name in once_made]
        caches = set(doubtful) - set(self._learning(doubtful))
        return [
            name
            for start, values in readers
            for name in self._carry(start, {n: v for n, v in values.items() if n not in caches})
        ]

    def first_that_learns(self, changed: Collection[str]) -> str | None:
        """The first that the step reads back, and whose new value depends on weights or rows."""
        read = [name for step in self._readers(changed) for name in self._read_back(*step)]
        return next(iter(self._learning(read)), None)

    def remembers(self, clearing: bool = False) -> bool:
        """Whether a step's rows or weights reach the next loss, other than as carried state.

        That loss is taken in training and in eval mode. With `clearing`, what was blank before the
        first step is cleared again before the next.
        """
        count = min(_FEW_ROWS, len(self._rows) // 2 or 1)
        rows, others = self._rows[:count], self._rows[-count:]
        if not rows:
            return False
        after = partial(self._next_losses, self._values(self._model.carried), clearing)
        usual, other = after(rows), after(others, scattered=True)
        if isinstance(other[0], str):  # the step may assert what only sane weights give
            other = after(others)
        for mode, (one, two) in enumerate(zip(usual, other, strict=True)):
            if isinstance(one, str) or isinstance(two, str) or _gap(one, two) <= SAME_STEP.usual:
                continue
            noise = max(_gap(one, after(rows)[mode]) for _ in range(_REPEATS))
            if _gap(one, two) > _MARGIN * noise:
                return True
        return False

    def _next_losses(
        self, carried: dict[str, Tensor], clearing: bool, rows: list[int], scattered: bool = False
    ) -> list[float | str]:
        """After a step on `rows`, the `_losses` of one on the first few, at the real weights."""
        reruns, start = self._reruns, self._real.start
        if scattered:
            reruns.weights.scatter(0)
        first = self._loss(rows, start, {})
        reruns.weights.leave()
        if first == "error":
            return [first, first]
        start.rewind_generators()  # how much was drawn says nothing of a sample
        if clearing:
            start.rewind_blanks()
        return self._losses(
            reruns.sandbox.step_state(), carried, self._rows[: len(rows)], light=True
        )

    def _learning(self, names: list[str]) -> list[str]:
        """Those whose values after the step depend on the weights or the rows."""
        if not names:
            return []
        start, rows, half = self._real.start, self._rows, len(self._rows) // 2
        usual = self._after(start, names, rows)
        # Batches of the same size, each without one half of the samples, and a smaller one.
        halves = [rows[:half], rows[half:]] if half else []
        batches = [*((part * 3)[: len(rows)] for part in halves), rows[1:]]
        others = [self._after(start, names, batch) for batch in batches]
        self._reruns.weights.scatter(0)
        others.append(self._after(start, names, rows))
        self._reruns.weights.leave()

        def differs(old: Tensor, new: Tensor | None) -> bool:
            return new is not None and new.shape == old.shape and not torch.equal(new, old)

        return [n for n, old in usual.items() if any(differs(old, one.get(n)) for one in others)]

    def _readers(self, names: Collection[str]) -> list[tuple[StepState, dict[str, Tensor]]]:
        """The starts of the steps that could read these tensors, each with the values it meets.

        One that this step has `made` can be read back only by the next.
        """
        if not names:
            return []
        start = self._real.start
        start.install()
        before, after = self._values(names), self._after(start, names, self._rows)
        shapes = {name: old.shape for name, old in before.items()}
        made = {name: new for name, new in after.items() if shapes.get(name) != new.shape}
        self.made |= made.keys()
        readers = [(start, {name: old for name, old in before.items() if name not in made})]
        if made:
            readers.append((self._reruns.sandbox.step_state(), made))
        return readers

    def _carry(self, start: StepState, before: dict[str, Tensor]) -> list[str]:
        if not before:
            return []
        buffers = self._model.buffer_places()
        after = [self._after(start, before, rows) for rows in (self._rows, self._rows[1:]) if rows]
        steady = [
            name
            for name, old in before.items()
            if all(new[name].shape == old.shape for new in after if name in new)
        ]
        carried = [name for name in steady if name in buffers]
        others = {name: old for name, old in before.items() if name not in carried}
        read = self._read_back(start, others)
        if growing := [name for name in read if name not in steady]:
            raise follows_the_batch(growing[0])
        return carried + read

    def _after(self, start: StepState, names: Iterable[str], rows: list[int]) -> dict[str, Tensor]:
        """Their values after a step on these rows; nothing if it can't run on them."""
        try:
            self._reruns.run(self._real.step, self._subsets.take(rows), start)
        except Exception as error:
            raise_unless_the_users(error)
            return {}
        return self._values(names)

    def _read_back(self, start: StepState, values: dict[str, Tensor]) -> list[str]:
        """Those whose value changes the loss, in training or in eval mode."""
        if not values:
            return []
        usual, noise = self._losses(start, {}), 0.0

        def gap(names: Iterable[str]) -> float:
            others = {name: _other(values[name]) for name in names}
            return max(map(_gap, self._losses(start, others), usual))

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

    def _losses(
        self,
        start: StepState,
        replaced: dict[str, Tensor],
        rows: Sequence[int] = (),
        light: bool = False,
    ) -> list[float | str]:
        """The loss on these `rows` or on all, in training and in eval mode.

        A `light` sandbox will do once scoring has shown what eval mode writes to.
        """
        rows = list(rows or self._rows)
        start.install()
        training = self._loss(rows, start, replaced)
        start.install()
        with self._reruns.sandbox.evaluating(light):
            return [training, self._loss(rows, start, replaced, scoring=True)]

    def _loss(
        self, rows: list[int], start: StepState, replaced: dict[str, Tensor], scoring: bool = False
    ) -> float | str:
        """The loss on these rows, with `replaced` in the state. "none" or "error" without one."""
        step = self._real.step
        if scoring:
            step = scoring_step(step, None, self._model.module, len(rows))
        try:
            loss = self._reruns.loss(step, partial(self._subsets.take, rows), start, replaced)
        except Exception as error:
            raise_unless_the_users(error)
            return "error"
        return "none" if loss is None else loss.item()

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
