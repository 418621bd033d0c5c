"""Reads the samples' targets as the step's loss takes them, in order to make folds.

The general way runs the step on every sample. Class labels can usually be had for less: if one
field of the samples decides the class, a few samples for each of its values tell all.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from iacv_torch.retry import until_settled
from iacv_torch.sandbox.progress import progress
from iacv_torch.step.analysis import Analysis
from iacv_torch.step.outputs import Step
from iacv_torch.step.predictions import Predictions

_LARGEST_TARGET = 1024  # elements for each sample; nothing can stratify by a larger one
_EXAMPLES, _FIELDS = 32, 4  # the samples that are run for each field, and the fields tried


class Targets(NamedTuple):
    values: Tensor  # (samples,) if each has one number or one class, and else (samples, ...)
    are_classes: bool  # one for each sample, or several labels that are each 0 or 1


class TargetReader:
    """Use it outside a session, while the weights are the real ones."""

    def __init__(self, analysis: Analysis, step: Step) -> None:
        self._reruns, self._scoring, self._step = analysis.reruns, analysis.scoring, step
        self._data = analysis.reruns.data

    def read(self, samples: Tensor) -> Targets | None:
        """None unless the step shows a small target of one shape for each of these samples."""
        self._scoring.prepare(self._step)
        if not self._scoring.learner.is_learned:
            return None
        return until_settled(lambda: self._read(samples))

    def classes(self, categories: Iterable[Tensor]) -> Tensor | None:
        """Each drawn sample's class, numbered from 0. None if the loss shows no class labels.

        `categories` are those of the `Census`. Under several labels, the rarest one counts.
        """
        rows = self._data.rows
        first = self.read(torch.tensor(self._data.spread(min(_EXAMPLES, self._data.batch_size))))
        if first is None or not first.are_classes:
            return None
        for kinds in islice(categories, _FIELDS):
            if (labels := self._decided_by(kinds)) is not None:
                return _class_numbers(labels)
        found = self.read(rows)
        return _class_numbers(found.values) if found and found.are_classes else None

    def _decided_by(self, kinds: Tensor) -> Tensor | None:
        """All samples' targets, if those tried vary with their `kinds` and with nothing else."""
        count = int(kinds.max()) + 1
        members = [(kinds == kind).nonzero()[:, 0] for kind in range(count)]
        each = max(2, _EXAMPLES // count)
        tried = torch.cat([some[:: -(-len(some) // each)] for some in members])
        if (found := self.read(self._data.rows[tried])) is None or not found.are_classes:
            return None
        table = found.values.new_zeros(count, *found.values.shape[1:])
        table[kinds[tried]] = found.values
        is_decided = torch.equal(table[kinds[tried]], found.values)
        return table[kinds] if is_decided and len(table.unique(dim=0)) > 1 else None

    def _read(self, samples: Tensor) -> Targets | None:
        reruns, parts = self._reruns, list[Targets]()
        batches = samples.tensor_split(-(-len(samples) // self._data.batch_size))
        with reruns.session(), self._scoring.learner.evaluating():
            start = reruns.sandbox.step_state()
            with progress("reading targets", len(samples)) as advance:
                for indices in batches:
                    batch = self._scoring.batch(self._step, indices.tolist(), start, seed=0)
                    found = batch.values({}) if batch else None
                    if not found or not found.predictions or not found.ordered:
                        return None
                    rows = len(indices) // len(found.predictions)
                    parts += [_targets(part, rows) for part in found.predictions]
                    shape = parts[-1].values.shape[1:]
                    if shape.numel() > _LARGEST_TARGET:
                        return None
                    advance(len(indices))
        if len({part.values.shape[1:] for part in parts}) > 1:
            return None
        values = torch.cat([part.values for part in parts])
        return Targets(values, all(part.are_classes for part in parts))


def _targets(found: Predictions, rows: int) -> Targets:
    target, link = found.target.cpu(), found.form.link
    is_one_of_many = link in ("softmax", "exp")
    if is_one_of_many and target.shape == found.values.shape:  # soft labels
        target = target.argmax(1)
    target = target.reshape(rows, -1)
    target = target.double() if target.is_floating_point() else target.long()
    is_binary = link == "sigmoid" or bool(((target == 0) | (target == 1)).all())
    is_binary |= bool((target.abs() == 1).all())  # as margin losses have them
    if target.shape[1] > 1:
        return Targets(target, is_binary and not is_one_of_many and found.values.dim() <= 2)
    return Targets(target[:, 0], is_binary or not target.is_floating_point())


def _class_numbers(labels: Tensor) -> Tensor:
    labels = labels.double().nan_to_num(-1).round()  # smoothed ones count as the nearest
    if labels.dim() == 2:
        is_set = labels == 1
        rarity = is_set / is_set.sum(0).clamp(min=1)
        labels = torch.where(is_set.any(1), rarity.argmax(1), -1)
    return labels.unique(return_inverse=True)[1]
