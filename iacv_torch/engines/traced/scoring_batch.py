"""A batch that is ready to be scored, and how several of them become one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from iacv_torch.engines.traced.objective.reader import Reading
from iacv_torch.engines.traced.rules.scoring import Scorer
from iacv_torch.engines.traced.scale import Weighing


@dataclass
class ScoringBatch:
    indices: Tensor
    reading: Reading  # it may have more rows: the last sample, repeated
    weighing: Weighing
    stacked: tuple[bool, ...] | None = None  # if joined, which constants have an axis of batches


def filled(indices: Tensor, size: int) -> Tensor:
    return torch.cat([indices, indices[-1:].expand(max(0, size - len(indices)))])


def joined(batches: Iterable[ScoringBatch], most_rows: int) -> Iterator[ScoringBatch]:
    """For a shadow per sample. Each batch keeps its own constants, but many run in one call."""
    group: list[ScoringBatch] = []
    for batch in batches:
        trace = batch.reading.trace
        fits = len(batch.indices) == trace.size and (len(group) + 1) * trace.size <= most_rows
        if group and not (fits and trace is group[0].reading.trace):
            yield _join(group)
            group = []
        if len(batch.indices) == trace.size and Scorer.of(trace).scores_by_row:
            group.append(batch)
        else:
            yield batch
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
        replace(first.reading, constants=constants),
        replace(first.weighing, mass=mass, factor=factor),
        stacked,
    )
