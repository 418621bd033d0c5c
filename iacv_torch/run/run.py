"""One fit, as every front end holds it.

A front end hands the run each batch, and asks for evaluations. The updates come by themselves,
through hooks on the optimizer: just before the real weights change, the noted steps are read and
checked, and just afterwards the shadows take their step.

    STARTING ──first update──▶ FOLLOWING ──▶ STATISTICS_PASS
        │                          │               │
        └──────────▶ ENDED ◀───────┴───────────────┘

While it is starting, an error refuses the run. Later, an error ends the curve with a warning, and
the training goes on. Under DDP all ranks call every method, and so change phase together.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from enum import Enum, auto
from functools import partial
from typing import Any, TypeVar

import torch

from iacv_torch._torch import without_vmap_warnings
from iacv_torch.blame import explained, is_our_bug, is_strict
from iacv_torch.checks.earlier_training import Data
from iacv_torch.checks.protocol import Update
from iacv_torch.checks.standard import StandardChecks
from iacv_torch.checks.support import check_model
from iacv_torch.data.indexing import as_index_tensor
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.engines.protocol import Rehearsal, StepReading
from iacv_torch.errors import IACVError, IACVWarning, NotFinite, Untraceable
from iacv_torch.results.record import Record, Row, with_metric_columns
from iacv_torch.results.summary import closing_line
from iacv_torch.run import messages
from iacv_torch.run.averaged import AveragedModel
from iacv_torch.run.best import BestWeights
from iacv_torch.run.checkpoints import Checkpointer
from iacv_torch.run.evaluation import Evaluation, Evaluator
from iacv_torch.run.hooks import UpdateHooks
from iacv_torch.run.noted import Noted, NotedBatches, NotedStep
from iacv_torch.run.reading import UpdateReader
from iacv_torch.run.saved import State, current
from iacv_torch.run.search import Search
from iacv_torch.run.shadows import Gradients, Shadows
from iacv_torch.run.stopwatch import Stopwatch
from iacv_torch.run.training import Batch, Training
from iacv_torch.run.training_set import TrainingSet
from iacv_torch.sandbox.process import undisturbed
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.step.outputs import Step
from iacv_torch.step.rerun import Reruns

T = TypeVar("T")

_SHARE_FOR_COPIES = 4  # the sandbox may take one part in this many of `max_memory`


class Phase(Enum):
    STARTING = auto()  # the shadows have not yet followed an update of this fit
    FOLLOWING = auto()
    STATISTICS_PASS = auto()  # steps renew BatchNorm's statistics, and have no backward pass
    ENDED = auto()  # by a failure, which the record names, or by `finish` or `close`


class Run:
    """A front end may read `phase`, `record`, `steps` and `epoch`, and writes to none of them."""

    def __init__(self, training: Training, settings: Settings) -> None:
        self._training, self._settings, self._stopwatch = training, settings, Stopwatch()
        self._model = model = TrackedModel(training.module, *training.optimizers)
        check_model(model)
        self._ranks = ranks = Ranks(training.distributed, model.device)
        self._sandbox = sandbox = Sandbox(
            model, training.muted, training.roots, settings.max_memory // _SHARE_FOR_COPIES
        )
        self._hooks = UpdateHooks(model.optimizers, self._before_update, self._after_update)
        self._step: Step | None = None  # the latest that gave a loss
        self._open: tuple[NotedStep, ExitStack] | None = None  # a step without a loss so far
        self.phase, self.record = Phase.STARTING, Record()
        self.steps, self.epoch = 0, -1
        self._is_epoch_of_best = False  # whether the best weights are the present ones
        with self._guarded():
            self._data = data = TrainingSet(sandbox, ranks, training, settings)
            self.record.fingerprint = data.fingerprint
            reruns = Reruns(sandbox, data.source, slack=_slack(settings))
            self._engines = engines = EngineChoice(reruns, settings, data.layout)
            self._batches = NotedBatches(engines, ranks)
            self._averaged = AveragedModel(sandbox, training.averaging)
            self._shadows = Shadows(engines, data, settings, ranks, self._averaged.extra_copies)
            known = Data(data.source.size, data.fingerprint, data.census.digests_of_samples())
            self._checks = checks = StandardChecks(
                engines, settings, ranks, known, self._shadows.are_on_host
            )
            self._reader = UpdateReader(engines, checks, ranks)
            self._evaluator = Evaluator(engines, checks, settings, ranks)
            new_keeper = partial(BestWeights, model, settings, ranks)
            self._best = new_keeper()
            self._search = Search(self._shadows, checks.blow_up, settings, ranks, new_keeper)
            parts = data, self._shadows, checks, self._best, self._averaged, self._search
            self._checkpointer = Checkpointer(model, settings, *parts)
        if training.averaging:
            training.averaging.connect(self._before_averaging, self._begin_statistics_pass)
        for caveat in (*training.caveats, *messages.search_caveats(training, settings)):
            self._warn(caveat)

    def batch(self, batch: Batch) -> Any:
        """Take the real step, note it for the coming update, and return its output."""
        self.epoch, self._is_epoch_of_best = batch.epoch, False
        if self._hooks.recover():
            self._batches.forget()
        self._hooks.stay_last()
        self._refuse_an_unfinished_update()
        if self.phase is not Phase.ENDED and self._data.needs_renewing(batch):
            with self._guarded():
                if self._data.renew(batch):
                    self._engines.rebuild(self._data.layout)
        if self.phase is Phase.ENDED:
            return batch.take_step()
        real = None
        with self._stopwatch.counting(), self._batches.keeping_errors():
            indices = as_index_tensor(batch.indices)
            self._data.refuse_if_edited(batch, indices)
            real = self._batches.note(batch.step, batch.data, indices, batch.scale, self.steps)
            self._data.note(real.batch, indices)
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
                noted = self._batches.take()
                self._on_either_engine(lambda: self._carry_state(noted))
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
            with self._stopwatch.counting(), self._batches.keeping_errors():
                real.finish(output)

    def refuse(self, error: IACVError) -> None:
        """Raise an error that the front end has found or, after the first update, end the curve."""
        if self.phase is not Phase.ENDED:
            with self._guarded():
                raise error

    def skip_update(self) -> None:
        """Drop any batches since the last update, whose own was skipped, as by a GradScaler."""
        self._batches.forget()

    def evaluate(self, step: int, epoch: int, counts: bool = True) -> Row | None:
        """Score the shadows, and return a row of the history. None while there are no shadows.

        With `counts` off, the row enters neither the history nor the stopping rule.
        """
        self._refuse_an_unfinished_update()
        if self.phase in (Phase.STARTING, Phase.ENDED):
            return None
        row = None
        with self._guarded():
            row = self._evaluate(step, epoch, counts)
        self.record.slowdown = self._stopwatch.slowdown()
        self._pass_on_warnings()
        return row

    def end_epoch(self) -> None:
        """Call after the user's hooks, which may compute buffers from the weights just scored."""
        self._keep_late_buffers()
        self._is_epoch_of_best = False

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
        record.stop_reason = record.out_of_patience(settings) if stopped else None
        record.restored = settings.restores and bool(self._best.weights)
        self.end_epoch()
        self._let_go()
        if record.restored:
            with restoring(record.chosen), undisturbed(), self._averaged.restoring():
                self._best.restore()
        self._checks.earlier_training.note()
        if settings.patience is not None and record.best_index is not None and not record.failure:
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
        state = self._checkpointer.state(self.record, everywhere, is_whole)
        return state | {"at": [self.steps, self.epoch]}

    def load(self, state: State, resumes: bool = True, with_history: bool = True) -> None:
        """Go on from a saved state, whose model and optimizer have been loaded.

        With `resumes` off this is a new fit. It takes up the saved shadows if it has their data and
        weights, and otherwise starts its own.
        """
        with self._guarded():
            state = current(state)
            if not resumes and not self._checkpointer.applies(state, with_history):
                data = Data(state["samples"], state["record"]["fingerprint"])
                self._checks.earlier_training.recall(data, state["exposure"])
                return
            notes = self.record.notes
            self.record = self._checkpointer.load(state, resumes, with_history)
            for note in notes:
                self.record.note(note)
            self._batches.watch_new_state()
        self.steps, self.epoch = state["at"]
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
                self._batches.forget()
            elif self.phase is Phase.STATISTICS_PASS:
                self._shadows.prepare_repeat(clip)
                self._hooks.begin_update()
            else:
                noted = self._batches.take()
                update, gradients = self._on_either_engine(lambda: self._gradients(noted))
                if self.phase is Phase.STARTING and self._shadows.reserved:
                    self._announce()
                self._best.add_unfrozen()
                self._search.add_unfrozen()
                with self._ranks.together():
                    self._checks.run(lambda check: check.before_step(update))
                self._shadows.prepare_step(gradients, update, self._averaged.repeats_last_step)
                self._hooks.begin_update()
        self._pass_on_warnings()

    def _refuse_an_unfinished_update(self) -> None:
        if self.is_mid_update and self.phase is not Phase.ENDED:
            with self._guarded():
                self._hooks.refuse_if_mid_update()

    def _gradients(self, noted: Noted) -> tuple[Update, Gradients]:
        """Read the update, and compute the shadows' gradients. It is safe to repeat."""
        self._shadows.before_reading(noted)
        update = self._reader.checked(noted, Clipping(self._training.clips(), self._model))
        self._prepare_shadows(noted, update.readings, clips=bool(update.clip))
        if self.phase is Phase.STARTING and self._shadows.reserved:
            self._rehearse()
        return update, self._shadows.gradients(update.readings)

    def _carry_state(self, noted: Noted) -> None:
        readings = self._reader.read(noted)
        self._prepare_shadows(noted, readings, clips=False)
        self._shadows.carry_state(readings)

    def _prepare_shadows(self, noted: Noted, readings: Sequence[StepReading], clips: bool) -> None:
        self._batches.share_edits(noted.steps)
        self._step = noted.steps[-1].step if noted.steps else self._step
        self._shadows.make_room(readings, clips)
        self.record.plan, self.record.reserved = self._shadows.plan, self._shadows.reserved
        if self.record.plan and not self.record.searched:
            self.record.searched = [Record() for _ in self.record.plan.search]

    def _after_update(self, was_followed: bool) -> None:
        self.steps += 1
        if self.phase is Phase.ENDED or not was_followed:
            return
        with self._guarded():
            self._shadows.step()
            with self._ranks.together():
                self._checks.run(lambda check: check.after_step())
            self._batches.watch_new_state()
            self._tell_of_drop_outs()
        if self.phase is Phase.STARTING and self._shadows.reserved:
            self.phase = Phase.FOLLOWING

    def _before_averaging(self) -> None:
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
        record, groups, step = self.record, self._shadows.groups, self._step
        assert step
        with self._ranks.together():
            self._checks.run(lambda check: check.before_evaluation(step, groups[0].stack()))
        if self._data.has_changed(thorough=self._engines.engine.keeps_samples()):
            self._engines.engine.forget_samples()
        with self._averaged.for_scoring(groups) as stacks:
            stacks = [group.for_scoring(one) for group, one in zip(groups, stacks, strict=True)]
            found = self._on_either_engine(lambda: self._scores(step, stacks, epoch, counts))
            when = {"step": number, "epoch": epoch}
            rows = {n: with_metric_columns(when | one.values) for n, one in found.items()}
            leader = self._search.leader(rows)
            # Only the user's own setting is audited.
            row = rows[0] | rows[leader] | {"setting": leader} if record.searched else rows[0]
            if found[0].restarts:
                record.start_afresh()
                self._best.forget()
                self._search.forget()
            if counts and record.searched:
                winner = self._search.add(record, row, rows, found, stacks)
                if winner and self._settings.restores:
                    self._best.save_model(winner.centre)
                    self._is_epoch_of_best = leader == 0
            elif counts and record.add(row, found[0].samples, found[0].scored_as, self._settings):
                self._best.save(groups, stacks, record.reserved)
                self._is_epoch_of_best = True
        self._tell_of_drop_outs()
        return row

    def _scores(
        self, step: Step, stacks: list[ShadowStack], epoch: int, counts: bool
    ) -> dict[int, Evaluation]:
        """Score each setting that is still in the running, by its number. The user's own is 0."""
        own = [stack for stack in stacks if not stack.plan.setting]
        with self._evaluator.isolated():
            found = self._evaluator(step, own, self.record, epoch, counts)
            return {0: found} | self._search.scores(
                self._evaluator, step, stacks, self.record, found
            )

    def _tell_of_drop_outs(self) -> None:
        for text in self._search.note_drop_outs(self.record):
            self._say(text)

    def _keep_late_buffers(self) -> None:
        if self._is_epoch_of_best and not self._averaged.extra_copies:
            self._best.save_buffers()

    def _rehearse(self) -> None:
        """Evaluate once now, so that what can't be scored is refused at the first step."""
        assert self._step
        stack, monitor = self._shadows.groups[0].stack(), self._settings.monitor
        if not self._shadows.have_moved:
            stack = Rehearsal(**vars(stack))
        with self._evaluator.isolated():
            found = self._evaluator(self._step, [stack], self.record, self.epoch, counts=False)
        if monitor != "loss" and monitor not in found.values["metrics"]:
            raise IACVError(
                f"The metric {monitor} gives several values. Monitor one that gives one."
            )

    def _announce(self) -> None:
        record, engines, step = self.record, self._engines, self._step
        assert record.plan and step
        record.copies = self._data.census.share_of_copies(record.plan.fold_ids)
        details = self._ranks.count, self._averaged.describe(), engines.reason
        line = messages.first_line(record, self._model.weight_count, *details)
        self._say(f"{line} To save time, {engines.advice}." if engines.advice else line)
        few = messages.too_few_scored(record.plan, len(self._data.source.rows))
        if few and self._settings.patience:
            engines.warnings.append(few)
        for note in (self._shadows.note, few):
            if note and record.note(note):
                self._say(note)
        self._checks.run(lambda check: check.at_start(step))

    # When something goes wrong

    def _on_either_engine(self, action: Callable[[], T]) -> T:
        """The result of `action`, which is repeated with the other engine if this one gives up."""
        try:
            return action()
        except Untraceable as error:
            warning = self._shadows.fall_back(error)
        self.record.plan = self._shadows.plan
        if warning:
            self._engines.warnings.append(warning)
        result = action()
        if self.phase is not Phase.STARTING:
            reason = self._engines.reason
            self._say(f"IACV goes on with the refit engine after {self.steps} steps. {reason}")
        return result

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Our own work goes inside this. An error refuses the run, or later ends its curve."""
        modes = _outside_the_steps_modes(self._model.device)
        with undisturbed(), self._stopwatch.counting(), self._failing_softly(), modes:
            yield

    @contextmanager
    def _failing_softly(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            explanation = explained(error)
            # A resumed run may have more shadows than the engine that it now needs can take.
            has_outgrown = bool(self.record.history) and isinstance(error.__cause__, Untraceable)
            is_soft = (
                self.phase is not Phase.STARTING or has_outgrown or isinstance(error, NotFinite)
            )
            if is_soft and not (is_strict() and is_our_bug(error)):
                # Pruning trips other checks, whose words would mislead.
                pruned = self.phase is not Phase.STARTING and self._checks.pruning.cause()
                self._fail(pruned or str(explanation))
                return
            self._let_go()
            if explanation is error:
                raise
            raise explanation from error

    def _fail(self, cause: str) -> None:
        self.phase, self.record.failure = Phase.ENDED, cause
        self._shadows.drop()
        self._checks.null_shadow.forget()
        self._batches.forget()
        self._best.forget()
        self._search.forget()
        self._warn(
            f"IACV has stopped tracking after {self.steps} steps. Training goes on, and IACV "
            f"will neither stop it nor restore weights. {cause}"
        )

    def _let_go(self) -> None:
        self.phase = Phase.ENDED
        self._sandbox.release()
        if hasattr(self, "_checks"):  # the constructor may not have come so far
            self._batches.forget()
            self._checks.null_shadow.forget()
        self._hooks.remove()

    def _pass_on_warnings(self) -> None:
        """Outside `_guarded`, so that a warning that the user has made an error is raised."""
        texts = [*self._engines.warnings, *self._checks.take_warnings()]
        self._engines.warnings.clear()
        for text in texts:
            self._warn(text)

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


@contextmanager
def _outside_the_steps_modes(device: torch.device) -> Iterator[None]:
    """No gradients, no inference mode and no autocast: a step brings its own."""
    with ExitStack() as modes:
        if torch.is_inference_mode_enabled():
            modes.enter_context(torch.inference_mode(False))
        modes.enter_context(torch.no_grad())
        modes.enter_context(without_vmap_warnings())
        if torch.is_autocast_enabled(device.type):
            modes.enter_context(torch.autocast(device.type, enabled=False))
        yield
