"""Holds the real weights to what the optimizer's last step made of them.

The shadows replay the optimizer, and can follow no other change of the weights. So a copy is kept
after each update, and compared before the next and before each evaluation. Checkpoints store that
copy too, since shadows that are kept as offsets are measured from it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from iacv_torch._torch import copy_each, copy_on_write, still_shared
from iacv_torch.checks.protocol import Check
from iacv_torch.errors import IACVError, NotFinite
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.shadows.schedule_free import is_schedule_free, only_switched_mode, weights_in_mode
from iacv_torch.step.outputs import Step
from iacv_torch.step.readback import Numbers
from iacv_torch.step.real import RealStep
from iacv_torch.step.weights import is_large


class Anchor(Check):
    """`weights` are the real ones after the last update."""

    def __init__(self, model: TrackedModel) -> None:
        self._model = model
        self.weights: dict[str, Tensor] = {}
        self._sharing: set[str] = set()  # those that are copies on write
        self._moved: Numbers | None = None  # whether each has, if that was prefetched

    def prefetch(self, reals: Sequence[RealStep], clip: Clipping) -> list[Numbers]:
        now = self._model.weights
        self._moved = Numbers([(known != now[name]).any() for name, known in self.weights.items()])
        return [self._moved]

    def before_update(self) -> None:
        moved, self._moved = self._moved, None
        if moved is None or any(moved.read()):
            self.check()

    def before_evaluation(self, step: Step, shadows: ShadowStack) -> None:
        self.check()

    def resume(self) -> None:
        """Take the weights of a model that has been loaded, as its optimizer will step them."""
        self.update()
        if is_schedule_free(self._model.optimizer):
            trained = weights_in_mode(self._model, "train")
            self.weights |= {name: trained[name] for name in self._model.weights if name in trained}

    def update(self) -> None:
        """Take the present weights for the right ones."""
        targets, sources = [], []
        for name, parameter in self._model.weights.items():
            value = parameter.detach()
            if (shared := copy_on_write(value) if is_large(value) else None) is not None:
                self.weights[name] = shared
                self._sharing.add(name)
            elif name in self.weights and name not in self._sharing:
                targets.append(self.weights[name])
                sources.append(value)
            else:
                self.weights[name] = value.clone()
                self._sharing.discard(name)
        copy_each(targets, sources)

    def release(self) -> None:
        """Call just before the optimizer writes, which then need not copy. `update` must follow."""
        self.weights |= {name: self._model.weights[name].detach() for name in self._sharing}

    def check(self) -> None:
        """Raise if any weight has changed since `update`."""
        for name, known in self.weights.items():
            parameter = self._model.weights[name]
            if still_shared(known, parameter) or torch.equal(known, parameter):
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
