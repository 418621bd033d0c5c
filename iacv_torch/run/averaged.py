"""The model that the user ends up with, where that is an average and not the one that is stepped.

Two kinds are followed: an average over time that the front end describes (see `shadows.averaging`),
and what a schedule-free optimizer's `eval()` gives. The curve must describe that model, so at an
evaluation the module holds its average for a while, and the shadows are scored as theirs. Without
any averaging, all of this passes the real model and the shadows through.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from iacv_torch.checks.anchor import Anchor
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.shadows.averaging import Averaging, averaged, update_averages
from iacv_torch.shadows.bank import Bank
from iacv_torch.shadows.groups import ShadowGroup, ShadowStack
from iacv_torch.shadows.schedule_free import is_schedule_free, weights_in_mode
from iacv_torch.shadows.states import as_saved
from iacv_torch.step.rerun import are_finite


class AveragedModel:
    def __init__(self, sandbox: Sandbox, averaging: Averaging | None) -> None:
        self._sandbox, self._model, self._averaging = sandbox, sandbox.model, averaging
        self._schedule_free = is_schedule_free(sandbox.model.optimizer)

    @property
    def repeats_last_step(self) -> bool:
        """Whether a pass for BatchNorm's statistics will come, and end by repeating an update."""
        return bool(self._averaging and self._averaging.ends_with_statistics_pass)

    @property
    def extra_copies(self) -> int:
        """Of each shadow: its average, a copy to score, and the gradient of a step to repeat."""
        return 2 + self.repeats_last_step if self._averaging or self._schedule_free else 0

    def average(self) -> dict[str, Tensor]:
        """The real average, if it is a model that can be scored."""
        averaging = self._averaging
        if averaging and averaging.started and not averaging.ends_with_statistics_pass:
            return averaging.values()
        return {}

    def describe(self) -> str:
        """Words to follow "the loss" in a run's first line."""
        if self._averaging:
            return ", of the averaged weights once there are any"
        return " of the weights that optimizer.eval() gives" if self._schedule_free else ""

    def resume(self, groups: list[ShadowGroup]) -> str | None:
        """Give up, with a warning, if the real average holds steps that the shadows' lack."""
        if not self._averaging or not self._averaging.started:
            return None
        if all(group.bank.averages for group in groups):
            return None
        self._averaging = None
        return (
            "The saved shadows were not averaged, so IACV can't follow the weight averaging: the "
            "curve describes the raw weights. To score the average, train from the start."
        )

    def update(self, groups: list[ShadowGroup]) -> None:
        """Call just before the real average is updated."""
        for group in groups:
            if self._averaging:
                update_averages(group.bank, self._sandbox, self._averaging)

    def take_averages(self, groups: list[ShadowGroup], reset: list[str]) -> None:
        """The module has taken its average, and has started the buffers in `reset` afresh."""
        if not self._averaging:
            return
        present = dict(zip(self._model.carried, self._model.buffer_values(), strict=True))
        for bank in (group.bank for group in groups):
            for name, stack in averaged(bank, self._averaging.values())[0].items():
                bank.weights[name].copy_(stack)
            for name in present.keys() & reset:
                bank.buffers[name].copy_(present[name])

    @contextmanager
    def for_scoring(self, groups: list[ShadowGroup]) -> Iterator[list[ShadowStack]]:
        """Yield each group's shadows as they are scored. Inside, the module is so too."""
        average, stacks = self.average(), [group.stack() for group in groups]
        if not average and not self._schedule_free:
            yield stacks
            return
        for number, bank in enumerate(group.bank for group in groups):
            if average:
                weights, buffers = averaged(bank, average)
            else:
                weights, buffers = bank.weights_in_eval_mode(), bank.buffers
            stacks[number] = replace(
                stacks[number], weights=list(weights.values()), buffers=list(buffers.values())
            )
        with _holding(self._tensors(), average or weights_in_mode(self._model, "eval")):
            yield stacks

    def as_validated(self, bank: Bank, anchor: Anchor) -> dict[str, Any]:
        """Return the state of the shadows that go with the weights which the module has now."""
        if anchor.is_exact() or not are_finite(list(anchor.weights.values())):  # NaN equals nothing
            return bank.tensors()
        if self._schedule_free and anchor.holds():
            is_training = self._model.optimizer.param_groups[0].get("train_mode")
            weights = bank.weights if is_training else bank.weights_in_eval_mode()
            return as_saved(weights, bank.buffers, relative=False)
        if not self._averaging:
            raise IACVError(
                "Validation runs at other weights than the optimizer has made, and no shadow has "
                "their like. To validate an average on held_out(), use Lightning's WeightAveraging."
            )
        # The module has the average. Until that has begun, every shadow's is the real one.
        weights, buffers = (
            {name: bank.averages[name] for name in part if name in bank.averages}
            for part in (bank.weights, bank.buffers)
        )
        return as_saved(weights, buffers, relative=False)

    @contextmanager
    def restoring(self) -> Iterator[None]:
        """Restore the best weights inside this, so that nothing overwrites them later."""
        if self._schedule_free:  # a later `eval()` would move them
            self._model.optimizer.eval()  # type: ignore[attr-defined]
        yield
        # The averaging loads its own copy at the end, for validation, and into checkpoints.
        tensors = self._tensors()
        with torch.no_grad():
            for name, value in self._averaging.values().items() if self._averaging else ():
                if name in tensors and _differ(value, tensors[name]):
                    value.copy_(tensors[name])

    def _tensors(self) -> dict[str, Tensor]:
        model = self._model
        buffers = {name: table[key] for name, (table, key) in model.buffer_places().items()}
        return buffers | dict(model.module.named_parameters()) | model.optimized()


@contextmanager
def _holding(tensors: dict[str, Tensor], values: dict[str, Tensor]) -> Iterator[None]:
    """Inside, `tensors` hold the `values` of the same names."""
    with ExitStack() as undo:
        for name, value in values.items():
            if name in tensors and _differ(tensor := tensors[name].data, value):
                undo.callback(tensor.copy_, tensor.clone())
                tensor.copy_(value)
        yield


def _differ(tensor: Tensor, value: Tensor) -> bool:
    # Expanded and sparse tensors can't be written to, and are constants.
    writable = tensor.shape == value.shape and tensor.layout == torch.strided
    return writable and not torch.equal(tensor, value.to(tensor))
