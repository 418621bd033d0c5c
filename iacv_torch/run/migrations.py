"""Brings a saved state or a pickle of any earlier format to today's.

Every format that was ever released must still open. To change the state, raise `FORMAT`, add a
migration from the last format, and add a fixture of the new one to the tests.
"""

import re
import sys
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType, SimpleNamespace
from typing import Any

import torch

from iacv_torch import settings
from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data import folds
from iacv_torch.data.fingerprint import fingerprint, same_data
from iacv_torch.results import record as records
from iacv_torch.results.recognition import sketches_of
from iacv_torch.results.record import AS_BATCHES, AS_TERMS, with_metric_columns
from iacv_torch.run.training_set import TrainingSet

FORMAT = 11

State = dict[str, Any]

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
_SAME_STARTS = "init_fn gives the same weights"  # how format 6 noted that


# Modules that old pickles name. A pickle loads its front end first, and that imports this file.
_intervals = ModuleType("intervals")
vars(_intervals)["GrowingIntervals"] = SimpleNamespace  # an attribute of trackers, now unread
sys.modules.update(
    {
        "iacv_torch.tracker.settings": settings,
        "iacv_torch.tracker.plan": folds,
        "iacv_torch.tracker.record": records,
        "iacv_torch.intervals": _intervals,
    }
)


def migrated(state: State) -> State:
    """Return a state of a known format in today's."""
    for migrate in _MIGRATIONS[state["format"] - 1 :]:
        state = migrate(state)
    return state


def migrated_attributes(attributes: State, to_state: Callable[[records.Record], State]) -> State:
    """Return the attributes of a front end from any pickle, as they are today."""
    attributes = dict(attributes)
    if "_prefix" in attributes:  # the callback kept these two outside its settings
        moved = {"prefix": attributes.pop("_prefix"), "every_n_steps": attributes.pop("_interval")}
        attributes["_settings"] = replace(attributes["_settings"], **moved)
    if "patience" in attributes:  # skorch's callback has each argument as an attribute
        attributes.setdefault("embed_state", False)
    record = attributes.pop("_record", None)  # up to format 6, all that a pickle in mid-fit held
    if record and record.history and not attributes.get("_state"):
        attributes["_state"] = _state_around(to_state(record))
    return attributes


def with_todays_fingerprint(state: State, data: TrainingSet) -> State:
    """Return the state with today's fingerprint of `data`, if it has format 1's of the same.

    That collated its samples as one batch, and so can only be told with the data at hand.
    """
    if not state.get("old_fingerprint"):
        return state
    try:
        with data.isolated():
            old = fingerprint(data.source, batch_size=data.source.size)
    except Exception as error:  # a loader that can't make it can't have saved it
        raise_unless_the_users(error)
        return state
    if not same_data(state["record"]["fingerprint"], old):
        return state
    return state | {"record": state["record"] | {"fingerprint": data.fingerprint}}


def _state_around(record: State) -> State:
    empty: State = {"weights": {}, "shadows": [], "searched": [], "largest_loss": 0.0}
    best: State = {"weights": {}, "buffers": {}, "shadows": []}
    known = {"format": 6, "samples": 0, "at": [0, -1], "monitor": record["monitor"]}
    return _NEW_IN_STATE | empty | known | {"record": record, "best": best}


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


def _from_format_6(state: State) -> State:
    """It had no spare folds, and a held evaluation had neither its row nor its weights."""

    def held(samples: State | None, row: State, kept: State) -> State | None:
        weights = [sketches_of(kept["weights"])] if kept.get("weights") else []
        return samples and samples | {"row": row, "weights": weights}

    def with_best(record: State, kept: State) -> State:
        row = record["best"] and record["history"][record["best_index"]]
        return record | {"best": held(record["best"], row, kept)}

    record = state["record"]
    members = dict(enumerate(state["searched"]))  # by setting
    searched = [with_best(own, members.get(at, {})) for at, own in enumerate(record["searched"])]
    record = with_best(record, state["best"] if state["best"]["weights"] else state["members"])
    if record["latest"]:
        row = (searched[0] if searched else record)["history"][-1]
        scored = {} if record["failure"] else {"weights": state["average"] or state["weights"]}
        record["latest"] = held(record["latest"], row, scored)
    model_has = "best" if record["restored"] else None if record["failure"] else "latest"
    are_alike = any(note.startswith(_SAME_STARTS) for note in record.get("notes", ()))
    return state | {
        "format": 7,
        "record": record | {"searched": searched, "model_has": model_has},
        "largest": {"loss": state["largest_loss"], "gradient": 0.0},
        "starts_differ": state["own_starts"] and not are_alike,
        "spare": None,
    }


def _from_format_7(state: State) -> State:
    """It had one repeat, didn't keep the loss of each fold, and gave its estimates no handicap."""
    news = {"repeats": 1, "fold_losses": None}

    def derived(key: Any, found: Any) -> Any:
        is_estimate = key[:1] == ("estimate",) and "value" in found
        return {"value": found["value"] | {"handicap": 0.0}} if is_estimate else found

    def widened(record: State) -> State:
        return record | {
            **{key: record[key] and record[key] | news for key in ("latest", "best")},
            "candidates": record["candidates"] and tuple(c | news for c in record["candidates"]),
            "searched": list(map(widened, record["searched"])),
            "derived": {key: derived(key, one) for key, one in record.get("derived", {}).items()},
        }

    if spare := state.get("spare"):  # an entry has only its record
        state = state | {"spare": spare | {"record": widened(spare["record"])}}
    return state | {"format": 8, "record": widened(state["record"])}


def _from_format_8(state: State) -> State:
    """It knew of no constant tensor, and of no set that `held_out` was given."""
    return state | {"format": 9, "constants": {"at_start": {}, "tables": []}, "accepted": []}


def _from_format_9(state: State) -> State:
    """It knew a constant by a sketch alone. NaN is alike to any blend."""
    if "constants" not in state:  # an entry has only its record
        return state | {"format": 10}
    unknown, constants = torch.tensor(torch.nan), state["constants"]
    known = [(name, *sketched, unknown) for name, sketched in constants["at_start"].items()]
    tables = [re.sub(r"\.\d+", "", name) for name in constants["tables"]]
    return state | {"format": 10, "constants": {"known": known, "tables": tables}}


def _from_format_10(state: State) -> State:
    """It didn't count the samples that are never drawn. Only whole dealt folds show those."""

    def counted(holder: State) -> State:
        plan = holder["record"]["plan"]
        if not plan or plan.get("splits") or plan["unfollowed"]:
            return holder
        plan = plan | {"undrawn": int((plan["fold_ids"] < 0).sum())}
        return holder | {"record": holder["record"] | {"plan": plan}}

    if spare := state.get("spare"):
        state = state | {"spare": counted(spare)}
    return counted(state) | {"format": 11}


_MIGRATIONS = (
    _from_format_1,
    _from_format_2,
    _from_format_3,
    _from_format_4,
    _from_format_5,
    _from_format_6,
    _from_format_7,
    _from_format_8,
    _from_format_9,
    _from_format_10,
)
