"""Ways to the gradient of a real update, for the checks on it."""

from collections.abc import Callable, Sequence
from operator import is_

import torch

from iacv_torch.data.batches import copy_batch
from iacv_torch.engines.forecast import forecast
from iacv_torch.run.checks import Anchor
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.groups import Tensors
from iacv_torch.step.outputs import loss_of
from iacv_torch.step.readback import Numbers, read_together
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns, filled


def total_gradient(
    model: TrackedModel, reals: Sequence[RealStep], gradients: Sequence[Tensors]
) -> Tensors:
    total: Tensors = []
    for real, gradient in zip(reals, gradients, strict=True):
        gradient = gradient if real.scale == 1 else [part * real.scale for part in gradient]
        total = [a + b for a, b in zip(total, gradient, strict=True)] if total else gradient
    return total or [torch.zeros_like(weight) for weight in model.weight_values()]


def repeated_gradients(reruns: Reruns, reals: Sequence[RealStep]) -> list[Tensors] | None:
    """Of the steps run again. None if a loss differs in any bit, as a compiled one may."""
    weights = list(reruns.model.weights.values())
    gradients: list[Tensors] = []
    with reruns.session():
        for real in reals:
            loss = loss_of(reruns.run(real.step, copy_batch(real.batch), real.start))
            if loss is None or loss.item() != real.loss_value:
                return None
            found = filled(reruns.gradient(loss, real.loss_scale, weights), weights)
            gradients.append([part / real.loss_scale for part in found])
    return gradients


class Lookahead:
    """All that the checks of a usual update need from the device, in a single read."""

    def __init__(self, model: TrackedModel, anchor: Anchor) -> None:
        self._model, self._anchor = model, anchor
        self._expected: list[Tensors] = []
        self._measured: Numbers | None = None
        self.weights_are_unchanged = False  # as far as is known

    def read(
        self, reals: list[RealStep], measure: Callable[[Tensors], Numbers], others: list[Numbers]
    ) -> None:
        forecasts = [forecast(real, self._model) for real in reals]
        moved = self._anchor.moved()
        wanted = [moved, *others, *(numbers for asked, _ in forecasts for numbers in asked)]
        self._expected = [gradient for _, gradient in forecasts if gradient]
        if len(self._expected) == len(reals):
            self._measured = measure(total_gradient(self._model, reals, self._expected))
            wanted.append(self._measured)
        read_together(wanted)
        self.weights_are_unchanged = not any(moved.read())

    def measured(self, gradients: list[Tensors]) -> Numbers | None:
        """What `measure` gave, if the engine has found the very tensors that were expected."""
        expected, found = ([t for ts in part for t in ts] for part in (self._expected, gradients))
        same = len(expected) == len(found) and all(map(is_, expected, found))
        return self._measured if same else None
