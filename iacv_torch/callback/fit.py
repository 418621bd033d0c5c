"""One fit: what the callback does at each of the Trainer's hooks."""

from collections.abc import Callable
from typing import Any

from torch.utils.data import DataLoader

from iacv_torch.callback.averaging import AveragingLink
from iacv_torch.callback.batch_hooks import BatchHooks
from iacv_torch.callback.best_checkpoint import BestCheckpoints, load_for_resuming
from iacv_torch.callback.early_loading import take_over
from iacv_torch.callback.publishing import Publisher
from iacv_torch.callback.support import pruning_caveat
from iacv_torch.callback.training import at_precision, step_of, training_of
from iacv_torch.data.indexing import BatchIndices, checked_loader
from iacv_torch.errors import IACVError
from iacv_torch.run.patches import Patches
from iacv_torch.run.run import Run
from iacv_torch.run.saved import START_AGAIN, on_host
from iacv_torch.settings import Settings
from iacv_torch.shadows.clipping import Clipping


class Fit:
    def __init__(
        self,
        trainer: Any,
        prefix: str,
        every_n_steps: int | None,
        if_skipped: Callable[[Any], None],
    ) -> None:
        self._trainer, self._every_n_steps = trainer, every_n_steps
        self._patches = Patches()
        self._publisher = Publisher(trainer, prefix, self._patches)
        self._indices: BatchIndices | None = None
        self._batch: list[Any] = []  # the indices of the batch about to be stepped on
        self._batch_index = self._step_at_batch_start = self._shown_at = self._counted_at = -1
        self._stopped = False
        self._averaging: AveragingLink | None = None
        self._batch_hooks: BatchHooks | None = None
        self._if_skipped = if_skipped
        self.run: Run | None = None
        self.final_state: dict[str, Any] | None = None
        self._patches.wrap(trainer.strategy, "load_checkpoint", load_for_resuming)
        self._patches.wrap(trainer.fit_loop, "run", self._run_loop)
        self._patches.wrap(trainer.fit_loop, "on_run_end", self._end_loop)
        # Only `setup` is early enough: the first iterator exists before any other hook runs.
        self._patches.wrap(trainer.strategy, "process_dataloader", self._route_loader)
        if trainer.train_dataloader is not None:
            try:
                self._indices = take_over(trainer)
            except IACVError:
                self.close()
                raise

    def start(self, settings: Settings, state: dict[str, Any] | None, resumed: bool) -> None:
        trainer = self._trainer
        self._batch_hooks = hooks = BatchHooks(trainer, self._patches)
        self.run = Run(training_of(trainer, hooks.prepare), at_precision(trainer, settings))
        self._averaging = AveragingLink(trainer, self.run, self._patches)
        self._go_on_from(self.run, state, resumed)
        self._averaging.connect(on_update=lambda: setattr(self, "_shown_at", -1))
        if caveat := pruning_caveat(trainer):
            self.run.warn(caveat)
        self._patches.wrap(trainer.strategy, "training_step", self._watch_step)
        self._patches.wrap(trainer.precision_plugin, "clip_gradients", self._watch_clipping)
        self._shown_at = self._counted_at = trainer.global_step
        if self.run.record.history:
            self._publisher.show(last := self.run.record.history[-1])
            epochs = max(trainer.current_epoch, last["epoch"] + (not self._every_n_steps))
            if resumed and self.run.should_stop and self._may_stop(epochs):
                trainer.should_stop = self._stopped = True
        self._withdraw_if_failed()

    def begin_batch(self, index: int) -> None:
        assert self.run and self._averaging
        self._averaging.begin_batch()
        self.run.check_unchanged(self._trainer.optimizers[0], self._trainer.train_dataloader)
        self._batch = [self._indices and self._indices.pop()]
        self._batch_index, self._step_at_batch_start = index, self._trainer.global_step

    def after_averaging(self, hook: str, caller: Any, action: Callable[[], None]) -> None:
        """Do `action` once this hook of the averaging callback has run too."""
        followed, callbacks = self._averaging and self._averaging.followed, self._trainer.callbacks
        if not followed or callbacks.index(followed.callback) < callbacks.index(caller):
            return action()
        self._patches.once_after(followed.callback, hook, action)

    def end_batch(self) -> None:
        assert self.run and self._averaging
        trainer, interval = self._trainer, self._every_n_steps
        if trainer.global_step == self._step_at_batch_start:
            return
        self.run.forget_batches()
        # Before any validation, for which other callbacks may swap the weights.
        if interval:
            due = trainer.global_step % interval == 0 or self.run.forward_only
        else:
            due = self._epoch_is_over() and not self._averaging.updates_at_epoch_end()
        if due:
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
        run = self.run
        if not run or self.final_state:
            return
        restores = run.conclude(self._stopped)
        best = BestCheckpoints(self._trainer, run.record.chosen) if restores else None
        run.finish(self._stopped)
        if best:
            best.write()
        self.final_state = on_host(run.state(everywhere=True))

    def close(self) -> None:
        if self.run:
            self.run.release()
        self._patches.undo()

    def _run_loop(self, run_loop: Callable[[], None]) -> None:
        run_loop()
        if self.run is None and self._trainer.ckpt_path:
            self._if_skipped(self._trainer)

    def _end_loop(self, end_loop: Callable[[], None]) -> None:
        """Finish before any `on_train_end`, so that the order of callbacks decides nothing."""
        self.finish()
        end_loop()

    def _go_on_from(self, run: Run, state: dict[str, Any] | None, resumed: bool) -> None:
        """Take up a checkpoint's shadows, or those of the last fit if they still apply."""
        trainer = self._trainer
        trained = trainer.global_step > 0
        with run.guarded():
            if trained and (state is None or (trainer.ckpt_path and not resumed)):
                raise IACVError(
                    f"This run is at step {trainer.global_step}, but there is no IACV state for "
                    f"it: it began without this callback, or with another prefix. {START_AGAIN}"
                )
        if state and resumed and trained:
            run.load(state, with_optimizer=True)
        elif state and run.concerns(state):
            run.load(state, with_optimizer=False, with_history=trained)
        elif state:
            data = state["samples"], state["record"]["fingerprint"]
            run.exposure.recall(data, state["exposure"])

    def _evaluate(self, counts: bool) -> None:
        trainer, run = self._trainer, self.run
        step = trainer.global_step
        if not run or step == (self._counted_at if counts else self._shown_at):
            return
        if row := run.evaluate(step, trainer.current_epoch, counts):
            samples = run.record.samples
            self._publisher.log(
                row, samples["losses"] if counts and samples else None, run.record.estimate
            )
        elif run.following:
            self._publisher.wait()
        self._shown_at = step
        if counts:
            self._counted_at = step
            # `should_stop` latches, so it must wait until the Trainer would obey it.
            epochs = trainer.current_epoch + (not self._every_n_steps or self._epoch_is_over())
            if run.should_stop and self._may_stop(epochs):
                trainer.should_stop = self._stopped = True
        self._withdraw_if_failed()

    def _epoch_is_over(self) -> bool:
        trainer = self._trainer
        return trainer.is_last_batch or self._batch_index + 1 == trainer.num_training_batches

    def _may_stop(self, epochs: int) -> bool:
        trainer = self._trainer
        return epochs >= (trainer.min_epochs or 0) and trainer.global_step >= (
            trainer.min_steps or 0
        )

    def _withdraw_if_failed(self) -> None:
        if self.run and self.run.record.failure:
            self._publisher.withdraw()

    def _route_loader(self, process: Callable[[Any], Any], loader: DataLoader) -> Any:
        loader = process(loader)
        if not self._trainer.training:
            return loader
        checked_loader(loader)
        self._indices = BatchIndices(loader)
        return self._indices.loader

    def _watch_step(self, step: Callable[..., Any], *arguments: Any) -> Any:
        if not self._batch or not self.run:  # a tuner's trial, which runs without callbacks
            return step(*arguments)
        (batch, *rest), trainer = arguments, self._trainer
        again, scale = step_of(trainer, *rest), 1 / trainer.accumulate_grad_batches
        if (hooks := self._batch_hooks) and hooks.are_suspect:
            self.run.follow_edits(hooks.have_edited(batch), hooks.repeat)
        if hooks:
            hooks.batch_index = self._batch_index
        self.run.clip = Clipping()
        return self.run.watch(lambda: step(*arguments), again, batch, self._batch.pop(), scale)

    def _watch_clipping(
        self,
        clip: Callable[..., None],
        optimizer: Any,
        clip_val: float = 0.0,
        gradient_clip_algorithm: Any = "norm",
    ) -> None:
        assert self.run
        if clip_val > 0:
            by_value = gradient_clip_algorithm == "value"
            self.run.clip = Clipping(value=clip_val) if by_value else Clipping(norm=clip_val)
        clip(optimizer, clip_val, gradient_clip_algorithm)
