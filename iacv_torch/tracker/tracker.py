"""The tracker: approximate leave-one-out loss for any training loop."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from iacv_torch.data.edits import Delivery
from iacv_torch.data.indexing import BatchIndices
from iacv_torch.errors import IACVError
from iacv_torch.intervals import GrowingIntervals
from iacv_torch.results.results import Results
from iacv_torch.run.run import Run, Training
from iacv_torch.run.saved import on_host
from iacv_torch.settings import Settings
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.memory import free_device
from iacv_torch.step.outputs import loss_of
from iacv_torch.tracker.skips import SkippedUpdates


class IACVTracker(Results):
    """Follows a plain PyTorch loop with shadows, as `IACVCallback` follows a Trainer.

    Args:
        model: The model, or its DistributedDataParallel wrapper.
        optimizer: The optimizer that trains it.
        step: `step(model, batch)` returns the loss. It also moves the batch to the device.
        loader: The training DataLoader.
        clip_norm, clip_value: The limit at which the loop clips gradients, if it does.
        settings: As for `IACVCallback`, without `every_n_steps` and `prefix`.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        step: Callable[[Any, Any], Any],
        loader: DataLoader,
        *,
        clip_norm: float | None = None,
        clip_value: float | None = None,
        **settings: Any,
    ) -> None:
        self._model, self._step = model, step
        self._module: nn.Module = (
            model.module if isinstance(model, DistributedDataParallel) else model
        )
        self._settings = Settings(**settings)
        training = Training(
            self._module, optimizer, loader, self._module is not model, roots=(step,)
        )
        run = Run(training, self._settings)
        run.clip, self._record = Clipping(clip_norm, clip_value), run.record
        self._run: Run | None = run  # until `finish`, which leaves only the state
        self._final: dict[str, Any] = {}
        self._optimizer, self._skips = optimizer, SkippedUpdates(optimizer)
        self._indices = BatchIndices(loader)
        self._current: Any = None
        self._delivery: Delivery | None = None
        self._delivery_checks, self._loader_checks = GrowingIntervals(), GrowingIntervals()

    def batches(self) -> Iterator[Any]:
        """One epoch of the loader's batches. `step` then knows which samples each holds."""
        if self._run:
            self._run.epoch += 1
        for batch in self._indices.loader:
            self._current = self._indices.pop()
            self._delivery = Delivery(batch, thorough=self._delivery_checks.is_due())
            yield batch
        if self._run:
            self._run.exposure.note_now_and_then(self._run.steps)

    def step(self, batch: Any, indices: Any = None, scale: float = 1.0) -> Any:
        """Run the step on `batch`, and return what it returns.

        `indices` name the samples of a batch that didn't come from `batches()`. `scale` is what
        the loop multiplies the loss by before `backward`, as it does to accumulate gradients.
        """
        if (run := self._run) is None:
            return self._step(self._model, batch)
        self._delivery = self._delivery if indices is None else None
        indices, self._current = self._current if indices is None else indices, None
        if indices is None:
            raise IACVError(
                "The tracker doesn't know which samples this batch holds. Loop over "
                "tracker.batches(), or pass their indices to step()."
            )
        if run.following:
            with run.deferred():
                self._refuse_edits(run, batch, indices)
        kind = self._optimizer.param_groups[0]["params"][0].device.type
        dtype, enabled = torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind)

        def again(batch: Any) -> Any:
            with torch.autocast(kind, dtype) if enabled else nullcontext():
                return self._step(self._module, batch)

        if self._skips.happened(run.steps):
            run.forget_batches()
        output = run.watch(lambda: self._step(self._model, batch), again, batch, indices, scale)
        if run.following:
            with run.deferred():
                self._skips.expect_backward(loss_of(output), run.steps)
        return output

    def evaluate(self) -> dict[str, Any] | None:
        """Score the shadows, and add a row to `history`. None if there are no shadows."""
        if (run := self._run) is None:
            return None
        run.exposure.note_now_and_then(run.steps)
        return run.evaluate(run.steps, max(run.epoch, 0))

    @property
    def should_stop(self) -> bool:
        """Whether `patience` has run out. It turns false again if the loss recovers."""
        return self._record.out_of_patience(self._settings) is not None

    def finish(self) -> None:
        """Let go of the optimizer. With `patience`, restore the best weights and say so.

        The shadows move to host memory. All ranks call this.
        """
        if self._run:
            self._run.finish(stopped=self.should_stop)
            self._run.exposure.note()
            self._final, self._run = on_host(self._whole_state()), None
            free_device(self._optimizer.param_groups[0]["params"][0].device)

    def state_dict(self) -> dict[str, Any]:
        """The state to save beside the model's. All ranks call this; rank 0's result is whole."""
        return self._run.state() if self._run else self._final

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a saved state. Load the model's and the optimizer's first."""
        if self._run is None:
            raise IACVError("This tracker has finished. Load the state into a new one.")
        self._run.load(state, with_optimizer=True)
        self._record = self._run.record

    def _refuse_edits(self, run: Run, batch: Any, indices: Any) -> None:
        delivery, self._delivery = self._delivery, None
        if delivery is None:
            edited = self._loader_checks.is_due() and not run.loader_gives(batch, indices)
        else:
            edited = delivery.became_other(batch)
        if edited:
            raise IACVError(
                "The batch given to step() is not what the loader gives for these samples, so "
                "IACV would score other inputs than the model trains on. Make the change inside "
                "the step function, or in the loader's collate_fn."
            )

    def _whole_state(self) -> dict[str, Any]:
        return self._run.state(everywhere=True) if self._run else self._final
