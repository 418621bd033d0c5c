"""One fit, as every front end holds it.

A front end hands the run each batch, and asks for evaluations. The updates come by themselves,
through hooks on the optimizer: just before the real weights change, the noted steps are read and
checked, and just afterwards the shadows take their step.

    STARTING ──first update──▶ FOLLOWING ──▶ STATISTICS_PASS
        │                          │               │
        └──────────▶ ENDED ◀───────┴───────────────┘

While it is starting, an error refuses the run. Later, an error ends the curve with a warning. With
`patience` the front end then stops the training, and `finish` restores the best weights from before
the fault. `RunChanged` is always raised. Under DDP all ranks call every method, and so change phase
together.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import Any, TypeVar

import torch
from torch.optim import Optimizer

from iacv_torch.blame import explained, is_fatal
from iacv_torch.checks.constants import Constants
from iacv_torch.checks.earlier_training import Data
from iacv_torch.checks.moments import Checks
from iacv_torch.checks.scored_draws import scores_at_random
from iacv_torch.checks.support import check_model
from iacv_torch.data.copies import share_across_folds
from iacv_torch.data.indexing import as_index_tensor
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.engines.protocol import Rehearsal, Update
from iacv_torch.errors import IACVError, IACVWarning, Leak, NotFinite, Untraceable, was_found_late
from iacv_torch.results.recognition import sketches_of
from iacv_torch.results.record import Record, Row
from iacv_torch.results.summary import AUGMENTED, DRAWS, closing_line, copies_warning
from iacv_torch.retry import StartOver, until_settled
from iacv_torch.run import messages
from iacv_torch.run.averaged import AveragedModel
from iacv_torch.run.checkpoints import Checkpointer
from iacv_torch.run.curve import Moment
from iacv_torch.run.curves import Curves
from iacv_torch.run.hooks import UpdateHooks
from iacv_torch.run.lending import RunLender
from iacv_torch.run.migrations import with_todays_fingerprint
from iacv_torch.run.noted import NotedSteps
from iacv_torch.run.saved import State, current, is_entry
from iacv_torch.run.shadows import Gradients, Shadows
from iacv_torch.run.training import Batch, Training
from iacv_torch.run.training_set import TrainingSet
from iacv_torch.sandbox.own_train import transforms_left_training
from iacv_torch.sandbox.process import undisturbed
from iacv_torch.sandbox.progress import shown
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.shadows.schedule_free import is_schedule_free
from iacv_torch.step.outputs import Step
from iacv_torch.step.readback import read_together
from iacv_torch.step.real import RealStep, total_gradient
from iacv_torch.step.rerun import Reruns
from iacv_torch.tolerances import Hardware, hardware

T = TypeVar("T")

_SHARE_FOR_COPIES = 4  # the sandbox may take one part in this many of `max_memory`


class Phase(Enum):
    STARTING = auto()  # the shadows have not yet followed an update of this fit
    FOLLOWING = auto()
    STATISTICS_PASS = auto()  # steps renew BatchNorm's statistics, and have no backward pass
    ENDED = auto()  # by a failure, which the record names, or by `finish` or `close`


class Run:
    """A front end may read `phase`, `record`, `schedule`, `steps`, `epoch` and `lender`."""

    def __init__(self, training: Training, settings: Settings) -> None:
        self._training, self._settings = training, settings
        self._began, self._our_seconds = time.perf_counter(), 0.0  # only for the summary
        self._model = model = TrackedModel(training.module, *training.optimizers)
        check_model(model)
        self._hardware = Hardware.of(model.module, model.device)
        self._ranks = ranks = Ranks(training.distributed, model.device)
        self._sandbox = sandbox = Sandbox(
            model, training.muted, training.roots, settings.max_memory // _SHARE_FOR_COPIES
        )
        self._hooks = UpdateHooks(model.optimizers, self._before_update, self._after_update)
        self._step: Step | None = None  # the latest that gave a loss
        self._open: tuple[RealStep, ExitStack] | None = None  # a step without a loss so far
        self.phase = Phase.STARTING
        self.steps, self.epoch = 0, -1
        self.is_sequel = False  # whether it has taken over from another in the middle of a fit
        self._had_samples = False  # in the latest update
        self._trainer_lead = 0  # of the trainer's count of steps over ours
        self.schedule = training.schedule
        with self._guarded():
            if switch := training.validation_modes:
                with sandbox.isolated():
                    sandbox.left_training = transforms_left_training(model.module, switch)
            self._data = data = TrainingSet(sandbox, ranks, training, settings)
            reruns = Reruns(sandbox, data.source, self.schedule, slack=_slack(settings))
            self._engines = engines = EngineChoice(reruns, settings, data.layout)
            self._noted = NotedSteps(engines, ranks)
            self._averaged = AveragedModel(sandbox, training.averaging)
            self._shadows = Shadows(engines, data, settings, ranks, self._averaged.extra_copies)
            known = Data(
                data.source.size, data.fingerprint, data.digests(), bool(data.census.labels())
            )
            constants = training.constants or Constants(model.module, training.roots).note()
            self._checks = checks = Checks(
                engines, settings, ranks, known, constants, self._shadows.are_on_host
            )
            self._curves = Curves(engines, self._shadows, checks, settings, ranks)
            self.record.fingerprint = data.fingerprint
            parts = data, self._shadows, checks, self._averaged
            self._checkpointer = Checkpointer(model, settings, *parts)
            self.lender = RunLender(
                model, data, self._shadows, self._curves, self._averaged, checks
            )
            overlap = data.validation.warning(known.digests)
        if training.averaging:
            training.averaging.connect(self._before_averaging, self._begin_statistics_pass)
        of_search = messages.search_caveats(
            training, settings, data.validation.held_out is not None
        )
        caveats = *training.caveats, *of_search, overlap
        for caveat in filter(None, caveats):
            self._warn(caveat)

    @property
    def record(self) -> Record:
        return self._curves.own.record

    def batch(self, batch: Batch) -> Any:
        """Take the real step, note it for the coming update, and return its output."""
        self.epoch = batch.epoch
        self._curves.leave_epoch_of_best()
        if self.phase is Phase.STARTING:
            with self._guarded():
                self._checkpointer.catch_up_with_optimizer()
        if self._hooks.recover():
            self._noted.forget()
        self._hooks.stay_last()
        self._refuse_an_unfinished_update()
        if self.phase is not Phase.ENDED and self._data.needs_renewing(batch):
            with self._guarded():
                if self._data.renew(batch):
                    self._engines.rebuild(self._data.layout)
        if self.phase is Phase.ENDED:
            self._keep_what_may_train()
            return batch.take_step()
        real, began = None, time.perf_counter()
        try:
            indices = as_index_tensor(batch.indices)
            self._data.refuse_if_edited(batch, indices)
            real = self._noted.begin(batch.step, batch.data, indices, batch.scale, self.steps)
            self._data.note(real.batch, indices)
        except Exception as error:
            self._noted.error = error
        self._our_seconds += time.perf_counter() - began
        if real is None or real.listener is None:
            return batch.take_step()
        with ExitStack() as listening:
            listening.enter_context(real.listener.listening())
            listening.callback(setattr, self, "_open", None)
            self._open = real, listening
            output = batch.take_step()
            self.end_step(None if batch.ends_early else output)
        if self.phase is Phase.STATISTICS_PASS:
            with self._guarded():
                update = Update(self._noted.take(), Clipping())
                self._until_settled(partial(self._carry_state, update))
        return output

    @property
    def is_mid_update(self) -> bool:
        """Whether some of several optimizers have stepped, and others have yet to."""
        return self._hooks.is_unfinished

    def end_step(self, output: Any) -> None:
        """Call from inside a step that `ends_early`, with its loss, before the backward pass."""
        if self._open:
            real, listening = self._open
            listening.close()
            began = time.perf_counter()
            try:
                self._noted.finish(real, output)
            except Exception as error:
                self._noted.error = error
            self._our_seconds += time.perf_counter() - began

    def refuse(self, error: IACVError) -> None:
        """Raise an error that the front end has found or, after the first update, end the curve."""
        if self.phase is not Phase.ENDED:
            with self._guarded():
                raise error

    def with_optimizers(self, optimizers: tuple[Optimizer, ...]) -> "Run":
        """Return the run that goes on under other optimizers, as if resumed. Call between updates.

        If there can be none, the curve ends, and this run is returned.
        """
        if self.phase is Phase.ENDED or optimizers == self._training.optimizers:
            return self
        with self._guarded():
            if self._settings.search:
                raise IACVError("The optimizer was replaced, and a search is of one optimizer.")
            training = replace(self._training, optimizers=optimizers, caveats=())
            sequel = Run(training, self._settings)
            sequel.load(self.save(everywhere=True))
            sequel.is_sequel = self.phase is not Phase.STARTING or self.is_sequel
            self.close()
            return sequel
        return self

    def skip_update(self) -> None:
        """Drop any batches since the last update, whose own was skipped, as by a GradScaler."""
        self._noted.forget()

    def evaluate(self, step: int, epoch: int, counts: bool = True) -> Row | None:
        """Score the shadows, and return a row of the history. None while there are no shadows.

        With `counts` off, the row enters neither the history nor the stopping rule.
        """
        self._refuse_an_unfinished_update()
        if self.phase in (Phase.STARTING, Phase.ENDED):
            return None
        row, self._trainer_lead = None, step - self.steps
        with self._guarded():
            row = self._evaluate(step, epoch, counts)
        seconds = time.perf_counter() - self._began
        self.record.slowdown = seconds / (seconds - self._our_seconds)
        self._pass_on_warnings()
        return row

    def end_epoch(self) -> None:
        """Call after the user's hooks, which may compute buffers from the weights just scored."""
        self._keep_late_buffers()
        self._curves.leave_epoch_of_best()

    def finish(
        self, stopped: bool, restoring: Callable[[Row], AbstractContextManager[Any]] = nullcontext
    ) -> None:
        """End the run. With `patience`, restore the best weights and say so.

        `stopped` says that `patience` has ended the training. `restoring` is given the best row,
        and the weights are restored inside what it returns.
        """
        record, settings = self.record, self._settings
        if settings.restores and self.phase is not Phase.ENDED:
            with self._guarded():
                self._checks.pruning.check()
        if self.phase is Phase.FOLLOWING and record.history and (step := self._step):
            with self._guarded():
                self._checks.before_finish(step)
        self.end_epoch()
        if not self._can_restore():
            self._evaluate_last_weights()
        record.stop_reason = record.out_of_patience(settings) if stopped else None
        record.restored = self._can_restore()
        self._let_go()
        if record.restored:
            record.model_has = "best"
            if record.searched and record.best:  # the winner's weights were never the real ones
                self._checks.earlier_training.note_scored(record.best["weights"])
            with restoring(record.chosen), undisturbed(), self._averaged.restoring():
                self._checks.pruning.undo()
                self._curves.own.best.restore()
        self._checks.earlier_training.note()
        if settings.patience is not None and record.best_index is not None:
            self._say(closing_line(record, settings))

    def close(self) -> None:
        """End the run where it is, and let go of the optimizer. It can still be saved."""
        if self.phase is not Phase.ENDED:
            self._checks.earlier_training.note()
        self._let_go()

    def save(self, everywhere: bool = False, interrupted: BaseException | None = None) -> State:
        """The run's state, which is whole on rank 0, or `everywhere`.

        If the training was `interrupted` by an exception, the other ranks may be gone. The state
        then has shadows only if a signal has stopped all ranks at the same step.
        """
        self._keep_late_buffers()
        is_whole = interrupted is None or self._ranks.count == 1
        if not is_whole and isinstance(interrupted, SystemExit | KeyboardInterrupt):
            is_whole = self._ranks.all_arrive(f"interrupted at {self.steps}")
        state = self._checkpointer.state(list(self._curves), everywhere, is_whole)
        return state | {"at": [self.steps, self.epoch]}

    def save_alone(self) -> State:
        """As `save`, for a caller on one rank. With several ranks the state has no shadows."""
        return self.save(interrupted=InterruptedError())

    def load(self, state: State, resumes: bool = True, with_history: bool = True) -> None:
        """Go on from a saved state, whose model and optimizer have been loaded.

        With `resumes` off this is a new fit. It takes up the saved shadows if it has their data and
        weights, and otherwise starts its own.
        """
        with self._guarded():
            state = with_todays_fingerprint(current(state), self._data)
            if is_entry(state):
                if resumes or self._checkpointer.goes_on_from(state, with_history):
                    raise IACVError(
                        f"IACV can't go on with this run. {state['record']['withheld']} To train "
                        "these weights further all the same, remove the callback."
                    )
                return
            state = state if resumes or with_history else self._checkpointer.as_of_this_data(state)
            resumes = resumes or (with_history and self._checkpointer.has_ended_here(state))
            if not resumes and not self._checkpointer.applies(state, with_history):
                data = Data(state["samples"], state["record"]["fingerprint"])
                self._checks.earlier_training.recall(data, state["exposure"])
                return
            notes = self.record.notes
            self._curves.reset(has_spare=bool(state["spare"]))
            self._checkpointer.load(state, list(self._curves), resumes, with_history)
            for note in notes:
                self.record.note(note)
            self._noted.watch_new_state()
        self.steps, self.epoch = state["at"]
        self.lender.leader = self.record.history[-1].get("setting", 0) if self.record.history else 0
        if self.record.failure:
            self._fail(self.record.failure)
        elif warning := self._averaged.resume(self._shadows.groups):
            self._warn(warning)

    # An update

    def _before_update(self) -> None:
        if self.phase is Phase.ENDED:
            return
        with self._guarded():
            self._hooks.refuse_if_mid_update()
            clip = Clipping(self._training.clips(), self._model)
            if self._hooks.is_skipped_for_overflow():
                self._noted.forget()
            elif self.phase is Phase.STATISTICS_PASS:
                self._shadows.prepare_repeat(clip)
                self._hooks.begin_update()
            else:
                self._follow(Update(self._noted.take_for_update(), clip))
        self._pass_on_warnings()

    def _refuse_an_unfinished_update(self) -> None:
        if self._hooks.is_unfinished and self.phase is not Phase.ENDED:
            with self._guarded():
                self._hooks.refuse_if_mid_update()

    def _follow(self, update: Update) -> None:
        """Prepare the shadows' step, which `_after_update` takes."""
        gradients = self._until_settled(partial(self._gradients, update))
        self._had_samples = self._ranks.any(bool(update.steps and self._shadows.reserved))
        if self.phase is Phase.STARTING and self._shadows.reserved and not self.is_sequel:
            self._announce()
        self._checks.before_step(update)
        if self.schedule.is_thorough and not self._checks.have_a_suspicion():
            self._curves.confirm()
        self._shadows.prepare_step(gradients, update, self._averaged.repeats_last_step)
        self._hooks.begin_update()

    def _gradients(self, update: Update) -> Gradients:
        """Read and check the update, and return the shadows' gradients. It is safe to repeat."""
        self._raise_kept_error()
        self._shadows.before_reading(update.steps)
        # Each read from a device waits for all its work, so a usual update makes only one.
        if self._model.device.type != "cpu" and self._ranks.count == 1:
            read_together([*self._noted.prefetch(), *self._checks.prefetch(update)])
        self._read(update)
        gradients = [reading.gradient for reading in update.readings]
        update.gradient = self._ranks.mean(total_gradient(self._model, update.steps, gradients))
        self._checks.after_reading(update)
        self._prepare_shadows(update)
        if self.phase is Phase.STARTING and self._shadows.reserved:
            self._rehearse()
        return self._shadows.gradients(update.readings)

    def _carry_state(self, update: Update) -> None:
        self._raise_kept_error()
        self._read(update)
        self._prepare_shadows(update)
        self._shadows.carry_state(update.readings)

    def _raise_kept_error(self) -> None:
        with self._ranks.together():
            if self._noted.error:
                raise self._noted.error

    def _read(self, update: Update) -> None:
        """Have the engine read the steps, while every rank tracks all that they need."""
        model, ranks, version = self._model, self._ranks, self._model.version
        with ranks.together():
            self._checks.before_reading()
            self._noted.read_edits()
            update.readings = self._engines.engine.read(update.steps, update.fresh)
        if ranks.any(model.version != version):
            for weights, carried in ranks.gather((list(model.weights), list(model.carried))):
                model.track(weights, carried)
            if ranks.count > 1 or len(update.steps) != 1:  # a lone step is read with all it finds
                raise StartOver

    def _prepare_shadows(self, update: Update) -> None:
        """Plan the shadows at the first update, and again whenever more is tracked."""
        self._noted.share_edits(update.steps)
        self._step = update.steps[-1].step if update.steps else self._step
        if self._shadows.are_settled:
            return
        if self._shadows.have_outgrown(update.readings, bool(update.clip)):
            self._take_spare()
        self._shadows.make_room(update.readings, bool(update.clip))
        self._curves.note_plans()
        self._curves.add_unfrozen(self._model.weights)

    def _take_spare(self) -> None:
        before = self.record.estimate
        self._training.rescore(self._curves.take_spare())
        self._say(messages.switch_line(self.record, self.steps, before))

    def _keep_what_may_train(self) -> None:
        """Once the curve has ended, no update says which weights begin to train."""
        if self.record.failure and self.record.best:
            self._curves.add_unfrozen(self._model.trainable())

    def _after_update(self, was_followed: bool) -> None:
        self.steps, self.record.model_has = self.steps + 1, None
        if self.phase is Phase.ENDED or not was_followed:
            return
        with self._guarded():
            self._shadows.step()
            self._checks.after_step()
            self._noted.watch_new_state()
            self._tell_of_drop_outs()
        if self._had_samples:
            self.schedule.advance()
        if self.phase is Phase.STARTING and self._shadows.reserved:
            self.phase = Phase.FOLLOWING

    def _before_averaging(self) -> None:
        self.record.model_has = None
        if self.phase is not Phase.ENDED:
            with self._guarded():
                self._checks.anchor.check()
                self._averaged.update(self._shadows.groups)

    def _begin_statistics_pass(self, reset: list[str]) -> None:
        if self.phase is not Phase.ENDED:
            self.phase = Phase.STATISTICS_PASS
            with self._guarded():
                self._averaged.take_averages(self._shadows.groups, reset)
                self._checks.take_up_weights()

    # An evaluation

    def _evaluate(self, number: int, epoch: int, counts: bool) -> Row:
        step, first = self._step, self._shadows.groups[0]
        assert step
        self._checks.before_evaluation(step, first.stack())
        if self._data.has_changed(thorough=self._engines.engine.keeps_samples()):
            self._engines.engine.forget_samples()
        # Under a schedule-free optimizer, the user may leave the model in either mode.
        is_free = is_schedule_free(self._model.optimizer)
        now = Moment(number, epoch, counts, [sketches_of(self._model.weights)] if is_free else [])
        row = self._until_settled(lambda: self._score_and_enter(step, now))
        self._tell_of_drop_outs()
        self.lender.leader = row.get("setting", 0)
        return row

    def _score_and_enter(self, step: Step, now: Moment) -> Row:
        groups = self._shadows.groups
        with self._averaged.for_scoring(groups) as averaged:
            now = replace(now, weights=[sketches_of(self._model.weights), *now.weights])
            self._checks.earlier_training.note_scored(now.weights)
            stacks = {g: g.for_scoring(stack) for g, stack in zip(groups, averaged, strict=True)}
            return self._curves.evaluate(step, stacks, now)

    def _evaluate_last_weights(self) -> None:
        """Hold an evaluation of the weights that the run ends on, if it has trained since one."""
        if self.phase in (Phase.STARTING, Phase.ENDED) or self.record.model_has:
            return
        if self.is_mid_update or self._ranks.any(not self._checks.anchor.holds()):
            return  # or other weights have been loaded
        with self._guarded():
            self._evaluate(self.steps + self._trainer_lead, self.epoch, counts=False)
        self._pass_on_warnings()

    def _can_restore(self) -> bool:
        return self._settings.restores and bool(self._curves.own.best.weights)

    def _tell_of_drop_outs(self) -> None:
        for text in self._curves.note_drop_outs() if self._shadows.search else ():
            self._say(text)

    def _keep_late_buffers(self) -> None:
        if not self._averaged.extra_copies:
            self._curves.keep_late_buffers()

    def _rehearse(self) -> None:
        """Evaluate once now, so that what can't be scored is refused at the first step."""
        assert self._step
        stack, monitor = self._shadows.groups[0].stack(), self._settings.monitor
        if not self._shadows.have_moved:
            stack = Rehearsal(**vars(stack))
        evaluator = self._curves.own.evaluator
        with evaluator.isolated():
            found = evaluator(self._step, [stack], self.record, self._checks, self.epoch)
        if monitor != "loss" and monitor not in found.values["metrics"]:
            raise IACVError(
                f"The metric {monitor} gives several values. Monitor one that gives one."
            )

    def _announce(self) -> None:
        record, engines, step = self.record, self._engines, self._step
        assert record.plan and step
        details = self._ranks.count, self._averaged.describe(), engines.reason
        line = messages.first_line(record, self._model.weight_count, *details)
        for spare in self._shadows.plans[1:]:
            line += f" {messages.spare_line(spare)}"
        if self._data.groups_copies and record.plan.groups is not None:
            line += f" {messages.copies_line(record.plan.groups[self._data.source.rows])}"
        self._say(f"{line} To save time, {engines.advice}." if engines.advice else line)
        self._note_doubts()
        self._checks.at_start(step)
        with self._ranks.together():
            if scores_at_random(engines.reruns, self._settings, step):
                record.note(DRAWS)

    def _note_doubts(self) -> None:
        """Tell the user what the folds and the data mean for the curve."""
        record, engines, data = self.record, self._engines, self._data
        assert record.plan
        if data.copies is not None:
            rows, repeats = data.source.rows, record.plan.repeats
            record.copies = max(share_across_folds(data.copies, one, rows) for one in repeats)
        engines.warnings += filter(None, (copies_warning(record), self._shadows.warning))
        if data.is_augmented():
            record.note(AUGMENTED)
        few = messages.too_few_scored(record.plan, len(self._data.source.rows))
        if few and self._settings.patience:
            engines.warnings.append(few)
        for note in (self._shadows.note, few):
            if note and record.note(note):
                self._say(note)

    # When something goes wrong

    def _until_settled(self, action: Callable[[], T]) -> T:
        """Return the result of `action`, which also starts over if the engine gives up."""

        def attempt() -> T:
            try:
                return action()
            except Untraceable as error:
                self._change_engine(error)
            raise StartOver

        before = self._engines.reason
        result, reason = until_settled(attempt), self._engines.reason
        if reason != before and (self.phase is not Phase.STARTING or self.is_sequel):
            self._say(f"IACV goes on with the refit engine after {self.steps} steps. {reason}")
        return result

    def _change_engine(self, error: Untraceable) -> None:
        # Under `refit`, each shadow would run the frozen part for itself.
        if self._curves.spare and self._shadows.have_moved and self._settings.method == "auto":
            self._take_spare()
        if warning := self._shadows.fall_back(error):
            self._engines.warnings.append(warning)
        self._curves.note_plans()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Our own work goes inside this. An error refuses the run, or later ends its curve."""
        with undisturbed(), _outside_the_steps_modes(self._model.device):
            began = time.perf_counter()
            shown.set(self._training.shows_progress)
            hardware.set(self._hardware)
            try:
                yield
            except Exception as error:
                self._refuse_or_end_curve(error)
            finally:
                self._our_seconds += time.perf_counter() - began

    def _refuse_or_end_curve(self, error: Exception) -> None:
        explanation = explained(error)
        # A resumed run may have more shadows than the engine that it now needs can take.
        has_outgrown = isinstance(error.__cause__, Untraceable) and self._has_history()
        is_under_way = self.phase is not Phase.STARTING or self.is_sequel
        if isinstance(error, Leak):  # it takes two steps, or an evaluation, to find some
            is_under_way = is_under_way and self._has_history() and self.steps > 1
        is_soft = is_under_way or has_outgrown or isinstance(error, NotFinite)
        if is_soft and not is_fatal(error):
            # Pruning trips other checks, whose words would mislead.
            pruned = is_under_way and self._checks.pruning.cause()
            return self._fail(pruned or str(explanation), was_found_late(error))
        self._let_go()
        if explanation is error:
            raise error
        # A context manager would raise a StopIteration in place of the error that it caused,
        # and the trainer would take that for the end of the epoch.
        raise explanation from (None if isinstance(error, StopIteration) else error)

    def _has_history(self) -> bool:
        return hasattr(self, "_curves") and bool(self.record.history)  # as in `_let_go`

    def _fail(self, cause: str, is_late: bool = False) -> None:
        """End the curve. A fault that `is_late` may have touched the recent evaluations."""
        self.phase, self.record.failure = Phase.ENDED, cause
        self._curves.leave_epoch_of_best()
        if is_late:
            self._curves.own.go_back()
        self._keep_what_may_train()
        self._shadows.drop()
        self._checks.null_shadow.forget()
        self._noted.forget()
        can_restore = self._can_restore()
        self._warn(messages.ending_line(self.record, self._settings, self.steps, can_restore))

    def _let_go(self) -> None:
        self.phase = Phase.ENDED
        self._sandbox.release()
        if hasattr(self, "_checks"):  # the constructor may not have come so far
            self._noted.forget()
            self._checks.null_shadow.forget()
        self._hooks.remove()

    def _pass_on_warnings(self) -> None:
        """Outside `_guarded`, so that a warning that the user has made an error is raised."""
        while self._engines.warnings:
            self._warn(self._engines.warnings.pop(0))

    def _say(self, text: str) -> None:
        if not self._ranks.rank:
            print(text)

    def _warn(self, text: str) -> None:
        if not self.record.failure:  # which the summary gives anyway
            self.record.note(text)
        if not self._ranks.rank:
            warnings.warn(text, IACVWarning, stacklevel=2)


def _slack(settings: Settings) -> int:
    """The freed memory that reruns may leave with the allocator. Giving it back costs time."""
    return settings.max_memory // (16 if settings.memory_is_fixed else 4)


def _outside_the_steps_modes(device: torch.device) -> ExitStack:
    """Leave gradients, inference mode and autocast until the result ends. A step brings its own."""
    modes = ExitStack()
    if torch.is_inference_mode_enabled():
        modes.enter_context(torch.inference_mode(False))
    modes.enter_context(torch.set_grad_enabled(False))
    if torch.is_autocast_enabled(device.type):
        modes.enter_context(torch.autocast(device.type, enabled=False))
    return modes
