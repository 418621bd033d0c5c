"""The saved state: its format, and whether it belongs to the run at hand.

A state is a dict of plain data, which loads under `weights_only`. Every format that was ever
released must still open. To change it, raise `FORMAT`, add a migration from the last one to
`current`, and add a fixture of the new one to the tests.
"""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from iacv_torch.data.assignment import random_folds
from iacv_torch.data.batches import map_tensors, tensors_in
from iacv_torch.data.fingerprint import same_data
from iacv_torch.data.folds import Plan, numbered
from iacv_torch.errors import IACVError
from iacv_torch.results.record import AS_BATCHES, AS_TERMS, Record, with_metric_columns
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.overrides import competitors
from iacv_torch.shadows.schedule_free import only_switched_mode
from iacv_torch.splits import Splits

FORMAT = 6

State = dict[str, Any]
_LARGE_PREDICTIONS = 16 << 20  # bytes

# What format 2 added, with the values that a state of format 1 stands for.
_NEW_IN_STATE: State = {
    "average": {},
    "exposure": {},
    "old_fingerprint": True,
    "own_starts": False,
    "members": {},
    "frozen": {},
}
_NEW_IN_RECORD: State = {"copies": 0.0}
_NEW_IN_PLAN: State = {"unfollowed": 0}
_NEW_IN_SHADOWS: State = {"averages": {}}

START_AGAIN = (
    "The shadows can't be rebuilt, since they depend on every step so far. Resume with what the "
    "run had, or train from the start."
)


def _fields_of(value: Record | Plan) -> State:
    """What its constructor takes, and so nothing that it has cached."""
    return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}


def record_to_state(record: Record) -> State:
    return _fields_of(record) | {
        "history": list(record.history),
        "plan": record.plan and _fields_of(record.plan),
        "latest": _as_bits(record.latest),
        "best": _as_bits(record.best),
        "candidates": _as_bits(record.candidates),
        "searched": list(map(record_to_state, record.searched)),
    }


def _as_bits(value: Any) -> Any:
    """MPS has no float64, so one such tensor keeps a checkpoint from being mapped to it."""
    if isinstance(value, dict):
        return {key: _as_bits(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_as_bits, value))
    return {"float64": value.view(torch.int64)} if _is_float64(value) else value


def _from_bits(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_from_bits, value))
    if not isinstance(value, dict):
        return value
    if "float64" in value:
        return value["float64"].view(torch.float64)
    return {key: _from_bits(item) for key, item in value.items()}


def _is_float64(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.float64


def without_large_predictions(state: State, keeps_best: bool) -> State:
    """The state for a checkpoint.

    A resumed run can score its latest weights again, but not its best ones. So if it `keeps_best`,
    that evaluation stays whole, for calibration and intervals.
    """
    record = dict(state["record"])
    for key in ("latest",) if keeps_best else ("latest", "best"):
        size = sum(t.nbytes for t in tensors_in(record[key] and record[key]["predictions"]))
        if size > _LARGE_PREDICTIONS:
            record[key] = record[key] | {"predictions": None, "labels": None}
    return state | {"record": record}


def on_host(state: State) -> State:
    return map_tensors(lambda tensor: tensor.cpu(), state)


def current(state: State) -> State:
    """A state of any known format, loaded onto any device, in today's format and on the host."""
    if state.get("format") not in range(1, FORMAT + 1):
        raise IACVError(
            f"This IACV state has format {state.get('format')!r}, and this release reads formats "
            f"up to {FORMAT}. Upgrade iacv-torch."
        )
    migrations = _from_format_1, _from_format_2, _from_format_3, _from_format_4, _from_format_5
    for migrate in migrations[state["format"] - 1 :]:
        state = migrate(state)
    return on_host(state)


def _from_format_1(state: State) -> State:
    record = _NEW_IN_RECORD | state["record"]
    record["plan"] = record["plan"] and _NEW_IN_PLAN | record["plan"]
    shadows = [_NEW_IN_SHADOWS | group for group in state["shadows"]]
    return _NEW_IN_STATE | state | {"format": 2, "record": record, "shadows": shadows}


def _from_format_2(state: State) -> State:
    """It kept offsets under every optimizer."""

    def widened(holder: State) -> State:
        return holder and holder | {"shadows": [c | {"weights": {}} for c in holder["shadows"]]}

    kept = {part: widened(state[part]) for part in ("best", "members")}
    return widened(state) | kept | {"format": 3}


def _from_format_3(state: State) -> State:
    """It didn't say how its scores were made, and `refit` scored every loss by batches."""
    plan = state["record"]["plan"]
    scored_as = AS_BATCHES if plan and plan["method"] == "refit" else AS_TERMS
    return state | {"format": 4, "record": state["record"] | {"scored_as": scored_as}}


def _from_format_4(state: State) -> State:
    """It kept no evaluations for `estimate`, and had metrics only in a row's inner dict."""
    record = state["record"]
    history = list(map(with_metric_columns, record["history"]))
    news = {"history": history, "monitor": state["monitor"], "candidates": None if history else ()}
    return state | {"format": 5, "record": record | news}


def _from_format_5(state: State) -> State:
    """It had no search."""
    return state | {"format": 6, "record": state["record"] | {"searched": []}, "searched": []}


def record_from_state(state: State) -> Record:
    return _record(state["record"])


def _record(fields: State) -> Record:
    plan = fields["plan"] and Plan(**fields["plan"])
    samples: State = {key: _from_bits(fields[key]) for key in ("latest", "best", "candidates")}
    searched = list(map(_record, fields["searched"]))
    parts: State = {"history": list(fields["history"]), "plan": plan, "searched": searched}
    return Record(**fields | samples | parts)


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
    if competitors(plan.search[0] if plan.search else {}, settings.search) != plan.search:
        return f"search={list(plan.search[1:]) if plan.search else None}"
    if settings.init_fn and not state["own_starts"]:
        return "no init_fn"
    if state["monitor"] != settings.monitor:
        return f"monitor='loo_{state['monitor']}'"
    total, most = plan.count + plan.unfollowed, settings.max_shadows
    if plan.count != min(most or total, total):
        return f"max_shadows={plan.count if plan.unfollowed else None}"
    return None if _has_same_folds(plan, settings) else f"other folds ({plan.describe()})"


def _has_same_folds(plan: Plan, settings: Settings) -> bool:
    folds, groups = settings.folds, settings.groups
    if (groups is None) != (plan.groups is None):
        return False
    if groups is not None and plan.groups is not None and not torch.equal(groups, plan.groups):
        return False
    if isinstance(folds, Splits) or plan.splits:
        return isinstance(folds, Splits) and folds.signature == plan.splits
    scored = plan.fold_ids >= 0
    fold_ids, total = plan.fold_ids[scored], plan.count + plan.unfollowed
    if isinstance(folds, Tensor):
        return plan.grouped and torch.equal(numbered(folds[scored]), fold_ids)
    if folds == "loo" and plan.count != plan.samples:
        return False
    if isinstance(folds, int) and folds != total:
        return False
    # A run on groups must be given them again, unless each holds one sample.
    return not plan.grouped or torch.equal(random_folds(plan.samples, total), fold_ids)


def holds(model: TrackedModel, weights: dict[str, Tensor]) -> bool:
    """Whether the model's weights are these. Lightning may load float64 ones through float32."""
    present = dict(model.module.named_parameters()) | model.optimized()
    return all(
        name in present and torch.equal(present[name].cpu().float(), value.cpu().float())
        for name, value in weights.items()
    ) or only_switched_mode(model, weights)
