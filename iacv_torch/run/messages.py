"""What a run says at its first step: its plan, its memory, and any doubts."""

from iacv_torch.data.folds import Plan
from iacv_torch.errors import format_bytes
from iacv_torch.results.record import Record
from iacv_torch.run.training import Training
from iacv_torch.settings import Settings

_FEW_SAMPLES, _FEW_GROUPS = 20, 5


def first_line(record: Record, weights: int, ranks: int, averaged: str, why: str | None) -> str:
    assert record.plan
    count = record.plan.count
    shadows, take = (f"{count} shadows", "take") if count > 1 else ("1 shadow", "takes")
    each = f", in each of {len(record.searched)} settings," if record.searched[1:] else ""
    return (
        f"IACV: {record.plan.describe()}; {shadows} of {weights:,} parameters{each} {take} about "
        f"{format_bytes(record.reserved)}{' on each rank' if ranks > 1 else ''}. "
        f"The curve is the {record.estimate} loss{averaged}."
        f"{' Why refit: ' + why if why else ''}"
    )


def search_caveats(training: Training, settings: Settings) -> list[str]:
    """What the trainer does for the real model, and a user may take to hold for the winner."""
    found = []
    if settings.search and training.saves_by_curve:
        found.append(
            "The curve follows the search's leader, but the model that the trainer keeps by it has "
            "trained under your own setting. For the winner's weights, set patience and save the "
            "model after the fit."
        )
    if settings.search and training.has_own_plateau:
        found.append(
            "The scheduler cuts the rates of all searched settings when your own setting stalls, "
            "so a separate fit with another would differ. Use a fixed schedule, or monitor IACV's "
            "curve, which follows the leader."
        )
    return found


def too_few_scored(plan: Plan, samples: int) -> str | None:
    """What to say if the plan scores only a handful of the `samples` that train."""
    scored, groups = f"{plan.samples} of the {samples} samples", plan.group_ids
    count = None if groups is None else len(groups[plan.fold_ids >= 0].unique())
    if count is not None and count < _FEW_GROUPS:
        scored += f", in {count} group{'s' if count > 1 else ''}"
    elif plan.samples >= _FEW_SAMPLES:
        return None
    if plan.samples >= samples:
        return None
    way_out = "Score more"
    if plan.unfollowed:
        way_out = f"In place of max_shadows, {_fewer_folds(plan)}"
    return f"The curve rests on {scored}, which is too few to choose an epoch by. {way_out}."


def _fewer_folds(plan: Plan) -> str:
    if plan.splits:
        return "use 2 or 3 splits"
    return f"set folds=2 or 3{' and pass the labels as groups' if plan.grouped else ''}"
