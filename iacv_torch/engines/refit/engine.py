"""The refit engine."""

import warnings
import zlib

import torch
from torch import Tensor

from iacv_torch.data.batches import copy_batch
from iacv_torch.data.folds import FEWEST_FOLDS, Plan, plan_for
from iacv_torch.data.layout import Layout
from iacv_torch.data.samples import SampleSource
from iacv_torch.data.subsets import Subsets
from iacv_torch.engines.protocol import Cost, StepReading
from iacv_torch.engines.refit.broadcast import BroadcastWatch
from iacv_torch.engines.refit.eval_step import EvalStep
from iacv_torch.engines.refit.gradient_tap import GradientTap, StepListener
from iacv_torch.engines.refit.gradients import ShadowGradients
from iacv_torch.engines.refit.reproduction import Reproduction
from iacv_torch.engines.refit.scoring import FoldScorer, cannot_score
from iacv_torch.errors import IACVError, IACVWarning
from iacv_torch.intervals import GrowingIntervals
from iacv_torch.results.pooling import ScoredBatch
from iacv_torch.sandbox.lazy import is_unborn
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import ShadowStack, Tensors
from iacv_torch.shadows.memory import ShadowMemory
from iacv_torch.step.carried_state import StateTrial
from iacv_torch.step.outputs import Step, under
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns, filled, times
from iacv_torch.tolerances import TF32, coarsest, gradient_gap, gradient_limits

_LONGEST_INTERVAL = 64
_WORKING_COPIES = 3  # of the weights: the real ones set aside, their gradient, and a shadow's


class RefitEngine:
    def __init__(
        self,
        model: TrackedModel,
        settings: Settings,
        data: SampleSource,
        layout: Layout,
        reruns: Reruns,
    ) -> None:
        self._model, self._settings, self._data, self._layout = model, settings, data, layout
        self.reruns = reruns
        self._reproduction = Reproduction(model, reruns, settings.loss_fn)
        self._gradients = ShadowGradients(model, reruns)
        self._step_probe = self._eval_step = EvalStep(model, data, reruns, None)
        if settings.loss_fn:
            self._eval_step = EvalStep(model, data, reruns, settings.loss_fn)
        self._scorer = FoldScorer(model, settings, data, reruns, self._eval_step)
        self._checks = GrowingIntervals(_LONGEST_INTERVAL)
        self.looks_for_broadcasts = True
        self._tap: GradientTap | None = None
        self._changed: set[str] = set()  # the places of the module's state that steps wrote to
        self._vetted = self._has_new_state = False
        self._lazy = list(filter(is_unborn, model.module.modules()))

    def watch(self, real: RealStep) -> StepListener:
        if self._tap is None or self._tap.closed:
            self._tap = GradientTap(self._model)
        self._lazy = list(filter(is_unborn, self._lazy))
        real.repeatable = not self._lazy  # taking shape draws random numbers
        return StepListener(self.reruns.sandbox, real.start, self._tap)

    def read(self, reals: list[RealStep], fresh: bool) -> list[StepReading]:
        self._tap = None  # the optimizer would have to copy each gradient that it shares
        if not reals:
            return []
        model, heard = self._model, [real.listener for real in reals]
        listeners = [listener for listener in heard if isinstance(listener, StepListener)]
        changed = {name for listener in listeners for name in listener.changed}
        tapped = None
        if len(listeners) == len(reals) and not fresh:
            tapped, scale = listeners[0].tap.totals, reals[0].loss_scale
            tapped = tapped if scale == 1 else {name: g / scale for name, g in tapped.items()}
            if not tapped.keys() <= model.weights.keys():
                model.track(list(tapped), [])
        gradient, bits = tapped, coarsest(weight.dtype for weight in model.weights.values())
        # State that the step has just made can be read back only by the next.
        look_again, self._has_new_state = self._has_new_state, not changed <= self._changed
        if self._checks.is_due() or tapped is None or self._has_new_state or look_again:
            gradient = self._reproduced(reals, changed, tapped)
            bits = bits if gradient is tapped else self._reproduction.bits
        assert gradient is not None
        weights = model.weight_values()
        # The hooks can't tell the batches of one update apart, so the first stands for all.
        total = filled([gradient.get(name) for name in model.weights], weights)
        first = total if reals[0].scale == 1 else [part / reals[0].scale for part in total]
        nothing = [weight.new_zeros(()).expand_as(weight) for weight in weights if reals[1:]]
        return [
            StepReading(real, real.loss_value, nothing if number else first, bits)
            for number, real in enumerate(reals)
        ]

    def propose(self, readings: list[StepReading], memory: ShadowMemory) -> Plan:
        folds, samples = memory.settings.folds, memory.samples
        if isinstance(folds, str):
            most = samples // 2 if self._eval_step.shape.per_sample == "none" else samples
            folds = samples if folds == "loo" else max(2, min(FEWEST_FOLDS, most))
        return plan_for("refit", folds, samples, self._settings.audit)

    def reserve(self, readings: list[StepReading], memory: ShadowMemory, plan: Plan) -> Cost:
        total = memory.held(plan.count) + _WORKING_COPIES * memory.weight_bytes
        memory.require(total, plan.count)
        folds = plan.count + plan.unfollowed
        # Each shadow takes a step without its fold, and two forward passes over the fold.
        each = 1 - 1 / folds + 2 / 3 / folds
        return Cost(total, 1 + (plan.count + len(plan.audited)) * each)

    @property
    def sums(self) -> bool:
        return self._step_probe.shape.growth == "sum"

    def gradients(
        self, readings: list[StepReading], stack: ShadowStack, real_draws: bool = False
    ) -> tuple[Tensors, Tensors]:
        reals = [reading.real for reading in readings]
        if not self._step_probe.knows_loss:  # it only audits the other engine
            with self.reruns.session():
                self._step_probe.probe(reals[0].step)
        with self.reruns.session(points=not real_draws):
            batches = [(real, self.subsets(real)) for real in reals]
            gradients, buffers = self._gradients(batches, stack, self.sums, real_draws)
        for reading in readings if stack.relative else ():
            for total, real in zip(gradients, reading.gradient, strict=True):
                total.sub_(real.to(total.device), alpha=reading.real.scale)
        return gradients, buffers

    def scores(
        self, step: Step, stack: ShadowStack, audit: ShadowStack | None
    ) -> list[ScoredBatch]:
        self._gradients.refuse_if_most_are_lost(self._data.size)
        with self.reruns.session():
            if not self._eval_step.knows_loss and not self._eval_step.probe(step):
                raise cannot_score(self._eval_step.error) from self._eval_step.error
            self._refuse_folds_of_one(stack.shadow_of)
            return self._scorer(step, stack, audit) if stack.count else []

    def loss_revision(self) -> None:
        """It reads nothing."""

    def forget_samples(self) -> None:
        self._eval_step.forget_samples()

    def subsets(self, real: RealStep) -> Subsets:
        # Other draws at each step, and the same ones in a resumed run.
        seed = zlib.crc32(f"{real.update} {real.indices[:8].tolist()}".encode())
        return Subsets(self._data, self._layout, real.batch, real.indices, seed)

    def _reproduced(
        self, reals: list[RealStep], changed: set[str], tapped: dict[str, Tensor] | None
    ) -> dict[str, Tensor]:
        """Run the real steps again, and learn what the shadows need to know of them."""
        model, reproduction = self._model, self._reproduction
        total: dict[str, Tensor] = {}
        repeats = exactly = True
        with self.reruns.session():
            for real in reals:
                for name, part in reproduction.gradient(real).items():
                    part = times(part, real.scale)
                    total[name] = total[name] + part if name in total else part
                repeats &= reproduction.same_draws
                exactly &= reproduction.same_bits
        model.track(list(total), [])
        self._step_probe.mixed = self._eval_step.mixed = reproduction.bits == 16
        self._changed |= changed | reproduction.changed
        largest = max(reals, key=lambda real: len(real.indices))
        if not self._vetted and self.looks_for_broadcasts:
            self._warn_of_a_broadcast(largest)
        with self.reruns.session():
            subsets = self.subsets(largest)
            trial = StateTrial(model, self.reruns, largest, subsets)
            carried = trial.to_carry(sorted(self._changed - model.carried.keys()))
            if not self._vetted and len(largest.indices):
                self._refuse_one_batch_size(largest, subsets)
                reproduction.vet_weights(largest)
                self._vetted = True
        model.track([], carried)
        with self.reruns.session():
            self._step_probe.probe(largest.step)
            if self._eval_step is not self._step_probe:
                self._eval_step.probe(largest.step)
        if tapped is None:
            return total
        names, weights = list(model.weights), model.weight_values()
        ours, theirs = (filled([g.get(name) for name in names], weights) for g in (total, tapped))
        loss = sum(abs(real.loss_value) for real in reals)
        if not repeats or not weights:
            return tapped
        # If they differ, something outside the step adds to its gradient, and the run will see it.
        # A rerun that gives the very same loss has taken the same kernels, also in 16 bits.
        bits = max(TF32, reproduction.bits) if exactly else reproduction.bits
        differ = gradient_gap(ours, theirs, loss) > gradient_limits(bits)[1]
        return total if differ else tapped

    def _warn_of_a_broadcast(self, real: RealStep) -> None:
        watch = BroadcastWatch(len(real.indices))
        with self.reruns.session():
            self.reruns.run(under(watch, real.step), copy_batch(real.batch), real.start)
        if watch.slip:
            warnings.warn(watch.slip, IACVWarning, stacklevel=2)

    def _refuse_folds_of_one(self, shadow_of: Tensor) -> None:
        if self._eval_step.shape.per_sample == "none" and 1 in shadow_of[shadow_of >= 0].bincount():
            raise IACVError(
                "This loss couples samples, so a fold of one sample has no loss of its own. Use "
                f"folds={FEWEST_FOLDS}, or groups of several samples. If each sample does have "
                "its own loss, give it as loss_fn."
            )

    def _refuse_one_batch_size(self, real: RealStep, subsets: Subsets) -> None:
        size = len(real.indices)
        if size < self._data.batch_size or size <= 2:  # one fewer may be too few
            return
        errors = []
        for way in (subsets.take, subsets.collated):
            for rows in (range(1, size), range(size - 1)):
                try:
                    with torch.enable_grad():
                        self.reruns.run(real.step, way(list(rows)), real.start)
                    return
                except Exception as error:
                    errors.append(error)
        raise IACVError(
            f"A shadow trains on each batch without its fold, and on {size - 1} samples in place "
            f"of {size} the step or the collate function raised {errors[0]!r}. Make both work on "
            "any batch size, by taking it from the batch."
        ) from errors[0]
