"""Holds a trace to the user's own step, at weights that are not the real ones.

At the real weights, a value that left torch and came back as a constant looks right.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import plain_kernels
from iacv_torch.data.batches import copy_batch, tensors_in
from iacv_torch.data.subsets import Subsets
from iacv_torch.engines.culprit import culprit
from iacv_torch.engines.decisions import deciding_line
from iacv_torch.engines.traced.graph.nodes import Node
from iacv_torch.engines.traced.objective.reader import Reading, precision
from iacv_torch.errors import IACVError
from iacv_torch.lines import at
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.step.draws import EvenDraws
from iacv_torch.step.outputs import Step, loss_of
from iacv_torch.step.rerun import Reruns, filled
from iacv_torch.tolerances import gradient_gap, gradient_limits, same_loss

_MOST_TERMS, _MOST_COMPARED = 8, 4096


@dataclass
class Comparison:
    """One batch, read and rerun. Use it inside a session of `reruns`."""

    model: TrackedModel
    reruns: Reruns
    reading: Reading
    step_for: Callable[[int], Step]  # by the size of the batch
    subsets: Subsets
    start: StepState

    def require(self, strict: bool) -> None:
        """Raise if they differ. `strict` also leaves rows out, and doubts rounding."""
        tight, loose = gradient_limits(precision(self.reading.trace))
        tests = [self._whole_batch, self._without_rows] if strict else [self._whole_batch]
        try:
            for test in tests:
                gap = self._gap(test, seed=0)
                if strict and tight < gap <= loose:  # a unit may sit at a kink
                    gap = self._gap(test, seed=1)
                if not gap <= (tight if strict else loose):
                    raise IACVError(culprit(self.reruns, self._loss, test is not tests[0]))
        finally:
            self.reruns.weights.leave()
        if strict and self.reading.trace.reads_values and (line := deciding_line(self._loss)):
            raise IACVError(f"The step decides by a value that depends on the weights{at(line)}.")

    def _gap(self, test: Callable[[], float | None], seed: int) -> float:
        """Nearer weights are tried while the step gives no finite loss and gradient."""
        for shrink in (1.0, 0.1, 0.01):
            self.reruns.weights.scatter(seed, shrink)
            if (gap := test()) is not None:
                return gap
        return 0.0

    def _whole_batch(self) -> float | None:
        trace = self.reading.trace
        if (eager := self._eager(self.subsets.take(list(range(trace.size))), trace.size)) is None:
            return None
        loss = trace.function([trace.loss], [trace.keep])
        found = self._traced(loss, [self._keep(range(trace.size))], self.reading.constants)
        if not same_loss(found[0], eager[0], precision(trace), size=self.reading.loss):
            return math.inf
        return gradient_gap(found[1], eager[1], eager[0])

    def _without_rows(self) -> float | None:
        """Each term and the penalty may differ by a factor, which is what a divisor does."""
        trace, subsets = self.reading.trace, self.subsets
        kept = [row for row in range(trace.size) if row % 3 != 1]
        if len(kept) == trace.size or not trace.terms.nodes:
            return 0.0
        with EvenDraws():
            take = subsets.take if subsets.slices else subsets.collated
            batch = take(list(range(trace.size)))
            if (eager := self._eager(take(kept), len(kept))) is None:
                return None
            constants = trace.frozen(tensors_in(copy_batch(batch)), self.start, {})
        if constants is None:  # the draws choose the rows' route
            return math.inf
        count, keep, lines = min(len(trace.terms.nodes), _MOST_TERMS), self._keep(kept), Node()
        line_of = {
            term: Node(torch.ops.aten.select.int, lines, 0, number % count)
            for number, term in enumerate(trace.terms.nodes)
        }
        rebuilt = trace.terms.rebuild(lambda term: trace.masked(term, line_of[term]))
        loss = trace.function([rebuilt], [trace.keep, lines])
        choices = torch.eye(count + 1, count).to(keep)  # each term, then the penalty alone
        found = [self._traced(loss, [keep, one[:, None] * keep], constants) for one in choices]
        basis = torch.stack([_sketch(*pair) for pair in found], 1)
        wanted = _sketch(*eager)[:, None]
        if not basis.isfinite().all():
            return math.inf
        fitted = basis @ torch.linalg.lstsq(basis, wanted, driver="gelsd").solution
        return gradient_gap([fitted], [wanted], eager[0])

    def _eager(self, batch: Any, size: int) -> tuple[float, list[Tensor]] | None:
        weights = list(self.model.weights.values())
        try:
            with plain_kernels():
                loss = loss_of(self.reruns.run(self.step_for(size), batch, self.start))
                if loss is None:
                    return None
                gradient = filled(self.reruns.gradient(loss, 1.0, weights), weights)
        except Exception:
            return None
        finite = bool(_sketch(loss.item(), gradient).isfinite().all())
        return (loss.item(), gradient) if finite else None

    def _traced(self, loss: Any, given: list[Tensor], constants: Any) -> tuple[float, list[Tensor]]:
        def value(weights: list[Tensor]) -> Tensor:
            return loss(given, weights, self.reading.buffers, constants)[0].reshape(())

        gradient, found = torch.func.grad_and_value(value)(self.model.weight_values())
        return found.item(), gradient

    def _keep(self, rows: Any) -> Tensor:
        keep = torch.zeros(self.reading.trace.size)
        keep[list(rows)] = 1
        return keep.to(self.reading.weights[0])

    def _loss(self, within: Callable[[Step], Step]) -> Tensor | None:
        size = self.reading.trace.size
        batch = self.subsets.take(list(range(size)))
        return loss_of(self.reruns.run(within(self.step_for(size)), batch, self.start))


def _sketch(loss: float, gradient: list[Tensor]) -> Tensor:
    parts = [part.flatten()[:: 1 + part.numel() // _MOST_COMPARED].cpu() for part in gradient]
    return torch.cat([*(part.double() for part in parts), torch.tensor([loss / 1e3]).double()])
