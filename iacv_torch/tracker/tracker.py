"""The tracker: approximate leave-one-out loss for any training loop.

It is the smallest front end, and the one to read first. The user's loop takes its batches from
`batches`, and its steps through `step`, and says when to `evaluate` and when to `finish`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from iacv_torch.data.edits import Delivery
from iacv_torch.data.indexing import BatchIndices
from iacv_torch.errors import IACVError
from iacv_torch.front_end import files
from iacv_torch.front_end.base import FrontEnd
from iacv_torch.run._wrappers import WrappedLoader, WrappedModel, backward_scale, inner_optimizer
from iacv_torch.run.messages import stays_stopped_line
from iacv_torch.run.run import Phase, Run
from iacv_torch.run.saved import current
from iacv_torch.run.training import Batch, Training
from iacv_torch.shadows.clipping import Clip
from iacv_torch.shadows.memory import free_device
from iacv_torch.tracker.idle import IdleOptimizer
from iacv_torch.tracker.skips import SkippedUpdates

_runs: WeakValueDictionary[int, Run] = WeakValueDictionary()  # by the id of their optimizer
_OF_THE_RESULTS = {"_settings", "_state", "_has_given_ensemble"}


class IACVTracker(FrontEnd):
    """Follows a plain PyTorch loop with shadows, as `IACVCallback` follows a Trainer.

    The model, the optimizer and the loader may be as Accelerate's `prepare` or Fabric's `setup`
    returns them.

    Args:
        model: The model, or its DistributedDataParallel wrapper.
        optimizer: The optimizer that trains it, or a list of several over separate weights.
        step: `step(model, batch)` returns the loss. It also moves the batch to the device.
        loader: The training DataLoader.
        clip_norm, clip_value: The limit at which the loop clips gradients, if it does.
        settings: As for `IACVCallback`, without `every_n_steps` and `prefix`.
    """

    _is_mid_epoch = False
    _stopped_at: int | None = None  # the step of a loaded run that had run out of patience

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer | Sequence[Optimizer],
        step: Callable[[Any, Any], Any],
        loader: DataLoader,
        *,
        clip_norm: float | None = None,
        clip_value: float | None = None,
        **settings: Any,
    ) -> None:
        if unknown := settings.keys() & {"every_n_steps", "prefix"}:
            raise TypeError(
                f"IACVTracker takes no {unknown.pop()}: your loop calls evaluate(), and logs what "
                "that returns."
            )
        super().__init__(**settings)
        given: list[Any] = list(optimizer) if isinstance(optimizer, list | tuple) else [optimizer]
        optimizers = tuple(map(inner_optimizer, given))
        self._model, self._step, self._optimizer = model, step, given[0]
        self._wrapped, self._loader = WrappedModel(model), WrappedLoader(loader)
        self._module: nn.Module = self._wrapped.module
        clips = [Clip(clip_norm, clip_value)] if clip_norm or clip_value else []
        # As when a notebook's cell is run again. The earlier one would miss this one's steps.
        for one in optimizers:
            if earlier := _runs.pop(id(one), None):
                earlier.close()
        run = self._begin(
            Training(
                self._module,
                optimizers,
                self._loader.inner,
                self._wrapped.is_distributed,
                prepare=self._loader.prepare,
                roots=(step, *self._loader.editors),
                clips=lambda: clips,
            )
        )
        _runs.update(dict.fromkeys(map(id, optimizers), run))
        self._skips, self._idle = SkippedUpdates(optimizers), IdleOptimizer(self._module)
        self._indices = BatchIndices(self._loader.inner)
        self._epoch = -1
        self._given: tuple[Any, Delivery] | None = None  # the last of `batches`, with its indices

    def batches(self) -> Iterator[Any]:
        """One epoch of the loader's batches. `step` then knows which samples each holds.

        There are none for a run that was loaded after `patience` had run out.
        """
        if self._stays_stopped():
            return
        self._epoch, self._is_mid_epoch = self._epoch + 1, True
        try:
            with self._loader.routed(self._indices) as loader:
                for batch in loader:
                    is_thorough = self._run is not None and self._run.schedule.is_thorough
                    self._given = self._indices.pop(), Delivery(batch, is_thorough)
                    yield batch
        finally:
            self._is_mid_epoch = False

    def step(self, batch: Any, indices: Any = None, scale: float = 1.0) -> Any:
        """Run the step on `batch`, and return what it returns.

        `indices` name the samples of a batch that didn't come from `batches()`. `scale` is what
        the loop multiplies the loss by before `backward`, as it does to accumulate gradients.
        What Accelerate's `backward` divides by is allowed for.
        """
        if (run := self._run) is None:
            return self._step(self._model, batch)
        given, self._given, is_edited = self._given, None, None
        if indices is None:
            if given is None:
                raise IACVError(
                    "The tracker doesn't know which samples this batch holds. Loop over "
                    "tracker.batches(), or pass their indices to step()."
                )
            indices, delivery = given
            is_edited = None if self._loader.editors else delivery.became_other(batch)
        kind = self._optimizer.param_groups[0]["params"][0].device.type
        dtype, enabled = torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind)

        def again(batch: Any) -> Any:
            with torch.autocast(kind, dtype) if enabled else nullcontext():
                return self._step(self._wrapped.for_reruns, batch)

        if run.phase is Phase.STARTING and (error := self._idle.error(run.steps)):
            run.refuse(error)
        if self._skips.happened(run.steps):
            run.skip_update()
        scale *= backward_scale(self._optimizer)
        take_step = partial(self._step, self._model, batch)
        output = run.batch(Batch(batch, indices, take_step, again, self._epoch, scale, is_edited))
        if run.phase is not Phase.ENDED:
            self._skips.expect_backward(output, run.steps)
        return output

    def evaluate(self) -> dict[str, Any] | None:
        """Score the shadows, and add a row to `history`. None if there are no shadows."""
        if self._stays_stopped():
            return None if self._record.failure else self.history[-1]
        return self._run.evaluate(self._run.steps, max(self._epoch, 0)) if self._run else None

    @property
    def should_stop(self) -> bool:
        """Whether `patience` has run out, or the curve has ended. The loss may yet recover."""
        return self._record.out_of_patience(self._settings) is not None

    def finish(self) -> None:
        """Let go of the optimizer. With `patience`, restore the best weights and say so.

        The shadows move to host memory. All ranks call this.
        """
        if self._run:
            self._end(self.should_stop)
            free_device(self._optimizer.param_groups[0]["params"][0].device)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a saved state. Load the model's first."""
        if not hasattr(self, "_optimizer"):  # it comes from a pickle, and takes it for the results
            return super().load_state_dict(state)
        if self._run is None:
            raise IACVError("This tracker has finished. Load the state into a new one.")
        state = current(state)
        self._run.load(files.state_of(state, None) if state.get("file") else state)
        self._record, self._epoch = self._run.record, self._run.epoch
        self._stopped_at = self._run.steps if self.should_stop else None
        if self.should_stop:
            print(stays_stopped_line(self._record, self._settings))

    def _stays_stopped(self) -> bool:
        return self._run is not None and self._run.steps == self._stopped_at

    def _is_training(self) -> bool:
        """Between epochs the loop may be over, since it need never call `finish`."""
        return self._is_mid_epoch

    def _attributes(self, whole: bool) -> dict[str, Any]:
        """The loader holds the samples, so without them a copy has only the results."""
        attributes = super()._attributes(whole)
        if whole:
            return attributes | {"_module": self._module}
        return {key: attributes[key] for key in attributes.keys() & _OF_THE_RESULTS}
