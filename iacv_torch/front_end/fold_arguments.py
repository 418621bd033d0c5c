"""Reads the arguments `folds` and `groups`, in all the forms that people have them in."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set, Sized
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from iacv_torch.settings import Folds
from iacv_torch.splits import Splits

_FORMS = (
    '"auto", "loo", a count, a splitter, a list of (train, test) indices, or one label per sample'
)


def folds_and_groups(folds: Any, groups: Any) -> tuple[Folds, Tensor | None]:
    """As `Settings` has them. Leaving one out at a time of some groups makes them the folds."""
    parsed = _folds(folds)
    if groups is None:
        return parsed, None
    if isinstance(parsed, Tensor):
        raise ValueError(
            'folds already has a label for each sample. With groups, it takes "auto", a count or '
            "a splitter."
        )
    numbers = _numbered("groups", _items("groups", groups))
    return (numbers, None) if parsed == "loo" else (parsed, numbers)


def _folds(folds: Any) -> Folds:
    if isinstance(folds, str):
        if folds not in ("auto", "loo"):
            raise ValueError(f"folds must be {_FORMS}, not {folds!r}.")
        return folds
    if isinstance(folds, type):
        raise ValueError(f"folds got the class {folds.__name__}. Pass {folds.__name__}(...).")
    if hasattr(folds, "split") and not isinstance(folds, Sized):
        return Splits(splitter=folds)
    if getattr(folds, "ndim", None) == 0:
        folds = folds.item()
    if not isinstance(folds, Iterable):
        if isinstance(folds, bool) or not isinstance(folds, Integral) or int(folds) < 2:
            raise ValueError(f"folds must be a whole number, 2 or more, not {folds!r}.")
        return int(folds)
    items = _items("folds", folds)
    if items and all(map(_is_split, items)):
        return Splits(listed=tuple((_indices(train), _indices(test)) for train, test in items))
    return _numbered("folds", items)


def _items(name: str, values: Any) -> list[Any]:
    """In the order of the samples. A dict must have their indices as its keys."""
    if isinstance(values, Mapping) and set(values) == set(range(len(values))):
        return [values[index] for index in range(len(values))]
    is_unordered = isinstance(values, Mapping | Set | str) or hasattr(values, "columns")
    if is_unordered or not isinstance(values, Iterable):
        raise ValueError(
            f"{name} can't be read from this {type(values).__name__}. Give a list, an array or a "
            "Series with one label per sample, in the order of the loader's data set."
        )
    return list(values.tolist() if hasattr(values, "tolist") else values)


def _is_split(item: Any) -> bool:
    if not isinstance(item, list | tuple) or len(item) != 2:
        return False
    return all(isinstance(part, Sized) and not isinstance(part, str | bytes) for part in item)


def _indices(part: Any) -> np.ndarray:
    array = np.asarray(part.tolist() if hasattr(part, "tolist") else list(part))
    if array.ndim != 1 or (array.size and array.dtype.kind not in "biu"):
        raise ValueError("Each split in folds must be a pair of indices or masks: (train, test).")
    return array.nonzero()[0] if array.dtype == bool else array.astype(np.int64)


def _numbered(name: str, labels: list[Any]) -> Tensor:
    """Each label's number, in sorted order. Numbers come first, where the kinds are mixed."""
    try:
        labels = [label.item() if hasattr(label, "item") else label for label in labels]
        if not all(label is not None and label == label for label in labels):
            raise ValueError("a label is missing")
        distinct = sorted(set(labels), key=_sorting_key)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"Each label in {name} must be one string, number or date, and not missing."
        ) from error
    if len(distinct) < 2:
        raise ValueError(f"{name} must hold at least two groups, but it holds {len(distinct)}.")
    numbers = {label: number for number, label in enumerate(distinct)}
    return torch.tensor([numbers[label] for label in labels])


def _sorting_key(label: Any) -> tuple[str, Any]:
    kind = "" if isinstance(label, Real) else "str" if isinstance(label, str) else repr(type(label))
    return kind, label
