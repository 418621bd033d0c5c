"""Takes the real gradient from the real backward pass, so that it need not be computed again.

Hooks on the parameters copy what autograd brings them, before clipping or anything else edits
`.grad`. They are in place only from the end of a step to its update, and change no gradient.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.utils.hooks import RemovableHandle, unserializable_hook

from iacv_torch.sandbox.sandbox import is_isolated
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.step.outputs import loss_of
from iacv_torch.step.readback import Numbers


class GradientTap:
    """The `Listener` of `refit`. Sums what reaches each parameter during the steps of one update.

    It reuses the tensors of the `last` update's tap, since allocating costs more than copying.
    """

    def __init__(self, model: TrackedModel, last: "GradientTap | None") -> None:
        self._model = model
        self._last_totals = last.totals if last else {}
        self._handles: dict[Tensor, RemovableHandle] = {}
        self.totals: dict[Tensor, Tensor] = {}  # by parameter
        self.closed = False

    def listening(self) -> AbstractContextManager[None]:
        return nullcontext()

    def finish(self, output: Any) -> None:
        """Set the hooks only now, since a step may take gradients for its own use."""
        for weight in self._model.held() if loss_of(output) is not None else ():
            if weight.requires_grad and weight not in self._handles and not is_lazy(weight):
                hook = unserializable_hook(partial(self._add, weight))
                self._handles[weight] = weight.register_hook(hook)

    def forecast(self) -> tuple[list[Numbers], list[Tensor] | None]:
        weights = self._model.weights.values()
        is_complete = self.totals.keys() == set(weights)
        return [], [self.totals[weight] for weight in weights] if is_complete else None

    def close(self) -> None:
        self.closed = True
        while self._handles:
            self._handles.popitem()[1].remove()

    def _add(self, parameter: Tensor, gradient: Tensor | None) -> None:
        if gradient is None or is_isolated(self._model.module):
            return
        gradient, old = gradient.detach(), self._last_totals.get(parameter)
        if parameter in self.totals:
            self.totals[parameter].add_(gradient)
        elif old is None or (old.shape, old.dtype) != (gradient.shape, gradient.dtype):
            self.totals[parameter] = gradient.to_dense().clone()
        else:
            self.totals[parameter] = old.copy_(gradient.to_dense())
