"""Steps the shadows one at a time, for optimizers that can't step a whole stack.

An optimizer may take a norm of a parameter, or depend on its shape, so in general each shadow needs
a separate copy of it (a `Twin`). A twin's parameters are views of that shadow's part of the stacks,
so its step updates the stacks in place. `stacked` is the faster way for elementwise optimizers, and
has the same methods.
"""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from iacv_torch.data.batches import map_tensors
from iacv_torch.sandbox.randomness import RandomState
from iacv_torch.shadows.twin import Settings, Twin, changes, settings_of


class SeparateReplay:
    """A copy of the `real` optimizer for each of `count` shadows.

    The stacks always hold weights and never offsets, so `relative` is false.
    """

    relative = False

    def __init__(self, real: Optimizer, count: int) -> None:
        self._real = real
        self._twins: list[Twin] = []
        self._stacks: dict[str, Tensor] = {}
        self._parameters: dict[str, Tensor] = {}
        self._views: list[dict[str, nn.Parameter]] = [{} for _ in range(count)]
        self._pending: list[str] = []  # the weights that the twins have not been given yet

    def add(self, name: str, parameter: Tensor, stack: Tensor) -> None:
        """Start to step `stack`, which holds the shadows of `parameter`."""
        self._stacks[name], self._parameters[name] = stack, parameter
        self._pending.append(name)
        for views, row in zip(self._views, stack, strict=True):
            views[name] = nn.Parameter(row)

    def prepare(
        self, settings: Settings, gradients: dict[str, Tensor | None]
    ) -> Callable[[], None]:
        """What steps the stacks by `gradients`, each (shadows, *shape), or None to skip one.

        `settings` holds the options of each parameter group that have changed since the last step.
        Call it before the real optimizer steps. The random state is left as it was.
        """
        self._prepare_twins()
        closure: list[Any] = [lambda: None] if _requires_closure(self._real) else []
        device = next(iter(self._stacks.values())).device
        before = RandomState(device)
        real = {name: parameter.grad for name, parameter in self._parameters.items()}

        def step() -> None:
            after = RandomState(device)
            for shadow, (twin, views) in enumerate(zip(self._twins, self._views, strict=True)):
                twin.update(settings)
                for name, view in views.items():
                    view.grad = _like_real(gradients[name], shadow, real[name])
                try:
                    before.restore()  # a noisy optimizer gives each shadow the real noise
                    twin.optimizer.step(*closure)
                finally:
                    after.restore()
                self._write_back(shadow)

        return step

    @contextmanager
    def in_eval_mode(self) -> Iterator[None]:
        """Call `eval()` on each shadow's schedule-free optimizer, and `train()` on leaving.

        Inside the context, the stacks hold the weights that are meant for evaluation.
        """
        self._prepare_twins()
        self._switch_mode("eval")
        try:
            yield
        finally:
            self._switch_mode("train")

    def state_dict(self) -> dict[str, Any]:
        """Return {"each": [...]}, with each shadow's optimizer state and group options."""
        self._prepare_twins()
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

    def load_state_dict(self, state: dict[str, Any], own_options: bool) -> None:
        """With `own_options` the shadows have another setting, and so other running values."""
        self._prepare_twins()
        # Load only the options that differ between shadows. The others must stay as the real
        # optimizer has them, since a scheduler may have changed them after the state was saved.
        each = [saved["groups"] for saved in state["each"]]
        differing = {key for groups in each for group in changes(each[0], groups) for key in group}
        if own_options:
            differing = {key for groups in each[:1] for group in groups for key in group}
        for twin, views, saved in zip(self._twins, self._views, state["each"], strict=True):
            twin.update(
                [{key: group[key] for key in differing & group.keys()} for group in saved["groups"]]
            )
            for name, view in views.items():
                real = self._real.state.get(self._parameters[name], {})
                twin.optimizer.state[view] = {
                    key: _placed(value, real.get(key), self._parameters[name].device, view.device)
                    for key, value in saved["state"][name].items()
                }

    def _switch_mode(self, mode: str) -> None:
        for shadow, twin in enumerate(self._twins):
            getattr(twin.optimizer, mode)()
            self._write_back(shadow)

    def _write_back(self, shadow: int) -> None:
        """Make sure that the stacks hold this shadow's new weights, and drop its gradients."""
        for name, view in self._views[shadow].items():
            view.grad = None
            row = self._stacks[name][shadow]
            if view.data_ptr() != row.data_ptr():  # the optimizer assigned to `.data`
                view.data = row.copy_(view.detach())

    def _prepare_twins(self) -> None:
        """Make the twins on first use, and give them any new weights with their real state."""
        if not self._twins:
            self._twins = [
                Twin(self._real, {self._parameters[name]: view for name, view in views.items()})
                for views in self._views
            ]
        for name in self._pending:
            parameter = self._parameters[name]
            for twin, views in zip(self._twins, self._views, strict=True):
                state, view = copy.deepcopy(self._real.state.get(parameter, {})), views[name]
                if view.device != parameter.device:  # the shadows are on the host
                    state = map_tensors(Tensor.cpu, state)
                twin.add(parameter, view, state)
        self._pending.clear()


def _requires_closure(optimizer: Optimizer) -> bool:
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


def _like_real(gradients: Tensor | None, shadow: int, real: Tensor | None) -> Tensor | None:
    """Return a copy of one shadow's gradient, in the dtype and layout of the `real` gradient.

    The result is None if either gradient is None, and the optimizer then skips the parameter.
    """
    if gradients is None or real is None:
        return None
    gradient = gradients[shadow].to(real.dtype, copy=True)
    return gradient.sparse_mask(real.coalesce().to(gradient.device)) if real.is_sparse else gradient


def _placed(value: Any, real: Any, of_weight: torch.device, of_shadow: torch.device) -> Any:
    """Copy a saved entry of optimizer state to its shadow's device.

    Optimizers often keep their counters on the CPU. So an entry whose `real` counterpart is not
    with its weight goes where that is, and a scalar without a counterpart stays where it is.
    """
    if isinstance(value, Tensor) and isinstance(real, Tensor):
        return value.to(of_shadow if real.device == of_weight else real.device, copy=True)
    return map_tensors(lambda t: t.to(of_shadow, copy=True) if t.dim() else t.clone(), value)
