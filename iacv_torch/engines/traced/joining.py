"""A scoring batch that has been read, and how several of them become one.

For a small model most of the time goes into calls, and not into arithmetic. So batches of one trace
are joined: their constants are stacked, and one mapped call scores them all.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from iacv_torch.engines.traced.objective.reader import Reading
from iacv_torch.step.weighing import Weighing


@dataclass
class ReadBatch:
    indices: Tensor
    reading: Reading  # it has two rows for a single sample
    weighing: Weighing
    stacked: tuple[bool, ...] | None = None  # if joined, which constants have an axis of batches
    shadows: dict[str, Any] = field(default_factory=dict)  # which ones it needs, of each group


def joined(batches: Iterable[ReadBatch], most: Callable[[ReadBatch], int]) -> Iterator[ReadBatch]:
    """Each batch keeps its own constants, but runs in one call with up to `most` of its kind."""
    group: list[ReadBatch] = []
    room = 0
    for batch in batches:
        trace = batch.reading.trace
        allowed = most(batch) if len(batch.indices) == trace.size else 1
        if group and (len(group) >= allowed or trace is not group[0].reading.trace):
            yield _join(group)
            group = []
        room = min(room, allowed) if group else allowed
        group.append(batch)
        if len(group) >= room:
            yield _join(group)
            group = []
    if group:
        yield _join(group)


def _join(group: list[ReadBatch]) -> ReadBatch:
    first, trace = group[0], group[0].reading.trace
    if len(group) == 1:
        return first
    versions = list(zip(*(batch.reading.constants for batch in group), strict=True))
    stacked = tuple(
        trace.rows.owner(node) is not None or not all(torch.equal(v, values[0]) for v in values)
        for node, values in zip(trace.constants, versions, strict=True)
    )
    constants = [torch.stack(v) if s else v[0] for v, s in zip(versions, stacked, strict=True)]
    weights = torch.cat([batch.weighing.sample_weights for batch in group], 1)
    factors = torch.cat([batch.weighing.factors for batch in group], 1)
    return ReadBatch(
        torch.cat([batch.indices for batch in group]),
        replace(first.reading, constants=constants, loss=sum(b.reading.loss for b in group)),
        Weighing(first.weighing.terms, weights, factors),
        stacked,
    )
