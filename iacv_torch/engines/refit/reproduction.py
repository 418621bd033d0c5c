"""Holds a rerun at the real weights to the real step.

`refit` is right only if running the step again gives what it gave. So the rerun's loss must equal
the real one. Where the real draws can't be had, as under `torch.compile`, the rerun must at least
repeat itself. The same run shows the step's precision, and which state it writes to.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from iacv_torch._torch import DispatchMode, has_compiled
from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.batches import tensors_in
from iacv_torch.errors import IACVError, RunChanged
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import LossFunction
from iacv_torch.step.device_losses import guarded_losses
from iacv_torch.step.outputs import (
    mismatch,
    needs_other_ranks,
    steps_from,
    writes_to_weight,
)
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns, times
from iacv_torch.tolerances import SAME_STEP, Tolerance, coarsest


class Reproduction:
    """Use it inside a session of `reruns`, at the real weights."""

    def __init__(self, model: TrackedModel, reruns: Reruns, loss_fn: LossFunction | None) -> None:
        self._model, self._reruns, self._loss_fn = model, reruns, loss_fn
        self._tolerance = Tolerance(model.largest)
        self.bits = 32  # of the coarsest type in the step
        self.same_draws = True  # false where the real step's draws can't be had, as when compiled
        self.same_bits = True  # whether the rerun gave exactly the real loss
        self.changed: set[str] = set()  # the places of the module's state that reruns wrote to

    def gradient(self, real: RealStep) -> dict[str, Tensor]:
        """The step's gradient for the parameters that it reaches. Refuses if its loss differs."""
        reruns = self._reruns
        parameters = {name: p for name, p in self._model.optimized().items() if not is_lazy(p)}
        with guarded_losses(self._model.device), _Inspection() as inspection:
            loss = self._loss(real)
        self.bits = coarsest(inspection.dtypes)
        self.changed.update(self._reruns.sandbox.changed_since(real.start))
        found = reruns.gradient(loss, real.loss_scale, list(parameters.values()))
        self._refuse_reading_gradients(real, loss.item(), parameters)
        self._check(real, loss.item(), inspection.draws)
        pairs = zip(parameters, found, strict=True)
        return {name: times(part, 1 / real.loss_scale) for name, part in pairs if part is not None}

    def vet_weights(self, real: RealStep) -> None:
        """Refuse a step that writes to them, and find whether they can be pointed elsewhere."""
        reruns, weights = self._reruns, self._model.weights
        reruns.weights.scatter(0)
        before = [weight.detach().clone() for weight in weights.values()]
        in_place = self._value(real)
        pairs = zip(weights.items(), before, strict=True)
        written = [name for (name, weight), old in pairs if not torch.equal(weight, old)]
        if written:
            raise writes_to_weight(written[0])
        reruns.weights.try_pointing(before, lambda: _are_close(self._value(real), in_place))

    def _refuse_reading_gradients(
        self, real: RealStep, loss: float, parameters: Mapping[str, Tensor]
    ) -> None:
        """A sandbox starts without gradients, so any come from the step's own backward pass."""
        written = {name: p.grad for name, p in parameters.items() if p.grad is not None}
        for gradient in written.values():
            if not gradient.is_sparse:
                gradient.data.add_(1)
        if written and not _are_close(self._value(real), loss):
            raise IACVError(
                f"The step calls backward itself, and its loss depends on the .grad of weights "
                f"such as {next(iter(written))}, of which shadows have none. Take that gradient "
                "with torch.autograd.grad, and don't write to the weights."
            )

    def _value(self, real: RealStep) -> float:
        try:
            return self._loss(real).item()
        except Exception as error:
            raise_unless_the_users(error)
            return math.nan

    def _check(self, real: RealStep, again: float, draws: bool) -> None:
        loss = real.loss_value
        self.same_bits = loss == again
        agrees = real.repeatable and self._agree(loss, again)
        # Compiled code has masks of its own. They can turn the gradient and leave the loss as it
        # is, as before a layer that starts at zero.
        self.same_draws = agrees and not (draws and has_compiled())
        if real.repeatable and not agrees:
            third = self._loss(real).item()
            repeats = self._agree(again, third)
            if not repeats or not self._depends_on_the_seed(real, again):
                with self._reruns.sandbox.exchanges.with_other_answers():
                    if repeats and not self._agree(again, self._loss(real).item()):
                        raise needs_other_ranks()
                # If reruns differ from each other, each may have used something up.
                kind = (
                    RunChanged if abs(again - third) > SAME_STEP.usual * abs(again) else IACVError
                )
                raise kind(mismatch(loss, [again], of_loss_fn=False))
        if self._loss_fn:
            steps = steps_from(self._loss_fn, self._model.module, len(real.indices))
            found = [self._loss(replace(real, step=step)).item() for step in steps]
            if not any(self._agree(again, value) for value in found):
                raise IACVError(mismatch(again, found, of_loss_fn=True))

    def _depends_on_the_seed(self, real: RealStep, loss: float) -> bool:
        """It takes two, since one may be the very seed that the user has set."""
        return any(not _are_close(loss, self._loss(real, seed).item()) for seed in (0, 1))

    def _loss(self, real: RealStep, seed: int | None = None) -> Tensor:
        if (loss := self._reruns.repeat(real, seed)) is None:
            raise IACVError(
                "The step gave a loss, but returned None on being run again. It may use a random "
                "generator that no seed repeats. Draw from torch's, or from one that is kept."
            )
        return loss

    def _agree(self, first: float, second: float) -> bool:
        if not math.isfinite(first):
            return not math.isfinite(second)
        return self._tolerance.accepts(abs(first - second), abs(first), self.bits, fresh=True)


def _are_close(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=SAME_STEP.usual)


class _Inspection(DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.dtypes: set[torch.dtype] = set()
        self.draws = False

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        self.dtypes.update(tensor.dtype for tensor in tensors_in(result))
        self.draws = self.draws or torch.Tag.nondeterministic_seeded in op.tags
        return result
