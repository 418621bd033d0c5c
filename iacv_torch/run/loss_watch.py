"""Notices a loss whose scores can't be taken at face value."""

import math
from collections import Counter
from contextlib import nullcontext
from typing import Any, NamedTuple

from torch import Tensor

from iacv_torch.data.batches import copy_batch
from iacv_torch.data.samples import SampleSource
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.step.outputs import Step, loss_of, scoring_step
from iacv_torch.step.rerun import Reruns, backward_nodes

_ROWS = 16
_SQUASHES = ("SoftmaxBackward0", "SigmoidBackward0")
# Relative changes: of the training loss, which prompts a look; and of the loss at fixed weights.
_WORTH_A_LOOK, _WITH_OTHER_OPERATORS, _BY_ITS_FACTORS = 0.02, 0.01, 0.1


class _Form(NamedTuple):
    value: float
    operators: Counter[str]
    trainable: int  # parameters; unfreezing adds operators to the backward pass
    slope: float  # the size of the last weight's gradient


class LossWatch:
    def __init__(
        self, model: TrackedModel, settings: Settings, data: SampleSource, reruns: Reruns
    ) -> None:
        self._model, self._settings, self._data = model, settings, data
        self._reruns = reruns
        self._indices = data.spread(min(_ROWS, data.batch_size))
        self._batch: Any = None
        self._reference: dict[str, Tensor] = {}  # weights and carried state that stay fixed
        self._form: _Form | None = None
        self._looked_at = math.nan
        self._revision: int | None = None

    def squashed_only_in_eval(self, step: Step) -> str | None:
        """The function that the loss's input passes through in eval mode alone, if any."""
        with self._reruns.session():
            start = self._reruns.sandbox.step_state()
            training, scoring = (self._run(step, start, {}, mode) for mode in (False, True))
        self._batch = None
        if not training or not scoring or math.isclose(training.value, scoring.value, rel_tol=1e-4):
            return None
        more = (name for name in _SQUASHES if scoring.operators[name] > training.operators[name])
        return next((name.removesuffix("Backward0").lower() for name in more), None)

    def add_tracked(self) -> None:
        """Call before an update, while what is newly tracked still has its first value."""
        model = self._model
        if self._form and len(self._reference) < len(model.weights) + len(model.carried):
            self._reference = self._copies(model.weights.keys() | model.carried.keys())

    def has_changed(self, step: Step, train_loss: float, revision: int | None) -> bool:
        """Whether the same weights and samples now give another loss. Call at each evaluation."""
        model, before = self._model, self._form
        unread = revision is not None and revision == self._revision
        if unread or abs(train_loss - self._looked_at) <= _WORTH_A_LOOK * abs(train_loss):
            return False
        self._looked_at, self._revision = train_loss, revision
        self._reference = self._copies(model.weights.keys() | model.carried.keys())
        with self._reruns.session():
            start, own = (
                self._reruns.sandbox.step_state(),
                {n: self._reference[n] for n in model.carried},
            )
            self._reruns.weights.enter([self._reference[name] for name in model.weights])
            now = self._run(step, start, own, evaluating=True)
        if before is None or now is None:
            self._form = before or now
            return False
        gap = abs(now.value - before.value) / max(abs(now.value), abs(before.value), 1e-300)
        if now.operators != before.operators:
            same_part = now.trainable == before.trainable
            changed = gap > (_WITH_OTHER_OPERATORS if same_part else _BY_ITS_FACTORS)
        else:
            # A factor on a schedule is ordinary, and only misleads a stopping rule.
            changed = gap > _BY_ITS_FACTORS and self._settings.patience is not None
            changed &= not math.isclose(now.slope, before.slope, rel_tol=1e-4)  # by a constant
        self._form = now if changed else now._replace(value=before.value, slope=before.slope)
        return changed

    def _copies(self, names: set[str]) -> dict[str, Tensor]:
        model, known = self._model, self._reference
        values = dict(zip(model.carried, model.buffer_values(), strict=True)) | model.weights
        return {n: known[n] if n in known else values[n].detach().clone() for n in names}

    def _run(
        self, step: Step, start: StepState, own: dict[str, Tensor], evaluating: bool
    ) -> _Form | None:
        model, loss_fn = self._model, self._settings.loss_fn
        step = scoring_step(step, loss_fn, model.module, len(self._indices))
        start.install()
        try:
            with self._reruns.sandbox.evaluating() if evaluating else nullcontext():
                if self._batch is None:
                    self._batch = self._data.load(self._indices, seed=0)
                output = self._reruns.run(step, copy_batch(self._batch), start, own, seed=0)
            loss = loss_of(output)
        except Exception:  # scoring says what is wrong, if it meets this too
            return None
        if loss is None or not math.isfinite(value := loss.item()):
            return None
        trainable = sum(parameter.requires_grad for parameter in model.module.parameters())
        operators = Counter(node.name() for node in backward_nodes(loss))
        (slope,) = self._reruns.gradient(loss, 1.0, [*model.weights.values()][-1:])
        return _Form(
            value, operators, trainable, math.nan if slope is None else slope.norm().item()
        )
