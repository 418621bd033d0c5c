"""What each index of the data set holds, and whether it names one sample at all."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
from torch import Tensor

from iacv_torch.data.digests import Field, fields, table_digests
from iacv_torch.data.probing import Sandbox
from iacv_torch.data.samples import SampleSource
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.randomness import seed_all

_PROBED, _SEEDS, _REPEATS = 24, 3, 128
_LEAKS = "so every shadow would train on the samples that it is scored on."


class Census:
    """All samples are fetched under the same draws, so that augmentation doesn't hide a change."""

    def __init__(self, data: SampleSource, sandbox: Sandbox, groups: Tensor | None) -> None:
        self._data, self._sandbox, self._groups = data, sandbox, groups
        self._probed = data.spread(_PROBED)
        with sandbox():
            first = self._fields(self._probed[0])
        self._width = max(1, len(first))
        padding = [Field(0, 0, True)] * self._width
        self._sizes = np.array([field.size for field in (first + padding)[: self._width]])
        self._labels = np.array([field.is_label for field in (first + padding)[: self._width]])
        self._seeds = True
        with sandbox():
            seeds = range(len(self._probed))
            once, again = (self._digests(self._probed, seeds) for _ in range(2))
            other = self._digests(self._probed, (seed + _PROBED for seed in seeds))
        self._steady = (once == again).all(0)  # the fields that a seed repeats
        fixed = self._steady & (once == other).all(0)
        self._seeds = not fixed.all()
        self._known = self._all()
        if self._seeds:
            self._refuse_random_draws(other, ~fixed)

    def differs(self, indices: Tensor) -> bool:
        with self._sandbox():
            now = self._digests(indices.tolist())
        return bool((now != self._known[indices.numpy()])[:, self._steady].any())

    def renew(self) -> None:
        """Take the samples as they are now, unless they have only changed places."""
        before, self._known = self._known, self._all()
        if not self._steady.any():
            return
        main, rows = int(np.argmax((self._sizes + 1) * self._steady)), self._data.rows.numpy()
        old, new = before[rows, main], self._known[rows, main]
        counts, changed = Counter(old.tolist()), old != new
        moved = sum(counts[digest] == 1 for digest in new[changed].tolist())
        permuted = changed.any() and counts == Counter(new.tolist())
        if permuted or (moved > 1 and 2 * len(counts) > len(rows)):
            raise IACVError(
                f"The data set has moved its samples to other indices, {_LEAKS} Keep its order "
                "fixed, and shuffle with the DataLoader's shuffle=True or a sampler."
            )

    def share_of_copies(self, fold_ids: Tensor) -> float:
        """Of the scored samples, the share that has an exact copy in another fold."""
        rows = self._data.rows.numpy()
        known, folds = self._known[rows], fold_ids.numpy()[rows]
        numbering = self._labels & [len(np.unique(column)) == len(rows) for column in known.T]
        if not self._steady[np.argmax(self._sizes)] or numbering.all():
            return 0.0
        keys = known[:, self._steady & ~numbering].sum(1)
        kinds = np.unique(keys, return_inverse=True)[1]
        lowest, highest = np.full(len(rows), len(fold_ids)), np.full(len(rows), -1)
        np.minimum.at(lowest, kinds, folds)
        np.maximum.at(highest, kinds, folds)
        return float((lowest != highest)[kinds][folds >= 0].mean())

    def _refuse_random_draws(self, other: np.ndarray, random: np.ndarray) -> None:
        if self._ignores_index() or self._draws_other_samples(other, random):
            raise IACVError(
                f"The data set draws its samples at random, whatever the index, {_LEAKS} Have "
                "each index give one sample, augmented as you like, and draw with a sampler. "
                "Pair samples inside the batch. If several indices give the same sample, pass "
                "its label for each as folds."
            )

    def _ignores_index(self) -> bool:
        """Under the same draws, augmentation keeps samples apart, but picking at random doesn't."""
        groups = self._probed if self._groups is None else self._groups[self._probed].tolist()
        for seed in range(_SEEDS):
            if self._steady.all():
                with self._sandbox():
                    found = self._digests(self._probed, [seed] * len(self._probed))
            else:
                found = np.concatenate([self._alone(index, seed) for index in self._probed])
            keys = found[:, ~self._labels].sum(1).tolist()
            holders = Counter(key for key, _ in set(zip(keys, groups, strict=True)))
            if self._labels.all() or 2 * sum(holders[key] > 1 for key in keys) <= len(keys):
                return False
        if len(holders) == 1:
            return True
        # Some indices go together: copies, or a class. Picking from it repeats; noise doesn't.
        with self._sandbox():
            draws = self._digests(self._probed[:1] * _REPEATS, range(_REPEATS))
        return 2 < len(np.unique(draws[:, ~self._labels].sum(1))) < _REPEATS

    def _draws_other_samples(self, other: np.ndarray, random: np.ndarray) -> bool:
        """Whether an input that varies is, to the bit, what another index holds."""
        inputs, rows = self._sizes == max(2, self._sizes.max()), self._data.rows.numpy()
        known = self._known[rows]
        # Drawing with replacement finds 63% of the samples, and so that share of the probes.
        distinct = [3 * len(np.unique(column)) > len(rows) for column in known.T]
        pool = set(known[:, inputs & distinct].flatten().tolist())
        strangers = sum(
            any(d in pool and d not in self._known[index] for d in found[inputs & random].tolist())
            for index, found in zip(self._probed, other, strict=True)
        )
        return 5 * strangers > len(self._probed)

    def _all(self) -> np.ndarray:
        known = np.zeros((self._data.size, self._width), np.int64)
        with self._sandbox():
            known[self._data.rows.numpy()] = self._digests(self._data.rows.tolist())
        return known

    def _alone(self, index: int, seed: int) -> np.ndarray:
        with self._sandbox():  # which rewinds the data set's own generators
            return self._digests([index], [seed])

    def _digests(self, indices: list[int], seeds: Iterable[int] = ()) -> np.ndarray:
        rows = table_digests(self._data.dataset, indices)
        if rows is not None and rows.shape[1] == self._width:
            return rows
        lines, seeds, last = [], iter(seeds), self._width - 1
        seed_all(0, self._data.device)
        for index in indices:
            if self._seeds:
                seed_all(next(seeds, 0), self._data.device)
            found = [field.digest for field in self._fields(index)]
            if len(found) != self._width:  # a list of boxes, say
                found = [*(found + [0] * last)[:last], hash(tuple(found[last:]))]
            lines.append(found)
        return np.array(lines, np.int64).reshape(len(indices), self._width)

    def _fields(self, index: int) -> list[Field]:
        return fields(self._data.fetch([index]))
