"""The refit engine: reads the real steps, and hands out the shadows' gradients and scores.

It takes the real gradient from the real backward pass. At the first update, at growing intervals
and whenever the step writes to new state, it also runs the real step again. That shows whether a
rerun is the real step, and which weights and carried state the shadows need of their own.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.batches import copy_batch
from iacv_torch.data.folds import USUAL_FOLDS, Plan
from iacv_torch.data.subsets import Subsets
from iacv_torch.engines.protocol import StepReading, edited_gradient
from iacv_torch.engines.refit.broadcast import BroadcastWatch
from iacv_torch.engines.refit.gradient_tap import GradientTap
from iacv_torch.engines.refit.gradients import ShadowGradients
from iacv_torch.engines.refit.reproduction import Reproduction
from iacv_torch.engines.refit.scoring import refuse_to_score, score_folds
from iacv_torch.errors import IACVError
from iacv_torch.results.scoresheet import Scoresheet
from iacv_torch.retry import until_settled
from iacv_torch.sandbox.lazy import is_unborn
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import ShadowStack, Tensors
from iacv_torch.shadows.memory import WORKING_COPIES, ShadowMemory
from iacv_torch.step.analysis import Analysis
from iacv_torch.step.carried_state import StateTrial, follows_the_batch
from iacv_torch.step.outputs import Step, under
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import times, with_zeros
from iacv_torch.tolerances import TF32, TOLERANCES, coarsest, gradient_gap


class RefitEngine:
    """See `Engine` for what each method does."""

    can_use_host = True  # it copies one shadow at a time into the module

    def __init__(self, analysis: Analysis, settings: Settings, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._analysis, self._settings, self.reruns = analysis, settings, analysis.reruns
        self._model, self._data = analysis.reruns.model, analysis.reruns.data
        self._reproduction = Reproduction(self._model, analysis.reruns, settings.loss_fn)
        self._gradients = ShadowGradients(analysis)
        self._tap: GradientTap | None = None
        self._made: set[str] = set()  # the module's state that a step has made or reshaped
        self._vetted = self._has_new_state = False
        self._lazy = list(filter(is_unborn, self._model.module.modules()))

    def watch(self, real: RealStep) -> GradientTap:
        if self._tap is None or self._tap.closed:
            self._tap = GradientTap(self._model, last=self._tap)
        self._lazy = list(filter(is_unborn, self._lazy))
        real.repeatable = not self._lazy  # taking shape draws random numbers
        return self._tap

    def read(self, reals: list[RealStep], fresh: bool) -> list[StepReading]:
        if not reals:
            return []
        model, tap = self._model, self._tap
        # The hooks can't tell the batches of one update apart, so one stands for all.
        leader, tapped = next((real for real in reals if real.scale), reals[0]), None
        if tap and {real.listener for real in reals} == {tap} and not fresh:
            if not tap.totals.keys() <= set(model.weights.values()):
                model.track([name for name, p in model.optimized().items() if p in tap.totals], [])
            tapped = {name: tap.totals[p] for name, p in model.weights.items() if p in tap.totals}
            if (scale := leader.loss_scale) != 1:
                tapped = {name: part / scale for name, part in tapped.items()}
        gradient, bits = tapped, coarsest({weight.dtype for weight in model.weights.values()})
        # State that the step has just made may begin to learn only in the next.
        look_again, self._has_new_state = self._has_new_state, self._analysis.note_writes(reals)
        is_due = self.reruns.schedule.is_due or not self._vetted
        if is_due or tapped is None or self._has_new_state or look_again:
            gradient = self._reproduced(reals, tapped)
            bits = bits if gradient is tapped else self._reproduction.bits
        assert gradient is not None
        weights = model.weight_values()
        total = with_zeros([gradient.get(name) for name in model.weights], weights)
        whole = total if leader.scale in (0, 1) else [part / leader.scale for part in total]
        nothing = [weight.new_zeros(()).expand_as(weight) for weight in weights if reals[1:]]
        return [
            StepReading(real, real.loss_value, whole if real is leader else nothing, bits)
            for real in reals
        ]

    def affordable_folds(
        self, readings: list[StepReading], memory: ShadowMemory, fewest: int, most: int
    ) -> int:
        self._analysis.scoring.prepare(readings[0].real.step)
        if self._analysis.scoring.form.couples:  # a fold needs two samples
            most = min(most, memory.samples // 2)
        return max(2, min(fewest, most))

    def is_too_costly(
        self, readings: list[StepReading], memory: ShadowMemory, shadows: int, unfrozen: bool
    ) -> bool:
        """Always, since each shadow costs a training step."""
        return True

    def method_for(self, readings: list[StepReading], memory: ShadowMemory, folds: int) -> str:
        return "refit"

    def reserve(self, readings: list[StepReading], memory: ShadowMemory, plan: Plan) -> int:
        total = memory.held(plan.count) + WORKING_COPIES * memory.weight_bytes
        memory.require(total, plan.count)
        return total

    def gradients(
        self, readings: list[StepReading], stack: ShadowStack, real_draws: bool = False
    ) -> tuple[Tensors, Tensors]:
        """With `real_draws`, kept rows get the random masks that they had in the real step."""
        reals = [reading.real for reading in readings]
        if self._analysis.training.is_due:
            self._analysis.training.prepare(self._analysis.trials(reals[0]))

        def compute() -> tuple[list[Tensor], list[Tensor]]:
            with self.reruns.session(points=not real_draws):
                return self._gradients(reals, stack, real_draws)

        gradients, buffers = until_settled(compute)
        for reading in readings if stack.relative else ():
            for total, real in zip(gradients, reading.gradient, strict=True):
                total.sub_(real.to(total.device), alpha=reading.real.scale)
        return gradients, buffers

    def scores(self, step: Step, stack: ShadowStack, sheet: Scoresheet) -> None:
        scoring = self._analysis.scoring
        self._gradients.refuse_if_most_are_lost(stack.plan.name, self._data.size)
        scoring.prepare(step)
        if not scoring.learner.is_learned:
            refuse_to_score(scoring.learner.errors)

        def compute() -> None:
            self._refuse_folds_of_one(stack.plan.scored_by)
            with self.reruns.session():
                score_folds(self._analysis, self._settings, step, stack, sheet)

        until_settled(compute)

    def loss_revision(self) -> None:
        """It can't tell, since it keeps no record of the step."""

    def keeps_samples(self) -> bool:
        return False

    def forget_samples(self) -> None:
        self._analysis.scoring.forget_samples()

    def other_gradient(self, name: str) -> IACVError:
        return edited_gradient(name)

    def _reproduced(
        self, reals: list[RealStep], tapped: dict[str, Tensor] | None
    ) -> dict[str, Tensor]:
        """Run the real steps again, and learn what the shadows need to know of them."""
        model, reproduction = self._model, self._reproduction
        total: dict[str, Tensor] = {}
        repeats = exactly = True
        largest = max(reals, key=lambda real: len(real.indices))
        vets = not self._vetted and len(largest.indices) > 0
        # First, since a step that writes to its weights fails other checks with a false cause.
        vets_early = vets and bool(model.weights)
        with self.reruns.session():
            if vets_early:
                reproduction.vet_weights(largest)
            for real in reals:
                for name, part in reproduction.gradient(real).items():
                    part = times(part, real.scale)
                    total[name] = total[name] + part if name in total else part
                repeats &= reproduction.same_draws
                exactly &= reproduction.same_bits
        model.track(list(total), [])
        self._analysis.written |= reproduction.changed
        if not self._vetted:
            self._warn_of_a_broadcast(largest)
        with self.reruns.session():
            subsets = self._analysis.trials(largest).subsets
            trial = StateTrial(model, self.reruns, largest, subsets)
            shared = sorted(self._analysis.written - model.carried.keys())
            carried = trial.to_carry(shared, self._made)
            self._made |= trial.made
            if vets:
                self._refuse_one_batch_size(largest, subsets)
                if not vets_early:
                    reproduction.vet_weights(largest)
                self._vetted = True
        model.track([], carried)
        if tapped is None:
            # A step that began under the traced engine has no tap: only `.grad` has its draws.
            is_tapped = all(isinstance(real.listener, GradientTap) for real in reals)
            return total if repeats or is_tapped else model.given_gradients()
        names, weights = list(model.weights), model.weight_values()
        ours, theirs = (
            with_zeros([g.get(name) for name in names], weights) for g in (total, tapped)
        )
        loss = sum(abs(real.loss_value) for real in reals)
        if not repeats or not weights:
            return tapped
        # If they differ, something outside the step adds to its gradient. Unlike an edit of
        # `.grad`, which each update's guard finds at once, that may have begun some time ago.
        # A rerun that gives the very same loss has taken the same kernels, also in 16 bits.
        bits = max(TF32, reproduction.bits) if exactly else reproduction.bits
        gap = gradient_gap(ours, theirs, loss, model.largest)
        if exactly and reproduction.bits > 16 and gap > TOLERANCES[bits].split:
            gaps = [float(one.dist(other)) for one, other in zip(ours, theirs, strict=True)]
            with self.reruns.schedule.checking():
                raise edited_gradient(names[gaps.index(max(gaps))])
        return total if gap > TOLERANCES[bits].gradient.largest else tapped

    def _warn_of_a_broadcast(self, real: RealStep) -> None:
        watch = BroadcastWatch(len(real.indices))
        with self.reruns.session():
            self.reruns.run(under(watch, real.step), copy_batch(real.batch), real.start)
        if watch.slip:
            self._warn(watch.slip)

    def _refuse_folds_of_one(self, scored_by: Tensor) -> None:
        if self._analysis.scoring.form.couples and 1 in scored_by[scored_by >= 0].bincount():
            raise IACVError(
                "This loss couples samples, so a fold of one sample has no loss of its own. Use "
                f"folds={USUAL_FOLDS}, or groups of several samples. If each sample does have "
                "its own loss, give it as loss_fn."
            )

    def _refuse_one_batch_size(self, real: RealStep, subsets: Subsets) -> None:
        size = len(real.indices)
        if size < self._data.batch_size or size <= 2:  # one fewer may be too few
            return
        errors = []
        for way in (subsets.take, subsets.collated):
            for rows in (range(1, size), range(size - 1), [*range(1, size)] * 2):
                try:
                    self.reruns.run(real.step, way(list(rows)), real.start)
                except Exception as error:
                    raise_unless_the_users(error)
                    errors.append(error)
                else:
                    return self._refuse_state_of_that_size(real, subsets, len(rows))
        raise IACVError(
            f"A shadow trains on each batch without its fold, and on {size - 1} samples in place "
            f"of {size} the step or the collate function raised {errors[0]!r}. Make both work on "
            "any batch size, by taking it from the batch."
        ) from errors[0]

    def _refuse_state_of_that_size(self, real: RealStep, subsets: Subsets, size: int) -> None:
        """The step has just run on `size` rows. From what that left, it must run on all of them."""
        places = self._model.state_places()
        changed = self.reruns.sandbox.changed_since(real.start)
        by_row = [name for name in changed if size in places[name][0][places[name][1]].shape]
        try:
            if by_row:
                with torch.enable_grad():
                    real.step(subsets.take(list(range(len(real.indices)))))
        except Exception as error:
            raise_unless_the_users(error)
            raise follows_the_batch(by_row[0]) from error
