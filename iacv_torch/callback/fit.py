"""One fit: translates the Trainer's hooks into calls of the `Run`.

Callback hooks alone don't reach far enough, so for the length of the fit a few of the Trainer's
methods are wrapped: to learn each batch's indices, to take the step inside `Run.batch`, to hear of
clipping, and to finish before any other callback looks at the weights.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

from torch.utils.data import DataLoader

from iacv_torch.callback._lightning import restore_loader
from iacv_torch.callback.averaging import CallbackAveraging, averaging_of
from iacv_torch.callback.batch_hooks import BatchHooks
from iacv_torch.callback.best_checkpoint import load_for_resuming
from iacv_torch.callback.early_loading import take_over
from iacv_torch.callback.manual import ManualOptimization
from iacv_torch.callback.publishing import Publisher
from iacv_torch.callback.support import pruning_caveat
from iacv_torch.callback.training import holders_of_state, muted, step_of, validation_modes
from iacv_torch.callback.validation import validation_loaders
from iacv_torch.checks.constants import Constants
from iacv_torch.data.indexing import BatchIndices, checked_loader
from iacv_torch.data.marked import HeldOutLoader
from iacv_torch.errors import IACVError
from iacv_torch.front_end.patches import Patches
from iacv_torch.front_end.timetable import Timetable
from iacv_torch.run.run import Run
from iacv_torch.run.training import Batch, Training
from iacv_torch.schedule import Schedule
from iacv_torch.settings import Settings
from iacv_torch.shadows.clipping import Clip


class Fit:
    """Made in `setup`. `training` and `follow` come next, when training starts.

    `at_end` is called when the loop has ended, before any `on_train_end`. `if_skipped` is called
    if Lightning has run no loop at all, as for a checkpoint that has reached `max_epochs`.
    """

    def __init__(
        self,
        trainer: Any,
        settings: Settings,
        at_end: Callable[[], None],
        if_skipped: Callable[[], None],
    ) -> None:
        self._trainer, self._settings = trainer, settings
        self._at_end, self._if_skipped = at_end, if_skipped
        self._patches = Patches()
        self._publisher = Publisher(trainer, settings.prefix, self._patches)
        self._indices: BatchIndices | None = None
        self._batch: list[Any] = []  # the indices of the batch about to be stepped on, if any
        self._batch_index = -1
        self._counts_at_batch_start = -1, -1  # of optimizer steps: Lightning's, and the run's
        self._clips: list[Clip] = []
        self._manual: ManualOptimization | None = None
        self._averaging: CallbackAveraging | None = None
        self._constants: Constants | None = None
        self._has_started = False
        self.has_stopped = False  # whether `patience` has ended the training
        self._patches.wrap(trainer.strategy, "load_checkpoint", load_for_resuming)
        self._patches.wrap(trainer.fit_loop, "run", self._run_loop)
        self._patches.wrap(trainer.fit_loop, "on_run_end", self._end_loop)
        # Only `setup` is early enough: the first iterator exists before any other hook runs.
        self._patches.wrap(trainer.strategy, "process_dataloader", self._route_loader)
        self._patches.once_after(trainer.callbacks[-1], "on_fit_start", self._note_constants)
        self._patches.on_undo(partial(restore_loader, trainer))
        if trainer.train_dataloader is not None:
            try:
                self._indices = take_over(trainer)
            except IACVError:
                self.close()
                raise

    def training(self) -> Training:
        """The fit, described for a run."""
        trainer, self._has_started = self._trainer, True
        schedule = Schedule()
        self._hooks = BatchHooks(trainer, self._patches, schedule)
        self._averaging, unfollowed = averaging_of(trainer, self._patches, self._outdate)
        followed = self._averaging and self._averaging.callback
        return Training(
            trainer.lightning_module,
            tuple(trainer.optimizers),
            trainer.train_dataloader,
            distributed=trainer.world_size > 1,
            prepare=self._hooks.prepare,
            muted=partial(muted, trainer),
            roots=holders_of_state(trainer),
            constants=self._constants,
            clips=lambda: self._manual.clips if self._manual else self._clips,
            repeat_edits=self._hooks.repeat if self._hooks.exist else None,
            averaging=self._averaging,
            schedule=schedule,
            validation=partial(self._validation_loaders, unfollowed),
            validation_modes=validation_modes(trainer),
            shows_progress=getattr(trainer.progress_bar_callback, "is_enabled", False),
            caveats=tuple(filter(None, (unfollowed, pruning_caveat(trainer, self._settings)))),
            callbacks=tuple(one for one in trainer.callbacks if one is not followed),
            rescore=self._publisher.rescore,
            saves_by_curve=self._publisher.has_checkpoint_watcher(),
            saves_by_validation=any(
                getattr(one, "monitor", None) for one in trainer.checkpoint_callbacks
            ),
            has_own_plateau=self._publisher.has_unrelated_plateau(),
        )

    def follow(self, run: Run, resumed: bool) -> None:
        """Hand the steps to `run` from now on. A `resumed` one may already have had to stop."""
        trainer, self._run = self._trainer, run
        self._patches.wrap(trainer.strategy, "training_step", self._take_step)
        if trainer.lightning_module.automatic_optimization:
            self._patches.wrap(trainer.precision_plugin, "clip_gradients", self._note_clipping)
        else:
            self._manual = ManualOptimization(trainer, run, self._patches)
        self._timetable = Timetable(self._settings.every_n_steps, self._updates())
        self._patches.wrap(trainer.fit_loop, "on_advance_end", self._run_epoch_end_hooks)
        self._publisher.before_timed_reads(self.refresh)
        if run.record.history:
            last = run.record.history[-1]
            self._publisher.show(last)
            if resumed:
                epochs = last["epoch"] + self._timetable.goes_by_epochs
                self._stop_if_due(max(trainer.current_epoch, epochs))
        self._withdraw_if_failed()

    def begin_batch(self, index: int) -> Run:
        """Return the run from now on, since a hook may have replaced the optimizer."""
        if not self._manual:
            self._run = self._run.with_optimizers(tuple(self._trainer.optimizers))
        self._batch = [self._indices and self._indices.pop()]
        self._batch_index = index
        self._counts_at_batch_start = self._trainer.global_step, self._run.steps
        return self._run

    def after_averaging(self, hook: str, caller: Any, action: Callable[[], None]) -> None:
        """Do `action` once this hook of the averaging callback has run too."""
        averaging, callbacks = self._averaging, self._trainer.callbacks
        if not averaging or callbacks.index(averaging.callback) < callbacks.index(caller):
            return action()
        self._patches.once_after(averaging.callback, hook, action)

    def end_batch(self) -> None:
        """Evaluate if it is time. That comes before any validation, which may swap the weights."""
        if (self._trainer.global_step, self._run.steps) == self._counts_at_batch_start:
            return  # gradients are still being accumulated
        step, averaging = self._updates(), self._averaging
        self._run.skip_update()
        ends_epoch = self._epoch_is_over() and not (averaging and averaging.updates_at_epoch_end())
        # The statistics pass ends the training, at whatever step.
        is_last = (
            averaging and averaging.is_in_statistics_pass and not self._timetable.goes_by_epochs
        )
        if is_last or self._timetable.is_due(step, ends_epoch):
            self._evaluate(counts=True)
        elif self._publisher.is_read_at_this_step():
            self.refresh()
        self._withdraw_if_failed()

    def end_epoch(self) -> None:
        if self._timetable.goes_by_epochs:
            self._evaluate(counts=True)
        elif self._publisher.is_watched():
            self.refresh()

    def refresh(self) -> None:
        """Give monitors the value for the present weights, without adding to the history."""
        if self._has_started:
            self._evaluate(counts=False)

    def close(self) -> None:
        self._patches.undo()

    def _validation_loaders(self, unfollowed_averaging: str | None) -> list[Any]:
        loaders = validation_loaders(self._trainer)
        if unfollowed_averaging and any(isinstance(one, HeldOutLoader) for one in loaders):
            raise IACVError(
                "held_out() would validate an average that has seen its samples. "
                f"{unfollowed_averaging}"
            )
        return loaders

    def _run_loop(self, run_loop: Callable[[], None]) -> None:
        run_loop()
        if not self._has_started and self._trainer.ckpt_path:
            self._if_skipped()

    def _end_loop(self, end_loop: Callable[[], None]) -> None:
        self._at_end()
        end_loop()

    def _run_epoch_end_hooks(self, run_hooks: Callable[[], None]) -> None:
        run_hooks()
        self._run.end_epoch()

    def _evaluate(self, counts: bool) -> None:
        trainer, record = self._trainer, self._run.record
        if not self._timetable.claim(self._updates(), counts):
            return
        if row := self._run.evaluate(self._updates(), trainer.current_epoch, counts):
            losses = record.latest["losses"] if counts and record.latest else None
            self._publisher.log(row, losses, record.estimate)
        elif not record.failure:
            self._publisher.wait()
        if counts:
            ends_epoch = self._timetable.goes_by_epochs or self._epoch_is_over()
            self._stop_if_due(trainer.current_epoch + ends_epoch)
        self._withdraw_if_failed()

    def _updates(self) -> int:
        """The updates so far. In a manual step Lightning counts each optimizer's, or none."""
        return self._run.steps if self._manual else self._trainer.global_step

    def _outdate(self) -> None:
        self._timetable.outdate()

    def _epoch_is_over(self) -> bool:
        trainer = self._trainer
        return trainer.is_last_batch or self._batch_index + 1 == trainer.num_training_batches

    def _stop_if_due(self, epochs: int) -> None:
        """`should_stop` latches, so it is set only after as many `epochs` as the Trainer needs."""
        trainer = self._trainer
        if epochs < (trainer.min_epochs or 0) or trainer.global_step < (trainer.min_steps or 0):
            return
        if self._run.record.out_of_patience(self._settings):
            trainer.should_stop = self.has_stopped = True

    def _withdraw_if_failed(self) -> None:
        if self._run.record.failure:
            self._publisher.withdraw()
            self._stop_if_due(self._trainer.current_epoch)

    def _note_constants(self) -> None:
        """Hooks from the module's `on_fit_start` on may compute from the samples."""
        trainer = self._trainer
        constants = self._constants = Constants(trainer.lightning_module, holders_of_state(trainer))
        constants.note()

        def making_tables(step: Callable[..., Any], *arguments: Any) -> Any:
            with constants.noting() if trainer.sanity_checking else nullcontext():
                return step(*arguments)

        self._patches.wrap(trainer.strategy, "validation_step", making_tables)

    def _route_loader(self, process: Callable[[Any], Any], loader: DataLoader) -> Any:
        loader = process(loader)
        if not self._trainer.training:
            return loader
        checked_loader(loader)
        self._indices = BatchIndices(loader)
        return self._indices.loader

    def _take_step(self, step: Callable[..., Any], *arguments: Any) -> Any:
        if not self._batch:  # a tuner's trial, which runs without callbacks
            return step(*arguments)
        (data, *rest), trainer = arguments, self._trainer
        self._clips, again = [], step_of(trainer, *rest)
        if self._manual:
            self._manual.begin_batch()
            again = self._manual.until_backward(again)
        return self._run.batch(
            Batch(
                data,
                self._batch.pop(),
                take_step=lambda: step(*arguments),
                step=again,
                epoch=trainer.current_epoch,
                scale=1 / trainer.accumulate_grad_batches,
                is_edited=self._hooks.have_edited(data, self._batch_index),
                loader=trainer.train_dataloader,
                optimizers=tuple(trainer.optimizers),
                ends_early=self._manual is not None,
            )
        )

    def _note_clipping(
        self,
        clip: Callable[..., None],
        optimizer: Any,
        clip_val: float = 0.0,
        gradient_clip_algorithm: Any = "norm",
    ) -> None:
        if clip_val > 0:
            by_value = gradient_clip_algorithm == "value"
            self._clips = [Clip(value=clip_val) if by_value else Clip(norm=clip_val)]
        clip(optimizer, clip_val, gradient_clip_algorithm)
