"""Calls back around the real optimizer's update.

The hooks sit on the optimizer itself, so they work under any trainer and in any loop. Where the
step is run by a closure, as under Lightning, the first call waits until that closure has returned.

No hook hears of an exception in the optimizer's step. It shows afterwards, as a call that has
neither returned nor is still running.
"""

import inspect
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any

from torch.optim import LBFGS, Optimizer

from iacv_torch._torch import (
    has_hook_tables,
    make_last_pre_hook,
    register_first_post_hook,
    register_first_pre_hook,
)
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.signals import SignalHold, is_running

_SEVERAL_PASSES = (
    "evaluates the loss several times in one step, at weights that the shadows can't follow. "
    "Use a first-order optimizer, such as Adam or SGD."
)
_NOT_ALL = (
    "An update has stepped only some of the optimizers. IACV follows one backward pass after which "
    "each optimizer steps once, and not optimizers that take turns."
)


class UpdateHooks:
    """`before` runs once the gradients are final, and `after` once the weights have changed.

    `after` is told whether `before` has called `begin_update`. If so, signals wait in between. With
    several optimizers, an update lasts from the first one's step to the last one's.
    """

    def __init__(
        self,
        optimizers: Sequence[Optimizer],
        before: Callable[[], None],
        after: Callable[[bool], None],
    ) -> None:
        for optimizer in optimizers:
            _check(optimizer)
        self._optimizers, self._before, self._after = optimizers, before, after
        self._stepping = optimizers[0]  # the one whose step was called last
        self._waiting: list[Optimizer] = []  # those that have yet to join the present update
        self._is_mid_update = False
        self._call: FrameType | None = None  # of the optimizer's step, until that has returned
        self._depth = 0  # a subclass's step that calls its parent's fires the hooks twice
        self._hold: SignalHold | None = None
        self._last = [one.register_step_pre_hook(self._after_other_hooks) for one in optimizers]
        self._handles = [
            *self._last,
            *(register_first_pre_hook(one, self._enter) for one in optimizers),
            *(register_first_post_hook(one, self._leave) for one in optimizers),
        ]

    @property
    def is_unfinished(self) -> bool:
        """Whether some optimizers have stepped, and others have not."""
        return bool(self._waiting)

    def begin_update(self) -> None:
        self._is_mid_update = True
        self._waiting = [one for one in self._optimizers if one is not self._stepping]

    def stay_last(self) -> None:
        """Call before an update. A hook that was added since may edit the gradients."""
        if not self._depth:
            for optimizer, handle in zip(self._optimizers, self._last, strict=True):
                make_last_pre_hook(optimizer, handle)

    def recover(self) -> bool:
        """Whether the optimizer's last step has raised. If so, that step is forgotten."""
        has_raised = self._call is not None and not is_running(self._call)
        if has_raised:
            self._end_update()
        return has_raised

    def refuse_if_mid_update(self) -> None:
        if self._waiting:
            raise IACVError(_NOT_ALL)
        if self._is_mid_update:
            raise IACVError(f"{type(self._stepping).__name__} {_SEVERAL_PASSES}")

    def is_skipped_for_overflow(self) -> bool:
        """Whether a fused optimizer will leave the weights as they are, at a GradScaler's word."""
        overflow = vars(self._stepping).get("found_inf")
        return overflow is not None and bool(overflow.item())

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()
        self._end_update()

    def _enter(self, optimizer: Optimizer, *_: Any) -> None:
        self.recover()
        if not self._depth:
            self._stepping = optimizer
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
        if self._stepping in self._waiting:
            self._waiting.remove(self._stepping)
        else:
            self._before()
        if self._is_mid_update and not self._hold:
            self._hold = SignalHold(during=self._call)

    def _leave(self, *_: Any) -> None:
        self._depth -= 1
        if not self._depth and self._waiting:
            self._end_call()
        elif not self._depth:
            try:
                self._after(self._is_mid_update)
            finally:
                self._end_update()

    def _end_update(self) -> None:
        self._is_mid_update, self._waiting = False, []
        self._end_call()

    def _end_call(self) -> None:
        hold, self._hold = self._hold, None
        self._call, self._depth = None, 0
        if hold:
            hold.release()


def _check(optimizer: Optimizer) -> None:
    name = type(optimizer).__name__
    if isinstance(optimizer, LBFGS):
        raise IACVError(f"LBFGS {_SEVERAL_PASSES}")
    if name.endswith("ScheduleFreeClosure"):
        raise IACVError(
            f"{name} moves the weights before it takes the gradient, which the shadows can't "
            f"follow. Use {name.removesuffix('Closure')}, with its train() and eval()."
        )
    if not has_hook_tables(optimizer):
        raise IACVError(
            f"{name} is not a torch Optimizer in full, but a wrapper whose own step IACV can "
            "neither hook into nor copy for the shadows. Use the optimizer that it wraps or, for "
            "schedule-free training, one such as AdamWScheduleFree. Private gradients, as Opacus "
            "makes them, can't be followed."
        )
