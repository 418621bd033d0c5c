"""Makes the trial batches from which `layout` learns where a batch keeps its rows.

A few samples are fetched once, and collated in several combinations under fixed seeds. No trial
batch is larger than the loader's, since the user's code may rely on that size. A collate function
that rejects the trial batches is no error: its batches then count as having no rows.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.batches import tensors_in
from iacv_torch.data.layout import UNMAPPED, Layout, Probes, layout_of, layout_of_one, same
from iacv_torch.data.samples import SampleSource
from iacv_torch.errors import IACVError

OpenSandbox = Callable[[], AbstractContextManager[Any]]

_PROBED = 6  # samples in the shortest trial batch, at most
_DRAWS = 32  # a collate function may mix samples in only some of its batches


def probe_layout(data: SampleSource, sandbox: OpenSandbox) -> Layout:
    """The layout of the loader's batches. Each call of `sandbox` must open a new sandbox.

    Raises an `IACVError` if not even a full batch can be loaded by its indices.
    """
    try:
        with sandbox():
            if data.batch_size > 1:
                return layout_of(_probes(data, sandbox))
            return layout_of_one(data.load(data.spread(1), seed=0))
    except Exception as error:  # it may need an even number of samples, say
        raise_unless_the_users(error)
    try:
        with sandbox():
            batch = data.load(data.spread(data.batch_size), seed=0)
    except Exception as error:
        raise_unless_the_users(error)
        raise IACVError(
            "IACV loads batches of its own, by sample indices and in the main process, and that "
            f"raised {error!r}. It needs a DataLoader with a batch_size or a batch_sampler, over "
            "a data set indexed from 0."
        ) from error
    try:
        return Layout([UNMAPPED] * len(tensors_in(batch)))
    except RecursionError:
        raise IACVError(
            "The batch holds objects that refer back to each other, as a tree's nodes and their "
            "parents do, so IACV can't copy it. Have the collate function turn those links into "
            "indices, or leave them out."
        ) from None


def _probes(data: SampleSource, sandbox: OpenSandbox) -> Probes:
    count = min(_PROBED, data.batch_size - 1)
    indices = data.spread(max(2, count))
    collate = data.collator(indices, seed=0)
    base = list(range(count))

    def batches(lasts: list[list[int]]) -> list[Any]:
        """For each of `lasts`, the batch of `base` and those positions, under seeds 0, 1, ..."""
        found: list[Any] = []
        with sandbox():  # which rewinds the user's own generators
            for seed, last in enumerate(lasts):
                batch, first = collate(base + last, seed), lasts.index(last)
                # Most collate functions draw nothing, and equal batches can share their memory.
                found.append(found[first] if first < seed and same(batch, found[first]) else batch)
        return found

    (shorter,) = batches([[]])
    (again,) = batches([[0]])
    repeats = batches([[0]] * _DRAWS)
    others = batches([[1 + draw % (len(indices) - 1)] for draw in range(_DRAWS)])
    return Probes(count, shorter, repeats[0], again, list(zip(repeats, others, strict=True)))
