"""Finds that the loss has changed between evaluations, so that their scores can't be compared.

It runs the step on one small batch at fixed weights, and compares its value and the operators of
its backward pass.
"""

import math
from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor

from iacv_torch.checks.scores import Scores
from iacv_torch.checks.small_batch import SmallBatch
from iacv_torch.settings import Settings
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.step.outputs import Step, scoring_step
from iacv_torch.step.rerun import Reruns, backward_nodes
from iacv_torch.tolerances import TINY

# Relative changes: of the training loss, which prompts a trial; and of the loss at fixed weights.
_WORTH_A_TRIAL, _WITH_OTHER_OPERATORS, _BY_ITS_FACTORS = 0.02, 0.01, 0.1
# How far the last weight is moved, and within what share two rises of the loss are the same.
_NUDGE, _SAME_RISE = 0.3, 0.01


class _Outcome(NamedTuple):
    value: float
    operators: Counter[str]
    trainable: int  # parameters; unfreezing adds operators to the backward pass
    rise: float = math.nan  # of the value, when the last weight is moved


def _outcome(reruns: Reruns, loss: Tensor | None) -> _Outcome | None:
    """Describe a loss and its backward pass. None unless it is finite."""
    if loss is None or not math.isfinite(loss.item()):
        return None
    trainable = sum(parameter.requires_grad for parameter in reruns.model.module.parameters())
    return _Outcome(loss.item(), Counter(node.name() for node in backward_nodes(loss)), trainable)


class LossChangeCheck:
    """Finds that the same weights and samples give another loss than they did."""

    def __init__(self, reruns: Reruns, settings: Settings, ranks: Ranks) -> None:
        self._reruns, self._model = reruns, reruns.model
        self._settings, self._ranks = settings, ranks
        self._batch = SmallBatch(reruns)
        self._reference: dict[str, Tensor] = {}  # weights and carried state that stay fixed
        self._outcome: _Outcome | None = None  # at those
        self._tried_at = math.nan  # the training loss then
        self._revision: int | None = None

    def note_tracked(self) -> None:
        """Call at each update, to copy what is newly tracked while it has its first value."""
        model = self._model
        if self._outcome and len(self._reference) < len(model.weights) + len(model.carried):
            self._extend_reference()

    def change(self, scores: Scores) -> str | None:
        """Return a warning if the loss has changed since the last evaluation."""
        if not self._ranks.any(self._has_changed(scores)) or not scores.record.history:
            return None
        afresh = " The best epoch and patience start afresh whenever it does."
        return (
            f"The step's loss has changed by epoch {scores.epoch}, so the curve can't be compared "
            f"with its earlier values.{afresh if self._settings.patience else ''} To stop by one "
            "measure throughout, monitor a metric."
        )

    def _has_changed(self, scores: Scores) -> bool:
        loss, revision = scores.train_loss, scores.revision
        is_same_function = revision is not None and revision == self._revision
        if is_same_function or abs(loss - self._tried_at) <= _WORTH_A_TRIAL * abs(loss):
            return False
        self._tried_at, self._revision = loss, revision
        before, now = self._outcome, self._at_reference(scores.step)
        if before is None or now is None:
            self._outcome = before or now
            return False
        gap = abs(now.value - before.value) / max(abs(now.value), abs(before.value), TINY)
        if now.operators != before.operators:
            same_part = now.trainable == before.trainable
            changed = gap > (_WITH_OTHER_OPERATORS if same_part else _BY_ITS_FACTORS)
        else:
            # A factor on a schedule is ordinary, and only misleads a stopping rule.
            by_a_constant = math.isclose(now.rise, before.rise, rel_tol=_SAME_RISE)
            stops = self._settings.patience is not None
            changed = gap > _BY_ITS_FACTORS and stops and not by_a_constant
        # Small changes add up, so the old value stays the one to compare with.
        self._outcome = now if changed else now._replace(value=before.value, rise=before.rise)
        return changed

    def _at_reference(self, step: Step) -> _Outcome | None:
        model, reruns = self._model, self._reruns
        self._extend_reference()
        step = scoring_step(step, self._settings.loss_fn, model.module, self._batch.size)
        carried = {name: self._reference[name] for name in model.carried}

        def outcome_at(weights: list[Tensor]) -> _Outcome | None:
            reruns.weights.enter(weights)
            with reruns.sandbox.evaluating():
                return _outcome(reruns, self._batch.loss(step, start, carried))

        *others, last = (self._reference[name] for name in model.weights)
        with reruns.session():
            start = reruns.sandbox.step_state()
            found = outcome_at([*others, last])
            if found is None or self._settings.patience is None:
                return found
            # In place of a gradient, which cuDNN's RNNs don't give in eval mode.
            pattern = torch.arange(1, last.numel() + 1, device=last.device).sin().view(last.shape)
            moved = outcome_at([*others, last + _NUDGE * pattern.to(last.dtype)])
        return found._replace(rise=moved.value - found.value) if moved else found

    def _extend_reference(self) -> None:
        model = self._model
        values = dict(zip(model.carried, model.buffer_values(), strict=True)) | model.weights
        for name in values.keys() - self._reference.keys():
            self._reference[name] = values[name].detach().clone()
