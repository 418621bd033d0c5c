"""One fit, as both front ends hold it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from iacv_torch.data.indexing import as_index_tensor
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.errors import (
    AccidentalBroadcast,
    IACVError,
    IACVWarning,
    NotFinite,
    Untraceable,
)
from iacv_torch.results.record import Record, Row
from iacv_torch.results.summary import closing_line
from iacv_torch.run import messages
from iacv_torch.run.best import BestWeights
from iacv_torch.run.checkpoints import Checkpointer
from iacv_torch.run.checks import check_model
from iacv_torch.run.delivered import DeliveredModel
from iacv_torch.run.doubts import Doubts
from iacv_torch.run.evaluation import Evaluator
from iacv_torch.run.exposure import ALREADY_TRAINED, Exposure
from iacv_torch.run.hooks import SEVERAL_PASSES, UpdateHooks
from iacv_torch.run.pruning import PruningCheck
from iacv_torch.run.saved import State, current
from iacv_torch.run.stepper import ShadowStepper
from iacv_torch.run.training_set import TrainingSet
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.groups import Tensors
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.step.outputs import Step
from iacv_torch.step.real import RealStep

T = TypeVar("T")


@dataclass(frozen=True)
class Training:
    """The real run, as a front end describes it."""

    module: nn.Module
    optimizer: Optimizer
    loader: DataLoader
    distributed: bool
    prepare: Callable[[Any], Any] = lambda batch: batch  # from collating to the step
    muted: Callable[[], AbstractContextManager[Any]] = nullcontext  # around each extra step
    roots: tuple[Any, ...] = ()  # other objects on which the user's code may keep state


class Run:
    """It hooks into the optimizer, so a front end only hands it steps and asks for evaluations."""

    def __init__(self, training: Training, settings: Settings) -> None:
        self._settings, self._loader = settings, training.loader
        self._model = model = TrackedModel(training.module, training.optimizer)
        self._sandbox = sandbox = Sandbox(model, training.muted, training.roots)
        check_model(model)
        self._ranks = ranks = Ranks(training.distributed, model.device)
        self._proven = self._updating = False
        self.record = Record()
        self.clip = Clipping()  # of the coming update
        self.steps, self.epoch = 0, -1
        self.following = True
        self.forward_only = False  # the steps renew BatchNorm's statistics, with no backward pass
        self._pruning = PruningCheck(model.module)
        self._hooks = UpdateHooks(model.optimizer, self._before_update, self._after_update)
        with self.guarded():
            self._data = TrainingSet(
                sandbox, ranks, training.loader, training.prepare, settings.folds
            )
            data, self.record.fingerprint = self._data.source, self._data.fingerprint
            engines = EngineChoice(sandbox, settings, data, self._data.layout)
            self._stepper = ShadowStepper(model, settings, ranks, engines, data)
            self._doubts = Doubts(model, settings, ranks, data, self._stepper)
            self._evaluator = Evaluator(sandbox, settings, ranks, data, self._stepper)
            self._best = BestWeights(model, settings, ranks)
            self.delivered = DeliveredModel(model, self._stepper)
            self.exposure = Exposure(model.module, (data.size, self.record.fingerprint))
            followers = self._stepper, self._evaluator, self._best, self.delivered
            self._checkpointer = Checkpointer(model, settings, self._data, *followers)

    @property
    def should_stop(self) -> bool:
        return self.record.out_of_patience(self._settings) is not None

    def watch(
        self, take_step: Callable[[], Any], step: Step, batch: Any, indices: Any, scale: float
    ) -> Any:
        """Take the real step, which `step` can repeat on another batch, and return its output."""
        real = None
        if self.following:
            with self.deferred():
                indices = as_index_tensor(indices)
                real = self._stepper.batches.watch(step, batch, indices, scale, self.steps)
                self._data.note(real.batch, real.indices)
            if real and not self._data.all_have_folds(real.indices):
                self._doubts.add("new samples", messages.NEW_SAMPLES)
        if real is None or real.listener is None:
            return take_step()
        with real.listener.listening():
            output = take_step()
        with self.deferred():
            real.finish(output)
        if self.forward_only:
            self.attempt(self._carry_buffers)
        return output

    def attempt(self, action: Callable[[], None]) -> None:
        """Do something to the shadows, if they are still followed."""
        if self.following:
            with self.guarded():
                action()

    def follow_edits(self, seen: bool, begin: Callable[[], None]) -> None:
        """If any rank has `seen` a batch edited, `begin` makes `prepare` repeat such edits."""
        if self.following and self._ranks.any(seen):
            begin()
            with self.guarded():
                self._data.probe_again()
                self._stepper.rebuild_engines(self._data.layout)

    def loader_gives(self, batch: Any, indices: Any) -> bool:
        return self._data.gives(batch, as_index_tensor(indices))

    def forget_batches(self) -> None:
        """The update that the noted batches were for was skipped, as a GradScaler may do."""
        self._stepper.batches.forget()

    def check_unchanged(self, optimizer: Optimizer, loader: DataLoader) -> None:
        """A framework may rebuild the optimizer or the loader in the middle of a fit."""
        replaced = optimizer is not self._model.optimizer
        if not self.following or (loader is self._loader and not replaced):
            return
        self._loader = loader
        with self.guarded():
            if replaced:
                raise IACVError("The optimizer was replaced. Keep one, and add parameter groups.")
            self._data.reload(loader)

    def evaluate(self, step: int, epoch: int, counts: bool = True) -> Row | None:
        """With `counts` off, the row enters neither the history nor the stopping rule."""
        if not self.following or not self._proven:
            return None
        record = self.record
        with self.guarded():
            self._pruning.check()
            self._doubts.look_for_teachers()
            if self._data.has_changed():
                self._stepper.engines.engine.forget_samples()
            with self.delivered.in_place():
                found = self._on_either_engine(self._evaluator)
                row = {"step": step, "epoch": epoch, **found.values}
                if counts and not self._doubts.review(record, row):
                    record.start_afresh()
                    self._best.forget()
                if counts and record.add(row, found.samples, self._settings):
                    self._best.save(self._stepper.cohorts, record.reserved)
        if not self.following:
            return None
        self._warn_of_doubts()
        return row

    def conclude(self, stopped: bool) -> bool:
        """Record how the run has ended, and say whether `finish` will restore weights."""
        record, settings = self.record, self._settings
        if settings.restores:
            self.attempt(self._pruning.check)
        record.stop_reason = record.out_of_patience(settings) if stopped else None
        record.restored = settings.restores and bool(self._best.weights)
        return record.restored

    def finish(self, stopped: bool) -> None:
        """Let go of the optimizer. With `patience`, restore the best weights and say so."""
        restores = self.conclude(stopped)
        self.release()
        record, settings = self.record, self._settings
        if settings.patience is None or record.best_index is None or record.failure:
            return
        if restores:
            self.delivered.prepare_restoring()
            self._best.restore()
            self.delivered.adopt_restored()
        self.say(closing_line(record, settings))

    def release(self) -> None:
        self.following = False
        self._hooks.remove()
        self._sandbox.release()
        if hasattr(self, "_stepper"):
            self._stepper.batches.forget()

    def state(self, everywhere: bool = False, shadows: bool = True) -> State:
        """All ranks call this. It is whole on rank 0, or `everywhere`."""
        state = self._checkpointer.state(self.record, everywhere, shadows)
        return state | {"at": [self.steps, self.epoch], "exposure": self.exposure.state()}

    def state_when_interrupted(self) -> State:
        # The other ranks may be gone, and half a step leaves the shadows meaningless.
        return self.state(shadows=self._ranks.count == 1 and not self._updating)

    def concerns(self, state: State) -> bool:
        """Whether this run goes on with the data and the weights that `state` ended on."""
        return self._checkpointer.concerns(current(state))

    def load(self, state: State, with_optimizer: bool, with_history: bool = True) -> None:
        with self.guarded():
            state = current(state)
            self.record = self._checkpointer.load(state, with_optimizer, with_history)
        self.steps, self.epoch = state["at"]
        if self.record.failure:
            self._fail(self.record.failure)
        elif self.delivered.has_missed_updates():
            self.delivered.averaging = None
            self.warn(
                "The saved shadows were not averaged, so IACV can't follow the weight averaging: "
                "the curve describes the raw weights. To score the average, train from the start."
            )

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Refuse during the first step. Later, end the curve and let the training go on."""
        kind = self._model.device.type
        uncast: AbstractContextManager[Any] = nullcontext()
        if torch.is_autocast_enabled(kind):  # a step brings its own casts
            uncast = torch.autocast(kind, enabled=False)
        tracking = (
            torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()
        )
        try:
            with tracking, torch.no_grad(), uncast:
                yield
        except Exception as error:
            cause = str(error) if isinstance(error, IACVError) else _unexpected(error)
            cause = (self._proven and self._pruning.cause()) or cause
            outgrown = self.record.history and isinstance(
                error.__cause__, Untraceable
            )  # on resuming
            if self._proven or outgrown or isinstance(error, NotFinite):
                return self._fail(cause)
            self.release()
            if isinstance(error, IACVError):
                raise
            raise IACVError(cause) from error

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """An error waits for the update, where all ranks can learn of it."""
        try:
            yield
        except Exception as error:
            self._stepper.error = error

    def say(self, text: str) -> None:
        if not self._ranks.rank:
            print(text)

    def warn(self, text: str) -> None:
        if not self._ranks.rank:
            warnings.warn(text, IACVWarning, stacklevel=2)

    def _before_update(self) -> None:
        if not self.following:
            return
        if not self._proven and self.exposure.begin() and self._stepper.plan is None:
            self.warn(ALREADY_TRAINED)
        with self.guarded():
            stepper, optimizer = self._stepper, self._model.optimizer
            if self._updating:
                raise IACVError(f"{type(optimizer).__name__} {SEVERAL_PASSES}")
            overflow = vars(optimizer).get("found_inf")
            if overflow is not None and overflow.item():  # a fused optimizer skips this update
                return stepper.batches.forget()
            if self.forward_only:
                self._updating = True
                return self.delivered.repeat_step(self.clip)
            noted = stepper.batches.take()
            found, real = self._on_either_engine(lambda: self._gradients(noted))
            if not self._proven and stepper.cost is not None:
                self._announce()
                self._doubts.at_first_step()
            self._best.add_unfrozen()
            self._doubts.before_update()
            self._updating = True
            stepper.step_shadows(found, real, self.clip)
        self._warn_of_doubts()

    def _warn_of_doubts(self) -> None:
        for text in self._doubts.take():
            self.warn(text)

    def _gradients(self, noted: list[RealStep]) -> tuple[list[tuple[Tensors, Tensors]], Tensors]:
        stepper = self._stepper
        readings, real = stepper.read(noted, self.clip)
        self.record.plan = stepper.plan
        if stepper.cost:
            self.record.reserved = stepper.cost.bytes
        if not self._proven and stepper.cost is not None:
            self._rehearse()
        return stepper.gradients(readings), real

    def _carry_buffers(self) -> None:
        noted = self._stepper.batches.take()
        self._on_either_engine(lambda: self._stepper.carry_buffers(noted))

    def _on_either_engine(self, action: Callable[[], T]) -> T:
        try:
            return action()
        except Untraceable as error:
            self._stepper.take_refit(error)
            self.record.plan, cause = self._stepper.plan, error.__cause__
            if isinstance(cause, AccidentalBroadcast):
                self._stepper.engines.broadcast_is_known()
                self.warn(f"{cause} IACV follows the loss as it is written.")
        result = action()
        if self._proven:
            self.say(
                f"IACV goes on with the refit engine after {self.steps} steps. "
                f"{self._stepper.engines.reason}"
            )
        return result

    def _rehearse(self) -> None:
        """Evaluate once now, so that what can't be scored is refused at the first step."""
        monitor, values = self._settings.monitor, self._evaluator().values
        if monitor != "loss" and monitor not in values["metrics"]:
            raise IACVError(
                f"The metric {monitor} gives several values. Monitor one that gives one."
            )

    def _announce(self) -> None:
        record, stepper, weights = self.record, self._stepper, self._model.weight_count
        assert record.plan and stepper.cost
        record.copies = self._data.census.share_of_copies(record.plan.fold_ids)
        details = self._ranks.count, self.delivered.describe(), stepper.engines.reason
        cost = messages.slowdown(record.plan, stepper.cost.slowdown, stepper.engines.advice)
        self.say(f"{messages.first_line(record, weights, *details)} {cost}")

    def _after_update(self) -> None:
        self.steps += 1
        if self.following and self._updating:
            with self.guarded():
                self._stepper.after_update()
            self._updating, self._proven = False, self._stepper.cost is not None

    def _fail(self, cause: str) -> None:
        self.following, self.record.failure = False, cause
        self._stepper.cohorts.clear()
        self._stepper.batches.forget()
        self._best.forget()
        self.warn(
            f"IACV has stopped tracking after {self.steps} steps. Training goes on, and IACV "
            f"will neither stop it nor restore weights. {cause}"
        )


def _unexpected(error: Exception) -> str:
    return (
        f"IACV can't run this step on the shadows: {type(error).__name__}: {error}\n"
        "Check that the step runs in train and eval mode, on batches of any size."
    )
