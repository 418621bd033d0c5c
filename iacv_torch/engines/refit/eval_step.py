"""Runs the step in eval mode on samples of our choice, and gives each its loss."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from iacv_torch.data.samples import SampleSource
from iacv_torch.engines.refit.loss_shape import LossShape, Trial, adds_up, keeps_order, loss_shape
from iacv_torch.engines.refit.row_losses import Predictions, RowListener, RowLosses
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import LossFunction
from iacv_torch.step.draws import EvenDraws
from iacv_torch.step.outputs import Step, loss_of, steps_from, under
from iacv_torch.step.rerun import Reruns
from iacv_torch.step.widening import Widened

_PROBED = 8  # samples in half a batch
_ATTEMPTS = 8


@dataclass
class BatchLosses:
    losses: Tensor  # (rows,)
    mass: Tensor  # what each counts for: one on average, and zero if it has no loss
    predictions: list[Predictions]  # for the batch, or for each row, or none
    joint: bool  # whether each row merely has the batch's loss
    ordered: bool = True  # whether the predictions' rows follow the samples


class EvalStep:
    """It runs `loss_fn` if there is one. Use it inside a session of `reruns`."""

    def __init__(
        self, model: TrackedModel, data: SampleSource, reruns: Reruns, loss_fn: LossFunction | None
    ) -> None:
        self._model, self._data, self._reruns, self._loss_fn = model, data, reruns, loss_fn
        self._layers_only = False
        self._in_order: dict[tuple[int, ...], bool] = {}  # for each batch that has been scored
        self._additive: dict[tuple[int, ...], bool] = {}
        self.shape, self.knows_loss = LossShape(), False
        self.mixed = False  # whether the step computes in 16 bits
        self.error: Exception | None = None  # the latest that the step raised

    @contextmanager
    def mode(self, start: StepState) -> Iterator[None]:
        start.install()
        # A detector gives a loss only in train mode, but its layers can still be in eval mode.
        staying = [
            module
            for module in (self._model.module.modules() if self._layers_only else ())
            if module.training
            and any(True for _ in module.children())
            and not type(module).__module__.startswith("torch.nn.")
        ]
        with self._reruns.sandbox.evaluating():
            for module in staying:
                module.training = True
            yield

    def forget_samples(self) -> None:
        self._in_order.clear()
        self._additive.clear()

    def probe(self, step: Step) -> bool:
        """Learn the loss's shape, away from weights at which all samples have the same loss."""
        start = self._reruns.sandbox.step_state()
        for self._layers_only in (False, True):
            for shrink in (0.3, 0.0):
                self._reruns.weights.scatter(0, shrink)
                with self.mode(start):
                    shape = self._shape(step, start)
                self._reruns.weights.leave()
                if shape:
                    self.shape, self.knows_loss = shape, True
                    return True
        self._layers_only = False
        return False

    def on(
        self,
        step: Step,
        load: Callable[[], Any],
        size: int,
        start: StepState,
        own: Mapping[str, Tensor],
        seed: int,
    ) -> RowLosses | None:
        """None if the step gives no finite loss."""
        if self._loss_fn:
            step = partial(_without_penalty, self._loss_fn, self._model, size)
        listener = RowListener(size)
        step = under(Widened(), under(listener, step)) if self.mixed else under(listener, step)
        try:
            output = self._reruns.run(step, load(), start, own, seed)
            if (loss := loss_of(output)) is None or not math.isfinite(loss.item()):
                return None
            found = listener.found(output, loss)
        except (IACVError, MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            self.error = error
            return None
        if self._loss_fn:
            found.parts = output["losses"].detach().cpu().double().reshape(1, -1) / size
            found.masses = []
        return found

    def losses(
        self, step: Step, indices: list[int], start: StepState, own: Mapping[str, Tensor]
    ) -> BatchLosses | None:
        shape, size, data = self.shape, len(indices), self._data

        def on(samples: list[int]) -> RowLosses | None:
            load = partial(data.load, samples, samples[0])
            return self.on(step, load, len(samples), start, own, samples[0])

        ones = torch.ones(size, dtype=torch.float64)
        if shape.per_sample == "alone" and self._adds_up(step, indices, start, own):
            return self._one_by_one(on, indices)
        if (found := on(indices)) is None:
            return None
        in_order = self._keeps_order(step, indices, start, own, found)
        if shape.per_sample == "rows" and not in_order:
            return self._one_by_one(on, indices)
        predictions = [found.predictions] if found.predictions else []
        ordered = size == 1 or (shape.ordered and in_order)
        if shape.per_sample == "rows" and (split := shape.split(found, data.batch_size)):
            return BatchLosses(*split, predictions, joint=False, ordered=ordered)
        loss = found.loss / size if shape.growth == "sum" else found.loss
        if shape.growth == "both" and size < data.batch_size:
            return self._one_by_one(on, indices)
        return BatchLosses(ones * loss, ones, predictions, joint=size > 1, ordered=ordered)

    def _keeps_order(
        self,
        step: Step,
        indices: list[int],
        start: StepState,
        own: Mapping[str, Tensor],
        found: RowLosses,
    ) -> bool:
        """Rows may be sorted by a key, such as a length, on which the probed samples all tied."""
        shape, key = self.shape, tuple(indices)
        claims = shape.per_sample == "rows" or (shape.per_sample == "none" and shape.ordered)
        if claims and len(key) > 1 and key not in self._in_order:
            trial = self._trial(step, indices, start, own)
            self._in_order[key] = keeps_order(trial, len(key), shape, found)
        return self._in_order.get(key, True)

    def _adds_up(
        self, step: Step, indices: list[int], start: StepState, own: Mapping[str, Tensor]
    ) -> bool:
        """A term that couples samples may have been zero on the probed ones."""
        key = tuple(indices)
        if len(key) > 1 and key not in self._additive:
            trial = self._trial(step, indices, start, own)
            self._additive[key] = adds_up(trial, len(key), self.shape)
        return self._additive.get(key, True)

    def _trial(
        self, step: Step, indices: list[int], start: StepState, own: Mapping[str, Tensor]
    ) -> Trial:
        collate = self._data.collator(indices, seed=0)

        def trial(rows: list[int], seed: int) -> RowLosses | None:
            with EvenDraws():
                return self.on(step, partial(collate, rows, seed), len(rows), start, own, seed)

        return trial

    def _one_by_one(
        self, on: Callable[[list[int]], RowLosses | None], indices: list[int]
    ) -> BatchLosses:
        growth, full = self.shape.growth, self._data.batch_size
        losses, predictions = [], []
        mass, by = torch.zeros(len(indices), dtype=torch.float64), self.shape.mass
        for row, index in enumerate(indices):
            once = on([index])
            twice = once if growth == "mean" else on([index, index])
            if once and twice:
                loss = once.loss + (full - 1) * (twice.loss - once.loss)
                losses.append(loss / full if growth == "sum" else loss)
                mass[row] = once.masses[by][0] if by is not None and by < len(once.masses) else 1
                predictions += [once.predictions] if once.predictions else []
            else:
                losses.append(math.nan)
        values = torch.tensor(losses, dtype=torch.float64)
        complete = len(predictions) == len(indices)
        mass = mass / mass.mean() if by is not None and mass.any() else mass
        return BatchLosses(values, mass, predictions * complete, joint=False)

    def _shape(self, step: Step, start: StepState) -> LossShape | None:
        data = self._data
        full, untold = data.batch_size // 2, None
        if not full:
            trial = self._trial(step, data.spread(1), start, {})
            return LossShape(per_sample="alone", ordered=True) if trial([0], 0) else None
        # A loss may need most of a batch, or rare labels.
        generator = torch.Generator().manual_seed(0)
        for attempt in range(_ATTEMPTS):
            half = min(full if attempt else _PROBED, full, len(data.rows) // 2)
            drawn = data.rows[torch.randperm(len(data.rows), generator=generator)[: 2 * half]]
            indices = drawn.tolist() if attempt else data.spread(2 * half)
            shape = loss_shape(self._trial(step, indices, start, {}), half)
            if shape and shape.told:
                return shape
            untold = untold or shape
        return untold


def _without_penalty(loss_fn: LossFunction, model: TrackedModel, size: int, batch: Any) -> Any:
    output = steps_from(loss_fn, model.module, size)[0](batch)
    return output | {"loss": output["losses"].sum() / size}
