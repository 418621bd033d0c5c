"""The line that a run prints at its first step: its plan, its memory and what it will cost."""

from iacv_torch.data.folds import FEWEST_FOLDS, Plan
from iacv_torch.errors import format_bytes
from iacv_torch.results.record import Record

_SLOW = 2.0


def first_line(record: Record, weights: int, ranks: int, averaged: str, why: str | None) -> str:
    assert record.plan
    count = record.plan.count
    shadows, take = (f"{count} shadows", "take") if count > 1 else ("1 shadow", "takes")
    return (
        f"IACV: {record.plan.describe()}; {shadows} of {weights:,} parameters {take} about "
        f"{format_bytes(record.reserved)}{' on each rank' if ranks > 1 else ''}. "
        f"The curve is the {record.estimate} loss{averaged}."
        f"{' Why refit: ' + why if why else ''}"
    )


def slowdown(plan: Plan, times: float, advice: str) -> str:
    ways = [advice] if advice else []
    if times >= _SLOW and plan.count > 1:
        many = plan.count > FEWEST_FOLDS and not plan.grouped
        ways.append(f"set folds={FEWEST_FOLDS}" if many else "set max_shadows=1")
    about = f"{times:.1f}" if times < 3 else f"{times:.0f}"
    how = f"; to lower that, {' or '.join(ways)}" if ways else ""
    return f"Expect the fit to take about {about} times as long{how}."
