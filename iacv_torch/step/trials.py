"""Runs a step on chosen rows of one batch, and listens to it.

This is how the loss's form is probed, how `refit` trains its shadows, and how samples are scored.
The user's step may well fail on rows that the real run never gives it, so a failure is an answer
here and not an error. Errors that say nothing about the rows, such as a lack of memory, go on up.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from torch import Tensor

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.subsets import Subsets
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.step.listener import LossListener, Rewrite
from iacv_torch.step.outputs import StepFor, under
from iacv_torch.step.rerun import Reruns

Mode = Callable[[], AbstractContextManager[Any]]  # makes one of torch's modes


@dataclass
class Trials:
    """Call it with rows and a `Rewrite`, inside a session of `reruns`.

    `start`, `carried` and `seed` are as for `Reruns.run`. The step runs inside each of `modes`.
    """

    reruns: Reruns
    step_for: StepFor
    subsets: Subsets
    start: StepState
    carried: Mapping[str, Tensor] = field(default_factory=dict)
    seed: int | None = None
    modes: tuple[Mode, ...] = ()
    errors: list[Exception] = field(default_factory=list)  # the latest that the step raised
    for_gradient: bool = False  # whether the loss will be differentiated in the weights

    def __call__(self, rows: list[int], rewrite: Rewrite) -> LossListener | None:
        """What was heard of the step on these rows. None if it raises, or returns no loss."""
        # A slice keeps the whole batch's padding, which a step may not expect.
        for make_batch in (self.subsets.take, self.subsets.collated):
            run = partial(self._run, make_batch, rows, rewrite)
            try:
                listener = run() if self.for_gradient else self.reruns.activations.without(run)
            except Exception as error:
                raise_unless_the_users(error)
                self.errors[:] = [error]
                if not self.subsets.slices:
                    break
            else:
                return None if listener.loss is None else listener
        return None

    def _run(
        self, make_batch: Callable[[list[int]], Any], rows: list[int], rewrite: Rewrite
    ) -> LossListener:
        listener = LossListener(rewrite)
        step = listener.around(self.step_for(len(rows)))
        for mode in self.modes:
            step = under(mode(), step)
        self.reruns.run(step, make_batch(rows), self.start, self.carried, self.seed)
        return listener

    def under(self, *modes: Mode) -> "Trials":
        """The same trials inside further modes."""
        return replace(self, modes=(*self.modes, *modes))
