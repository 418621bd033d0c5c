"""How a front end describes the real run: once as `Training`, and at each step as a `Batch`."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from torch import nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from iacv_torch.checks.constants import Constants
from iacv_torch.run.logs import Rescoring
from iacv_torch.sandbox.own_train import ModeSwitch
from iacv_torch.schedule import Schedule
from iacv_torch.shadows.averaging import Averaging
from iacv_torch.shadows.clipping import Clip
from iacv_torch.step.outputs import Step


@dataclass(frozen=True)
class Training:
    """What stays the same throughout a fit. Only the first four are needed."""

    module: nn.Module  # without any DistributedDataParallel wrapper
    optimizers: tuple[Optimizer, ...]  # each over weights of its own, and without any wrapper
    loader: DataLoader
    distributed: bool
    prepare: Callable[[Any], Any] = lambda batch: batch  # from collating to the step
    muted: Callable[[], AbstractContextManager[Any]] = nullcontext  # around each rerun
    roots: tuple[Any, ...] = ()  # other objects on which the user's code may keep state
    constants: Constants | None = None  # noted before any hooks that have run since the fit began
    clips: Callable[[], Sequence[Clip]] = tuple  # those of the update which is being made
    # Makes `prepare` repeat what hooks do to a batch. Without it, an edited batch is refused.
    repeat_edits: Callable[[], None] | None = None
    averaging: Averaging | None = None  # of the weights over time
    schedule: Schedule = field(default_factory=Schedule)  # of the costly checks
    caveats: tuple[str, ...] = ()  # warnings about the set-up
    callbacks: tuple[Any, ...] = ()  # the trainer's, except one whose `averaging` is followed
    rivals: tuple[str, ...] = ()  # in words, what else the trainer does to set the final weights
    # Is called when the curve changes to other folds, for what remembers its earlier values.
    rescore: Callable[[Rescoring], None] = lambda rescoring: None
    # Gives the validation loaders, with any marks of `held_out`. It is called in a sandbox.
    validation: Callable[[], Sequence[Any]] = tuple
    validation_modes: ModeSwitch | None = None  # if the user sets those otherwise than by `eval()`
    shows_progress: bool = True  # whether the trainer draws progress bars
    # What a search must warn of.
    saves_by_curve: bool = False  # whether the trainer keeps the model that our keys call best
    saves_by_validation: bool = False  # or by any key, which under `held_out` comes to the same
    has_own_plateau: bool = False  # whether a scheduler reacts to any other monitored value


@dataclass(frozen=True)
class Batch:
    """One real step that is about to be taken."""

    data: Any  # what the step gets
    indices: Any  # of its samples in the data set
    take_step: Callable[[], Any]  # takes the real step, through all of the trainer's wrappers
    step: Step  # takes the same step on other data, without them
    epoch: int
    scale: float = 1.0  # what the loss is multiplied by before the backward pass
    # Whether `data` was changed after the loader gave it. None if the front end can't tell.
    is_edited: bool | None = False
    # For a trainer that may replace them in the middle of a fit.
    loader: DataLoader | None = None
    optimizers: tuple[Optimizer, ...] | None = None
    # Whether `take_step` goes on past the loss, at which it then calls `Run.end_step`.
    ends_early: bool = False
