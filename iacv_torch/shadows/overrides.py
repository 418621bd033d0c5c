"""Gives shadows another setting of the optimizer, such as another "lr" or "weight_decay".

A value replaces the largest that any parameter group starts with. Other groups and schedules keep
their proportions to that, so a group that was exempted with a zero stays exempt. An option that is
zero in all groups becomes the value in all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from iacv_torch.errors import IACVError
from iacv_torch.settings import Options
from iacv_torch.shadows.twin import Settings


def own_setting(search: Sequence[Options], groups: Settings) -> Options:
    """What the optimizer starts with, for each key of a `search`. Raises if it can't be tried."""
    own = {}
    for key in dict.fromkeys(key for setting in search for key in setting):
        starts = [_start(group, key) for group in groups if key in group]
        if not starts:
            known = ", ".join(sorted({name for group in groups for name in group}))
            raise IACVError(
                f"search has the key {key!r}, which the optimizer's groups lack. They have {known}."
                " For a setting of the model or the data, use Optuna."
            )
        if key in ("momentum", "betas") and any("max_momentum" in group for group in groups):
            raise IACVError(f"The scheduler sets {key}. To search it, pass cycle_momentum=False.")
        own[key] = max(starts, key=lambda start: start if isinstance(start, Real) else 0)
    for key, value in (item for setting in search for item in setting.items()):
        if _form(value) != _form(own[key]):
            raise IACVError(
                f"search has {value!r} for {key!r}, where the optimizer has {own[key]!r}. Both "
                "must be numbers, bools, or tuples of one length."
            )
    return own


def competitors(own: Options, search: Sequence[Options]) -> tuple[Options, ...]:
    """The distinct settings, each with all keys, and the `own` one first. None without a search."""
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
    if not start:
        raise IACVError(
            f"The optimizer's {key} has started at zero and has changed since, so a search can't "
            "keep its proportions. Start it at the value that its schedule is a multiple of."
        )
    return value * (now / start)
