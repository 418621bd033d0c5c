"""Refuses state through which held-out samples may reach their own score.

A shadow never trains on its fold. But it shares whatever a hook computes for the real model, and
while it is scored the step may update state from the very samples that it scores. Neither can be
prevented, and IACV can't see what that state is computed from. So it goes by where it is kept.
"""

import torch
from torch import Tensor, nn

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.checks.protocol import Check, Update
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.errors import Leak
from iacv_torch.sandbox.step_state import Modes, StepState, set_modes
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.signatures import sketches
from iacv_torch.step.outputs import Step, loss_of
from iacv_torch.step.rerun import Reruns

_SKETCHED, _ROWS = 16, 8
_OUTSIDE = "a parameter outside the module"


class SharedStateCheck(Check):
    """Finds shared parameters and buffers that change between evaluations, and that steps read."""

    def __init__(self, reruns: Reruns) -> None:
        self._model, self._reruns = reruns.model, reruns
        self._sketches: dict[str, Tensor] = {}
        self._modes: Modes = {}  # in which the step trains
        self._parameters: list[Tensor] = []  # all that the step can reach

    def at_update(self, update: Update) -> None:
        if update.readings and not self._modes:
            start = update.readings[0].real.start
            self._modes = dict(zip(start.modules, start.modes, strict=True))
            found = (one for special in start.snapshot.special for one in special.parameters)
            self._parameters = [one for one in found if isinstance(one, nn.Parameter)]

    def at_start(self, step: Step) -> None:
        self._compare(step)

    def before_evaluation(self, step: Step, shadows: ShadowStack) -> None:
        self._compare(step)

    def _compare(self, step: Step) -> None:
        shared, before = self._shared(), self._sketches
        self._sketches = dict(zip(shared, sketches(list(shared.values()), _SKETCHED), strict=True))
        moved = {
            name: shared[name]
            for name, now in self._sketches.items()
            if len(before.get(name, ())) and not torch.equal(before[name], now)
        }
        if moved and (name := self._first_that_is_read(step, moved)):
            raise Leak(
                f"The step reads {name.partition('#')[0]}, which all shadows share "
                "although a hook changes it. An averaged teacher or class prototypes have thus "
                "seen every fold. Keep it in the module and update it inside the step, from the "
                "first batch on and under `if self.training`, and each shadow gets its own. If it "
                "only follows a schedule, keep it in a plain attribute."
            )

    def _shared(self) -> dict[str, Tensor]:
        """Return what may have learned from the samples.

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
            if (buffer := table[key]).is_floating_point()
            and buffer.numel() > 1
            and buffer not in class_weights
        }
        found |= dict(model.module.named_parameters())
        own = {*found.values(), *model.weights.values()}
        outside = {f"{_OUTSIDE}#{number}": one for number, one in enumerate(self._parameters)}
        found |= {name: one for name, one in outside.items() if one not in own}
        tracked = model.weights.keys() | model.carried.keys()
        return {name: value for name, value in found.items() if name not in tracked}

    def _first_that_is_read(self, step: Step, moved: dict[str, Tensor]) -> str | None:
        reruns = self._reruns
        with reruns.session():
            set_modes(self._modes)
            start = reruns.sandbox.step_state()
            usual = _loss(reruns, step, start)
            # What the step itself updates is for `remembering` to judge.
            updated = set(reruns.sandbox.changed_since(start)) & self._model.buffer_places().keys()
            written = {id(record.target) for record in start.changes()}
            names = [
                n for n, value in moved.items() if n not in updated and id(value) not in written
            ]

            def on_other_values(batch: object) -> object:
                for name in names:
                    moved[name].data = moved[name].detach() * 2 + 0.1
                return step(batch)

            values = {name: moved[name].data for name in names}
            try:
                is_read = bool(names) and _loss(reruns, on_other_values, start) != usual
            finally:
                for name, value in values.items():
                    moved[name].data = value
        return names[0] if is_read else None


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
