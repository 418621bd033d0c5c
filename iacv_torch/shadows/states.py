"""The saved states of banks: reading, dividing and joining them."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor


def stacks_in(state: dict[str, Any]) -> dict[str, Tensor]:
    """A saved bank's offsets or weights, whichever it has."""
    return state["offsets"] or state["weights"]


def weights_in(state: dict[str, Any], real: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A saved bank's weights, given the real ones of that moment. Don't write to them."""
    moved = {name: stack + real[name].to(stack) for name, stack in state["offsets"].items()}
    return moved or state["weights"]


def take(state: dict[str, Any], part: slice) -> dict[str, Any]:
    """The state of some of the shadows."""
    return {key: value if key == "shared" else _take(value, part) for key, value in state.items()}


def join(states: list[dict[str, Any]]) -> dict[str, Any]:
    """One state from those of consecutive banks."""
    filled = [s for s in states if any(len(t) for t in stacks_in(s).values())] or states[:1]
    return {
        key: value if key == "shared" else _join([state[key] for state in filled])
        for key, value in filled[0].items()
    }


def _take(value: Any, part: slice) -> Any:
    return {k: _take(v, part) for k, v in value.items()} if isinstance(value, dict) else value[part]


def _join(values: list[Any]) -> Any:
    if isinstance(values[0], dict):
        return {key: _join([value[key] for value in values]) for key in values[0]}
    if isinstance(values[0], list):
        return [item for value in values for item in value]
    return torch.cat(values) if len(values) > 1 else values[0]
