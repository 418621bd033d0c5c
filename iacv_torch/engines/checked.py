"""The traced engine, held to `refit`."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

from iacv_torch.data.batches import copy_batch
from iacv_torch.data.folds import Plan
from iacv_torch.data.layout import Layout
from iacv_torch.data.samples import SampleSource
from iacv_torch.engines.agreement import Comparison
from iacv_torch.engines.audit import audit_gradients
from iacv_torch.engines.protocol import Cost
from iacv_torch.engines.refit.engine import RefitEngine
from iacv_torch.engines.traced.engine import TracedEngine, TracedReading
from iacv_torch.engines.traced.objective.reader import Reader
from iacv_torch.errors import IACVError, NotFinite, Untraceable
from iacv_torch.intervals import GrowingIntervals
from iacv_torch.lines import at, raised_at
from iacv_torch.results.pooling import ScoredBatch
from iacv_torch.sandbox.randomness import seed_all
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import ShadowStack, Tensors
from iacv_torch.shadows.memory import ShadowMemory
from iacv_torch.step.carried_state import StateTrial
from iacv_torch.step.outputs import Step, scoring_step
from iacv_torch.step.real import Listener, RealStep


class CheckedEngine:
    """Whatever it can't do, or does otherwise than `refit`, raises `Untraceable`."""

    def __init__(
        self,
        model: TrackedModel,
        settings: Settings,
        data: SampleSource,
        layout: Layout,
        refit: RefitEngine,
    ) -> None:
        self._model, self._settings, self._refit = model, settings, refit
        self._traced = TracedEngine(refit.reruns.sandbox, settings, data, layout)
        self._eval_reader = Reader(refit.reruns.sandbox, layout, settings.loss_fn, scoring=True)
        self._checks = GrowingIntervals()
        self.new_traces = 0
        # A named rule keeps its meaning: left-out samples stay in statistics of the data.
        self._strict = settings.method == "auto"

    def watch(self, real: RealStep) -> Listener:
        return self._traced.watch(real)

    def read(self, reals: list[RealStep], fresh: bool) -> list[TracedReading]:
        with _blamed():
            version = self._model.version
            readings = [self._traced.read(real, fresh) for real in reals]
            if len(readings) > 1 and version != self._model.version:
                # The first ones lack what the last made tracked, and are read again.
                return readings
            with_samples = [reading for reading in readings if len(reading.real.indices)]
            due = bool(with_samples and self._model.weights) and self._checks.is_due()
            for number, reading in enumerate(with_samples if self._model.weights else ()):
                thorough = due and not number
                is_new = "agrees" not in reading.values.trace.derived
                self.new_traces += is_new
                if thorough or is_new:
                    self._check(reading, thorough)
                    reading.values.trace.derived["agrees"] = True
            return readings

    def propose(self, readings: list[TracedReading], memory: ShadowMemory) -> Plan:
        return self._traced.propose(readings, memory)

    def reserve(self, readings: list[TracedReading], memory: ShadowMemory, plan: Plan) -> Cost:
        with _blamed() if self._strict else nullcontext():  # `refit` needs less memory
            return self._traced.reserve(readings, memory, plan)

    def gradients(
        self, readings: list[TracedReading], stack: ShadowStack
    ) -> tuple[Tensors, Tensors]:
        if stack.method == "refit":
            return audit_gradients(self._refit, readings, stack)
        with _blamed():
            return self._traced.gradients(readings, stack)

    def scores(
        self, step: Step, stack: ShadowStack, audit: ShadowStack | None
    ) -> list[ScoredBatch]:
        with _blamed():
            return self._traced.scores(step, stack, audit)

    def loss_revision(self) -> int:
        return self._traced.loss_revision()

    def forget_samples(self) -> None:
        self._traced.forget_samples()

    def _check(self, reading: TracedReading, thorough: bool) -> None:
        model, real, reruns = self._model, reading.real, self._refit.reruns
        changed = self._refit.reruns.sandbox.changed_since(real.start) if self._strict else []
        with reruns.session():
            subsets = self._refit.subsets(real)
            step_for = lambda _: real.step  # noqa: E731
            comparison = Comparison(model, reruns, reading.values, step_for, subsets, real.start)
            comparison.require(self._strict)
            if shared := [name for name in changed if name not in model.carried]:
                trial = StateTrial(model, reruns, real, subsets)
                if name := trial.first_that_learns(shared):
                    raise IACVError(f"The step updates {name}, and each shadow needs its own.")
            if thorough:
                self._check_scores(real)

    def _check_scores(self, real: RealStep) -> None:
        model, loss_fn, size = self._model, self._settings.loss_fn, len(real.indices)
        step_for = partial(scoring_step, real.step, loss_fn, model.module)
        real.start.install()
        with self._refit.reruns.sandbox.evaluating():
            seed_all(0, model.device)
            start = self._refit.reruns.sandbox.step_state()
            capture = self._eval_reader.capture(step_for(size), real.batch, size, start)
            with capture.listening():
                capture.finish(step_for(size)(copy_batch(real.batch)))
            if capture.loss is not None:
                values, subsets = self._eval_reader.read(capture), self._refit.subsets(real)
                reruns = self._refit.reruns
                Comparison(model, reruns, values, step_for, subsets, start).require(self._strict)


@contextmanager
def _blamed() -> Iterator[None]:
    try:
        yield
    except (NotFinite, Untraceable):
        raise
    except IACVError as error:
        raise Untraceable(str(error)) from error
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0].rstrip(".")
        raise Untraceable(
            f"IACV can't run this step on the shadows{at(raised_at(error))}: "
            f"{type(error).__name__}: {first_line}."
        ) from error
