"""Holds the real weights to what the optimizer's last step made of them.

The shadows replay the optimizer, and can follow no other change of the weights. So a copy is kept
after each update, and compared before the next and before each evaluation. Checkpoints store that
copy too, since shadows that are kept as offsets are measured from it.
"""

import torch
from torch import Tensor

from iacv_torch._torch import copy_each
from iacv_torch.errors import IACVError, NotFinite
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.schedule_free import is_schedule_free, only_switched_mode, weights_in_mode
from iacv_torch.step.readback import Numbers


class Anchor:
    """`weights` are the real ones after the last update."""

    def __init__(self, model: TrackedModel) -> None:
        self._model = model
        self.weights: dict[str, Tensor] = {}
        self._moved: Numbers | None = None  # whether each has, if that was prefetched

    def prefetch(self) -> Numbers:
        """Return whether each weight has moved, for `before_update` to find already read."""
        now = self._model.weights
        self._moved = Numbers([(known != now[name]).any() for name, known in self.weights.items()])
        return self._moved

    def before_update(self) -> None:
        moved, self._moved = self._moved, None
        if moved is None or any(moved.read()):
            self.check()

    def resume(self) -> None:
        """Take the weights of a model that has been loaded, as its optimizer will step them."""
        self.update()
        if is_schedule_free(self._model.optimizer):
            trained = weights_in_mode(self._model, "train")
            self.weights |= {name: trained[name] for name in self._model.weights if name in trained}

    def update(self) -> None:
        """Take the present weights for the right ones."""
        now = self._model.weights
        for name in now:
            if name not in self.weights:
                self.weights[name] = torch.empty_like(now[name].detach())
        copy_each([self.weights[name] for name in now], self._model.weight_values())

    def holds(self) -> bool:
        """Whether the weights are what the optimizer's last step has made of them."""
        return self.is_exact() or only_switched_mode(self._model, self.weights)

    def is_exact(self) -> bool:
        """As `holds`, but a schedule-free optimizer must not have switched its mode either."""
        now = self._model.weights
        return all(torch.equal(known, now[name]) for name, known in self.weights.items())

    def check(self) -> None:
        """Raise if any weight has changed since `update`."""
        for name, known in self.weights.items():
            parameter = self._model.weights[name]
            if torch.equal(known, parameter):
                continue
            if not parameter.isfinite().all():
                raise NotFinite(
                    f"The real weights ({name}) are not finite. Lower the learning rate."
                )
            if only_switched_mode(self._model, self.weights):
                return
            raise IACVError(
                f"{name} was changed outside the optimizer's step (by clamping, pruning, averaging "
                "or loading weights), and the shadows can't follow that. Express a constraint as "
                "a parametrization, or as the prox of iacv_torch.optim.ProximalSGD."
            )
