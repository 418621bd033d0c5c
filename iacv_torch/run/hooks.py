"""Calls back around the real optimizer's update.

The hooks sit on the optimizer itself, so they work under any trainer and in any loop. Where the
step is run by a closure, as under Lightning, the first call waits until that closure has returned.
"""

from collections.abc import Callable
from typing import Any

from torch.optim import LBFGS, Optimizer

from iacv_torch._torch import register_first_post_hook
from iacv_torch.errors import IACVError

_SEVERAL_PASSES = (
    "evaluates the loss several times in one step, at weights that the shadows can't follow. "
    "Use a first-order optimizer, such as Adam or SGD."
)


class UpdateHooks:
    """`before` runs once the gradients are final, and `after` once the weights have changed.

    `after` is told whether `before` has called `begin_update`.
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
        self.is_mid_update = False  # whether the shadows have stepped, and the real model has not
        self._depth = 0  # a subclass's step that calls its parent's fires the hooks twice
        self._handles = [
            optimizer.register_step_pre_hook(self._enter),
            register_first_post_hook(optimizer, self._leave),
        ]

    def begin_update(self) -> None:
        self.is_mid_update = True

    def refuse_a_second_pass(self) -> None:
        if self.is_mid_update:
            raise IACVError(f"{type(self._optimizer).__name__} {_SEVERAL_PASSES}")

    def is_skipped_for_overflow(self) -> bool:
        """Whether a fused optimizer will leave the weights as they are, at a GradScaler's word."""
        overflow = vars(self._optimizer).get("found_inf")
        return overflow is not None and bool(overflow.item())

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()

    def _enter(self, _: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        self._depth += 1
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if self._depth > 1:
            return None
        if not callable(closure):
            return self._before()

        def then_before() -> Any:
            loss = closure()
            self._before()
            return loss

        if len(args) > 1:
            return (args[0], then_before, *args[2:]), kwargs
        return args, kwargs | {"closure": then_before}

    def _leave(self, *_: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self._after(self.is_mid_update)
            self.is_mid_update = False
