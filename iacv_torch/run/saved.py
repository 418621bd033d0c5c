"""The saved state: its format, and whether it belongs to the run at hand.

A state is a dict of plain data, which loads under `weights_only`. A *whole* one has all that a
resume needs. An *entry* is what goes into a model's file: it has only the record's outline and, if
the whole state was written to a file, that file's path.
"""

import dataclasses
import reprlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from iacv_torch.data.assignment import random_folds
from iacv_torch.data.batches import map_tensors, tensors_in
from iacv_torch.data.fingerprint import same_data
from iacv_torch.data.folds import Plan, numbered
from iacv_torch.errors import IACVError
from iacv_torch.results.outline import outline_of
from iacv_torch.results.record import Record
from iacv_torch.run.migrations import FORMAT, State, migrated
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.overrides import competitors
from iacv_torch.shadows.schedule_free import only_switched_mode
from iacv_torch.splits import Splits

_LARGE_PREDICTIONS = 16 << 20  # bytes
# The keys that a whole state has in every format.
_IN_EVERY_STATE = {"record", "samples", "monitor", "weights", "shadows", "best", "at"}

START_AGAIN = (
    "The shadows can't be rebuilt, since they depend on every step so far. Resume with what the "
    "run had, or train from the start."
)


def _fields_of(value: Record | Plan) -> State:
    """What its constructor takes, of which an object from an old pickle may lack some."""
    return {f.name: getattr(value, f.name, None) for f in dataclasses.fields(value) if f.init}


def record_to_state(record: Record) -> State:
    return _fields_of(record) | {
        "history": list(record.history),
        "plan": record.plan and _fields_of(record.plan),
        "latest": _as_bits(record.latest),
        "best": _as_bits(record.best),
        "candidates": _as_bits(record.candidates),
        "searched": list(map(record_to_state, record.searched)),
        "derived": dict(record.derived) if record.withheld else {},
    }


def _as_bits(value: Any) -> Any:
    """MPS has no float64, so one such tensor keeps a checkpoint from being mapped to it."""

    def as_bits(tensor: Tensor) -> Any:
        return {"float64": tensor.view(torch.int64)} if tensor.dtype == torch.float64 else tensor

    return map_tensors(as_bits, value)


def _from_bits(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_from_bits, value))
    if not isinstance(value, dict):
        return value
    if "float64" in value:
        return value["float64"].view(torch.float64)
    return {key: _from_bits(item) for key, item in value.items()}


def without_large_predictions(state: State, keeps_best: bool) -> State:
    """The state for a checkpoint.

    A resumed run can score its latest weights again, but not its best ones. So if it `keeps_best`,
    that evaluation stays whole, for calibration and intervals.
    """
    if is_entry(state):
        return state
    record = dict(state["record"])
    for key in ("latest",) if keeps_best else ("latest", "best"):
        size = sum(t.nbytes for t in tensors_in(record[key] and record[key]["predictions"]))
        if size > _LARGE_PREDICTIONS:
            record[key] = record[key] | {"predictions": None, "labels": None}
    return state | {"record": record}


def on_host(state: State) -> State:
    return map_tensors(lambda tensor: tensor.cpu(), state)


def entry_of(record: Record, settings: Settings | None, file: str | None) -> State:
    """Return what a model's file keeps of a run. `settings` are as in `outline_of`."""
    return {"format": FORMAT, "record": record_to_state(outline_of(record, settings)), "file": file}


def is_entry(state: State) -> bool:
    return "file" in state


def current(state: Any) -> State:
    """A state of any known format, loaded onto any device, in today's format and on the host."""
    if not isinstance(state, Mapping) or not isinstance(state.get("format"), int):
        raise IACVError(f"An IACV state was expected, and this is {_described(state)}")
    if state["format"] not in range(1, FORMAT + 1):
        raise IACVError(
            f"This IACV state has format {state['format']}, and this release reads formats up to "
            f"{FORMAT}. Upgrade iacv-torch."
        )
    if lacking := ({"record"} if "file" in state else _IN_EVERY_STATE) - state.keys():
        raise IACVError(
            f"This IACV state lacks {', '.join(sorted(lacking))}. Pass all that state_dict() gave."
        )
    return on_host(migrated(dict(state)))


def _described(given: Any) -> str:
    """Say what was given in place of a state, and how to get the state."""
    if not isinstance(given, Mapping):
        what = f"the {type(given).__name__} {reprlib.repr(given)}"
        return f"{what}. Pass the dict that state_dict() gave, as torch.load returns it."
    what = f"a dict with the keys {reprlib.repr(list(given))}"
    if keys := _way_to_a_state(given, depth=2):
        return f"{what}. Pass its part {''.join(f'[{key!r}]' for key in keys)}."
    return f"{what}, which holds none. Pass what the callback's or the tracker's state_dict() gave."


def _way_to_a_state(given: Any, depth: int) -> list[Any]:
    for key, value in given.items() if isinstance(given, Mapping) and depth else ():
        if isinstance(value, Mapping) and {"format", "record"} <= value.keys():
            return [key]
        if rest := _way_to_a_state(value, depth - 1):
            return [key, *rest]
    return []


def record_from_state(state: State) -> Record:
    return _record(state["record"])


def _record(fields: State) -> Record:
    plan = fields["plan"] and Plan(**fields["plan"])
    samples: State = {key: _from_bits(fields[key]) for key in ("latest", "best", "candidates")}
    searched = list(map(_record, fields["searched"]))
    parts: State = {"history": list(fields["history"]), "plan": plan, "searched": searched}
    parts["derived"] = dict(fields["derived"])
    return Record(**fields | samples | parts)


def difference(
    state: State, settings: Settings, samples: int, fingerprint: list[float], has_copies: bool
) -> str | None:
    """How the saved run differs from this one, if it does.

    `has_copies` says that this one would group copies. It keeps the saved folds all the same.
    """
    if state["samples"] != samples:
        return f"a data set of {state['samples']} samples, and this one has {samples}"
    if not same_data(state["record"]["fingerprint"], fingerprint):
        return "another data set of the same size, or this one in another order"
    if (plan := record_from_state(state).plan) is None:
        return None
    if settings.method not in ("auto", plan.method):
        return f"method={plan.method!r}"
    if min(settings.audit, plan.first_count) != len(plan.audited):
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
    return (
        None if _has_same_folds(plan, settings, has_copies) else f"other folds ({plan.describe()})"
    )


def _has_same_folds(plan: Plan, settings: Settings, has_copies: bool) -> bool:
    folds, groups = settings.folds, settings.groups
    if (groups is None) != (plan.groups is None) and not has_copies:
        return False
    if groups is not None and plan.groups is not None and not torch.equal(groups, plan.groups):
        return False
    if isinstance(folds, Splits) or plan.splits:
        return isinstance(folds, Splits) and folds.signature == plan.splits
    scored = plan.fold_ids >= 0
    fold_ids, total = plan.fold_ids[scored], plan.count + plan.unfollowed
    if isinstance(folds, Tensor):
        return plan.grouped and torch.equal(numbered(folds[scored]), fold_ids)
    units = plan.samples if plan.groups is None else len(plan.groups[scored].unique())
    if folds == "loo" and plan.count != units:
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
