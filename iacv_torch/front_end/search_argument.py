"""Reads the argument `search`: a grid, or a list of settings."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

from iacv_torch.settings import Options

_FORMS = 'a grid such as {"lr": [0.001, 0.01]}, or a list of dicts such as [{"lr": 0.01}]'


def searched_settings(search: Any) -> tuple[Options, ...]:
    """Each setting, with plain values that a checkpoint can hold."""
    if search is None:
        return ()
    if isinstance(search, Mapping):
        lists = [_listed(key, values) for key, values in search.items()]
        search = [dict(zip(search, one, strict=True)) for one in itertools.product(*lists)]
    is_list = isinstance(search, list | tuple) and all(isinstance(s, Mapping) for s in search)
    if not is_list or not any(search):
        raise ValueError(f"search must be {_FORMS}, not {search!r}.")
    return tuple({key: _plain(key, value) for key, value in one.items()} for one in search)


def _listed(key: Any, values: Any) -> list[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not isinstance(values, Iterable) or not (values := list(values)):
        raise ValueError(f"search needs a list of values for {key!r}, not {values!r}.")
    return values


def _plain(key: Any, value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return tuple(_plain(key, part) for part in value)
    if not isinstance(value, int | float) or not 0 <= value < math.inf:
        raise ValueError(
            f"search has {value!r} for {key!r}. A value must be a number that is zero or more, a "
            "bool, or a tuple of those."
        )
    return value
