"""Finds the indices that give one and the same sample, so that they can share a fold.

A shadow that trains on a copy of a sample has seen that sample. There are three signs of copies:

- *The data set's structure.* `Subset` and `ConcatDataset` lead to the same index of the same data
  set, as in `ConcatDataset([d, d])`.
- *Labels that agree by position*, between equally long parts or stretches. Those are views of one
  set, as in `ConcatDataset([d, Augmented(d)])`.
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
from iacv_torch.data.census import Census, Column
from iacv_torch.data.probing import OpenSandbox
from iacv_torch.data.samples import SampleSource, evenly
from iacv_torch.signatures import digest

_SHORTEST_PART, _SHORTEST_STRETCH = 8, 16  # in which labels agree by more than chance
_MOST_SETS = 256  # of one length whose views are sought, since each is compared with all parts
_TRIED, _COMPARED = 32, 512  # samples that have an equal, and others to compare their halves with


class Link(NamedTuple):
    samples: np.ndarray  # positions among the samples that the loader draws
    keys: np.ndarray


def copy_groups(data: SampleSource, census: Census, sandbox: OpenSandbox) -> Tensor | None:
    """Return a number for each index, which copies share. None if there are no copies."""
    rows, columns = data.rows.numpy(), census.columns()
    parts = list(_parts(data.dataset, Link(np.arange(len(rows)), rows)))
    links = [*_same_indices(parts), *_views_among(parts, columns)]
    if len(rows) == data.size:
        links += _repeated_stretches(columns)
    first = _first_copies(len(rows), links)
    keys = census.contents()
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


def _views_among(parts: list[tuple[Any, Link]], columns: list[Column]) -> Iterator[Link]:
    """Yield a link for each part, and the equally long ones whose labels agree with it."""
    by_length = defaultdict(list)
    for dataset, link in parts[1:]:
        if hasattr(dataset, "__len__") and len(dataset) >= _SHORTEST_PART:
            by_length[len(dataset)].append(link)
    for length, links in by_length.items():
        # Each part's sample at each index, or -1 where the loader draws none.
        table = np.full((len(links), length), -1)
        for line, (samples, indices) in zip(table, links, strict=True):
            line[indices] = samples
        for _ in range(_MOST_SETS):
            if len(table) < 2:
                break
            agree = np.array([True, *_agree(table[0], table[1:], columns)])
            drawn = table[agree] >= 0
            yield Link(table[agree][drawn], drawn.nonzero()[1])
            table = table[~agree]


def _agree(first: np.ndarray, others: np.ndarray, columns: list[Column]) -> np.ndarray:
    """Return for each of the `others` whether some telling field equals that of the `first`."""
    both = (first >= 0) & (others >= 0)
    found = np.zeros(len(others), bool)
    for column in columns:
        if column.tells_views(first[first >= 0]):
            found |= ((column.digests[first] == column.digests[others]) | ~both).all(1)
    # A part shares samples with the data set that it is taken from, and is no view of that.
    is_apart = ~np.isin(others, first[first >= 0]).any(1)
    return found & is_apart & (both.sum(1) >= _SHORTEST_PART)


def _repeated_stretches(columns: list[Column]) -> Iterator[Link]:
    """Yield a link for each field that starts over and over again, as after a `torch.cat`."""
    for column in columns:
        digests, samples = column.digests, np.arange(len(column.digests))
        lengths = samples[1:][len(samples) % samples[1:] == 0]
        length = next((n for n in lengths if (digests[n:] == digests[:-n]).all()), 0)
        # Many short stretches of labels are more likely a pattern, such as classes in turn.
        shortest = max(_SHORTEST_STRETCH, 0 if column.is_input else len(samples) // (length or 1))
        if length >= shortest and column.tells_views(samples[:length]):
            yield Link(samples, samples % length)


def _joined(links: list[Link]) -> Link:
    return Link(*map(np.concatenate, zip(*links, strict=True)))


def _are_copies(
    keys: np.ndarray, first: np.ndarray, data: SampleSource, sandbox: OpenSandbox
) -> bool:
    """Whether there are equal samples beyond the known copies, and they aren't so by chance.

    Where whole rows are equal by chance, as in a table of flags, half rows are far more often so.
    A true copy has a half that no other sample has.
    """
    originals = np.unique(first)
    _, distinct, counts = np.unique(keys[originals], return_index=True, return_counts=True)
    repeated, distinct = np.sort(distinct[counts > 1]), np.sort(distinct)
    if not len(repeated):
        return False
    tried = repeated[evenly(_TRIED, len(repeated))].tolist()
    compared = {*tried, *distinct[evenly(_COMPARED, len(distinct))].tolist()}
    try:
        with sandbox():
            halves = {at: _halves(data.load([int(data.rows[originals[at]])], 0)) for at in compared}
    except Exception as error:  # it makes no batch of one, and grouping is the safe side
        raise_unless_the_users(error)
        return True
    seen = Counter(half for pair in halves.values() for half in pair)
    has_own_half = [any(seen[half] == 1 for half in halves[at]) for at in tried]
    return 2 * sum(has_own_half) > len(tried)


def _halves(batch: Any) -> list[tuple[int, int]]:
    """Return digests of the even and of the odd elements of one sample's input, unless blank."""
    tensors = [tensor.to_dense().cpu().flatten().double() for tensor in tensors_in(batch)]
    inputs = [tensor for tensor in tensors if len(tensor) > 1] or tensors
    values = torch.cat(inputs) if inputs else torch.tensor([hash(repr(batch))])
    if len(values) > 1 and values.min() == values.max():
        return []
    return [(start, digest(values[start::2])) for start in (0, 1)]
