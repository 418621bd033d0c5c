"""What a run asks of an engine: gradients, scores and cost."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

from torch import Tensor
from torch.utils.hooks import unserializable_hook

from iacv_torch.data.folds import Plan
from iacv_torch.engines.numbers import Numbers
from iacv_torch.engines.steps import Step, loss_of
from iacv_torch.results.pooling import ScoredBatch
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.shadows.cohort import ShadowStack, Tensors
from iacv_torch.shadows.memory import ShadowMemory


class Listener(Protocol):
    """Takes from the real step what an engine would otherwise compute again."""

    def listening(self) -> AbstractContextManager[None]:
        """The real step runs inside this."""

    def finish(self, output: Any) -> None:
        """Called with what the real step returned."""

    def close(self) -> None:
        """Called once the backward pass is over, or will not come."""


@dataclass
class RealStep:
    """One batch of the real run, with all that is needed to run its step again."""

    step: Step
    batch: Any  # a copy, from before the step
    indices: Tensor
    scale: float  # the update takes this many times its gradient
    start: StepState
    update: int  # how many came before
    loss: Tensor | None = None
    listener: Listener | None = None
    seeds: list[Tensor] = field(default_factory=list)  # what the backward pass brought to the loss
    repeatable: bool = True  # whether a rerun from `start` makes the same draws

    def finish(self, output: Any) -> None:
        if (loss := loss_of(output)) is not None:
            self.loss = loss.detach().clone()
            if loss.requires_grad:
                seeds = self.seeds  # not `self`, which a kept loss would keep alive
                loss.register_hook(unserializable_hook(lambda seed: seeds.append(seed)))
        assert self.listener
        self.listener.finish(output)

    @cached_property
    def numbers(self) -> Numbers:
        """The loss, and its seed if there is one. Ask after the backward pass."""
        assert self.loss is not None
        return Numbers([self.loss, *self.seeds[-1:]])

    @property
    def loss_value(self) -> float:
        return self.numbers.read()[0]

    @cached_property
    def loss_scale(self) -> float:
        """A GradScaler's, or one."""
        _, *seeds = self.numbers.read()
        found = seeds[0] / self.scale if seeds else 1.0
        return 2.0 ** round(math.log2(found)) if _is_power_of_two(found) else found or 1.0


@dataclass
class StepReading:
    """What an engine makes of a real step, at the real weights."""

    real: RealStep
    loss: float
    gradient: Tensors  # of the tracked weights; an update takes the sum of these times `scale`
    bits: int  # of the coarsest type in the step


@dataclass(frozen=True)
class Cost:
    bytes: int
    slowdown: float  # of a fit, against one without shadows


class Rehearsal(ShadowStack):
    """Shadows that still equal the real model. Only what could be refused needs to be scored."""


class Engine(Protocol):
    """`readings` are the batches of one update, as this engine read them."""

    def watch(self, real: RealStep) -> Listener:
        """Called just before the real step."""

    def read(self, reals: list[RealStep], fresh: bool) -> Sequence[StepReading]:
        """Called after the backward pass. It may track more tensors. `fresh` trusts no cache."""

    def propose(self, readings: list[Any], memory: ShadowMemory) -> Plan:
        """The rule and the folds that the settings ask for, or that it can afford."""

    def reserve(self, readings: list[Any], memory: ShadowMemory, plan: Plan) -> Cost:
        """Fit the plan into `max_memory` or refuse it. Nothing large is allocated yet."""

    def gradients(self, readings: list[Any], stack: ShadowStack) -> tuple[Tensors, Tensors]:
        """The shadows' gradients and new buffers, each (shadows, ...). `stack` is not changed.

        The gradients hold until the next call for the same cohort.
        """

    def scores(
        self, step: Step, stack: ShadowStack, audit: ShadowStack | None
    ) -> list[ScoredBatch]:
        """Each sample that `stack` leaves out, under its shadow. Call it inside a sandbox."""

    def loss_revision(self) -> int | None:
        """A number that stays while the scored loss is the same function. None if it can't tell."""

    def forget_samples(self) -> None:
        """The data set no longer gives what it gave."""


def _is_power_of_two(value: float) -> bool:
    """Up to the rounding of 16 bits."""
    return 0 < value < math.inf and abs(math.log2(value) - round(math.log2(value))) < 0.01
