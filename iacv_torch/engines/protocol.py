"""What a run asks of an engine: gradients, scores and cost.

An engine is a matter of cost, and never changes a number: what it means to leave samples out and to
score them is defined in `step/`. A run holds one `Engine`, and never asks which.

All methods but `watch` may be called again for the same update, after a retry or a change of
engine. So they must leave the shadows and the real run as they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from iacv_torch.data.folds import Plan
from iacv_torch.errors import IACVError
from iacv_torch.results.scoresheet import Scoresheet
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.groups import ShadowStack, Tensors
from iacv_torch.shadows.memory import ShadowMemory
from iacv_torch.step.outputs import Step
from iacv_torch.step.real import Listener, RealStep


@dataclass
class StepReading:
    """What an engine makes of a real step, at the real weights."""

    real: RealStep
    loss: float
    gradient: Tensors  # of the tracked weights; an update takes the sum of these times `scale`
    bits: int  # of the coarsest type in the step


@dataclass
class Update:
    """One update of the real run: its steps that gave a loss, and what the engine makes of them."""

    steps: list[RealStep]
    clip: Clipping
    readings: Sequence[StepReading] = ()  # one for each step
    gradient: Tensors = ()  # their total over all ranks, before clipping
    fresh: bool = False  # whether they are to be read without any cache

    def distrust_caches(self) -> None:
        self.fresh = True


class Rehearsal(ShadowStack):
    """Shadows that still equal the real model. Only what could be refused needs to be scored."""


class Engine(Protocol):
    """`readings` are the batches of one update, as this engine read them."""

    can_use_host: bool  # whether its shadows may stay in CPU memory while the model is on a device

    def watch(self, real: RealStep) -> Listener:
        """Called just before the real step."""

    def read(self, reals: list[RealStep], fresh: bool) -> Sequence[StepReading]:
        """Called after the backward pass. It may track more tensors. `fresh` trusts no cache."""

    def affordable_folds(
        self, readings: list[Any], memory: ShadowMemory, fewest: int, most: int
    ) -> int:
        """How many folds "auto" should take: up to `most`, and `fewest` whatever they cost."""

    def is_too_costly(
        self, readings: list[Any], memory: ShadowMemory, shadows: int, unfrozen: bool
    ) -> bool:
        """Whether this many shadows, which are more than the fewest, are far beyond "auto"'s means.

        With `unfrozen`, the question is whether they would be if every weight were trained.
        """

    def method_for(self, readings: list[Any], memory: ShadowMemory, folds: int) -> str:
        """The rule that the settings ask for, or that suits this many folds."""

    def reserve(self, readings: list[Any], memory: ShadowMemory, plan: Plan) -> int:
        """The bytes that the plan takes of `max_memory`, or a refusal. Nothing is allocated yet."""

    def gradients(self, readings: list[Any], stack: ShadowStack) -> tuple[Tensors, Tensors]:
        """The shadows' gradients and new buffers, each (shadows, ...). `stack` is not changed.

        The gradients hold until the next call for the same group.
        """

    def scores(self, step: Step, stack: ShadowStack, sheet: Scoresheet) -> None:
        """Fill `sheet` with each sample that `stack` scores. Call it inside a sandbox."""

    def loss_revision(self) -> int | None:
        """A number that stays while the scored loss is the same function. None if it can't tell."""

    def keeps_samples(self) -> bool:
        """Whether it scores from what it has loaded for an earlier evaluation."""

    def forget_samples(self) -> None:
        """The data set no longer gives what it gave."""

    def other_gradient(self, name: str) -> IACVError:
        """What to raise if the optimizer's gradient for this weight is not the one read."""


def edited_gradient(name: str) -> IACVError:
    """The refusal where the step itself, run again, doesn't give the optimizer's gradient."""
    return IACVError(
        f"The gradient that the optimizer got for {name} is not that of the step's loss. Something "
        "else changes it: clipping or editing it by hand, a scaled loss, a missed zero_grad, or a "
        "loss that makes backward passes of its own. Put the change into one plain loss, and leave "
        "clipping to the trainer, as with gradient_clip_val (in a plain loop: the tracker's "
        "clip_norm or clip_value, and step's scale)."
    )
