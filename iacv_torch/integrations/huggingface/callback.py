"""The callback for Hugging Face's Trainer: when to evaluate, log, save and stop."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from transformers import Trainer, TrainerCallback

from iacv_torch.errors import IACVError
from iacv_torch.front_end.base import FrontEnd
from iacv_torch.front_end.patches import Patches
from iacv_torch.front_end.timetable import Timetable
from iacv_torch.integrations.huggingface.checkpoints import Checkpoints, saved_state
from iacv_torch.integrations.huggingface.steps import Steps, generates
from iacv_torch.integrations.huggingface.support import check_setup, rival_in
from iacv_torch.integrations.huggingface.validation import Validation
from iacv_torch.results.record import Row
from iacv_torch.run.lending import Lender
from iacv_torch.run.logs import Rescoring, flat_values
from iacv_torch.run.saved import State, current
from iacv_torch.run.training import Training
from iacv_torch.settings import Settings

_METRICS_UNUSED = (
    "IACV: without an eval set, the Trainer never calls compute_metrics during the training. To "
    "cross-validate with it, pass eval_dataset=held_out(train_dataset) and an eval_strategy."
)


class IACVCallback(FrontEnd, TrainerCallback):
    """Tracks the held-out loss of a `Trainer` without an eval set, logs it, and can stop the run.

    It logs `eval_loo_loss` and `eval_loo_<metric>`, and otherwise has the arguments and the results
    of `iacv_torch.IACVCallback`.
    """

    _fit: _Fit | None = None
    _validation: Validation | None = None

    def on_init_end(self, *args: Any, **kwargs: Any) -> None:
        """This is the right trainer."""

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._abandon(InterruptedError())  # no hook tells of an exception that ended an earlier run
        self._close()
        trainer, checkpoint = running_trainer()
        check_setup(trainer)
        if checkpoint:
            self.load_state_dict(saved_state(checkpoint, self._settings.prefix))
        self._module = trainer.model
        # A language model's predictions grow with samples times tokens times vocabulary.
        settings = replace(
            self._settings,
            keeps_predictions=not generates(trainer.model),
            undecayed=_undecayed_groups(trainer),
        )
        if self._validation:
            self._validation.patches.undo()
        self._validation = Validation(trainer, partial(self._lender_for, trainer))
        self._fit = fit = _Fit(trainer, self._settings, self._state_for_checkpoint)
        try:
            training = replace(fit.training(), validation=self._validation.loaders)
            run = self._begin(training, state.global_step, bool(checkpoint), settings)
        except BaseException:
            self._close()
            raise
        fit.steps.follow(run)
        fit.patches.wrap(trainer, "evaluate", self._with_our_values)
        fit.patches.wrap(trainer.callback_handler, "on_evaluate", fit.add_values)
        fit.patches.wrap(trainer, "_report_to_hp_search", fit.report_to_search)
        if trainer.compute_metrics and trainer.eval_dataset is None and state.is_world_process_zero:
            print(_METRICS_UNUSED)
        if checkpoint and self._record.out_of_patience(self._settings):
            fit.skip_training()
            control.should_training_stop = fit.has_stopped = True

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._fit:
            self._fit.steps.begin_epoch(int(state.epoch))

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._fit and self._run:
            self._run.skip_update()
            self._evaluate_if_due(control)
            if self._record.failure:
                self._fit.note(None)
                self._stop_if_due(control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._fit and self._fit.is_skipped:
            control.should_evaluate = control.should_save = False
        elif self._fit and self._fit.timetable.goes_by_epochs and not self._fit.is_preempted:
            self._evaluate(control)
        if self._fit and self._record.failure:
            self._stop_if_due(control)

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._fit:
            self._fit.checkpoints.remove_stale()

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._end(stopped=bool(self._fit and self._fit.has_stopped))
        if self._fit:
            self._fit.checkpoints.remove_stale()
        self._close()

    def _state_for_checkpoint(self, everywhere: bool) -> State:
        """The checkpoint on SIGTERM may come before our own `on_step_end`."""
        assert self._fit
        self._evaluate_if_due(self._fit.trainer.control)
        return self._state_to_save(everywhere)

    def _evaluate_if_due(self, control: Any) -> None:
        """A checkpoint of an epoch's last step is written before that epoch's hook."""
        assert self._fit
        state = self._fit.trainer.state
        if self._fit.timetable.is_due(state.global_step, float(state.epoch or 0).is_integer()):
            self._evaluate(control)

    def _evaluate(self, control: Any) -> None:
        assert self._fit and self._run
        fit, step = self._fit, self._fit.trainer.state.global_step
        if not fit.timetable.claim(step, counts=True):
            return
        row = self._run.evaluate(step, fit.steps.epoch)
        if row or self._record.failure:
            fit.log(row, control)
        self._stop_if_due(control)

    def _stop_if_due(self, control: Any) -> None:
        assert self._fit
        if self._record.out_of_patience(self._settings):
            control.should_training_stop = self._fit.has_stopped = True
            if self._record.failure:  # these weights may be NaN, and would rotate sound ones out
                control.should_save = False

    def _with_our_values(self, evaluate: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """What the Trainer's own evaluation returns decides its best checkpoint, or a search."""
        fit, run = self._fit, self._run
        assert fit and run
        if args or kwargs.get("eval_dataset") is not None:
            return evaluate(*args, **kwargs)
        step = fit.trainer.state.global_step
        if fit.is_monitored and fit.timetable.claim(step, counts=False):
            fit.note(run.evaluate(step, fit.steps.epoch, counts=False))
        has_asked, fit.has_asked = fit.has_asked, False
        if has_asked:
            fit.trainer.control.should_evaluate = False
            return dict(fit.values)
        fit.pending = dict(fit.values) if fit.is_monitored else {}
        try:
            return evaluate(**kwargs) | (fit.values if fit.is_monitored else {})
        finally:
            fit.pending = {}

    def _lender_for(self, trainer: Any) -> Lender:
        return self._lender(
            trainer.model, (trainer,), _state_of_best(trainer, self._settings.prefix)
        )

    def _close(self) -> None:
        self._abandon()
        if self._fit:
            self._fit.patches.undo()
        self._fit = None


class _Fit:
    """What belongs to one call of `Trainer.train`."""

    def __init__(self, trainer: Any, settings: Settings, state: Callable[[bool], State]) -> None:
        self.trainer, self._settings, self.patches = trainer, settings, Patches()
        self.steps = Steps(trainer, self.patches)
        self.checkpoints = Checkpoints(trainer, settings, self.patches, state)
        self.timetable = Timetable(settings.every_n_steps, trainer.state.global_step)
        self.values: dict[str, float] = {}  # the latest, by their logged keys
        self.pending: dict[str, float] = {}  # those that the present evaluation has yet to get
        self.has_stopped = self.is_skipped = False
        self.has_asked = False  # for an evaluation that the Trainer would not have made
        best_by = trainer.args.metric_for_best_model or ""
        searches = trainer.state.is_hyper_param_search and trainer.eval_dataset is None
        self.is_monitored = "loo_" in best_by or searches

    @property
    def is_preempted(self) -> bool:
        """Whether SIGTERM has cut the epoch short, which the resumed run will finish."""
        return self.checkpoints.is_preempted

    def training(self) -> Training:
        """The fit, described for a run."""
        rival = rival_in(self.trainer, self._settings)
        return replace(
            self.steps.training(),
            callbacks=tuple(self.trainer.callback_handler.callbacks),
            rivals=(rival,) if rival else (),
            rescore=self._rescore,
        )

    def note(self, row: Row | None) -> None:
        """Without a row, tracking has ended, and nothing may go by the last values."""
        settings = self._settings
        unknown = dict.fromkeys((f"loo_{name}" for name in ("loss", *settings.metrics)), math.nan)
        values = flat_values(row or unknown, settings.prefix)
        self.values = dict.fromkeys(self.values, math.nan)
        self.values |= {f"eval_{key}": value for key, value in values.items()}

    def add_values(self, notify: Callable[..., Any], *context: Any, **named: Any) -> Any:
        """Give our values to `on_evaluate`, once for all eval sets, as early stopping needs."""
        metrics = named["metrics"] if named else context[-1]
        metrics.update(self.pending)
        self.pending = {}
        return notify(*context, **named)

    def report_to_search(
        self, report: Callable[..., None], trial: Any, step: int, metrics: dict[str, float]
    ) -> None:
        """Report to a search of hyperparameters, but not the warmup's `best_score` of None."""
        is_in_warmup = trial is not None and self._settings.warmup
        if not is_in_warmup or self.trainer.compute_objective(dict(metrics)) is not None:
            report(trial, step, metrics)

    def skip_training(self) -> None:
        """Leave the epochs empty, since the Trainer takes a step before it looks to stop."""
        self.is_skipped = True
        if hasattr(self.trainer, "_run_epoch"):
            self.patches.wrap(self.trainer, "_run_epoch", lambda *_, **__: None)
        else:  # an older transformers
            self.patches.wrap(self.trainer, "get_batch_samples", lambda *_: ([], None))

    def _rescore(self, rescoring: Rescoring) -> None:
        if "loo_" in (key := self.trainer.args.metric_for_best_model or ""):
            scheduler = self.trainer.lr_scheduler
            for monitor in (self.trainer.state, getattr(scheduler, "scheduler", scheduler)):
                rescoring.apply(monitor, key)

    def log(self, row: Row | None, control: Any) -> None:
        trainer, logs_itself = self.trainer, control.should_log
        self.note(row)
        # Not a subclass's `log`, which may take and clear the metrics that it has gathered.
        Trainer.log(trainer, dict(self.values))
        control.should_log = logs_itself  # any log resets this
        for callback in trainer.callback_handler.callbacks:
            if type(callback).__name__ == "NotebookProgressCallback":
                callback.on_evaluate(trainer.args, trainer.state, control, dict(self.values))
        if (
            self.is_monitored
            and trainer.eval_dataset is None
            and trainer.args.eval_strategy == "no"
        ):
            self.has_asked |= not control.should_evaluate
            control.should_evaluate = True


def _state_of_best(trainer: Any, prefix: str) -> Iterator[State]:
    """Yield that of the checkpoint which `load_best_model_at_end` has loaded, if there is one."""
    if trainer.args.load_best_model_at_end and trainer.state.best_model_checkpoint:
        yield current(saved_state(trainer.state.best_model_checkpoint, prefix))


def _undecayed_groups(trainer: Any) -> tuple[int, ...]:
    """Those of biases and norms. Without any weight decay, the optimizer doesn't show them."""
    names = set(trainer.get_decay_parameter_names(trainer.model))
    decayed = {weight for name, weight in trainer.model.named_parameters() if name in names}
    groups = enumerate(trainer.optimizer.param_groups)
    return tuple(number for number, group in groups if decayed.isdisjoint(group["params"]))


def running_trainer() -> tuple[Any, str | None]:
    """The Trainer that has called a hook, and the checkpoint that it resumes from.

    No hook is given either, so they are taken from the call stack.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        names = frame.f_locals
        if isinstance(names.get("self"), Trainer) and "resume_from_checkpoint" in names:
            return names["self"], names["resume_from_checkpoint"]
    raise IACVError("This callback works only inside the train() of a transformers Trainer.")
