"""The model that the user gets, where that is not the one that the optimizer steps."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

from iacv_torch.run.stepper import ShadowStepper
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.averaging import Averaging, averaged, update_averages
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.schedule_free import is_schedule_free, weights_in_mode


class DeliveredModel:
    """An average over time, or what a schedule-free optimizer's `eval()` gives."""

    def __init__(self, model: TrackedModel, stepper: ShadowStepper) -> None:
        self._model, self._stepper = model, stepper
        self._schedule_free = is_schedule_free(model.optimizer)
        self.averaging: Averaging | None = None
        stepper.extra_copies = 2 * self._schedule_free

    def follow(self, averaging: Averaging) -> None:
        self.averaging = averaging
        # The averages, their copies while they are scored, and the gradients of the last step.
        self._stepper.extra_copies = 2 + averaging.ends_with_statistics_pass

    def average(self) -> dict[str, Tensor]:
        """The real average, if it is a model that can be scored."""
        averaging = self.averaging
        if averaging and averaging.started and not averaging.ends_with_statistics_pass:
            return averaging.values()
        return {}

    def describe(self) -> str:
        if self.averaging:
            return ", of the averaged weights once there are any"
        return " of the weights that optimizer.eval() gives" if self._schedule_free else ""

    def has_missed_updates(self) -> bool:
        """Whether the real average holds steps that the shadows took without one."""
        missing = any(not cohort.bank.averages for cohort in self._stepper.cohorts)
        return bool(missing and self.averaging and self.averaging.started)

    def repeat_step(self, clip: Clipping) -> None:
        for cohort in self._stepper.cohorts:
            cohort.bank.repeat_step(clip)

    def update_averages(self) -> None:
        assert self.averaging
        self._stepper.anchor.check()
        for cohort in self._stepper.cohorts:
            update_averages(cohort.bank, self._stepper.engines.reruns.sandbox, self.averaging)

    def keep_gradients(self) -> None:
        for cohort in self._stepper.cohorts:
            cohort.bank.keeps_gradients = True

    def take_averages(self, reset: list[str]) -> None:
        """The module has taken its average, and has started the buffers in `reset` afresh."""
        assert self.averaging
        present = dict(zip(self._model.carried, self._model.buffer_values(), strict=True))
        for cohort in self._stepper.cohorts:
            bank = cohort.bank
            for name, stack in averaged(bank, self.averaging.values())[0].items():
                bank.weights[name].copy_(stack)
            for name in present.keys() & reset:
                bank.buffers[name].copy_(present[name])
        self._stepper.anchor.update()

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """Inside, the module and the shadows are the delivered ones."""
        average, stepper = self.average(), self._stepper
        if not average and not self._schedule_free:
            yield
            return
        stepper.anchor.check()
        real = average or weights_in_mode(self._model, "eval")
        with ExitStack() as undo:
            for bank in (cohort.bank for cohort in stepper.cohorts):
                undo.callback(vars(bank).update, weights=bank.weights, buffers=bank.buffers)
                if average:
                    bank.weights, bank.buffers = averaged(bank, real)
                else:
                    bank.weights = bank.weights_in_eval_mode()
            undo.enter_context(holding(self._tensors(), real))
            undo.callback(setattr, stepper.anchor, "weights", stepper.anchor.weights)
            stepper.anchor.weights = {n: p.detach() for n, p in self._model.weights.items()}
            yield

    def prepare_restoring(self) -> None:
        """A later `optimizer.eval()` must not move the restored weights."""
        if self._schedule_free:
            self._model.optimizer.eval()  # type: ignore[attr-defined]

    @torch.no_grad()
    def adopt_restored(self) -> None:
        """The averaging loads its own copy at the end, for validation, and into checkpoints."""
        tensors = self._tensors()
        for name, value in self.averaging.values().items() if self.averaging else ():
            if name in tensors and _differ(value, tensors[name]):
                value.copy_(tensors[name])

    def _tensors(self) -> dict[str, Tensor]:
        model = self._model
        buffers = {name: table[key] for name, (table, key) in model.buffer_places().items()}
        return buffers | dict(model.module.named_parameters()) | model.optimized()


@contextmanager
def holding(tensors: dict[str, Tensor], values: dict[str, Tensor]) -> Iterator[None]:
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
