"""Steps one shadow at a time, which is right for any optimizer."""

import copy
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from iacv_torch.data.batches import map_tensors
from iacv_torch.sandbox.randomness import RandomState
from iacv_torch.shadows.twin import Settings, Twin, changes, settings_of


class SeparateReplay:
    relative = False

    def __init__(self, real: Optimizer, count: int) -> None:
        self._real = real
        self._twins: list[Twin] = []
        self._stacks: dict[str, Tensor] = {}
        self._parameters: dict[str, Tensor] = {}
        self._views: list[dict[str, nn.Parameter]] = [{} for _ in range(count)]
        self._waiting: list[str] = []

    def add(self, name: str, parameter: Tensor, stack: Tensor) -> None:
        self._stacks[name], self._parameters[name] = stack, parameter
        self._waiting.append(name)
        for views, row in zip(self._views, stack, strict=True):
            views[name] = nn.Parameter(row)

    def step(self, settings: Settings, gradients: dict[str, Tensor | None]) -> None:
        self._build()
        closure: list[Any] = [lambda: None] if _requires_closure(self._real) else []
        random_state = RandomState(next(iter(self._stacks.values())).device)
        for shadow, (twin, views) in enumerate(zip(self._twins, self._views, strict=True)):
            twin.update(settings)
            for name, view in views.items():
                view.grad = _like_real(gradients[name], shadow, self._parameters[name].grad)
            try:
                twin.optimizer.step(*closure)
            finally:
                random_state.restore()  # a noisy optimizer gives each shadow the real noise
            self._settle(shadow)

    @contextmanager
    def in_eval_mode(self) -> Iterator[None]:
        """Inside, the stacks hold what each schedule-free optimizer's `eval()` gives."""
        self._build()
        self._switch("eval")
        try:
            yield
        finally:
            self._switch("train")

    def state_dict(self) -> dict[str, Any]:
        self._build()
        each = [
            {
                "state": {name: twin.optimizer.state.get(v, {}) for name, v in views.items()},
                "groups": [
                    {key: value for key, value in group.items() if not callable(value)}
                    for group in settings_of(twin.optimizer)
                ],
            }
            for twin, views in zip(self._twins, self._views, strict=True)
        ]
        return {"each": each}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._build()
        # What the shadows agree on is the real optimizer's, where a scheduler may have moved on.
        each = [saved["groups"] for saved in state["each"]]
        own = {key for groups in each for group in changes(each[0], groups) for key in group}
        for twin, views, saved in zip(self._twins, self._views, state["each"], strict=True):
            twin.update(
                [{key: group[key] for key in own & group.keys()} for group in saved["groups"]]
            )
            for name, view in views.items():
                real = self._real.state.get(self._parameters[name], {})
                twin.optimizer.state[view] = {
                    key: _placed(value, real.get(key), view.device)
                    for key, value in saved["state"][name].items()
                }

    def _switch(self, mode: str) -> None:
        for shadow, twin in enumerate(self._twins):
            getattr(twin.optimizer, mode)()
            self._settle(shadow)

    def _settle(self, shadow: int) -> None:
        for name, view in self._views[shadow].items():
            view.grad, row = None, self._stacks[name][shadow]
            if view.data_ptr() != row.data_ptr():  # the optimizer assigned to `.data`
                view.data = row.copy_(view.detach())

    def _build(self) -> None:
        if not self._twins:
            self._twins = [
                Twin(self._real, {self._parameters[name]: view for name, view in views.items()})
                for views in self._views
            ]
        for name in self._waiting:
            parameter = self._parameters[name]
            for twin, views in zip(self._twins, self._views, strict=True):
                twin.add(parameter, views[name], copy.deepcopy(self._real.state.get(parameter, {})))
        self._waiting.clear()


def _requires_closure(optimizer: Optimizer) -> bool:
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


def _like_real(gradients: Tensor | None, shadow: int, real: Tensor | None) -> Tensor | None:
    if gradients is None or real is None:
        return None
    gradient = gradients[shadow].to(real.dtype, copy=True)
    return gradient.sparse_mask(real.coalesce().to(gradient.device)) if real.is_sparse else gradient


def _placed(value: Any, real: Any, device: torch.device) -> Any:
    """A copy on the device of its real counterpart: counters may live on the host."""
    if isinstance(value, Tensor) and isinstance(real, Tensor):
        return value.to(real.device, copy=True)
    return map_tensors(lambda t: t.to(device, copy=True) if t.dim() else t.clone(), value)
