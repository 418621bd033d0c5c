"""A copy of the user's optimizer that steps other tensors.

Shadows must follow the same update rule as the real weights, whatever the optimizer is. An
optimizer's constructor can't be called in general, so the object is deep-copied without its
parameters, state and hooks. The copy, called a twin, is then given tensors to step. Schedulers act
only on the real optimizer, so their changes must be passed to each twin before it steps.
"""

import copy
from collections import defaultdict
from itertools import chain, repeat
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from iacv_torch._torch import copy_optimizer

Settings = list[dict[str, Any]]  # each parameter group's options, such as lr, without "params"

_MUTABLE = (Tensor, list, dict)


def settings_of(*optimizers: Optimizer) -> Settings:
    """Return a copy of the options of each of the optimizers' parameter groups."""
    return [_copied(group) for optimizer in optimizers for group in optimizer.param_groups]


def changes(old: Settings, new: Settings) -> Settings:
    """Return, for each group of `new`, the options whose values differ from those in `old`.

    Between two real steps, these are the options that a scheduler or the user has set. Twins get
    only these, because some optimizers keep running values in their groups, and a twin must not
    have its values replaced by the real optimizer's.
    """
    found: Settings = [{} for _ in new]
    for before, group, changed in zip(chain(old, repeat({})), new, found, strict=False):
        for key, value in group.items():  # `before` is empty for a group that has been added
            if (old_value := before.get(key, ...)) is not value and not _same(old_value, value):
                changed[key] = value
    return found


class Twin:
    """Holds `optimizer`, a copy of `real` that has no parameters or state until `add` is called.

    `tensors` maps real parameters to their stand-ins. It is used where the optimizer refers to a
    parameter outside its groups and its state. A parameter that is not in `tensors` is replaced
    there by an empty tensor.
    """

    def __init__(self, real: Optimizer, tensors: dict[Tensor, Tensor]) -> None:
        held = [parameter for group in real.param_groups for parameter in group["params"]]
        # deepcopy takes what is in the memo as already copied. So the copy gets stand-ins for the
        # parameters, empty groups and an empty state, and shares the user's `prox` functions.
        memo: dict[int, Any] = {id(p): tensors.get(p, torch.empty(0)) for p in held}
        memo |= {id(group["params"]): [] for group in real.param_groups}
        memo |= {id(group["prox"]): group["prox"] for group in real.param_groups if "prox" in group}
        memo[id(real.state)] = defaultdict(dict)
        self.optimizer, self._real = copy_optimizer(real, memo), real
        # A GradScaler sets these on a fused optimizer, and they apply only to the real gradient.
        for name in ("grad_scale", "found_inf"):
            vars(self.optimizer).pop(name, None)

    def update(self, settings: Settings) -> None:
        """Set these options in the twin's parameter groups, and add groups if it has too few."""
        groups = self.optimizer.param_groups
        groups.extend({"params": []} for _ in settings[len(groups) :])
        for group, values in zip(groups, settings, strict=False):
            group.update(_copied(values))

    def add(self, parameter: Tensor, tensor: Tensor, state: dict[str, Any]) -> None:
        """Put `tensor` in the group that matches the real `parameter`'s, with this `state`."""
        self.update([{}] * len(self._real.param_groups))  # adds any groups that are missing
        for real, group in zip(self._real.param_groups, self.optimizer.param_groups, strict=True):
            if any(held is parameter for held in real["params"]):
                group["params"].append(tensor)
        if state:
            self.optimizer.state[tensor] = state


def _copied(group: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a parameter group's options."""
    options = dict(group)
    options.pop("params", None)
    for key, value in options.items():
        if isinstance(value, _MUTABLE):
            options[key] = copy.deepcopy(value)
    return options


def _same(first: Any, second: Any) -> bool:
    """Whether two options are equal. An `==` that gives no plain bool counts as unequal."""
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.equal(first, second)
    return type(first) is type(second) and (first == second) is True
