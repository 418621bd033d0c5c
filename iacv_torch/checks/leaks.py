"""Warns of state through which held-out samples may reach their own score.

A shadow never trains on its fold. But it shares whatever a hook computes for the real model, and
while it is scored the step may update state from the very samples that it scores. Neither can be
prevented, and only the user knows what that state is computed from.
"""

import torch
from torch import Tensor

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.checks.protocol import Check, Notice
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.signatures import sketches
from iacv_torch.step.outputs import Step, loss_of
from iacv_torch.step.rerun import Reruns

_SKETCHED, _ROWS = 16, 8


class SharedStateCheck(Check):
    """Finds shared parameters and buffers that keep changing, and that the step reads."""

    def __init__(self, reruns: Reruns) -> None:
        self._model, self._reruns = reruns.model, reruns
        self._version, self._has_found = -1, False
        self._names: list[str] = []
        self._sketches: list[Tensor] = []

    def at_start(self, step: Step) -> Notice | None:
        return self._compare(step)

    def before_evaluation(self, step: Step, shadows: ShadowStack) -> Notice | None:
        return self._compare(step)

    def _compare(self, step: Step) -> Notice | None:
        if self._has_found:
            return None
        shared, before = self._shared(), self._sketches
        is_renewed = self._version != self._model.version or list(shared) != self._names
        self._version, self._names = self._model.version, list(shared)
        self._sketches = sketches(list(shared.values()), _SKETCHED)
        if is_renewed:
            return None
        changes = zip(shared.items(), before, self._sketches, strict=True)
        moved = dict(item for item, old, new in changes if not torch.equal(old, new))
        if not moved or not (name := self._first_that_is_read(step, moved)):
            return None
        self._has_found = True
        return Notice(
            f"The step reads {name}, which all shadows share although it keeps changing. If it is "
            "computed from the real weights or batches, as an averaged teacher or class prototypes "
            "are, it has seen every fold and the curve is too low. Update it inside the step, from "
            "the first batch on and under `if self.training`, and each shadow gets its own."
        )

    def _shared(self) -> dict[str, Tensor]:
        """A buffer of one number, or of whole numbers, is taken for a schedule or a count."""
        model = self._model
        buffers = {name: table[key] for name, (table, key) in model.buffer_places().items()}
        found = {n: b for n, b in buffers.items() if b.is_floating_point() and b.numel() > 1}
        found |= dict(model.module.named_parameters())
        tracked = model.weights.keys() | model.carried.keys()
        return {name: value for name, value in found.items() if name not in tracked}

    def _first_that_is_read(self, step: Step, moved: dict[str, Tensor]) -> str | None:
        reruns = self._reruns
        with reruns.session():
            start = reruns.sandbox.step_state()
            usual = _loss(reruns, step, start, {})
            # A buffer that the step itself updates is shared only if no weight or row affects it.
            updated = set(reruns.sandbox.changed_since(start)) & self._model.buffer_places().keys()
            start.install()
            others = {n: value.detach() * 2 + 0.1 for n, value in moved.items() if n not in updated}
            is_read = bool(others) and _loss(reruns, step, start, others) != usual
        return next(iter(others)) if is_read else None


class ScoredStateCheck(Check):
    """Finds carried state that the step also updates in eval mode.

    If the loss then reads the new value, it depends on the other rows, and so counts as coupled.
    """

    def __init__(self, engines: EngineChoice) -> None:
        self._engines, self._reruns = engines, engines.reruns

    def at_start(self, step: Step) -> Notice | None:
        reruns, scoring = self._reruns, self._engines.loss.scoring
        if not reruns.model.carried or not scoring.form.couples:
            return None
        with reruns.session(), scoring.learner.evaluating():
            start = reruns.sandbox.step_state()
            _loss(reruns, scoring.step_for(step)(len(_samples(reruns))), start, {})
            updated = [n for n in reruns.sandbox.changed_since(start) if n in reruns.model.carried]
        updated = [name for name in updated if not self._is_torchs(name)]
        if not updated:
            return None
        return Notice(
            f"The step updates {updated[0]} in eval mode too. If the loss reads the new value, "
            "held-out samples have a say in their own score, and the curve is too low. Update it "
            "only under `if self.training`."
        )

    def _is_torchs(self, name: str) -> bool:
        """Its quantization observers update in any validation loop too, and see no label."""
        layers = dict(self._reruns.model.module.named_modules())
        return type(layers.get(name.rpartition(".")[0])).__module__.startswith("torch.")


def _samples(reruns: Reruns) -> list[int]:
    return reruns.data.spread(min(_ROWS, reruns.data.batch_size))


def _loss(reruns: Reruns, step: Step, start: StepState, values: dict[str, Tensor]) -> str | None:
    """On a few samples, with these `values` in the state. As text, so that NaN equals itself."""
    try:
        batch = reruns.data.load(_samples(reruns), seed=0)
        loss = loss_of(reruns.run(step, batch, start, values, seed=0))
    except Exception as error:
        raise_unless_the_users(error)
        return None
    return None if loss is None else f"{loss.item():.4g}"
