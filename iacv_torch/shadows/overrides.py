"""Gives shadows another setting of the optimizer, such as another "lr" or "weight_decay".

A value replaces the largest that any parameter group starts with. Other groups and schedules keep
their proportions to that, so a group that was exempted with a zero stays exempt. An option that is
zero in all groups becomes the value in all.
"""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import torch
from torch.optim import Optimizer

from iacv_torch.errors import IACVError
from iacv_torch.settings import Options
from iacv_torch.shadows.twin import Settings

_MOMENTA = ("momentum", "betas")  # which must stay below one, and so can't be scaled up


def own_setting(search: Sequence[Options], groups: Settings) -> Options:
    """What the optimizer starts with, for each key of a `search`. Raises if it can't be tried."""
    own = {}
    for key in dict.fromkeys(key for setting in search for key in setting):
        own[key] = _largest([_start(group, key) for group in groups if key in group])
        _require_searchable(key, own[key], groups)
    for key, value in (item for setting in search for item in setting.items()):
        if _form(value) != _form(own[key]):
            raise IACVError(
                f"search has {value!r} for {key!r}, where the optimizer has {own[key]!r}. Both "
                "must be numbers, bools, or tuples of one length."
            )
    return own


def require_valid(search: Sequence[Options], optimizer: Optimizer) -> None:
    """Raise if one of torch's optimizers would refuse a setting. Others can't safely be made."""
    kind = type(optimizer)
    if not kind.__module__.startswith("torch.optim"):
        return
    arguments = inspect.signature(kind).parameters.keys() - {"params"}
    for setting in search:
        options = optimizer.param_groups[0] | setting
        try:
            kind([torch.zeros(1, 1)], **{key: options[key] for key in arguments & options.keys()})
        except ValueError as error:
            raise IACVError(
                f"search has {setting}, which {kind.__name__} refuses: {error}. To leave "
                "combinations out of a grid, give a list of dicts."
            ) from error


def competitors(own: Options, search: Sequence[Options]) -> tuple[Options, ...]:
    """The distinct settings, each with all keys, the `own` one first. Empty without a search."""
    found = [own] if search else []
    for setting in search:
        if own | setting not in found:
            found.append(own | setting)
    return tuple(found)


@dataclass(frozen=True)
class Overrides:
    """The shadows take `values` where the real optimizer has started with `own`."""

    values: Options = field(default_factory=dict)
    own: Options = field(default_factory=dict)
    undecayed: tuple[int, ...] = ()  # groups that are exempt, even if all start without decay

    def __bool__(self) -> bool:
        return self.values != self.own

    def __call__(self, settings: Settings) -> Settings:
        """The shadows' options, where the real optimizer now has these `settings`."""
        if not self:
            return settings
        return [group | self._replaced(group, number) for number, group in enumerate(settings)]

    def _replaced(self, group: Options, number: int) -> Options:
        return {
            key: _in_proportion(key, group[key], self.own[key], value)
            for key, value in self.values.items()
            if key in group and value != self.own[key]
            if key != "weight_decay" or number not in self.undecayed
        }


def _require_searchable(key: str, start: Any, groups: Settings) -> None:
    if not any(key in group for group in groups):
        known = ", ".join(sorted({name for group in groups for name in group}))
        raise IACVError(
            f"search has the key {key!r}, which the optimizer's groups lack. They have {known}."
            " For a setting of the model or the data, use Optuna."
        )
    if key == "initial_accumulator_value":
        raise IACVError(f"Only the optimizer's constructor reads {key}. Tune it with Optuna.")
    if key in _MOMENTA and any("max_momentum" in group for group in groups):
        raise IACVError(f"The scheduler sets {key}. To search it, pass cycle_momentum=False.")
    if key == "lr" and start == 0:
        raise IACVError("A search scales the optimizer's own lr, which is 0. Give it another.")


def _largest(starts: list[Any]) -> Any:
    """Of numbers, or of each place in tuples."""
    if starts and all(isinstance(start, tuple) for start in starts):
        return tuple(_largest(list(parts)) for parts in zip(*starts, strict=True))
    return max(starts, key=lambda start: start if isinstance(start, Real) else 0, default=None)


def _start(group: Options, key: str) -> Any:
    """A scheduler may already have changed the rate. OneCycleLR's is known by its peak."""
    if key == "lr" and "initial_lr" in group:
        key = "max_lr" if {"min_lr", "max_lr"} <= group.keys() else "initial_lr"
    return _plain(group[key])


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    return value.item() if hasattr(value, "item") else value


def _form(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_form, value))
    return bool if isinstance(value, bool) else Real if isinstance(value, Real) else None


def _in_proportion(key: str, now: Any, start: Any, value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_in_proportion(key, *parts) for parts in zip(now, start, value, strict=True))
    if now == start or isinstance(value, bool):
        return value
    if not start or (key in _MOMENTA and now > start):
        raise IACVError(
            f"The optimizer's {key} has risen from {start:g} to {now:g}, and a search can't keep "
            "that proportion. Start it at the largest value that it will have."
        )
    return value * (now / start)
