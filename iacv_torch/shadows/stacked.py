"""Steps all shadows at once, for optimizers that treat each element independently.

To such an optimizer, a stack of shape (shadows, *shape) is just a larger parameter. So one copy of
the user's optimizer steps every shadow in one call. An optimizer that takes a norm or a mean over a
parameter would mix the shadows, so only the types in `ELEMENTWISE` may come here. `separate`
handles all others, with the same methods.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, optim

from iacv_torch._torch import bare_step, fused_adam_step, without_vmap_warnings
from iacv_torch.optim import ProximalSGD
from iacv_torch.shadows.twin import Settings, Twin, settings_of

# Exact types only: a subclass may add a norm or a mean, which would mix the shadows.
_FUSED = {optim.Adam, optim.AdamW}
ELEMENTWISE = _FUSED | {
    *(optim.SGD, optim.Adamax, optim.NAdam, optim.RAdam, optim.RMSprop, optim.Rprop),
    *(optim.Adagrad, optim.Adadelta, optim.ASGD, ProximalSGD),
}
_SCALARS = {"step", "mu_product", "eta", "mu"}  # keys of state that is the same for all shadows


class StackedReplay:
    """One copy of the `real` optimizer, whose parameters are the stacks.

    If `relative` is true, the stacks hold offsets from the real weights. The gradients and the
    optimizer's state are then differences from the real ones too.
    """

    def __init__(self, real: optim.Optimizer, may_use_offsets: bool) -> None:
        self._real, self._twin = real, Twin(real, {})
        self._twin.update([self._with_stacked_prox(group) for group in settings_of(real)])
        self._stacks: dict[str, Tensor] = {}
        # SGD is linear, so it can step the offsets themselves, which keeps their precision.
        self.relative = may_use_offsets and type(real) is optim.SGD

    def add(self, name: str, parameter: Tensor, stack: Tensor) -> None:
        """Start to step `stack`, the shadows of `parameter`, from that parameter's real state."""
        state = copy.deepcopy(self._real.state.get(parameter, {}))
        for key, value in state.items():
            if _is_stacked(key, value):
                state[key] = torch.zeros_like(stack) if self.relative else _repeat(value, stack)
        self._stacks[name] = stack
        self._twin.add(parameter, stack, state)
        self._move_step_count(stack)

    def prepare(
        self, settings: Settings, gradients: dict[str, Tensor | None]
    ) -> Callable[[], None]:
        """What steps the stacks by `gradients`, each (shadows, *shape), or None to skip one.

        `settings` holds the options of each parameter group that have changed since the last step.
        """
        return partial(self._step, settings, gradients)

    def _step(self, settings: Settings, gradients: dict[str, Tensor | None]) -> None:
        if any(settings):
            self._twin.update([self._with_stacked_prox(group) for group in settings])
        by_stack = {stack: gradients[name] for name, stack in self._stacks.items()}
        if self._is_usual_adam(by_stack):
            return self._step_adam(by_stack)
        for group in self._twin.optimizer.param_groups:
            # The foreach forms would write to the gradients, and need more memory.
            group["foreach"] = False
            if "capturable" in group and any(stack.is_cpu for stack in group["params"]):
                group["capturable"] = False  # shadows may be kept on the host
            group["fused"] = type(self._real) in _FUSED and _can_fuse(group)
        for stack, gradient in by_stack.items():
            stack.grad = None if gradient is None else gradient.contiguous()
        bare_step(self._twin.optimizer)
        for stack in by_stack:
            stack.grad = None

    def _is_usual_adam(self, gradients: dict[Tensor, Tensor | None]) -> bool:
        """Whether `_step_adam` applies: to CPU stacks of one type, with gradients and state."""
        if type(self._real) not in _FUSED:
            return False
        state, dtypes = self._twin.optimizer.state, set()
        for stack, gradient in gradients.items():
            if gradient is None or not stack.is_cpu or not state.get(stack):
                return False
            dtypes.add(stack.dtype)
        return dtypes in ({torch.float32}, {torch.float64})

    def _step_adam(self, gradients: dict[Tensor, Any]) -> None:
        """Call Adam's fused kernel directly. On small stacks, `step` would take twice as long."""
        twin = self._twin.optimizer
        for group in twin.param_groups:
            if stacks := group["params"]:
                decoupled = group.get("decoupled_weight_decay", type(twin) is optim.AdamW)
                found = [gradients[stack].contiguous() for stack in stacks]
                fused_adam_step(group, found, [twin.state[stack] for stack in stacks], decoupled)

    def state_dict(self) -> dict[str, Any]:
        """Return the optimizer's state, split into the "stacked" and the "shared" entries."""
        states = {name: self._twin.optimizer.state.get(t, {}) for name, t in self._stacks.items()}
        stacked, shared = {}, {}
        for name, state in states.items():
            stacked[name] = {k: v for k, v in state.items() if _is_stacked(k, v)}
            shared[name] = {k: v for k, v in state.items() if not _is_stacked(k, v)}
        return {"stacked": stacked, "shared": shared}

    def load_state_dict(self, state: dict[str, Any], own_options: bool) -> None:
        """`own_options` changes nothing, since these optimizers keep no state in their groups."""
        for name, stack in self._stacks.items():
            values = {
                key: value.to(stack, copy=True) for key, value in state["stacked"][name].items()
            }
            self._twin.optimizer.state[stack] = values | copy.deepcopy(state["shared"][name])
            self._move_step_count(stack)

    def _move_step_count(self, stack: Tensor) -> None:
        """Put Adam's count of steps where the fused kernel needs it: by the stack, in float32."""
        state = self._twin.optimizer.state.get(stack, {})
        if type(self._real) in _FUSED and "step" in state:
            state["step"] = state["step"].to(stack.device, torch.float32)

    def _with_stacked_prox(self, group: dict[str, Any]) -> dict[str, Any]:
        return group | {"prox": _for_each_shadow(group["prox"])} if group.get("prox") else group


def _is_stacked(key: str, value: Any) -> bool:
    """Whether this entry of a parameter's optimizer state differs from shadow to shadow."""
    return isinstance(value, Tensor) and key not in _SCALARS


def _repeat(value: Tensor, stack: Tensor) -> Tensor:
    return torch.empty_like(stack).copy_(value)


def _can_fuse(group: dict[str, Any]) -> bool:
    return all(t.is_floating_point() and t.device.type in ("cpu", "cuda") for t in group["params"])


def _for_each_shadow(prox: Callable[[Tensor, float], Tensor]) -> Callable[[Tensor, float], Tensor]:
    """Turn a proximal map of one parameter into one of a stack, applied shadow by shadow."""

    def stacked(weights: Tensor, lr: float) -> Tensor:
        try:
            with without_vmap_warnings():
                return torch.func.vmap(lambda one: prox(one, lr))(weights.clone())
        except RuntimeError:  # vmap fails if `prox` branches on values, or leaves torch
            return torch.stack([prox(one, lr) for one in weights])

    return stacked
