"""Reads the argument `search`: a grid, or a list of settings."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

from iacv_torch.settings import Options

MOST_SETTINGS = 1000
_FORMS = 'a grid such as {"lr": [0.001, 0.01]}, or a list of dicts such as [{"lr": 0.01}]'


def searched_settings(search: Any) -> tuple[Options, ...]:
    """Each setting, with plain values that a checkpoint can hold."""
    if search is None:
        return ()
    if isinstance(search, Mapping):
        lists = [_listed(key, values) for key, values in search.items()]
        _require_few(search, math.prod(map(len, lists)))
        search = [dict(zip(search, one, strict=True)) for one in itertools.product(*lists)]
    is_list = isinstance(search, list | tuple) and all(isinstance(s, Mapping) for s in search)
    if not is_list or not any(search):
        raise ValueError(f"search must be {_FORMS}, not {search!r}.")
    _require_few((), len(search))
    return tuple({key: _plain(key, value) for key, value in one.items()} for one in search)


def _require_few(keys: Iterable[Any], settings: int) -> None:
    if settings > MOST_SETTINGS:
        over = f" over {', '.join(map(repr, keys))}" if keys else ""
        raise ValueError(
            f"search has more than {MOST_SETTINGS:,} settings{over}, and each needs shadows of its "
            "own. Give fewer values, or a list of dicts that are drawn from the grid."
        )


def _listed(key: Any, values: Any) -> list[Any]:
    is_iterable = isinstance(values, Iterable) and not isinstance(values, str)
    is_iterable &= getattr(values, "ndim", 1) > 0
    listed = list(itertools.islice(values, MOST_SETTINGS + 1)) if is_iterable else []
    if not listed:
        raise ValueError(f"search needs a list of values for {key!r}, not {values!r}.")
    return listed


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
