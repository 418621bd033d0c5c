"""Proximal gradient descent, for penalties and constraints that have no gradient.

The paper covers objectives with a nonsmooth term, such as the lasso's, but torch has no optimizer
for them. `ProximalSGD` applies that term after the gradient step. The term is then part of the
optimizer and not of the loss, so each shadow's copy of the optimizer applies it too.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

__all__ = ["ProximalSGD"]


class ProximalSGD(Optimizer):
    """A gradient step, then a proximal step: θ ← prox(θ − lr·∇θ).

    Args:
        params: Parameters, or groups that may each set `lr`, `l1` and `prox`.
        lr: The step size.
        l1: The λ of a penalty λ‖θ‖₁, applied by soft-thresholding at lr·λ.
        prox: `prox(weights, lr)` returns argminₓ ‖x − weights‖² / (2·lr) + h(x) for your penalty
            or constraint h. It gets one parameter at a time, after any soft-thresholding.
            It is not saved in the state dict.

    >>> weights = torch.nn.Parameter(torch.tensor([1.0, 0.25]))
    >>> weights.grad = torch.zeros(2)
    >>> ProximalSGD([weights], lr=0.5, l1=1.0).step()
    >>> weights.tolist()
    [0.5, 0.0]
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        l1: float = 0.0,
        prox: Callable[[Tensor, float], Tensor] | None = None,
    ) -> None:
        super().__init__(params, {"lr": lr, "l1": l1, "prox": prox})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        group = self.defaults | param_group
        for name in ("lr", "l1"):
            if not group[name] >= 0:
                raise ValueError(f"{name} must be zero or more, not {group[name]!r}.")
        if group["prox"] is not None and not callable(group["prox"]):
            raise TypeError(f"prox must be a function of (weights, lr), not {group['prox']!r}.")
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            lr = float(group["lr"])
            for weights in group["params"]:
                if weights.grad is None:
                    continue
                weights.add_(weights.grad, alpha=-lr)
                if group["l1"]:  # soft-thresholding
                    weights.sub_(weights.clamp(-lr * group["l1"], lr * group["l1"]))
                if group["prox"] is not None:
                    weights.copy_(group["prox"](weights.detach(), lr))
        return loss

    def state_dict(self) -> dict[str, Any]:
        # A function in a checkpoint would not load under weights_only.
        state = super().state_dict()
        for group in state["param_groups"]:
            del group["prox"]
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load the state, and keep the present `prox` functions, which a state dict lacks."""
        functions = [group["prox"] for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, prox in zip(self.param_groups, functions, strict=True):
            group["prox"] = prox
