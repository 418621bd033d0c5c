"""What a run says at its first step: its plan, its memory, and any doubts."""

from torch import Tensor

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


def copies_line(groups: Tensor) -> str:
    sizes = groups.unique(return_counts=True)[1]
    repeated = sizes[sizes > 1]
    return (
        f"{int(repeated.sum())} of the samples are taken for copies of {len(repeated)}, and all of "
        "one share a fold."
    )


def spare_line(spare: Plan) -> str:
    return f"In case the frozen weights are trained later, {spare.count} spare folds run too."


def switch_line(record: Record, steps: int, before: str) -> str:
    assert record.plan
    return (
        f"IACV goes on with its {record.plan.count} spare folds after {steps} steps, since "
        f"{before} has become too costly. The whole history is now the {record.estimate} loss."
    )


def ending_line(record: Record, settings: Settings, steps: int, can_restore: bool) -> str:
    """The warning that the curve has ended, with what follows from that."""
    what = "Its values are NaN from here on."
    if settings.patience is not None:
        what = "The run stops here, on its last weights."
    if can_restore:
        what = f"The run stops here, and ends on the weights of epoch {record.chosen['epoch']}."
    return f"IACV has stopped tracking after {steps} steps. {what} {record.failure}"


def stays_stopped_line(record: Record, settings: Settings) -> str:
    way_out = "Train from the start" if record.failure else "To train on, raise patience"
    return f"IACV: this run stays stopped, since {record.out_of_patience(settings)}. {way_out}."


def search_caveats(training: Training, settings: Settings, has_held_out: bool) -> list[str]:
    """What the trainer does for the real model, and a user may take to hold for the winner."""
    found = []
    saves_by_leader = training.saves_by_curve or (has_held_out and training.saves_by_validation)
    if settings.search and saves_by_leader:
        found.append(
            "The curve follows the search's leader, but the model that the trainer keeps by it has "
            "trained under your own setting. For the winner's weights, set patience and save the "
            "model after the fit."
        )
    if settings.search and training.has_own_plateau and not has_held_out:
        found.append(
            "The scheduler cuts the rates of all searched settings when your own setting stalls, "
            "so a separate fit with another would differ. Use a fixed schedule, or monitor IACV's "
            "curve, which follows the leader."
        )
    return found


def too_few_scored(plan: Plan, samples: int) -> str | None:
    """What to say if the plan scores only a handful of the `samples` that train."""
    scored, groups = f"{plan.samples} of the {samples} samples", plan.group_ids
    count = None if groups is None else len(groups[plan.is_scored].unique())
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
