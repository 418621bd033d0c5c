"""A copy of the user's optimizer that steps other tensors."""

import copy
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from iacv_torch._torch import copy_optimizer

Settings = list[dict[str, Any]]  # for each parameter group


def settings_of(optimizer: Optimizer) -> Settings:
    return [
        {key: _copied(value) for key, value in group.items() if key != "params"}
        for group in optimizer.param_groups
    ]


def changes(old: Settings, new: Settings) -> Settings:
    """What a scheduler or the user has set. An optimizer's own bookkeeping stays with each twin."""
    return [
        {key: value for key, value in group.items() if not _same(before.get(key, ...), value)}
        for before, group in zip(old + [{}] * (len(new) - len(old)), new, strict=False)
    ]


class Twin:
    def __init__(self, real: Optimizer, tensors: dict[Tensor, Tensor]) -> None:
        held = [parameter for group in real.param_groups for parameter in group["params"]]
        memo: dict[int, Any] = {id(p): tensors.get(p, torch.empty(0)) for p in held}
        memo |= {id(group["params"]): [] for group in real.param_groups}
        memo |= {id(group["prox"]): group["prox"] for group in real.param_groups if "prox" in group}
        memo[id(real.state)] = defaultdict(dict)
        self.optimizer, self._real = copy_optimizer(real, memo), real
        for name in ("grad_scale", "found_inf"):  # a GradScaler's notes to a fused optimizer
            vars(self.optimizer).pop(name, None)

    def update(self, settings: Settings) -> None:
        groups = self.optimizer.param_groups
        groups.extend({"params": []} for _ in settings[len(groups) :])
        for group, values in zip(groups, settings, strict=False):
            group.update({key: _copied(value) for key, value in values.items()})

    def add(self, parameter: Tensor, tensor: Tensor, state: dict[str, Any]) -> None:
        """Step `tensor` as the real optimizer steps `parameter`."""
        self.update([{}] * len(self._real.param_groups))
        for real, group in zip(self._real.param_groups, self.optimizer.param_groups, strict=True):
            if any(held is parameter for held in real["params"]):
                group["params"].append(tensor)
        if state:
            self.optimizer.state[tensor] = state


def _copied(value: Any) -> Any:
    return copy.deepcopy(value) if isinstance(value, Tensor | list | dict) else value


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.equal(first, second)
    return type(first) is type(second) and (first is second or (first == second) is True)
