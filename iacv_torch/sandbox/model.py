"""The model being watched, and which of its tensors differ between shadows."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torchmetrics import Metric

from iacv_torch._torch import buffer_table, eager_only, parameter_table
from iacv_torch.sandbox.rollback import sandbox
from iacv_torch.sandbox.step_state import Place, StepState


class WatchedModel:
    """`weights` are the parameters that have had a gradient and that the optimizer holds.

    `carried` are the buffers computed from them, such as BatchNorm's statistics. Both only grow.
    """

    def __init__(
        self,
        module: nn.Module,
        optimizer: Optimizer,
        muted: Callable[[], AbstractContextManager[Any]] = nullcontext,
        roots: tuple[Any, ...] = (),
    ) -> None:
        self.module, self.optimizer, self._muted = module, optimizer, muted
        self._roots = roots
        self.weights: dict[str, nn.Parameter] = {}
        self.carried: dict[str, Place] = {}

    @property
    def device(self) -> torch.device:
        return self.optimizer.param_groups[0]["params"][0].device

    @property
    def version(self) -> int:
        return len(self.weights) + len(self.carried)

    @property
    def weight_count(self) -> int:
        return sum(weight.numel() for weight in self.weights.values())

    def optimized(self) -> dict[str, nn.Parameter]:
        names = {id(parameter): name for name, parameter in self.module.named_parameters()}
        held = [parameter for group in self.optimizer.param_groups for parameter in group["params"]]
        return {names.get(id(p), f"optimizer.{position}"): p for position, p in enumerate(held)}

    def buffer_places(self) -> dict[str, Place]:
        return {
            f"{prefix}.{key}".removeprefix("."): (buffer_table(module), key)
            for prefix, module in self.module.named_modules()
            for key, value in buffer_table(module).items()
            if value is not None and not isinstance(module, Metric)
        }

    def state_places(self) -> dict[str, Place]:
        """Buffers, plain tensor attributes, and the parameters that are not `weights`."""
        trained = set(self.weights.values())
        return self.buffer_places() | {
            f"{prefix}.{key}".removeprefix("."): (table, key)
            for prefix, module in self.module.named_modules()
            if not isinstance(module, Metric)
            for table in (parameter_table(module), vars(module))
            for key, value in table.items()
            if isinstance(value, Tensor) and value not in trained
        }

    def changed_since(self, start: StepState) -> list[str]:
        """The names of the `state_places` that no longer hold what they held at `start`."""
        return [name for name, place in self.state_places().items() if start.differs(place)]

    def put(self, place: Place, value: Tensor) -> None:
        """Give `place` a copy of `value`, until the next `install` or the end of the sandbox."""
        table, key = place
        value = value.detach().clone()
        frozen = isinstance(table[key], nn.Parameter)
        table[key] = nn.Parameter(value, requires_grad=False) if frozen else value

    def track(self, weights: list[str], buffers: list[str], known_before: bool = False) -> None:
        """`known_before` admits weights that an earlier optimizer held and this one does not."""
        earlier = dict(self.module.named_parameters()) if known_before else self.weights
        parameters, places = earlier | self.optimized(), self.state_places()
        self.weights = {n: p for n, p in parameters.items() if n in self.weights or n in weights}
        self.carried = {n: p for n, p in places.items() if n in self.carried or n in buffers}

    def weight_values(self) -> list[Tensor]:
        return [parameter.detach() for parameter in self.weights.values()]

    def buffer_values(self) -> list[Tensor]:
        return [table[key].detach() for table, key in self.carried.values()]

    def step_state(self) -> StepState:
        return StepState(list(self.module.modules()), self.device)

    @contextmanager
    def sandbox(self, *roots: Any, at: StepState | None = None) -> Iterator[dict[int, Place]]:
        """Run the user's code silently, now or `at` an earlier state, and undo what it changes."""
        with sandbox([self.module, self.optimizer.param_groups, *self._roots, *roots], self.device):
            places = at.install() if at else {}
            with self._muted(), eager_only():
                yield places

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        # Not `eval()`: some modules override it to change their weights.
        modes = [(module, module.training) for module in self.module.modules()]
        try:
            for module, _ in modes:
                module.training = False
            yield
        finally:
            for module, training in modes:
                module.training = training
