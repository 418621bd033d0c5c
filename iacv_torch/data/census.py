"""What each index of the data set holds, and whether it names one sample at all.

Folds are sets of indices. If a data set picks a sample at random whatever the index, or shuffles
itself between epochs, every shadow trains on the samples that it is scored on, and the curve is too
low with no other sign. The census keeps a digest of each field of each sample (see `digests`), and
refuses such data sets.

Random augmentation must not be taken for either fault. So every sample is fetched under the same
seed, and only the fields that a seed reproduces are compared over time.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from iacv_torch.data.batches import map_leaves
from iacv_torch.data.digests import Field, combined, fields, table_digests
from iacv_torch.data.probing import OpenSandbox
from iacv_torch.data.samples import SampleSource
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.progress import progress
from iacv_torch.sandbox.randomness import seed_all

_PROBED = 24  # indices on which the data set's randomness is tried
_SEEDS = 3  # under each of which the probed indices must collide, to be suspected
_REPEATS = 128  # fetches of one index, to count how many samples it can give
_MOST_CATEGORIES = 128
_LEAKS = "so every shadow would train on the samples that it is scored on."


class Label(NamedTuple):
    """A field of the drawn samples that may be their target."""

    digests: np.ndarray
    is_measurement: bool  # one real number, as a regression's target is

    def tells_views(self, samples: np.ndarray) -> bool:
        """Whether other samples that have these ones' labels, in order, are likely their copies.

        That doesn't hold for a constant, nor for a field that only numbers the samples.
        """
        distinct = len(np.unique(self.digests[samples]))
        return distinct > 1 and (distinct < len(samples) or self.is_measurement)


class Census:
    """The digests of all samples that the loader draws. Making one fetches each of them.

    `groups` has the user's group label for each sample, if there are any. Indices in one group may
    give the same sample. Raises an `IACVError` if the data set draws its samples at random.
    """

    def __init__(self, data: SampleSource, sandbox: OpenSandbox, groups: Tensor | None) -> None:
        self._data, self._sandbox, self._groups = data, sandbox, groups
        self._probed = data.spread(_PROBED)
        with sandbox():
            first = self._fields(self._probed[0])
        self._width = max(1, len(first))  # the number of fields, which the first sample settles
        padding = [Field(0, 0, True)] * self._width
        self._sizes = np.array([field.size for field in (first + padding)[: self._width]])
        self._is_label = np.array([field.is_label for field in (first + padding)[: self._width]])
        self._needs_seeding = True
        with sandbox():
            seeds = range(len(self._probed))
            once, again = (self._digests(self._probed, seeds) for _ in range(2))
            other = self._digests(self._probed, (seed + _PROBED for seed in seeds))
        self._repeatable = (once == again).all(0)  # the fields that a seed reproduces
        fixed = self._repeatable & (once == other).all(0)  # and those that no seed changes
        self._needs_seeding = not fixed.all()
        self._known = self._digest_all()  # (samples, fields)
        if self._needs_seeding:
            self._refuse_random_draws(other, ~fixed)

    def differs(self, indices: Tensor) -> bool:
        """Fetch these samples, and return whether any differs from its recorded digests."""
        with self._sandbox():
            now = self._digests(indices.tolist())
        return bool((now != self._known[indices.numpy()])[:, self._repeatable].any())

    def renew(self) -> None:
        """Record all samples as they are now.

        Raises an `IACVError` if samples have moved to other indices. That is judged by the largest
        field that a seed reproduces.
        """
        before, self._known = self._known, self._digest_all()
        if not self._repeatable.any():
            return
        largest = int(np.argmax((self._sizes + 1) * self._repeatable))
        drawn = self._data.rows.numpy()
        old, new = before[drawn, largest], self._known[drawn, largest]
        counts = Counter(old.tolist())
        changed = old != new
        moved = sum(counts[digest] == 1 for digest in new[changed].tolist())
        permuted = changed.any() and counts == Counter(new.tolist())
        mostly_distinct = 2 * len(counts) > len(drawn)  # or else values could recur by chance
        if permuted or (moved > 1 and mostly_distinct):
            raise IACVError(
                f"The data set has moved its samples to other indices, {_LEAKS} Keep its order "
                "fixed, and shuffle with the DataLoader's shuffle=True or a sampler."
            )

    def categories(self) -> Iterator[Tensor]:
        """For each field with few distinct values, as a label has: each drawn sample's value.

        Values are numbered in the order in which they first occur. The last field comes first.
        """
        for column in self._known[self._data.rows.numpy()][:, self._repeatable].T[::-1]:
            _, firsts, kinds = np.unique(column, return_index=True, return_inverse=True)
            if 1 < len(firsts) <= min(_MOST_CATEGORIES, len(column) // 2):
                yield torch.from_numpy(firsts.argsort().argsort()[kinds])

    def digests_of_samples(self) -> np.ndarray:
        """One for each distinct sample. Empty if a seed does not reproduce the largest field."""
        if not self._repeatable[np.argmax(self._sizes)]:
            return np.empty(0, np.int64)
        return np.unique(combined(self._known[self._data.rows.numpy()][:, self._repeatable]))

    def labels(self) -> list[Label]:
        """Return the fields of one element, or else the last, that vary and that a seed repeats."""
        known, is_single = self._known[self._data.rows.numpy()], self._sizes == 1
        fields = is_single.nonzero()[0] if is_single.any() else range(self._width)[1:][-1:]
        found = [
            Label(known[:, at], bool(is_single[at] and not self._is_label[at]))
            for at in fields
            if self._repeatable[at]
        ]
        return [label for label in found if label.tells_views(np.arange(len(known)))]

    def contents(self) -> np.ndarray | None:
        """Return a digest of each drawn sample. None if a seed doesn't reproduce the largest field.

        Fields that only number the samples, such as an index or a file's name, are ignored.
        """
        known = self._known[self._data.rows.numpy()]
        numbering = self._is_label & [len(np.unique(column)) == len(known) for column in known.T]
        if not self._repeatable[np.argmax(self._sizes)] or numbering.all():
            return None
        return combined(known[:, self._repeatable & ~numbering])

    def _refuse_random_draws(self, other: np.ndarray, random: np.ndarray) -> None:
        if self._ignores_index() or self._draws_other_samples(other, random):
            raise IACVError(
                f"The data set draws its samples at random, whatever the index, {_LEAKS} Have "
                "each index give one sample, augmented as you like, and draw with a sampler. "
                "Pair samples inside the batch. If several indices give the same sample, pass "
                "its label for each as folds."
            )

    def _ignores_index(self) -> bool:
        """Whether the seed, and not the index, decides which sample is fetched.

        Under one seed, augmentation keeps different indices apart, but picking at random gives them
        the same sample. So it is a sign if, under every seed tried, most probed indices give the
        same as an index of another group. Labels are not compared, since many samples share one.
        """
        groups = self._probed if self._groups is None else self._groups[self._probed].tolist()
        for seed in range(_SEEDS):
            if self._repeatable.all():
                with self._sandbox():
                    found = self._digests(self._probed, [seed] * len(self._probed))
            else:
                found = np.concatenate([self._digest_alone(index, seed) for index in self._probed])
            keys = found[:, ~self._is_label].sum(1).tolist()
            groups_with = Counter(key for key, _ in set(zip(keys, groups, strict=True)))
            colliding = sum(groups_with[key] > 1 for key in keys)
            if self._is_label.all() or 2 * colliding <= len(keys):
                return False
        if len(groups_with) == 1:
            return True
        # Only some indices collide. They may be copies, or each may pick from its class. Over many
        # seeds, picking gives some samples twice, noise never does, and a flip gives only two.
        with self._sandbox():
            draws = self._digests(self._probed[:1] * _REPEATS, range(_REPEATS))
        return 2 < len(np.unique(draws[:, ~self._is_label].sum(1))) < _REPEATS

    def _draws_other_samples(self, other: np.ndarray, random: np.ndarray) -> bool:
        """Whether the probed indices often give, bit for bit, the input of another index.

        `other` has their digests under other seeds, as (probed, fields), and `random` marks the
        fields that vary between fetches. The inputs are taken to be the largest fields.
        """
        inputs = self._sizes == max(2, self._sizes.max())
        known = self._known[self._data.rows.numpy()]
        # Drawing with replacement finds 63% of the samples, and so that share of the probes.
        distinct = [3 * len(np.unique(column)) > len(known) for column in known.T]
        pool = set(known[:, inputs & distinct].flatten().tolist())
        pool -= self._blanks()
        borrowed = sum(
            any(d in pool and d not in self._known[index] for d in found[inputs & random].tolist())
            for index, found in zip(self._probed, other, strict=True)
        )
        return 5 * borrowed > len(self._probed)

    def _blanks(self) -> set[int]:
        """The digests of inputs that are all zeros, as many crops of a segmentation's mask are."""
        with self._sandbox():
            sample = self._data.fetch(self._probed[:1])
            blank = map_leaves(_zeros_like, sample, (Tensor, np.ndarray))
        return {field.digest for field in fields(blank)}

    def _digest_all(self) -> np.ndarray:
        """The digests under seed 0, as (samples, fields). Samples never drawn have zeros."""
        known = np.zeros((self._data.size, self._width), np.int64)
        with self._sandbox():
            known[self._data.rows.numpy()] = self._digests(self._data.rows.tolist())
        return known

    def _digest_alone(self, index: int, seed: int) -> np.ndarray:
        with self._sandbox():  # which rewinds the data set's own generators
            return self._digests([index], [seed])

    def _digests(self, indices: list[int], seeds: Iterable[int] = ()) -> np.ndarray:
        """Fetch samples, and return their digests as (indices, fields). Use it inside a sandbox.

        Each is fetched under its entry in `seeds`, or under 0 if there is none. A sample with
        another number of fields than the first is padded, or has its surplus hashed into the last
        field.
        """
        table = table_digests(self._data.dataset, indices)
        if table is not None and table.shape[1] == self._width:
            return table
        per_sample = []
        seeds = iter(seeds)
        last = self._width - 1
        seed_all(0, self._data.device)
        with progress("reading samples", len(indices)) as advance:
            for index in indices:
                if self._needs_seeding:
                    seed_all(next(seeds, 0), self._data.device)
                found = [field.digest for field in self._fields(index)]
                if len(found) != self._width:  # a list of boxes, say
                    padded = found + [0] * last
                    found = [*padded[:last], hash(tuple(found[last:]))]
                per_sample.append(found)
                advance(1)
        return np.array(per_sample, np.int64).reshape(len(indices), self._width)

    def _fields(self, index: int) -> list[Field]:
        return fields(self._data.fetch([index]))


def _zeros_like(values: Tensor | np.ndarray) -> Tensor | np.ndarray:
    return torch.zeros_like(values) if isinstance(values, Tensor) else np.zeros_like(values)
