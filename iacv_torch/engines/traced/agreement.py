"""Holds a trace to the user's own step, at weights that are not the real ones.

At the real weights, a value that left torch and came back as a constant looks right. So the weights
are scattered, and the trace must give the step's loss and gradient there: on the whole batch, and
with some rows left out. The second test is against `step.leaving_out`, which is what `refit` trains
on. A trace that passes therefore gives the shadows that `refit` would.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from iacv_torch._torch import plain_kernels
from iacv_torch.data.batches import tensors_in
from iacv_torch.engines.traced.decisions import deciding_line
from iacv_torch.errors import IACVError
from iacv_torch.lines import at
from iacv_torch.shadows.groups import Tensors
from iacv_torch.step.draws import EvenDraws
from iacv_torch.step.learning import LossLearner
from iacv_torch.step.leaving_out import LeavingOut
from iacv_torch.step.outputs import Step, loss_of
from iacv_torch.step.rerun import with_zeros
from iacv_torch.step.trials import Trials
from iacv_torch.tolerances import TOLERANCES, gradient_gap, same_loss, same_update
from iacv_torch.trace.reader import Reading

# A backward pass that clips its slopes shows itself only where they are large.
_LARGE_SEED = 64.0
_ON_THE_WHOLE_BATCH = (
    "At other weights the step does other than its recording, as with a value that leaves torch, a "
    "custom backward pass or a gradient hook."
)
_WITHOUT_ROWS = (
    "Left-out samples would reach the others, as through a statistic of the batch or a custom "
    "backward pass."
)

_Result = tuple[float, list[Tensor]]  # a loss and its gradient


@dataclass
class Comparison:
    """One batch, as a `reading` and as `trials`. Use it inside a session, under `until_settled`."""

    reading: Reading
    trials: Trials
    learner: LossLearner
    _scattered: tuple[int, float] | None = None  # the seed and the size of the weights' noise
    _leaving_out: LeavingOut | None = None  # once it has the whole batch's divisors

    def require(self, every_row: bool = False) -> None:
        """Raise an `IACVError` that names the likely causes, if the trace and the step differ.

        It leaves out a third of the rows or, for `every_row`, each third in turn. A statistic such
        as the batch's maximum depends on one row alone.
        """
        tight, loose = TOLERANCES[self.reading.trace.bits].gradient
        tests: list[Callable[[], float | None]] = [self._whole_batch]
        tests += [
            partial(self._without_rows, third) for third in ((1, 0, 2) if every_row else (1,))
        ]
        try:
            for test in tests:
                gap = self._gap(test, seed=0)
                if tight < gap <= loose:  # a unit may sit at a kink
                    gap = self._gap(test, seed=1)
                if not gap <= tight:
                    raise IACVError(_ON_THE_WHOLE_BATCH if test is tests[0] else _WITHOUT_ROWS)
        finally:
            self.trials.reruns.weights.leave()
        if self.reading.trace.reads_values and (line := deciding_line(self._loss)):
            raise IACVError(f"The step decides by a value that depends on the weights{at(line)}.")

    def _gap(self, test: Callable[[], float | None], seed: int) -> float:
        """Nearer weights are tried while the step gives no finite loss and gradient."""
        for shrink in (1.0, 0.1, 0.01):
            if self._scattered != (seed, shrink):
                self._scattered = seed, shrink
                self.trials.reruns.weights.scatter(seed, shrink)
            if (gap := test()) is not None:
                return gap
        return 0.0

    def _whole_batch(self) -> float | None:
        """The gap between the gradients, or infinity if the losses differ."""
        rows = list(range(self.reading.trace.size))
        with plain_kernels():
            eager = self._with_gradient(LeavingOut(self.learner, self.trials).loss(rows, {}))
        if eager is None:
            return None
        traced = self._traced(rows, self.reading.constants)
        largest = self.trials.reruns.model.largest
        if not same_loss(traced[0], eager[0], self.reading.trace.bits, largest):
            return math.inf
        return gradient_gap(traced[1], eager[1], eager[0], largest)

    def _without_rows(self, third: int) -> float | None:
        """The gap between the gradients without every third row, from row `third` on."""
        trace, subsets = self.reading.trace, self.trials.subsets
        rows = list(range(trace.size))
        kept = [row for row in rows if row % 3 != third]
        if kept == rows or not kept or not trace.terms:
            return 0.0
        with EvenDraws(), plain_kernels():
            if not subsets.slices:  # the kept rows will be loaded again, so all must be
                subsets = subsets.collated_anew()
            if self._leaving_out is None:
                leaving_out = LeavingOut(self.learner, replace(self.trials, subsets=subsets))
                if not leaving_out.hear_whole_batch():
                    return None
                self._leaving_out = leaving_out
            if (eager := self._with_gradient(self._leaving_out.loss(kept, {}))) is None:
                return None
            carried = [value.clone() for value in self.trials.reruns.model.buffer_values()]
            constants: Tensors | None = self.reading.constants
            if trace.frozen.draws or not subsets.slices:  # else a backbone would run for nothing
                constants = trace.frozen(tensors_in(subsets.take(rows)), self.trials.start, {})
        if constants is None:  # the draws choose the rows' route
            return math.inf
        _, traced, new_buffers = self._traced(kept, constants)
        if subsets.slices:
            self._require_no_leak(new_buffers, carried)
        return gradient_gap(traced, eager[1], eager[0], self.trials.reruns.model.largest)

    def _require_no_leak(self, traced: Tensors, eager: Tensors) -> None:
        """The trace must leave the carried state as a step does that never sees other rows."""
        names, before = self.trials.reruns.model.carried, self.reading.buffers
        for name, old, new, right in zip(names, before, traced, eager, strict=True):
            if not same_update(old, new, right, self.reading.trace.bits):
                raise IACVError(f"The step updates {name} from samples that a shadow leaves out.")

    def _with_gradient(self, loss: Tensor | None) -> _Result | None:
        """None unless both are finite."""
        if loss is None:
            return None
        reruns = self.trials.reruns
        weights = list(reruns.model.weights.values())
        seed = _LARGE_SEED if self.reading.trace.bits > 16 else 1.0
        gradient = [
            part / seed for part in with_zeros(reruns.gradient(loss, seed, weights), weights)
        ]
        sizes = torch.stack([part.norm().to(loss) for part in gradient])
        return (loss.item(), gradient) if (sizes.sum() + loss).isfinite() else None

    def _traced(self, kept: list[int], constants: Tensors) -> tuple[float, Tensors, Tensors]:
        """Return the trace's loss, gradient and new buffers on these rows."""
        trace, model = self.reading.trace, self.trials.reruns.model
        keep = torch.zeros(trace.size).index_fill_(0, torch.tensor(kept), 1).to(trace.keep_all)
        loss, gradient, new_buffers = trace.step_at(
            model.weight_values(), self.reading.buffers, constants, keep
        )
        # A weight stays tracked when it is frozen again, and no shadow then steps it.
        pairs = zip(gradient, model.weights.values(), strict=True)
        return loss.item(), [part * weight.requires_grad for part, weight in pairs], new_buffers

    def _loss(self, within: Callable[[Step], Step]) -> Tensor | None:
        trials, size = self.trials, self.reading.trace.size
        batch = trials.subsets.take(list(range(size)))
        return loss_of(trials.reruns.run(within(trials.step_for(size)), batch, trials.start))
