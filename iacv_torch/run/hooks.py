"""Calls back around the real optimizer's update.

The hooks sit on the optimizer itself, so they work under any trainer and in any loop. Where the
step is run by a closure, as under Lightning, the first call waits until that closure has returned.

No hook hears of an exception in the optimizer's step. It shows afterwards, as a call that has
neither returned nor is still running.
"""

import inspect
from collections.abc import Callable
from types import FrameType
from typing import Any

from torch.optim import LBFGS, Optimizer

from iacv_torch._torch import make_last_pre_hook, register_first_post_hook, register_first_pre_hook
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.signals import SignalHold, is_running

_SEVERAL_PASSES = (
    "evaluates the loss several times in one step, at weights that the shadows can't follow. "
    "Use a first-order optimizer, such as Adam or SGD."
)


class UpdateHooks:
    """`before` runs once the gradients are final, and `after` once the weights have changed.

    `after` is told whether `before` has called `begin_update`. If so, signals wait in between.
    """

    def __init__(
        self, optimizer: Optimizer, before: Callable[[], None], after: Callable[[bool], None]
    ) -> None:
        if isinstance(optimizer, LBFGS):
            raise IACVError(f"LBFGS {_SEVERAL_PASSES}")
        if (name := type(optimizer).__name__).endswith("ScheduleFreeClosure"):
            raise IACVError(
                f"{name} moves the weights before it takes the gradient, which the shadows can't "
                f"follow. Use {name.removesuffix('Closure')}, with its train() and eval()."
            )
        if not hasattr(optimizer, "register_step_pre_hook"):
            raise IACVError(
                f"{name} is not a torch Optimizer, so IACV can't hook into its "
                "step. Use the optimizer that it wraps or, for schedule-free training, one such "
                "as AdamWScheduleFree."
            )
        self._optimizer, self._before, self._after = optimizer, before, after
        self._is_mid_update = False
        self._call: FrameType | None = None  # of the optimizer's step, until that has returned
        self._depth = 0  # a subclass's step that calls its parent's fires the hooks twice
        self._hold: SignalHold | None = None
        self._last = optimizer.register_step_pre_hook(self._after_other_hooks)
        self._handles = [
            self._last,
            register_first_pre_hook(optimizer, self._enter),
            register_first_post_hook(optimizer, self._leave),
        ]

    def begin_update(self) -> None:
        self._is_mid_update = True

    def stay_last(self) -> None:
        """Call before an update. A hook that was added since may edit the gradients."""
        if not self._depth:
            make_last_pre_hook(self._optimizer, self._last)

    def recover(self) -> bool:
        """Whether the optimizer's last step has raised. If so, that step is forgotten."""
        has_raised = self._call is not None and not is_running(self._call)
        if has_raised:
            self._end_call()
        return has_raised

    def refuse_a_second_pass(self) -> None:
        if self._is_mid_update:
            raise IACVError(f"{type(self._optimizer).__name__} {_SEVERAL_PASSES}")

    def is_skipped_for_overflow(self) -> bool:
        """Whether a fused optimizer will leave the weights as they are, at a GradScaler's word."""
        overflow = vars(self._optimizer).get("found_inf")
        return overflow is not None and bool(overflow.item())

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()
        self._end_call()

    def _enter(self, *_: Any) -> None:
        self.recover()
        if not self._depth:
            frame = inspect.currentframe()
            self._call = frame and frame.f_back
        self._depth += 1

    def _after_other_hooks(
        self, _: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if self._depth > 1:
            return None
        if not callable(closure):
            return self._prepare()

        def then_prepare() -> Any:
            loss = closure()
            self._prepare()
            return loss

        if len(args) > 1:
            return (args[0], then_prepare, *args[2:]), kwargs
        return args, kwargs | {"closure": then_prepare}

    def _prepare(self) -> None:
        self._before()
        if self._is_mid_update and not self._hold:
            self._hold = SignalHold(during=self._call)

    def _leave(self, *_: Any) -> None:
        self._depth -= 1
        if not self._depth:
            try:
                self._after(self._is_mid_update)
            finally:
                self._end_call()

    def _end_call(self) -> None:
        hold, self._hold = self._hold, None
        self._call, self._depth, self._is_mid_update = None, 0, False
        if hold:
            hold.release()
