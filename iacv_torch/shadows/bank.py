"""The shadows of one group that one process holds, and their optimizer.

Each tracked tensor is kept as a stack, (shadows, *shape). The shadows step just after the real
optimizer does, by a copy of it that gets the same changes of its options. Under plain SGD the
stacks hold offsets from the real weights, and otherwise the weights themselves.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from iacv_torch._torch import copy_each
from iacv_torch.errors import IACVError
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.joint import SCHEDULED, JointReplay, replay_of
from iacv_torch.shadows.overrides import Overrides
from iacv_torch.shadows.separate import SeparateReplay
from iacv_torch.shadows.stacked import StackedReplay
from iacv_torch.shadows.states import as_saved, stacks_in
from iacv_torch.shadows.twin import Settings, changes, settings_of


class Bank:
    """Each shadow's `weights` and `buffers`, as stacks of shape (count, *shape)."""

    def __init__(
        self,
        optimizers: Sequence[Optimizer],
        count: int,
        on_host: bool,
        overrides: Overrides,
        may_use_offsets: bool = True,
    ) -> None:
        self._home = torch.device("cpu") if on_host else None
        self.count, self._optimizers = count, optimizers
        self.weights: dict[str, Tensor] = {}
        self.buffers: dict[str, Tensor] = {}
        self.averages: dict[str, Tensor] = {}  # of weights and buffers, if the real run has one
        self._kept: tuple[Sequence[Tensor], Sequence[Tensor]] | None = None
        self._parameters: dict[str, Tensor] = {}
        self._overridden = overrides
        self._settings: Settings = settings_of(*optimizers)  # that the shadows' optimizer has
        # Stacks have 32 bits. Narrower weights are stepped in these, to round as the real ones do.
        self._narrow: dict[str, Tensor] = {}
        self._replay: StackedReplay | SeparateReplay | JointReplay
        if len(optimizers) > 1:
            self._replay = JointReplay(optimizers, count)
        else:  # offsets assume the real update, which other settings don't take
            self._replay = replay_of(optimizers[0], count, may_use_offsets and not overrides)

    @property
    def relative(self) -> bool:
        """Whether `weights`, and the gradients that a step takes, are less the real ones."""
        return self._replay.relative

    def track(self, weights: dict[str, Any], buffers: dict[str, Tensor]) -> None:
        """Start shadowing the tensors that are new, from their real values."""
        for name, parameter in weights.items():
            if name not in self.weights:
                self._add(name, parameter)
        for name, value in buffers.items():
            if name not in self.buffers:
                self.buffers[name] = value.new_empty(self.count, *value.shape).copy_(value)
        self._parameters = dict(weights)
        self.weights = {name: self.weights[name] for name in weights}
        self.buffers = {name: self.buffers[name] for name in buffers}

    def prepare_step(
        self,
        stacks: Sequence[Tensor],
        buffers: Sequence[Tensor],
        real: Sequence[Tensor],
        clip: Clipping,
        repeatable: bool = False,
    ) -> Callable[[], None]:
        """Call just before the real optimizer steps. Returns what steps the shadows likewise.

        Until that is called they stay as they are. `stacks` are their gradients, `buffers` their
        new carried state, and `real` is the real gradient before clipping. A `repeatable` step
        keeps its gradients for `prepare_repeat`.
        """
        if not self.count:
            return lambda: None
        clips = bool(clip.clips)
        if self._home and (clips or repeatable):
            real = [one.to(self._home) for one in real]
        if clips and self.relative:
            stacks = clip([stack + one for stack, one in zip(stacks, real, strict=True)])
            stacks = [stack - one for stack, one in zip(stacks, clip.one(real), strict=True)]
        elif clips:
            stacks = clip(stacks)
        if repeatable:
            self._kept = [stack.clone() for stack in stacks], clip.one(real)
        gradients = {
            name: None if parameter.grad is None else stack
            for (name, parameter), stack in zip(self._parameters.items(), stacks, strict=True)
        }
        settings = self._present_settings()
        replay = self._replay.prepare(changes(self._settings, settings), gradients)

        def step() -> None:
            copy_each(list(self.buffers.values()), buffers)
            with self._narrowed() if self._narrow else nullcontext():
                replay()
            # Other optimizers than those that are stacked may have changed their own.
            is_stacked = isinstance(self._replay, StackedReplay)
            self._settings = settings if is_stacked else self._present_settings()
            if isinstance(self._replay, JointReplay):
                for now, before in zip(self._settings, settings, strict=False):
                    now.update({key: before[key] for key in SCHEDULED if key in before})

        return step

    def prepare_repeat(self, clip: Clipping) -> Callable[[], None]:
        """A step by the gradients of the last one, which the real parameters still hold."""
        if self._kept:
            stacks, real = self._kept
            return self.prepare_step(stacks, list(self.buffers.values()), real, clip, True)
        if self.count and any(p.grad is not None for p in self._parameters.values()):
            raise IACVError("The optimizer stepped by a gradient from before the run was resumed.")
        return lambda: None

    def weights_in_eval_mode(self) -> dict[str, Tensor]:
        """Under a schedule-free optimizer."""
        assert isinstance(self._replay, SeparateReplay)
        before = {name: stack.clone() for name, stack in self.weights.items()}
        try:
            with self._narrowed(), self._replay.in_eval_mode():
                return {n: self._narrow.get(n, s).to(s, copy=True) for n, s in self.weights.items()}
        finally:
            for name, stack in self.weights.items():
                stack.copy_(before[name])

    def as_kept(self, weights: Tensor, real: Tensor) -> Tensor:
        """The form that `weights` have here, while the model has the `real` ones."""
        return weights - real.to(weights) if self.relative else weights

    def tensors(self) -> dict[str, dict[str, Tensor]]:
        return as_saved(self.weights, self.buffers, self.relative)

    def state_dict(self) -> dict[str, Any]:
        return self.tensors() | {"averages": self.averages} | self._replay.state_dict()

    def load_state_dict(
        self, state: dict[str, Any], real: Mapping[str, Tensor], with_averages: bool
    ) -> None:
        """Take all but the optimizer's state. Offsets are measured from the `real` weights."""
        for name, saved in stacks_in(state).items():
            stack = self.weights[name].copy_(saved)
            if bool(state["offsets"]) != self.relative:
                stack.add_(real[name].to(stack), alpha=-1 if self.relative else 1)
        for name, saved in state["buffers"].items():
            self.buffers[name].copy_(saved)
        if with_averages:
            like = self.weights | self._narrow | self.buffers
            self.averages = {n: a.to(like[n], copy=True) for n, a in state["averages"].items()}

    def can_load_optimizer(self, state: dict[str, Any]) -> bool:
        """Whether the saved shadows were stepped in the way that these are."""
        return self._replay.state_dict().keys() <= state.keys()

    def load_optimizer(self, state: dict[str, Any]) -> None:
        self._replay.load_state_dict(state, own_options=bool(self._overridden))
        if self._overridden:  # a scheduler may have moved on, so the next step sets these anew
            for group in self._settings:
                for key in (*SCHEDULED, *self._overridden.values):
                    group.pop(key, None)

    def _present_settings(self) -> Settings:
        return self._overridden(settings_of(*self._optimizers))

    def _add(self, name: str, parameter: Tensor) -> None:
        stack = parameter.new_empty(self.count, *parameter.shape, device=self._home)
        stack.zero_() if self.relative else stack.copy_(parameter.detach())
        self.weights[name] = stack.to(torch.promote_types(stack.dtype, torch.float32))
        if self.weights[name] is not stack:
            if isinstance(self._replay, StackedReplay):
                raise IACVError(
                    f"{name} is {stack.dtype}, unlike the weights that were trained so far. "
                    "Train all of them in one type."
                )
            self._narrow[name] = stack
        self._replay.add(name, parameter, stack)

    @contextmanager
    def _narrowed(self) -> Iterator[None]:
        for name, narrow in self._narrow.items():
            narrow.copy_(self.weights[name])
        yield
        for name, narrow in self._narrow.items():
            self.weights[name].copy_(narrow)
