"""Folds that the user gives as a scikit-learn splitter, or as a list of (train, test) indices.

Each split becomes a shadow that trains on its `train` samples alone, and is scored on its `test`
samples. Splits are taken in order, and a new *repeat* begins where test rows would overlap.
scikit-learn is never imported: a splitter is anything with its `split` method.
"""

from __future__ import annotations

import copy
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from iacv_torch.errors import IACVError

Split = tuple[np.ndarray, np.ndarray]  # the indices to train on, and those to score

MOST_REPEATS = 200  # each keeps results for all samples


@dataclass(frozen=True)
class Splits:
    """Has either a `splitter` or the `listed` splits."""

    splitter: Any = None
    listed: tuple[Split, ...] = ()

    @property
    def signature(self) -> str:
        """Text by which a resumed run knows that it was given the same."""
        if self.splitter is not None:
            return re.sub(r" at 0x\w+", "", repr(self.splitter))
        checksums = [zlib.crc32(np.sort(part).tobytes()) for one in self.listed for part in one]
        return f"{len(self.listed)} listed splits, {zlib.crc32(str(checksums).encode()):08x}"

    def count(self, samples: int, groups: Tensor | None) -> int | None:
        """The number of splits, if it can be told without the targets."""
        if self.splitter is None:
            return len(self.listed)
        if not hasattr(self.splitter, "get_n_splits"):
            return None
        try:
            return int(self.splitter.get_n_splits(np.zeros((samples, 1)), None, _array(groups)))
        except (TypeError, ValueError):  # `assign` says why, if the targets don't help
            return None

    def assign(
        self, rows: Tensor, size: int, targets: Tensor | None, groups: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The `fold_ids` and the `unused` of a `Plan`, for a data set of `size` samples.

        The loader draws those at the indices `rows`, and `targets` has theirs. `groups` has the
        group of every sample. A splitter may draw at random, so use it inside a sandbox.
        """
        repeats, unused = [np.full(size, -1)], {}
        is_drawn = np.isin(np.arange(size), rows.numpy())
        for number, (train, test) in enumerate(self._splits(rows, targets, groups)):
            uses = _uses(number, train, test, size)
            if (repeats[-1][test] >= 0).any():
                repeats.append(np.full(size, -1))
            if len(repeats) > MOST_REPEATS:
                raise IACVError(
                    f"folds has more than {MOST_REPEATS} repeats: split {number} begins another, "
                    "since its test rows overlap those of an earlier one. Use fewer splits."
                )
            if groups is not None and np.isin(groups.numpy()[test], groups.numpy()[train]).any():
                raise IACVError(
                    f"Split {number} has samples of one group on both sides. Use a splitter that "
                    'goes by groups, such as GroupKFold, or folds="auto".'
                )
            repeats[-1][test] = number
            if (is_drawn & ~uses).any():
                unused[number] = torch.from_numpy(~uses)
        fold_ids = np.stack(repeats) if repeats[1:] else repeats[0]
        if fold_ids.max() < 0:
            raise IACVError("folds gives no split.")
        table = None
        if unused:
            nothing = torch.zeros(size, dtype=torch.bool)
            table = torch.stack([unused.get(k, nothing) for k in range(fold_ids.max() + 1)])
        return torch.from_numpy(fold_ids).long(), table

    def _splits(
        self, rows: Tensor, targets: Tensor | None, groups: Tensor | None
    ) -> Iterator[Split]:
        """One at a time, since those of leave-one-out would not fit in memory together."""
        if self.splitter is None:
            yield from self.listed
            return
        indices = rows.numpy()
        arguments = (
            indices[:, None],
            _array(targets),
            None if groups is None else _array(groups[rows]),
        )
        try:
            for train, test in copy.deepcopy(self.splitter).split(*arguments):
                yield indices[train], indices[test]
        except Exception as error:
            way_out = "Pass its splits as a list: folds=list(splitter.split(X, y, groups))."
            if groups is None and "groups" in str(error):
                way_out = "Pass each sample's label as groups."
            elif targets is None:
                way_out = f"IACV found no targets in the step's loss to give it. {way_out}"
            name = type(self.splitter).__name__
            raise IACVError(f"{name} raised {error!r}. {way_out}") from error


def _uses(number: int, train: np.ndarray, test: np.ndarray, size: int) -> np.ndarray:
    """The mask of the samples that are in a split. Raises if it can't be followed."""
    both = np.concatenate([train, test])
    if not len(train) or not len(test):
        raise IACVError(f"Split {number} has no rows to train on, or none to test.")
    if both.min() < 0 or both.max() >= size:
        raise IACVError(
            f"Split {number} has indices outside 0 to {size - 1}. Give positions in the loader's "
            "data set, and not the labels of a table's index."
        )
    counts = np.bincount(both, minlength=size)
    if counts.max() > 1:
        raise IACVError(
            f"Split {number} lists sample {counts.argmax()} twice. A sample can be among its train "
            "rows or its test rows, and only once."
        )
    return counts > 0


def _array(values: Tensor | None) -> np.ndarray | None:
    return None if values is None else values.numpy()
