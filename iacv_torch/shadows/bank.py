"""The shadows that one process holds."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from iacv_torch.errors import IACVError
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.separate import SeparateReplay
from iacv_torch.shadows.stacked import ELEMENTWISE, StackedReplay
from iacv_torch.shadows.twin import Settings, changes, settings_of


class Bank:
    """`offsets` are shadow minus real weights, `buffers` the shadows' own: (count, *shape) each."""

    def __init__(self, optimizer: Optimizer, count: int, on_host: bool = False) -> None:
        self._home = torch.device("cpu") if on_host else None
        self.count, self._optimizer = count, optimizer
        self.offsets: dict[str, Tensor] = {}
        self.buffers: dict[str, Tensor] = {}
        self.averages: dict[str, Tensor] = {}  # of weights and buffers, if the real run has one
        self.keeps_gradients = False  # for `repeat_step`
        self._kept: tuple[Sequence[Tensor], Sequence[Tensor]] | None = None
        self._parameters: dict[str, Tensor] = {}
        self._settings: Settings = settings_of(optimizer)
        # Offsets need 32 bits. Narrower weights are stepped in these, to round as the real ones do.
        self._narrow: dict[str, Tensor] = {}
        held = (p for group in optimizer.param_groups for p in group["params"] if p.requires_grad)
        stacked = type(optimizer) in ELEMENTWISE and all(p.element_size() >= 4 for p in held)
        self._replay = StackedReplay(optimizer) if stacked else SeparateReplay(optimizer, count)

    @property
    def relative(self) -> bool:
        """Whether `begin_step` takes each gradient less the real one."""
        return self._replay.relative

    def track(self, weights: dict[str, Any], buffers: dict[str, Tensor]) -> None:
        """Start shadowing the tensors that are new, from their real values."""
        for name, parameter in weights.items():
            if name not in self.offsets:
                self._add(name, parameter)
        for name, value in buffers.items():
            if name not in self.buffers:
                self.buffers[name] = value.new_empty(self.count, *value.shape).copy_(value)
        self._parameters = dict(weights)
        self.offsets = {name: self.offsets[name] for name in weights}
        self.buffers = {name: self.buffers[name] for name in buffers}

    def begin_step(
        self,
        stacks: Sequence[Tensor],
        buffers: Sequence[Tensor],
        real: Sequence[Tensor],
        clip: Clipping,
    ) -> None:
        """Step the shadows, just before the real optimizer steps. `real` is not yet clipped."""
        if not self.count:
            return
        for stack, new in zip(self.buffers.values(), buffers, strict=True):
            stack.copy_(new)
        if self._home and (clip or self.keeps_gradients):
            real = [one.to(self._home) for one in real]
        if clip and self.relative:
            stacks = clip([stack + one for stack, one in zip(stacks, real, strict=True)])
            stacks = [stack - one for stack, one in zip(stacks, clip.one(real), strict=True)]
        elif clip:
            stacks = clip(stacks)
        if self.keeps_gradients:
            self._kept = [stack.clone() for stack in stacks], clip.one(real)
        gradients = {
            name: None if parameter.grad is None else stack
            for (name, parameter), stack in zip(self._parameters.items(), stacks, strict=True)
        }
        self._shift(+1, self._parameters)
        self._replay.step(changes(self._settings, settings_of(self._optimizer)), gradients)

    def repeat_step(self, clip: Clipping) -> None:
        """Begin a step by the gradients of the last one, which the real parameters still hold."""
        if self._kept:
            self.begin_step(self._kept[0], list(self.buffers.values()), self._kept[1], clip)
        elif self.count and any(p.grad is not None for p in self._parameters.values()):
            raise IACVError("The optimizer stepped by a gradient from before the run was resumed.")
        else:
            self._shift(+1, self._parameters)

    def offsets_in_eval_mode(
        self, trained: dict[str, Tensor], evaluated: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        """Under a schedule-free optimizer, given the real weights in each of its modes."""
        assert isinstance(self._replay, SeparateReplay)
        before = {name: stack.clone() for name, stack in self.offsets.items()}
        try:
            self._shift(+1, trained)
            with self._replay.in_eval_mode():
                return {
                    name: self._narrow.get(name, stack).to(stack)
                    - evaluated.get(name, trained[name])
                    for name, stack in self.offsets.items()
                }
        finally:
            for name, stack in self.offsets.items():
                stack.copy_(before[name])

    def end_step(self) -> None:
        self._shift(-1, self._parameters)
        self._settings = settings_of(self._optimizer)

    def state_dict(self) -> dict[str, Any]:
        stacks = {"offsets": self.offsets, "buffers": self.buffers, "averages": self.averages}
        return stacks | self._replay.state_dict()

    def load_state_dict(self, state: dict[str, Any], with_optimizer: bool) -> None:
        for part, stacks in (("offsets", self.offsets), ("buffers", self.buffers)):
            for name, saved in state[part].items():
                stacks[name].copy_(saved)
        if with_optimizer:
            self._replay.load_state_dict(state)
            like = self.offsets | self._narrow | self.buffers
            self.averages = {n: a.to(like[n], copy=True) for n, a in state["averages"].items()}

    def _add(self, name: str, parameter: Tensor) -> None:
        stack = parameter.new_zeros(self.count, *parameter.shape, device=self._home)
        self.offsets[name] = stack.to(torch.promote_types(stack.dtype, torch.float32))
        if self.offsets[name] is not stack:
            if isinstance(self._replay, StackedReplay):
                raise IACVError(
                    f"{name} is {stack.dtype}, unlike the weights that were trained so far. "
                    "Train all of them in one type."
                )
            self._narrow[name] = stack
        self._replay.add(name, parameter, stack)

    @torch.no_grad()
    def _shift(self, sign: int, real: dict[str, Tensor]) -> None:
        """Turn offsets into weights for the optimizer's step, or back."""
        for name, stack in () if self.relative else self.offsets.items():
            narrow = self._narrow.get(name)
            if narrow is not None and sign < 0:
                stack.copy_(narrow)
            stack.add_(real[name].to(self._home), alpha=sign)
            if narrow is not None and sign > 0:
                narrow.copy_(stack)


def take(state: dict[str, Any], part: slice) -> dict[str, Any]:
    """The state of some of the shadows."""
    return {key: value if key == "shared" else _take(value, part) for key, value in state.items()}


def join(states: list[dict[str, Any]]) -> dict[str, Any]:
    """One state from those of consecutive banks."""
    filled = [s for s in states if any(len(t) for t in s["offsets"].values())] or states[:1]
    return {
        key: value if key == "shared" else _join([state[key] for state in filled])
        for key, value in filled[0].items()
    }


def _take(value: Any, part: slice) -> Any:
    return {k: _take(v, part) for k, v in value.items()} if isinstance(value, dict) else value[part]


def _join(values: list[Any]) -> Any:
    if isinstance(values[0], dict):
        return {key: _join([value[key] for value in values]) for key in values[0]}
    if isinstance(values[0], list):
        return [item for value in values for item in value]
    return torch.cat(values) if len(values) > 1 else values[0]
