"""A paired comparison of two runs' held-out losses or metrics.

The standard error of one run's loss mostly reflects that some samples are harder than others. Two
runs on the same samples share that noise, so it cancels when their losses are subtracted sample by
sample. The pairing is valid only if both runs scored the same samples in the same order, which
`compare` checks.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from iacv_torch.data.fingerprint import share_a_tensor
from iacv_torch.data.folds import Plan, numbered
from iacv_torch.errors import IACVError
from iacv_torch.results.estimate import DRAWS_FOR_METRIC
from iacv_torch.results.pooling import standard_error, units_of
from iacv_torch.results.resampling import Measure, draws, measure_name, unit_numbers
from iacv_torch.results.results import Results, record_of, settings_of


class Comparison(NamedTuple):
    """The first run's value minus the second's, and the standard error of that."""

    difference: float
    stderr: float


def compare(first: Results, second: Results, metric: str = "loo_loss") -> Comparison:
    """Return the held-out loss or `metric` of `first` minus that of `second`, with its error.

    Each run is taken at its best evaluation, or at its last if none has counted as the best. The
    standard error is paired: a sample that is equally hard for both runs adds nothing to it. A
    difference beyond about two standard errors is more than chance.
    """
    records = record_of(first), record_of(second)
    plans, samples = [], []
    for record in records:
        record.require_samples()
        found = record.best or record.latest
        if not found or not record.plan or record.failure:
            why = record.failure or "Train it first."
            raise IACVError(f"A run without a finished curve can't be compared. {why}")
        plans.append(record.plan)
        samples.append(found)
    scored = [plan.fold_ids >= 0 for plan in plans]
    if not torch.equal(*scored) or not share_a_tensor(*(record.fingerprint for record in records)):
        raise IACVError(
            "A paired comparison needs both runs to have trained on the same samples, in the "
            "same order, and to have scored the same ones. These differ."
        )
    units = _common_units(plans, samples)
    names = [measure_name(metric, found["row"]) for found in samples]
    one, other = (
        Measure(name, found["row"], found, settings_of(results))
        for name, found, results in zip(names, samples, (first, second), strict=True)
    )
    influence = samples[0]["influence"] - samples[1]["influence"]
    if names[0] == "loss":
        return Comparison(one.value - other.value, standard_error(influence, units))
    drawn = draws(unit_numbers(influence, units), DRAWS_FOR_METRIC)
    gaps = torch.cat([one(counts) - other(counts) for counts in drawn])
    return Comparison(one.value - other.value, float(gaps[gaps.isfinite()].std()))


def _common_units(plans: list[Plan], samples: list[dict[str, Any]]) -> Tensor | None:
    """The independent units of a run that has groups, or else of one whose loss couples samples."""
    groups = [plan.group_ids for plan in plans if plan.group_ids is not None]
    scored = plans[0].fold_ids >= 0
    if len(groups) == 2 and not torch.equal(*(numbered(ids[scored]) for ids in groups)):
        raise IACVError("The two runs have different groups. Give both the same labels.")
    pairs = sorted(zip(plans, samples, strict=True), key=lambda pair: pair[0].group_ids is None)
    units = (units_of(plan, found) for plan, found in pairs)
    return next((found for found in units if found is not None), None)
