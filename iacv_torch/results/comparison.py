"""A paired comparison of held-out losses or metrics: of two runs, or of a run and a baseline.

The standard error of one run's loss mostly reflects that some samples are harder than others. Two
runs on the same samples share that noise, so it cancels when their losses are subtracted sample by
sample. The pairing is valid only if both runs scored the same samples in the same order, which
`compare` checks.
"""

from typing import NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from iacv_torch.data.fingerprint import share_a_tensor
from iacv_torch.data.folds import Plan, numbered
from iacv_torch.errors import IACVError
from iacv_torch.results.baseline import measure_of
from iacv_torch.results.estimate import DRAWS_FOR_METRIC
from iacv_torch.results.pooling import standard_error, units_of
from iacv_torch.results.record import Held, Record
from iacv_torch.results.resampling import Measure, draws, measure_name, unit_numbers
from iacv_torch.results.results import Results, held_of, record_of, settings_of
from iacv_torch.settings import Settings


class Comparison(NamedTuple):
    """The first run's value minus the second's, and the standard error of that."""

    difference: float
    stderr: float


class _Side(NamedTuple):
    record: Record
    plan: Plan
    held: Held
    settings: Settings


def compare(
    first: Results | ArrayLike,
    second: Results | ArrayLike,
    metric: str = "loo_loss",
    *,
    best: bool | None = None,
) -> Comparison:
    """Return the held-out loss or `metric` of `first` minus that of `second`, with its error.

    Each is a callback or a tracker. One of them may be a baseline's out-of-fold predictions, in the
    form of the other's `loo_predictions`. The standard error is paired: a sample that is equally
    hard for both adds nothing to it. A difference beyond about two standard errors is more than
    chance.

    Two runs are each taken at their best evaluation, or at the last if none has counted as the
    best. Against a baseline, a run is taken at the evaluation whose weights its model has.
    `best=True` or `False` chooses between these two ways.
    """
    runs = [given for given in (first, second) if isinstance(given, Results)]
    if not runs:
        raise TypeError("compare needs an IACV callback or tracker as one of its two arguments.")
    sides = [_side(run, best if best is not None else len(runs) == 2) for run in runs]
    scored = [side.plan.is_scored for side in sides]
    fingerprints = [side.record.fingerprint for side in sides]
    if sides[1:] and not (torch.equal(*scored) and share_a_tensor(*fingerprints)):
        raise IACVError(
            "A paired comparison needs both runs to have trained on the same samples, in the "
            "same order, and to have scored the same ones. These differ."
        )
    names = [measure_name(metric, side.held["row"]) for side in sides]
    measures = [
        Measure(name, side.held["row"], side.held, side.settings)
        for name, side in zip(names, sides, strict=True)
    ]
    if len(runs) == 1:
        at = int(first is runs[0])
        baseline = measure_of((first, second)[at], names[0], sides[0].held, sides[0].settings)
        measures.insert(at, baseline)
    (one, other), units = measures, _common_units(sides)
    influence = one.influence - other.influence
    if names[0] == "loss":
        return Comparison(one.value - other.value, standard_error(influence, units))
    drawn = draws(unit_numbers(influence, units), DRAWS_FOR_METRIC)
    gaps = torch.cat([one(counts) - other(counts) for counts in drawn])
    return Comparison(one.value - other.value, float(gaps[gaps.isfinite()].std()))


def _side(run: Results, best: bool) -> _Side:
    record = record_of(run)
    record.require_samples()
    held = record.best or record.latest
    if not held or not record.plan or record.failure:
        why = record.failure or "Train it first."
        raise IACVError(f"A run without a finished curve can't be compared. {why}")
    return _Side(record, record.plan, held if best else held_of(run), settings_of(run))


def _common_units(sides: list[_Side]) -> Tensor | None:
    """The independent units of a run that has groups, or else of one whose loss couples samples."""
    groups = [side.plan.group_ids for side in sides if side.plan.group_ids is not None]
    scored = sides[0].plan.is_scored
    if len(groups) == 2 and not torch.equal(*(numbered(ids[scored]) for ids in groups)):
        raise IACVError("The two runs have different groups. Give both the same labels.")
    sides = sorted(sides, key=lambda side: side.plan.group_ids is None)
    units = (units_of(side.plan, side.held) for side in sides)
    return next((found for found in units if found is not None), None)
