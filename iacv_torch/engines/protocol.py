"""What a run asks of an engine: gradients, scores and cost."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from iacv_torch.data.folds import Plan
from iacv_torch.engines.steps import Step
from iacv_torch.results.pooling import ScoredBatch
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.shadows.cohort import ShadowStack
from iacv_torch.shadows.memory import ShadowMemory

Tensors = Sequence[Tensor]


class Listener(Protocol):
    """Takes from the real step what an engine would otherwise compute again."""

    def listening(self) -> AbstractContextManager[None]:
        """The real step runs inside this."""

    def finish(self, output: Any) -> None:
        """Called with what the real step returned."""


@dataclass
class RealStep:
    """One batch of the real run, with all that is needed to run its step again."""

    step: Step
    batch: Any  # a copy, from before the step
    indices: Tensor
    scale: float  # the update takes this many times its gradient
    start: StepState
    loss: Tensor | None = None
    listener: Listener | None = None


@dataclass
class StepReading:
    """What an engine makes of a real step, at the real weights."""

    real: RealStep
    loss: float
    gradient: Tensors  # of the tracked weights, before `real.scale`
    bits: int  # of the coarsest type in the step


class Engine(Protocol):
    """`readings` are the batches of one update, as this engine read them."""

    def watch(self, real: RealStep) -> Listener:
        """Called just before the real step."""

    def read(self, real: RealStep, fresh: bool) -> StepReading:
        """Called after the backward pass. It may track more tensors. `fresh` trusts no cache."""

    def propose(self, readings: list[Any], memory: ShadowMemory) -> Plan:
        """The rule and the folds that the settings ask for, or that it can afford."""

    def reserve(self, readings: list[Any], memory: ShadowMemory, plan: Plan) -> int:
        """Fit the plan into `max_memory` or refuse it, and return the bytes that it takes."""

    def gradients(self, readings: list[Any], stack: ShadowStack) -> tuple[Tensors, Tensors]:
        """The shadows' gradients and new buffers, each (shadows, ...). `stack` is not changed."""

    def scores(
        self, step: Step, stack: ShadowStack, audit: ShadowStack | None
    ) -> list[ScoredBatch]:
        """Each sample that `stack` leaves out, under its shadow. Call it inside a sandbox."""
