"""The traced engine, held to the user's own step.

Each new trace is compared with the step before any shadow trains on it (see `agreement`), and so is
the step in eval mode, at growing intervals. Whatever the traced engine can't do, or would do
otherwise than `refit`, raises `Untraceable`, on which the run may change engines.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from weakref import WeakSet

from iacv_torch.blame import explained, is_fatal
from iacv_torch.data.batches import copy_batch
from iacv_torch.data.folds import Plan
from iacv_torch.engines.agreement import Comparison
from iacv_torch.engines.refit.engine import RefitEngine
from iacv_torch.engines.refit.scoring import refuse_to_score
from iacv_torch.engines.traced.engine import TracedEngine, TracedReading
from iacv_torch.engines.traced.objective.reader import Reader
from iacv_torch.engines.traced.objective.trace import Trace
from iacv_torch.errors import IACVError, NotFinite, Untraceable
from iacv_torch.intervals import GrowingIntervals
from iacv_torch.results.scoresheet import Scoresheet
from iacv_torch.sandbox.randomness import seed_all
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import ShadowStack, Tensors
from iacv_torch.shadows.memory import ShadowMemory
from iacv_torch.step.carried_state import StateTrial
from iacv_torch.step.learned import LearnedLoss
from iacv_torch.step.learning import relearning
from iacv_torch.step.outputs import Step
from iacv_torch.step.real import Listener, RealStep


class CheckedEngine:
    """See `Engine` for what each method does. A group whose method is "refit" goes to that."""

    can_use_host = False

    def __init__(self, loss: LearnedLoss, settings: Settings, refit: RefitEngine) -> None:
        self._loss, self._settings, self._refit = loss, settings, refit
        self._reruns, self._model = loss.reruns, loss.reruns.model
        self._traced = TracedEngine(loss, settings)
        self._eval_reader = Reader(loss.reruns.sandbox, loss.layout, loss_fn=None, scoring=True)
        self._checks = GrowingIntervals()
        self._agreed: WeakSet[Trace] = WeakSet()
        self._changed: set[str] = set()  # the places of the module's state that steps wrote to
        self.new_traces = 0

    def watch(self, real: RealStep) -> Listener:
        return self._traced.watch(real)

    def read(self, reals: list[RealStep], fresh: bool) -> list[TracedReading]:
        with _as_untraceable():
            version = self._model.version
            # A write leaves the loss as it is, so a kept trace would pass without it.
            changed = {name for real in reals for name in real.changed}
            fresh = fresh or not changed <= self._changed
            self._changed |= changed
            readings = [self._traced.read(real, fresh) for real in reals]
            if len(readings) > 1 and version != self._model.version:
                # The first ones lack what the last made tracked, and are read again.
                return readings
            with_samples = [reading for reading in readings if len(reading.real.indices)]
            due = bool(with_samples and self._model.weights) and self._checks.is_due()
            for number, reading in enumerate(with_samples if self._model.weights else ()):
                thorough = due and not number
                is_new = reading.values.trace not in self._agreed
                self.new_traces += is_new
                if thorough or is_new:
                    with nullcontext() if is_new else self._checks.checking():
                        relearning(partial(self._check, reading, thorough))
                    self._agreed.add(reading.values.trace)
            return readings

    def affordable_folds(
        self, readings: list[TracedReading], memory: ShadowMemory, fewest: int, most: int
    ) -> int:
        return self._traced.affordable_folds(readings, memory, fewest, most)

    def is_too_costly(
        self, readings: list[TracedReading], memory: ShadowMemory, shadows: int, unfrozen: bool
    ) -> bool:
        return self._traced.is_too_costly(readings, memory, shadows, unfrozen)

    def method_for(self, readings: list[TracedReading], memory: ShadowMemory, folds: int) -> str:
        return self._traced.method_for(readings, memory, folds)

    def reserve(self, readings: list[TracedReading], memory: ShadowMemory, plan: Plan) -> int:
        with _as_untraceable():  # `refit` needs less memory
            return self._traced.reserve(readings, memory, plan)

    def gradients(
        self, readings: list[TracedReading], stack: ShadowStack
    ) -> tuple[Tensors, Tensors]:
        if stack.plan.method == "refit":
            return self._refit.gradients(list(readings), stack, real_draws=True)
        with _as_untraceable():
            return self._traced.gradients(readings, stack)

    def scores(self, step: Step, stack: ShadowStack, sheet: Scoresheet) -> None:
        def compute() -> None:
            if not self._loss.scoring.learner.is_learned:
                refuse_to_score(self._loss.scoring.learner.errors)
            if self._loss.scoring.form.couples:
                raise IACVError(
                    "A sample's loss depends on the others in its batch, or the step "
                    "works for one batch size, and not for any batch size."
                )
            self._traced.scores(step, stack, sheet)

        with _as_untraceable():
            self._loss.scoring.prepare(step)
            relearning(compute)

    def loss_revision(self) -> int:
        return self._traced.loss_revision()

    def keeps_samples(self) -> bool:
        return self._traced.keeps_samples()

    def forget_samples(self) -> None:
        self._traced.forget_samples()
        self._refit.forget_samples()

    def other_gradient(self, name: str) -> IACVError:
        return Untraceable(
            f"The gradient that the optimizer got for {name} is not that of the step's loss as "
            "recorded, because of a gradient hook or a custom backward, say."
        )

    def _check(self, reading: TracedReading, thorough: bool) -> None:
        """Hold a training trace to the step. A `thorough` check does the same in eval mode."""
        model, real, reruns = self._model, reading.real, self._reruns
        trials, learner = self._loss.trials(real), self._loss.training
        learner.prepare(trials)
        if thorough:
            self._loss.scoring.prepare(real.step)
        with reruns.session():
            Comparison(reading.values, trials, learner).require(every_row=thorough)
            if shared := [name for name in real.changed if name not in model.carried]:
                trial = StateTrial(model, reruns, real, trials.subsets)
                if name := trial.first_that_learns(shared):
                    raise IACVError(f"The step updates {name}, and each shadow needs its own.")
            if thorough:
                self._check_scores(real)

    def _check_scores(self, real: RealStep) -> None:
        scoring, size = self._loss.scoring, len(real.indices)
        step_for = scoring.step_for(real.step)
        real.start.install()
        with scoring.learner.evaluating():
            seed_all(0, self._model.device)
            start = self._reruns.sandbox.step_state()
            capture = self._eval_reader.capture(step_for(size), real.batch, size, start)
            with capture.listening():
                capture.finish(step_for(size)(copy_batch(real.batch)))
            if capture.loss is not None:
                trials = replace(self._loss.trials(real), step_for=step_for, start=start)
                reading = self._eval_reader.read(capture)
                Comparison(reading, trials, scoring.learner).require()


@contextmanager
def _as_untraceable() -> Iterator[None]:
    """Turn any failure of the traced engine into `Untraceable`, with that failure as its cause."""
    try:
        yield
    except (NotFinite, Untraceable):
        raise
    except Exception as error:
        if is_fatal(error):
            raise
        raise Untraceable(str(explained(error))) from error
