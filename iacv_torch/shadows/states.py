"""Reads, slices and joins the saved states of shadows.

`Bank.state_dict` gives nested dicts whose leaves are stacks, or lists with an item for each shadow.
The exception is the key "shared", which holds optimizer state that all shadows have in common, such
as a count of steps. Because of this layout, the ranks' states can be joined into one for a
checkpoint, and sliced again for any number of ranks.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor


def as_saved(
    weights: dict[str, Tensor], buffers: dict[str, Tensor], relative: bool
) -> dict[str, dict[str, Tensor]]:
    """A state with these stacks. Either its "offsets" or its "weights" is empty."""
    kind = "offsets" if relative else "weights"
    return {"offsets": {}, "weights": {}, kind: weights, "buffers": buffers}


def stacks_in(state: dict[str, Any]) -> dict[str, Tensor]:
    """Return a saved state's stacks by name: its offsets if it has them, or else its weights."""
    return state["offsets"] or state["weights"]


def count_in(state: dict[str, Any]) -> int:
    """Return the number of shadows in a saved state."""
    return max(map(len, stacks_in(state).values()), default=0)


def weights_in(state: dict[str, Any], real: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the shadows' weights in a saved state, as {name: (shadows, *shape)}.

    Offsets are added to `real`, the real weights at the time of saving. The result may be the
    state's tensors themselves, so don't write to it.
    """
    if not state["offsets"]:
        return state["weights"]
    return {name: stack + real[name].to(stack) for name, stack in state["offsets"].items()}


def shadow_in(state: dict[str, Any], number: int, real: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return one shadow's weights and carried state by name. See `weights_in` for `real`."""
    one = {key: _take(state[key], number) for key in ("offsets", "weights", "buffers")}
    return weights_in(one, real) | one["buffers"]


def take(state: dict[str, Any], part: slice | Tensor) -> dict[str, Any]:
    """Return the state of the shadows in `part`. For a slice, its stacks are views."""
    return {key: value if _is_shared(key) else _take(value, part) for key, value in state.items()}


def join(states: list[dict[str, Any]]) -> dict[str, Any]:
    """Concatenate `states` along the shadows. States that hold no shadow are skipped."""
    nonempty = [s for s in states if count_in(s)] or states[:1]
    return {
        key: value if _is_shared(key) else _join([state[key] for state in nonempty])
        for key, value in nonempty[0].items()
    }


def optimizer_state_in(state: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Return each weight's entries in the optimizer, as stacks or as the first shadow's."""
    found: dict[str, dict[str, Any]] = {}
    for key, part in state.items():
        if key.startswith(("stacked", "shared", "each")):
            by_name = part[0]["state"] if key.startswith("each") else part
            for name, entries in by_name.items():
                found[name] = found.get(name, {}) | entries
    return found


def _is_shared(key: str) -> bool:
    return key.startswith("shared")  # each of several optimizers has one


def _take(value: Any, part: int | slice | Tensor) -> Any:
    return {k: _take(v, part) for k, v in value.items()} if isinstance(value, dict) else value[part]


def _join(values: list[Any]) -> Any:
    if isinstance(values[0], dict):
        return {key: _join([value[key] for value in values]) for key in values[0]}
    if isinstance(values[0], list):
        return [item for value in values for item in value]
    return torch.cat(values) if len(values) > 1 else values[0]
