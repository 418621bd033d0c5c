"""The Lightning callback.

It passes each hook on to the present `Fit`. The rest of this module deals with the callback being
loaded from a checkpoint, pickled, or copied into another process.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from torch import nn

from iacv_torch.callback import handover, state_files
from iacv_torch.callback._lightning import callback_bases
from iacv_torch.callback.best_checkpoint import writing_best
from iacv_torch.callback.fit import Fit
from iacv_torch.callback.running import module_being_fitted
from iacv_torch.callback.support import check_setup
from iacv_torch.callback.training import at_precision, holders_of_state
from iacv_torch.callback.validation import Validation
from iacv_torch.checks.earlier_training import note_weights
from iacv_torch.front_end import files
from iacv_torch.front_end.base import FrontEnd
from iacv_torch.results.recognition import evaluation_with
from iacv_torch.run.lending import Lender
from iacv_torch.run.saved import State, current
from iacv_torch.shadows.memory import free_device

if TYPE_CHECKING:
    from pytorch_lightning import Callback
else:
    Callback = type("Callback", callback_bases(), {"__module__": __name__})


class IACVCallback(FrontEnd, Callback):
    """Tracks approximate leave-one-out loss during training, logs it, and can stop the run."""

    _fit: Fit | None = None
    _validation: Validation | None = None
    _served: tuple[str, State] | None = None  # a checkpoint that is being tested, and its entry
    _originals: tuple[handover.Address, ...] = ()  # the callbacks that this one was copied from
    _borrowed = False  # whether the results are those of a copy
    _serving = False  # in a test, a validation or a prediction
    _has_trained = False  # since `setup`

    def _set_up(self) -> None:
        super()._set_up()
        self._home = handover.register(self._receive)

    @property
    def state_key(self) -> str:
        return f"IACVCallback[{self._settings.prefix}]"

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._serving = stage != "fit"
        if stage == "fit" or self._module is None:
            self._module = pl_module
        if stage == "fit":
            self._close()
            state_files.wrap_plugin(trainer)
            check_setup(trainer, pl_module)
            at_end, if_skipped = partial(self._finish, trainer), partial(self._skip_to_end, trainer)
            self._fit = Fit(trainer, self._settings, at_end, if_skipped)
        if stage != "predict":
            lender = partial(self._lender_for, trainer)
            self._validation = Validation(trainer, stage, lender, self._serve)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        assert self._fit
        resumed, settings = self._resumed, at_precision(trainer, self._settings)
        steps = trainer.global_step
        if not pl_module.automatic_optimization:  # Lightning counts no step of a bare optimizer
            steps = steps or trainer.fit_loop.epoch_loop.batch_progress.total.completed
        run = self._begin(self._fit.training(), steps, bool(trainer.ckpt_path), settings)
        self._borrowed, self._has_trained = False, True
        self._fit.follow(run, resumed)

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        assert self._fit
        self._run = self._fit.begin_batch(batch_idx)
        self._record = self._run.record

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        assert self._fit
        self._fit.after_averaging("on_train_batch_end", self, self._fit.end_batch)

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        if self._fit and not trainer.sanity_checking:
            self._fit.refresh()

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        assert self._fit
        self._fit.after_averaging("on_train_epoch_end", self, self._fit.end_epoch)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._finish(trainer)
        assert self._state
        handover.send_home(trainer, (*self._originals, self._home), self._state)
        self._share(self._state)
        self._close()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._serving = False
        self._abandon(exception)
        if self._has_trained and self._state:
            self._share(self._state)
        self._close()

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if self._has_trained:  # only now have all callbacks had their last word on the weights
            note_weights(pl_module.parameters())
        if self._serving and pl_module is not self._module:
            self._adopt_if_scored(pl_module)
        self._look_at_model()
        has_trained, self._has_trained, self._serving = self._has_trained, False, False
        self._close()
        if stage == "fit":
            free_device(trainer.strategy.root_device)
        if has_trained:
            self._warn_if_overwritten()

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        state_files.wrap_plugin(trainer)  # the parent of spawned ranks has had no `setup`
        if not self._settings.embed_state:
            state_files.keep_beside(checkpoint, self.state_key, self._settings.prefix)

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        is_ours = self.state_key in checkpoint["callbacks"]
        self._checkpoint = str(trainer.ckpt_path) if is_ours and trainer.ckpt_path else None

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # A checkpoint that is only being tested must not replace the results of the whole run.
        if not (self._serving and self._record.history) or self._record.withheld:
            super().load_state_dict(state_dict)
            self._borrowed, self._resumed = False, self._resumed and not self._serving
        self._checkpoint = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._originals = (*self._originals, self._home)
        self._home = handover.register(self._receive)

    def _attributes(self, whole: bool) -> dict[str, Any]:
        """Lightning gives each callback the module's logging methods, and with them the module."""
        attributes, left_out = super()._attributes(whole), ("log", "log_dict", "_served")
        return {key: value for key, value in attributes.items() if key not in left_out}

    def _lender_for(self, trainer: Any) -> Lender | None:
        """Return what has shadows for `held_out`. None in the sanity check, before training."""
        if self._fit and not self._run:
            return None
        return self._lender(
            trainer.lightning_module, holders_of_state(trainer), self._served_state()
        )

    def _serve(self, path: str, states: dict[str, Any]) -> None:
        """Load our state from a checkpoint that is being tested. Lightning 2.2 doesn't do that."""
        if saved := states.get(self.state_key):
            self._checkpoint, self._served = path, (path, saved)
            self.load_state_dict(saved)

    def _served_state(self) -> Iterator[State]:
        """Yield the state of the checkpoint that is being tested, if there is one."""
        if self._served:
            path, state = self._served[0], current(self._served[1])
            yield files.state_of(state, path) if state.get("file") else state

    def _adopt_if_scored(self, module: nn.Module) -> None:
        """A tested module is the user's model from now on, if it has an evaluation's weights."""
        if evaluation_with(replace(self._record, model_has=None), dict(module.named_parameters())):
            self._module = module

    def _finish(self, trainer: Any) -> None:
        """Before any `on_train_end`, so that the order of callbacks decides nothing."""
        assert self._fit
        self._end(self._fit.has_stopped, partial(writing_best, trainer))

    def _skip_to_end(self, trainer: Any) -> None:
        """Lightning calls no training hook for a checkpoint that has reached `max_epochs`."""
        if self._resumed and self._settings.restores and self in trainer.callbacks:
            self.on_train_start(trainer, trainer.lightning_module)
            self.on_train_end(trainer, trainer.lightning_module)

    def _receive(self, state: State, from_copy: bool) -> None:
        """Take the results of a spawned rank, or of a copy in this process if we have none."""
        if from_copy and (self._fit or (self._record.history and not self._borrowed)):
            return
        self._keep(state)
        self._module, self._borrowed = module_being_fitted(), from_copy
        self._has_given_ensemble = False
        self._look_at_model()
        if not from_copy:
            self._share(state)

    def _share(self, state: State) -> None:
        """Some frameworks train with a copy of the callback that the user holds."""
        for address in self._originals:
            handover.deliver(address, state, from_copy=True)

    def _not_copied(self, module: nn.Module) -> list[Any]:
        with suppress(RuntimeError, AttributeError):  # it has no Trainer
            trainer: Any = module.trainer
            return [self, trainer, *trainer.optimizers, *trainer.loggers]
        return [self]

    def _close(self) -> None:
        self._abandon()
        if self._fit:
            self._fit.close()
        if self._validation:
            self._validation.close()
        self._fit = self._validation = self._served = None
