"""Estimates how an evaluation's model does on new data, with an interval.

The best of many noisy values is too good, because it was chosen on the samples that it is measured
on. So the choice is repeated on each of many bootstrap draws, and measured on the samples that the
draw left out (Tsamardinos, Greasidou and Borboudakis, 2018). The spread of those values gives the
interval. Their mean is compared with that of the best evaluation on the same samples, so that with
nothing to choose from, the estimate is exactly the curve's value. In a search, the choice is among
the evaluations of all settings. Any other evaluation than the best was not chosen by the samples.

The held-out loss is also too high, because each shadow has trained on fewer samples than the model.
`_handicap` says by how much, and the estimate of the loss is lowered by that.
"""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from iacv_torch.data.folds import Plan
from iacv_torch.errors import IACVError
from iacv_torch.results.pooling import FEWEST_UNITS, units_of
from iacv_torch.results.record import Held, Record, Row, place_of
from iacv_torch.results.resampling import Measure, draws, measure_name, unit_numbers
from iacv_torch.sandbox.progress import progress
from iacv_torch.settings import Settings
from iacv_torch.tolerances import SAME_VALUE

DRAWS_FOR_LOSS, DRAWS_FOR_METRIC = 2000, 300
_STEEPEST = 0.35  # the loss falls with the number of samples by at most this power


class Estimate(NamedTuple):
    """A value on new data, and the ends of its confidence interval."""

    value: float
    low: float
    high: float


def check_level(level: float) -> None:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"confidence_level must lie between 0 and 1, as 0.9 does, not {level!r}.")


def estimate(record: Record, held: Held, settings: Settings, key: str, level: float) -> Estimate:
    """Of the loss or the metric that is logged as `key`, for the model of a `held` evaluation."""
    check_level(level)
    name = measure_name(key, held["row"])
    spread = record.derive(
        ("estimate", name, *place_of(held)), lambda: _spread(record, held, settings, name)
    )
    return _at_level(level, **spread)


def _spread(record: Record, held: Held, settings: Settings, name: str) -> dict[str, Any]:
    """Run the bootstrap, and return what `_at_level` needs of it."""
    assert record.plan
    contenders = [(0, held["row"], held)]
    if record.is_best(held):
        contenders = [
            (one["index"], own.history[one["index"]], one)
            for own in record.searched or [record]
            for one in own.candidates or ()
        ]
    if not contenders:
        raise IACVError(
            "This run began under an earlier release, which kept too little of each evaluation to "
            "allow for the choice of the epoch. Train it again."
        )
    contenders.sort(key=lambda contender: contender[0])  # as the stopping rule has met them

    def measures(name: str) -> list[Measure]:
        return [Measure(name, row, samples, settings) for _, row, samples in contenders]

    reported, judges = measures(name), measures(record.monitor) if contenders[1:] else []
    best = Measure(name, held["row"], held, settings)
    units = unit_numbers(held["influence"], units_of(record.plan, held))
    count = DRAWS_FOR_LOSS if name == record.monitor == "loss" else DRAWS_FOR_METRIC
    parts = []
    with progress("estimating", count) as advance:
        for drawn in draws(units, count):
            left_out = ((drawn == 0) & (units >= 0)).long()
            winners, of_winner = _winners(judges, drawn, record), torch.empty(len(drawn)).double()
            for winner in winners.unique():
                of_winner[winners == winner] = reported[winner](left_out[winners == winner])
            parts.append(torch.stack([of_winner, best(left_out), best.classes_in(left_out)], 1))
            advance(len(drawn))
    spread = _from_draws(torch.cat(parts), best, int(units.max()) + 1)
    return spread | {"handicap": _handicap(record.plan, held["row"]) if name == "loss" else 0.0}


def _handicap(plan: Plan, row: Row) -> float:
    """How much the held-out loss owes to the shadows' having only a share f of the samples.

    With n samples, the test loss lies a / n above its limit, and the training loss as far below.
    The gap between the held-out and the training loss is so a / (f·n) + a / n, which gives a. Once
    a network has memorized its samples, that gap says too much, and `_STEEPEST` bounds the result.

    Splits that skip rows get none, since the gap of a forward split also holds the series' drift.
    """
    if plan.unused is not None:
        return 0.0
    held_out = int((plan.fold_ids >= 0).sum()) / plan.count
    share = 1 - held_out / (len(plan.repeats[0]) - plan.undrawn)
    gap = max(0.0, row["loo_loss"] - row["train_loss"])
    return min(gap * (1 - share) / (1 + share), max(row["loo_loss"], gap) * (1 - share**_STEEPEST))


def _winners(judges: list[Measure], drawn: Tensor, record: Record) -> Tensor:
    """For each draw, the candidate that the stopping rule takes for the best."""
    lowest, winners = torch.full((len(drawn),), math.inf).double(), torch.zeros(len(drawn)).long()
    for number, judge in enumerate(judges):
        scores = -judge(drawn) if record.maximize else judge(drawn)
        improves = scores < lowest - record.min_delta
        lowest, winners = scores.where(improves, lowest), winners.masked_fill(improves, number)
    return winners


def _from_draws(table: Tensor, best: Measure, units: int) -> dict[str, Any]:
    """`table` has a row for each draw: its winner's value, the best's, and its count of classes."""
    spread = {"value": best.value, "drawn": [], "units": units, "classifies": best.classifies}
    table = table[table.isfinite().all(1)]
    if not len(table):
        return spread
    # An AUROC, say, means nothing on samples that lack a class.
    of_winner, of_best, _ = table[table[:, 2] >= table[:, 2].median()].T
    value = best.value + float((of_winner - of_best).mean())
    # Sorted, since in the order of the draws they could be solved for each sample's loss.
    return spread | {"value": value, "drawn": sorted(of_winner.tolist())}


def _at_level(
    level: float,
    value: float,
    drawn: list[float],
    units: int,
    classifies: bool,
    handicap: float,
) -> Estimate:
    """The `handicap` is itself unsure, so it lowers the interval's lower end and not its upper."""
    value -= handicap
    if not drawn or units < FEWEST_UNITS:
        return Estimate(value, -math.inf, math.inf)
    values = torch.tensor(drawn, dtype=torch.float64)
    low, high = values.quantile(values.new_tensor([1 - level, 1 + level]) / 2).tolist()
    if classifies and 0 <= value <= 1 + SAME_VALUE:
        # Without any error among the samples, all draws agree. Yet this share of new ones may be
        # unlike all that were seen, which gives a proportion its exact binomial bound.
        unseen = 1 - ((1 - level) / 2) ** (1 / units)
        low, high = min(low, value * (1 - unseen)), max(high, value + (1 - value) * unseen)
    return Estimate(value, min(low - handicap, value), max(high, value))
