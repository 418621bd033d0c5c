"""Refuses state through which held-out samples may reach their own score.

A shadow never trains on its fold. But it shares whatever a hook computes for the real model, and
while it is scored the step may update state from the very samples that it scores. Neither can be
prevented, and IACV can't see what that state is computed from. So it goes by where it is kept.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.checks.protocol import Check, Update
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.errors import Leak
from iacv_torch.sandbox.snapshot import SpecialObjects
from iacv_torch.sandbox.step_state import Modes, StepState, set_modes
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.signatures import sketches
from iacv_torch.step.outputs import Step, loss_of
from iacv_torch.step.rerun import Reruns

_SKETCHED, _ROWS = 16, 8


class SharedStateCheck(Check):
    """Finds shared parameters and buffers that hooks change, and that the step reads."""

    def __init__(self, reruns: Reruns) -> None:
        self._model, self._reruns = reruns.model, reruns
        self._modes: Modes = {}  # in which the step trains
        self._reachable: Sequence[SpecialObjects] = ()  # from the latest step
        self._written: set[str] = set()  # by steps, which is for `remembering` to judge
        self._known: dict[str, tuple[Tensor, Tensor]] | None = None  # each with its sketch

    def at_update(self, update: Update) -> None:
        for real in (reading.real for reading in update.readings):
            self._written.update(real.changed)
            self._reachable = real.start.snapshot.special
            self._modes = self._modes or dict(
                zip(real.start.modules, real.start.modes, strict=True)
            )

    def at_start(self, step: Step) -> None:
        self._compare(step)

    def before_evaluation(self, step: Step, shadows: ShadowStack) -> None:
        self._compare(step)

    def _compare(self, step: Step) -> None:
        shared, before = self._shared(), self._known
        found = sketches(list(shared.values()), _SKETCHED)
        self._known = dict(zip(shared, zip(shared.values(), found, strict=True), strict=True))
        if before is None:
            return
        moved = {n: new[0] for n, new in self._known.items() if _has_moved(before.get(n), *new)}
        if moved and (name := self._first_that_is_read(step, moved)):
            raise Leak(
                f"The step reads {name.partition('#')[0]}, which all shadows share although a hook "
                "changes it. An averaged teacher or class prototypes have thus seen every fold. "
                "Keep it in the module and update it inside the step, from the first batch on and "
                "under `if self.training`, and each shadow gets its own. If it only follows a "
                "schedule, keep it in a plain attribute."
            )

    def _shared(self) -> dict[str, Tensor]:
        """Return what may have learned from the samples, and no shadow has a copy of.

        A buffer of one number, of whole numbers, or of one of torch's losses is taken for a count
        or a schedule.
        """
        model = self._model
        layers = model.module.modules()
        losses = [layer for layer in layers if type(layer).__module__ == nn.MSELoss.__module__]
        class_weights = {buffer for loss in losses for buffer in loss.buffers()}
        found = {
            name: buffer
            for name, (table, key) in model.buffer_places().items()
            if (buffer := table[key]).is_floating_point() and buffer.numel() > 1
            if buffer not in class_weights and name not in self._written
        }
        found |= dict(model.module.named_parameters())
        own = set(found.values())
        for one in (one for special in self._reachable for one in special.parameters):
            if isinstance(one, nn.Parameter) and one not in own:
                found[f"a parameter outside the module#{id(one)}"] = one
        trained = {one for one in model.optimized().values() if one.requires_grad}
        trained.update(model.weights.values())
        return {n: one for n, one in found.items() if one not in trained and n not in model.carried}

    def _first_that_is_read(self, step: Step, moved: dict[str, Tensor]) -> str | None:
        reruns = self._reruns
        with reruns.session():
            set_modes(self._modes)
            start = reruns.sandbox.step_state()
            usual = _loss(reruns, step, start)
            written = {id(record.target) for record in start.changes()}
            moved = {name: one for name, one in moved.items() if id(one) not in written}
            values = {one: one.data for one in moved.values()}

            def on_other_values(batch: object) -> object:
                for one, value in values.items():
                    one.data = value * 2 + 0.1
                return step(batch)

            try:
                is_read = bool(moved) and _loss(reruns, on_other_values, start) != usual
            finally:
                for one, value in values.items():
                    one.data = value
        return next(iter(moved)) if is_read else None


def _has_moved(before: tuple[Tensor, Tensor] | None, tensor: Tensor, sketch: Tensor) -> bool:
    """A new parameter may be a copy of the model. A new or resized buffer is taken for a cache."""
    if before is None:
        return isinstance(tensor, nn.Parameter) and len(sketch) > 0
    is_comparable = len(before[1]) > 0 and before[0].shape == tensor.shape
    return is_comparable and not torch.equal(before[1], sketch)


class ScoredStateCheck(Check):
    """Finds carried state that the step also updates in eval mode.

    If the loss then reads the new value, it depends on the other rows, and so counts as coupled.
    """

    def __init__(self, engines: EngineChoice) -> None:
        self._engines, self._reruns = engines, engines.reruns

    def at_start(self, step: Step) -> None:
        reruns, scoring = self._reruns, self._engines.loss.scoring
        if not reruns.model.carried or not scoring.form.couples:
            return
        with reruns.session(), scoring.learner.evaluating():
            start = reruns.sandbox.step_state()
            _loss(reruns, scoring.step_for(step)(len(_samples(reruns))), start)
            updated = [n for n in reruns.sandbox.changed_since(start) if n in reruns.model.carried]
        updated = [name for name in updated if not self._is_torchs(name)]
        if updated:
            raise Leak(
                f"The step updates {updated[0]} in eval mode too, so held-out samples can have a "
                "say in their own score. Update it only under `if self.training`."
            )

    def _is_torchs(self, name: str) -> bool:
        """Its quantization observers update in any validation loop too, and see no label."""
        layers = dict(self._reruns.model.module.named_modules())
        return type(layers.get(name.rpartition(".")[0])).__module__.startswith("torch.")


def _samples(reruns: Reruns) -> list[int]:
    return reruns.data.spread(min(_ROWS, reruns.data.batch_size))


def _loss(reruns: Reruns, step: Step, start: StepState) -> str | None:
    """Return the loss on a few samples. It is text, so that NaN equals itself."""
    try:
        batch = reruns.data.load(_samples(reruns), seed=0)
        loss = loss_of(reruns.run(step, batch, start, seed=0))
    except Exception as error:
        raise_unless_the_users(error)
        return None
    return None if loss is None else f"{loss.item():.4g}"
