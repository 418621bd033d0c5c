"""Notices parameters that a hook keeps changing and the step reads, such as an averaged teacher.

The shadows can only share them, though they were probably computed from the real weights.
"""

import torch
from torch import Tensor

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.checks.protocol import Check, Notice
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.signatures import sketches
from iacv_torch.step.outputs import Step, loss_of
from iacv_torch.step.rerun import Reruns

_SKETCHED, _ROWS = 16, 8


class TeacherCheck(Check):
    def __init__(self, reruns: Reruns) -> None:
        self._model, self._data, self._reruns = reruns.model, reruns.data, reruns
        self._version, self._has_found = -1, False
        self._others: dict[str, Tensor] = {}  # the parameters that all shadows share
        self._sketches: list[Tensor] = []

    def at_start(self, step: Step) -> Notice | None:
        return self._compare(step)

    def before_evaluation(self, step: Step, shadows: ShadowStack) -> Notice | None:
        return self._compare(step)

    def _compare(self, step: Step) -> Notice | None:
        """Sketch the shared parameters, and try whether the step reads those that have moved."""
        if self._has_found:
            return None
        model, before = self._model, self._sketches
        is_renewed = self._version != model.version
        if is_renewed:
            tracked = model.weights.keys() | model.carried.keys()
            self._others = {n: p for n, p in model.module.named_parameters() if n not in tracked}
            self._version = model.version
        self._sketches = sketches(list(self._others.values()), _SKETCHED)
        if is_renewed:
            return None
        changes = zip(self._others, before, self._sketches, strict=True)
        moved = [name for name, old, new in changes if not torch.equal(old, new)]
        self._has_found = bool(moved) and self._is_read(step, moved)
        if not self._has_found:
            return None
        return Notice(
            f"The step reads {moved[0]}, which is changed outside the step and the optimizer. All "
            "shadows share it, so if it is computed from the real weights, as an averaged teacher "
            "is, it has seen every fold and the curve is too low. Update it inside the step, and "
            "each shadow gets its own."
        )

    def _is_read(self, step: Step, names: list[str]) -> bool:
        data, losses = self._data, []
        with self._reruns.session():
            start = self._reruns.sandbox.step_state()
            for values in ({}, {name: self._others[name].detach() * 2 + 0.1 for name in names}):
                try:
                    batch = data.load(data.spread(min(_ROWS, data.batch_size)), seed=0)
                    loss = loss_of(self._reruns.run(step, batch, start, values, seed=0))
                except Exception as error:
                    raise_unless_the_users(error)
                    return False
                losses.append(None if loss is None else f"{loss.item():.4g}")
        return losses[0] != losses[1]
