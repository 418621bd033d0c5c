"""A batch that is ready to be scored, and how several of them become one."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from iacv_torch.engines.traced.objective.reader import Reading
from iacv_torch.engines.traced.scale import Weighing


@dataclass
class ScoringBatch:
    indices: Tensor
    reading: Reading  # it may have more rows: the last sample, repeated
    weighing: Weighing
    stacked: tuple[bool, ...] | None = None  # if joined, which constants have an axis of batches
    derived: dict[Any, Any] = field(default_factory=dict)  # the same at every evaluation


def filled(indices: Tensor, size: int) -> Tensor:
    return torch.cat([indices, indices[-1:].expand(max(0, size - len(indices)))])


def joined(
    batches: Iterable[ScoringBatch], most: Callable[[ScoringBatch], int]
) -> Iterator[ScoringBatch]:
    """Each batch keeps its own constants, but runs in one call with up to `most` of its kind."""
    group: list[ScoringBatch] = []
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


def _join(group: list[ScoringBatch]) -> ScoringBatch:
    first, trace = group[0], group[0].reading.trace
    if len(group) == 1:
        return first
    versions = list(zip(*(batch.reading.constants for batch in group), strict=True))
    stacked = tuple(
        trace.rows.owner(node) is not None or not all(torch.equal(v, values[0]) for v in values)
        for node, values in zip(trace.constants, versions, strict=True)
    )
    constants = [torch.stack(v) if s else v[0] for v, s in zip(versions, stacked, strict=True)]
    masses = [batch.weighing.mass for batch in group]
    mass, factor = torch.cat(masses, 1), torch.cat([batch.weighing.factor for batch in group], 1)
    if first.weighing.averaged:  # each was divided by its own mass, and now is by that of all
        own = torch.cat([part.sum(1, keepdim=True).expand_as(part) for part in masses], 1)
        factor = factor * (own / mass.sum(1, keepdim=True)).nan_to_num(0)
    return ScoringBatch(
        torch.cat([batch.indices for batch in group]),
        replace(first.reading, constants=constants, loss=sum(b.reading.loss for b in group)),
        replace(first.weighing, mass=mass, factor=factor),
        stacked,
    )
