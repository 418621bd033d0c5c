"""One fit: what the callback does at each of the Trainer's hooks."""

from collections.abc import Callable
from typing import Any

from torch.utils.data import DataLoader

from iacv_torch.callback.driver import TrainerTracker
from iacv_torch.callback.patches import Patches
from iacv_torch.callback.publishing import Publisher
from iacv_torch.tracker.indexing import BatchIndices, checked_loader
from iacv_torch.tracker.settings import Settings


class Fit:
    def __init__(self, trainer: Any, prefix: str, every_n_steps: int | None) -> None:
        self._trainer, self._every_n_steps = trainer, every_n_steps
        self._patches = Patches()
        self._publisher = Publisher(trainer, prefix, self._patches)
        self._indices: BatchIndices | None = None
        self._batch: list[Any] = []  # the indices of the batch about to be stepped on
        self._batch_index = self._step_at_batch_start = self._shown_at = self._counted_at = -1
        self._stopped = False
        self.tracker: TrainerTracker | None = None
        # Only `setup` is early enough: the first iterator exists before any other hook runs.
        self._patches.wrap(trainer.strategy, "process_dataloader", self._route_loader)

    def start(self, settings: Settings, state: dict[str, Any] | None, resumed: bool) -> None:
        trainer = self._trainer
        self.tracker = TrainerTracker(trainer, settings)
        self.tracker.go_on_from(state, resumed)
        self._patches.wrap(trainer.strategy, "training_step", self._watch_step)
        self._patches.wrap(trainer.precision_plugin, "clip_gradients", self._watch_clipping)
        self._shown_at = self._counted_at = trainer.global_step
        if self.tracker.history:
            self._publisher.show(self.tracker.history[-1])
        self._withdraw_if_failed()

    def begin_batch(self, index: int) -> None:
        assert self.tracker
        self.tracker.check_unchanged()
        self._batch = [self._indices and self._indices.pop()]
        self._batch_index, self._step_at_batch_start = index, self._trainer.global_step

    def end_batch(self) -> None:
        assert self.tracker
        trainer, interval = self._trainer, self._every_n_steps
        if trainer.global_step == self._step_at_batch_start:
            return
        self.tracker.end_update()
        # Before any validation, for which other callbacks may swap the weights.
        if trainer.global_step % interval == 0 if interval else self._epoch_is_over():
            self._evaluate(counts=True)
        elif self._publisher.is_read_at_this_step():
            self.refresh()
        self._withdraw_if_failed()

    def end_epoch(self) -> None:
        if not self._every_n_steps:
            self._evaluate(counts=True)
        elif self._publisher.is_watched():
            self.refresh()

    def refresh(self) -> None:
        """Give monitors the value for the present weights, without adding to the history."""
        self._evaluate(counts=False)

    def finish(self) -> None:
        assert self.tracker
        self.tracker._finish(self._stopped)

    def close(self) -> None:
        if self.tracker:
            self.tracker._release()
        self._patches.undo()

    def _evaluate(self, counts: bool) -> None:
        trainer, tracker = self._trainer, self.tracker
        step = trainer.global_step
        if not tracker or step == (self._counted_at if counts else self._shown_at):
            return
        if row := tracker._evaluate(step, trainer.current_epoch, counts):
            self._publisher.log(row, tracker.loo_losses if counts else None)
        self._shown_at = step
        if counts:
            self._counted_at = step
            # `should_stop` latches, so it must wait until the Trainer would obey it.
            if tracker.should_stop and self._may_stop():
                trainer.should_stop = self._stopped = True
        self._withdraw_if_failed()

    def _epoch_is_over(self) -> bool:
        trainer = self._trainer
        return trainer.is_last_batch or self._batch_index + 1 == trainer.num_training_batches

    def _may_stop(self) -> bool:
        trainer = self._trainer
        epochs = trainer.current_epoch + (not self._every_n_steps or self._epoch_is_over())
        return epochs >= (trainer.min_epochs or 0) and trainer.global_step >= (
            trainer.min_steps or 0
        )

    def _withdraw_if_failed(self) -> None:
        if self.tracker and self.tracker._record.failure:
            self._publisher.withdraw()

    def _route_loader(self, process: Callable[[Any], Any], loader: DataLoader) -> Any:
        loader = process(loader)
        if not self._trainer.training:
            return loader
        checked_loader(loader)
        self._indices = BatchIndices(loader)
        return self._indices.loader

    def _watch_step(self, step: Callable[..., Any], *arguments: Any) -> Any:
        if not self._batch or not self.tracker:  # a tuner's trial, which runs without callbacks
            return step(*arguments)
        return self.tracker.watch_step(lambda: step(*arguments), arguments, self._batch.pop())

    def _watch_clipping(
        self,
        clip: Callable[..., None],
        optimizer: Any,
        clip_val: float = 0.0,
        gradient_clip_algorithm: Any = "norm",
    ) -> None:
        assert self.tracker
        self.tracker.note_clipping(clip_val, gradient_clip_algorithm)
        clip(optimizer, clip_val, gradient_clip_algorithm)
