"""Finds the indices that give one and the same sample, so that they can share a fold.

A shadow that trains on a copy of a sample has seen that sample. There are three signs of copies:

- *The data set's structure.* `Subset` and `ConcatDataset` lead to the same index of the same data
  set, as in `ConcatDataset([d, d])`.
- *Labels that agree by position*, between equally long parts or within one. Those are views of
  one set, as in `ConcatDataset([d, Augmented(d)])` or `torch.cat([y, y])`.
- *Equal contents* under one seed, as with `index % n`, unless they are equal by chance.

Each sign gives a *link*: some samples, each with a key. Samples with the same key are copies.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import ConcatDataset, Subset

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.batches import tensors_in
from iacv_torch.data.census import Census, Label
from iacv_torch.data.digests import combined
from iacv_torch.data.probing import OpenSandbox
from iacv_torch.data.samples import SampleSource, evenly
from iacv_torch.signatures import digest

_SHORTEST_PART, _SHORTEST_VIEW = 8, 16  # in which labels agree by more than chance
_SPARSEST = 0.05  # the share of a part that must be drawn, for a search within it
_MOST_SETS = 256  # of one length whose views are sought, since each is compared with all parts
_TRIED, _COMPARED = 32, 512  # samples that have an equal, and others to compare their halves with


class Link(NamedTuple):
    samples: np.ndarray  # positions among the samples that the loader draws
    keys: np.ndarray


def copy_groups(data: SampleSource, census: Census, sandbox: OpenSandbox) -> Tensor | None:
    """Return a number for each index, which copies share. None if there are no copies."""
    rows, labels, keys = data.rows.numpy(), census.labels(), census.contents()
    parts = list(_parts(data.dataset, Link(np.arange(len(rows)), rows)))
    links = [*_same_indices(parts), *_views_among(parts, labels)]
    for dataset, link in parts if labels else ():
        if hasattr(dataset, "__len__") and len(link.samples) >= _SPARSEST * len(dataset):
            links += _views_within(_by_index(link, len(dataset)), labels)
    first = _first_copies(len(rows), links)
    if keys is not None and _are_copies(keys, first, data, sandbox):
        first = _first_copies(len(rows), [*links, Link(np.arange(len(rows)), keys)])
    if (first == np.arange(len(rows))).all():
        return None
    groups = np.arange(data.size)
    groups[rows] = rows[first]
    return torch.from_numpy(np.unique(groups, return_inverse=True)[1])


def share_across_folds(groups: Tensor, fold_ids: Tensor, rows: Tensor) -> float:
    """Of the scored samples, return the share that has a copy among `rows` outside its fold."""
    groups, folds = groups[rows], fold_ids[rows]
    lowest, highest = (
        folds.new_zeros(int(groups.max()) + 1).scatter_reduce(
            0, groups, folds, way, include_self=False
        )
        for way in ("amin", "amax")
    )
    return float((lowest != highest)[groups][folds >= 0].double().mean())


def _first_copies(count: int, links: list[Link]) -> np.ndarray:
    """Return for each sample the first that any chain of `links` joins it to."""
    first, before = np.arange(count), None
    links = [Link(samples, np.unique(keys, return_inverse=True)[1]) for samples, keys in links]
    while not np.array_equal(first, before):  # type: ignore[arg-type]
        before = first.copy()
        for samples, keys in links:
            lowest = np.full(len(samples), count)
            np.minimum.at(lowest, keys, first[samples])
            first[samples] = lowest[keys]
    return first


def _parts(dataset: Any, link: Link) -> Iterator[tuple[Any, Link]]:
    """Yield this data set and all that it is made of, each with its samples' indices in it."""
    yield dataset, link
    samples, indices = link
    if isinstance(dataset, Subset) and len(dataset) == len(dataset.indices):
        inner = np.asarray(dataset.indices, np.int64)[indices]
        yield from _parts(dataset.dataset, Link(samples, inner))
    elif isinstance(dataset, ConcatDataset) and len(dataset) == dataset.cumulative_sizes[-1]:
        ends = dataset.cumulative_sizes
        for part, start, end in zip(dataset.datasets, [0, *ends], ends, strict=False):
            if (inside := (start <= indices) & (indices < end)).any():
                yield from _parts(part, Link(samples[inside], indices[inside] - start))


def _same_indices(parts: list[tuple[Any, Link]]) -> list[Link]:
    """Return a link for each data set, however often it occurs."""
    uses = defaultdict(list)
    for dataset, link in parts[1:]:
        uses[id(dataset)].append(link)
    return list(map(_joined, uses.values()))


def _views_among(parts: list[tuple[Any, Link]], labels: list[Label]) -> Iterator[Link]:
    """Yield a link for each part, and the equally long ones whose labels agree with it."""
    by_length = defaultdict(list)
    for dataset, link in parts[1:]:
        if hasattr(dataset, "__len__") and len(dataset) >= _SHORTEST_PART:
            by_length[len(dataset)].append(link)
    for length, links in by_length.items():
        table = np.stack([_by_index(link, length) for link in links])
        for _ in range(_MOST_SETS):
            if len(table) < 2:
                break
            agree = np.array([True, *_agree(table[0], table[1:], labels)])
            yield _by_column(table[agree])
            table = table[~agree]


def _agree(first: np.ndarray, others: np.ndarray, labels: list[Label]) -> np.ndarray:
    """Return for each of the `others` whether its labels equal those of the `first`."""
    both, own = (first >= 0) & (others >= 0), first[first >= 0]
    telling = [label.digests for label in labels if label.tells_views(own)]
    found = np.full(len(others), bool(telling))
    for digests in telling:
        found &= ((digests[first] == digests[others]) | ~both).all(1)
    # A part shares samples with the data set that it is taken from, and is no view of that.
    is_apart = ~np.isin(others, own).any(1)
    return found & is_apart & (both.sum(1) >= _SHORTEST_PART)


def _views_within(line: np.ndarray, labels: list[Label]) -> Iterator[Link]:
    """Yield a link if a data set's labels start over, or if each comes several times in a row.

    Either way the samples make a table, with a line for each view and one label in each column.
    """
    keys = combined(np.stack([label.digests for label in labels], 1))
    counts = np.arange(2, len(line) + 1)
    for layout in (lambda views: line.reshape(views, -1), lambda views: line.reshape(-1, views).T):
        # The most views come first, so that a pattern such as classes in turn shows as too short.
        tables = map(layout, counts[len(line) % counts == 0][::-1])
        table = next((one for one in tables if _has_even_columns(one, keys)), None)
        if table is None:
            continue
        view = table.max(0)[(table >= 0).any(0)]
        repeats = (table >= 0).sum() - len(view)
        if len(view) < max(_SHORTEST_VIEW, len(table)) or repeats < _SHORTEST_VIEW:
            continue
        if table.flags.c_contiguous:
            is_telling = all(label.tells_views(view) for label in labels)
        else:  # sorted labels come in rows too, but seldom change and never come back
            changes = int(np.count_nonzero(np.diff(keys[view])))
            is_telling = changes >= max(_SHORTEST_VIEW, len(np.unique(keys[view])))
        if is_telling:
            yield _by_column(table)


def _has_even_columns(table: np.ndarray, keys: np.ndarray) -> bool:
    return bool(((keys[table] == keys[table.max(0)]) | (table < 0)).all())


def _by_index(link: Link, length: int) -> np.ndarray:
    """Return a part's sample at each of its indices, or -1 where the loader draws none."""
    line = np.full(length, -1)
    line[link.keys] = link.samples
    return line


def _by_column(table: np.ndarray) -> Link:
    return Link(table[table >= 0], (table >= 0).nonzero()[1])


def _joined(links: list[Link]) -> Link:
    return Link(*map(np.concatenate, zip(*links, strict=True)))


def _are_copies(
    keys: np.ndarray, first: np.ndarray, data: SampleSource, sandbox: OpenSandbox
) -> bool:
    """Whether there are equal samples beyond the known copies, and they aren't so by chance.

    Where whole rows are equal by chance, as in a table of flags, half rows are far more often so.
    A true copy has a half of its own, or has more copies than other samples share either half.
    """
    originals = np.unique(first)
    _, distinct, counts = np.unique(keys[originals], return_index=True, return_counts=True)
    count_of = dict(zip(distinct.tolist(), counts.tolist(), strict=True))
    repeated, distinct = np.sort(distinct[counts > 1]), np.sort(distinct)
    if not len(repeated):
        return False
    tried = repeated[evenly(_TRIED, len(repeated))].tolist()
    compared = {*tried, *distinct[evenly(_COMPARED, len(distinct))].tolist()}
    halves, are_flags = {}, True
    try:
        with sandbox():
            for at in compared:
                values = _input_of(data.load([int(data.rows[originals[at]])], seed=0))
                halves[at] = _halves(values)
                are_flags = are_flags and len(values.unique()) <= 2
    except Exception as error:  # it makes no batch of one, and grouping is the safe side
        raise_unless_the_users(error)
        return True
    if are_flags and len(distinct) < _SHORTEST_VIEW:  # as one category has them
        return False
    sharing = Counter[tuple[int, int]]()
    for at, pair in halves.items():
        sharing.update(dict.fromkeys(pair, count_of[at]))

    def is_copied(at: int) -> bool:
        others = [
            (sharing[half] - count_of[at]) * len(distinct) / len(compared) for half in halves[at]
        ]
        return bool(others) and (min(others) == 0 or max(others) < count_of[at] - 1)

    return 2 * sum(map(is_copied, tried)) > len(tried)


def _input_of(batch: Any) -> Tensor:
    """Return the numbers in a batch of one, without its labels if it has more than those."""
    tensors = [tensor.to_dense().cpu().flatten().double() for tensor in tensors_in(batch)]
    inputs = [tensor for tensor in tensors if len(tensor) > 1] or tensors
    return torch.cat(inputs) if inputs else torch.tensor([hash(repr(batch))])


def _halves(values: Tensor) -> list[tuple[int, int]]:
    """Return digests of the even and of the odd elements, unless the sample is blank."""
    if len(values) > 1 and values.min() == values.max():
        return []
    return [(start, digest(values[start::2])) for start in (0, 1)]
