"""Settles the folds of a run, and which of them get a shadow.

The engine says how many folds it can afford, and under which rule. All else follows from the user's
arguments and from the targets, so both engines deal the samples alike.

A head on a frozen backbone can afford many folds, and the whole network can't. Shadows can't be
made later, and nothing says whether the backbone will be unfrozen. So such a run also gets three
*spare folds*, which cost little while it stays frozen.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from iacv_torch.data import assignment
from iacv_torch.data.folds import USUAL_FOLDS, Plan, numbered
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.engines.cost import FEWEST_FOLDS
from iacv_torch.results.metrics import ranking_metric
from iacv_torch.run.training_set import TrainingSet
from iacv_torch.sandbox.randomness import seed_all
from iacv_torch.settings import Options, Settings
from iacv_torch.shadows.memory import ShadowMemory
from iacv_torch.splits import Splits
from iacv_torch.step.targets import TargetReader

_MOST_RANKED_FOLDS = 32
_MANY_UNSEEN, _FEWEST_UNSEEN = 0.1, 5  # as a share of the scored samples, and as a count
_SMALL_BIAS, _NOTABLE_BIAS = 0.02, 0.1  # of an AUROC: what "auto" accepts, and what gets a note


def fewest_shadows(settings: Settings, data: TrainingSet) -> tuple[int, int]:
    """The shadows and the folds that the settings ask for, or the fewest that they allow."""
    folds, groups, rows = settings.folds, _drawn_groups(data), data.source.rows
    units = len(rows) if groups is None else int(groups.max()) + 1
    count = min(_fewest_folds(settings), units)
    if isinstance(folds, Splits):
        count = folds.count(len(rows), groups) or count
    elif isinstance(folds, int):
        count = folds
    elif isinstance(folds, Tensor) or folds == "loo":
        count = units
    return min(count, settings.max_shadows or count), count


class Planner:
    """Makes the plans of one run, from the engine's `readings` of the first update."""

    def __init__(
        self, engines: EngineChoice, data: TrainingSet, readings: list[Any], memory: ShadowMemory
    ) -> None:
        self._engine, self._readings, self._memory = engines.engine, readings, memory
        self._settings, self._sandbox = memory.settings, engines.reruns.sandbox
        self._census, self._rows, self._size = data.census, data.source.rows, data.source.size
        self._targets = TargetReader(engines.analysis, readings[0].real.step)
        self._groups, self._most_validated = _drawn_groups(data), data.validation.most_folds()
        self._plans_groups = data.copies if data.groups_copies else self._settings.groups
        self._ranking_metric = ranking_metric(self._settings.metrics)

    def plans(self, search: tuple[Options, ...]) -> list[Plan]:
        """The run's plan, and that of its spare folds if it needs any."""
        plan = self._plan(search)
        # A monitor of the validation would take the change to fewer folds for a turn of its curve.
        if self._most_validated and self._may_outgrow(plan):
            return [self._plan(search, most=FEWEST_FOLDS)]
        if self._may_outgrow(plan):
            self._memory = replace(self._memory, spare=FEWEST_FOLDS)
            plan = self._plan(search)
        if self._may_outgrow(plan):
            return [plan, self._plan(search, most=FEWEST_FOLDS)]
        return [plan]

    def _may_outgrow(self, plan: Plan) -> bool:
        """Whether "auto" has taken more folds than it could keep if all weights were trained."""
        model, folds = self._memory.model, self._settings.folds
        is_auto = isinstance(folds, str) and folds == "auto"
        if not is_auto or plan.count <= _fewest_folds(self._settings):
            return False
        if not model.frozen_count:
            return False
        return self._engine.is_too_costly(self._readings, self._memory, plan.count, unfrozen=True)

    def _plan(self, search: tuple[Options, ...], most: int | None = None) -> Plan:
        settings, folds = self._settings, self._settings.folds
        if isinstance(folds, Splits):
            fold_ids, unused = self._split(folds)
        else:
            fold_ids = torch.full((self._size,), -1).index_copy_(0, self._rows, self._dealt(most))
            unused = None
        count = int(fold_ids.max()) + 1
        plan = Plan(
            self._engine.method_for(self._readings, self._memory, count),
            fold_ids,
            grouped=isinstance(folds, Tensor),
            audited=torch.empty(0),
            groups=self._plans_groups,
            splits=folds.signature if isinstance(folds, Splits) else None,
            unused=unused,
            search=search,
            undecayed=settings.undecayed,
            undrawn=self._size - len(self._rows),
        )
        if settings.max_shadows and settings.max_shadows < count:
            plan = plan.only(self._followed(settings.max_shadows, plan))
        return replace(plan, audited=assignment.drawn(settings.audit, plan.first_count))

    def note_on_ranking(self, plan: Plan) -> str | None:
        """What to tell the user, if the folds bias a metric that ranks the pooled predictions."""
        if not self._ranking_metric or plan.unused is not None or plan.first_count == 1:
            return None
        fold_ids = plan.repeats[0][self._rows]
        if plan.first_count == plan.samples:
            folds = "Leave-one-out biases"
        elif self._classes is None:
            return None
        else:
            scored, folds = fold_ids >= 0, "These folds bias"
            if assignment.ranking_bias(fold_ids[scored], self._classes[scored]) <= _NOTABLE_BIAS:
                return None
        return (
            f"{folds} the pooled {self._ranking_metric} downwards if that compares samples, most "
            "for a weak model: each shadow leans away from the labels that it leaves out. "
            'folds="auto" avoids that.'
        )

    def warning_on_classes(self, plan: Plan) -> str | None:
        """What to tell a user whose own folds score many samples on a class never trained on."""
        settings = self._settings
        if settings.labels is None and not isinstance(settings.folds, Splits):
            return None
        if (classes := self._classes) is None:
            return None
        unused = None if plan.unused is None else plan.unused[:, self._rows]
        share = assignment.share_of_unseen_classes(plan.repeats[0][self._rows], unused, classes)
        if share < _MANY_UNSEEN or share * plan.samples < _FEWEST_UNSEEN:
            return None
        return (
            f"{share:.0%} of the scored samples are of a class that their shadow never trains on, "
            "so the results describe new classes, and not new samples of the known ones. For "
            "those, give each fold some of each class, as StratifiedKFold and a count of folds do."
        )

    def _split(self, splits: Splits) -> tuple[Tensor, Tensor | None]:
        found = self._targets.read(self._rows) if splits.splitter is not None else None
        with self._sandbox.isolated():
            seed_all(0, self._sandbox.model.device)
            targets = found.values if found else None
            return splits.assign(self._rows, self._size, targets, self._settings.groups)

    def _dealt(self, most: int | None) -> Tensor:
        """The fold of each sample that the loader draws. "auto" takes up to `most`, if given."""
        folds, samples = self._settings.folds, len(self._rows)
        if isinstance(folds, Tensor):
            return numbered(folds[self._rows])
        if folds == "loo":
            return torch.arange(samples) if self._groups is None else self._groups
        count = folds if isinstance(folds, int) else most or self._affordable_count()
        if self._ranking_metric and folds == "auto":
            return self._dealt_for_ranking(count)
        return self._deal(count, self._classes if count < samples else None)

    def _affordable_count(self) -> int:
        most = len(self._rows) if self._groups is None else int(self._groups.max()) + 1
        if self._settings.max_shadows:  # fewer folds leave no sample unscored
            most = min(most, max(self._settings.max_shadows, USUAL_FOLDS))
        most, fewest = min(most, self._most_validated or most), _fewest_folds(self._settings)
        return self._engine.affordable_folds(self._readings, self._memory, fewest, most)

    def _dealt_for_ranking(self, count: int) -> Tensor:
        """The most folds, up to `count`, that hold the classes in nearly equal proportions."""
        if self._classes is None:
            count, found = min(count, USUAL_FOLDS), self._targets.read(self._rows)
            if found is None or found.values.dim() > 1 or self._groups is not None:
                return self._deal(count, None)
            return self._deal(count, found.values.argsort(stable=True).argsort() // count)
        choices = [
            self._deal(k, self._classes) for k in range(min(count, _MOST_RANKED_FOLDS), 1, -1)
        ]
        biases = [max(_SMALL_BIAS, assignment.ranking_bias(one, self._classes)) for one in choices]
        return choices[biases.index(min(biases))]

    def _deal(self, count: int, strata: Tensor | None) -> Tensor:
        if self._groups is not None:
            return assignment.folds_of_groups(self._groups, strata, count)
        if strata is not None:
            return assignment.stratified_folds(strata, count)
        return assignment.random_folds(len(self._rows), count)

    def _followed(self, shadows: int, plan: Plan) -> Tensor:
        """Folds that were dealt at random need no second draw, and repeats are kept whole."""
        folds, count = self._settings.folds, plan.count
        if (
            isinstance(folds, int)
            or (isinstance(folds, str) and folds == "auto")
            or plan.repeats[1:]
        ):
            return torch.arange(shadows)
        one_each = isinstance(folds, str) and self._groups is None
        return assignment.drawn(shadows, count, self._classes if one_each else None)

    @cached_property
    def _classes(self) -> Tensor | None:
        return self._targets.classes(self._census.categories())


def _fewest_folds(settings: Settings) -> int:
    """The fewest folds that "auto" takes: three, or five if `max_shadows` bounds the cost."""
    return USUAL_FOLDS if settings.max_shadows else FEWEST_FOLDS


def _drawn_groups(data: TrainingSet) -> Tensor | None:
    return None if data.groups is None else numbered(data.groups[data.source.rows])
