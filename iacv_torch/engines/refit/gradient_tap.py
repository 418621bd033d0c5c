"""Takes the real gradient from the real backward pass, so that it need not be computed again.

Hooks on the parameters copy what autograd brings them, before clipping or anything else edits
`.grad`. They are in place only from the end of a step to its update, and change no gradient.
"""

import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.utils.hooks import RemovableHandle, unserializable_hook

from iacv_torch.sandbox.sandbox import is_isolated
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.step.outputs import loss_of
from iacv_torch.step.readback import Numbers
from iacv_torch.step.real import RealStep


class GradientTap:
    """Sums what reaches each of the optimizer's parameters during one update.

    It reuses the tensors of the `last` update's tap, since allocating costs more than copying.
    """

    def __init__(self, model: TrackedModel, last: "GradientTap | None") -> None:
        self._model = model
        self._last_totals = last.totals if last else {}
        self._handles: dict[str, RemovableHandle] = {}
        self.totals: dict[str, Tensor] = {}
        self.closed = False

    def open(self) -> None:
        for name, parameter in self._model.optimized().items():
            if parameter.requires_grad and name not in self._handles and not is_lazy(parameter):
                self._handles[name] = parameter.register_hook(self._adder(name))

    def close(self) -> None:
        self.closed = True
        while self._handles:
            self._handles.popitem()[1].remove()

    def _adder(self, name: str) -> Callable[[Tensor], None]:
        def add(gradient: Tensor | None) -> None:
            if gradient is None or is_isolated(self._model.module):
                return
            if name in self.totals:
                self.totals[name].add_(gradient.detach())
            else:
                self.totals[name] = self._copy(name, gradient.detach().to_dense())

        return unserializable_hook(add)  # type: ignore[no-any-return]

    def _copy(self, name: str, gradient: Tensor) -> Tensor:
        old = self._last_totals.get(name)
        if old is None or old.shape != gradient.shape or old.dtype != gradient.dtype:
            return gradient.clone()
        return old.copy_(gradient)


class StepListener:
    """The `Listener` of `refit`. The steps of one update share a `tap`."""

    def __init__(self, model: TrackedModel, real: RealStep, tap: GradientTap) -> None:
        self._model, self.tap = model, tap
        self._real = weakref.proxy(real)  # which holds this listener

    def listening(self) -> AbstractContextManager[None]:
        return nullcontext()

    def finish(self, output: Any) -> None:
        if loss_of(output) is not None:
            self.tap.open()  # only now, since a step may take gradients for its own use

    def forecast(self) -> tuple[list[Numbers], list[Tensor] | None]:
        totals, weights = self.tap.totals, self._model.weights
        is_complete = totals.keys() == weights.keys()
        return [self._real.numbers], [totals[name] for name in weights] if is_complete else None

    def close(self) -> None:
        self.tap.close()
