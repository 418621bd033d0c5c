"""The saved state: its format, and whether it belongs to the run at hand."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from iacv_torch.data.folds import Plan, random_folds
from iacv_torch.data.samples import same_data
from iacv_torch.errors import IACVError
from iacv_torch.results.record import Record
from iacv_torch.sandbox.model import WatchedModel
from iacv_torch.settings import Settings

FORMAT = 1

State = dict[str, Any]

START_AGAIN = (
    "The shadows can't be rebuilt, since they depend on every step so far. Resume with what the "
    "run had, or train from the start."
)


def record_to_state(record: Record) -> State:
    fields = {f.name: getattr(record, f.name) for f in dataclasses.fields(record) if f.init}
    return fields | {
        "history": list(record.history),
        "plan": record.plan and dict(vars(record.plan)),
    }


def record_from_state(state: State) -> Record:
    if state.get("format") != FORMAT:
        raise IACVError(
            f"This IACV state has format {state.get('format')!r}, and this release reads format "
            f"{FORMAT}. Upgrade iacv-torch."
        )
    fields = state["record"]
    plan = fields["plan"] and Plan(**fields["plan"])
    return Record(**fields | {"history": list(fields["history"]), "plan": plan})


def difference(
    state: State, settings: Settings, samples: int, fingerprint: list[float]
) -> str | None:
    """How the saved run differs from this one, if it does."""
    if state["samples"] != samples:
        return f"a data set of {state['samples']} samples, and this one has {samples}"
    if not same_data(state["record"]["fingerprint"], fingerprint):
        return "another data set of the same size, or this one in another order"
    if (plan := record_from_state(state).plan) is None:
        return None
    if settings.method not in ("auto", plan.method):
        return f"method={plan.method!r}"
    if min(settings.audit, plan.count) != len(plan.audited):
        return f"audit={len(plan.audited)}"
    if state["monitor"] != settings.monitor:
        return f"monitor='loo_{state['monitor']}'"
    folds = settings.folds
    if isinstance(folds, Tensor):
        same = plan.grouped and torch.equal(folds, plan.fold_ids)
    else:
        count = plan.count if folds == "auto" else samples if folds == "loo" else int(folds)
        # A run on groups must be given them again, unless each holds one sample.
        same = count == plan.count and (
            not plan.grouped or torch.equal(random_folds(samples, count), plan.fold_ids)
        )
    return None if same else f"other folds ({plan.describe()})"


def holds(model: WatchedModel, weights: dict[str, Tensor]) -> bool:
    """Whether the model's weights are these. Lightning may load float64 ones through float32."""
    present = dict(model.module.named_parameters()) | model.optimized()
    return all(
        name in present and torch.equal(present[name].float().cpu(), value.float().cpu())
        for name, value in weights.items()
    )
