"""What the processes of a data-parallel run say to each other. With one process, nothing."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from iacv_torch import errors
from iacv_torch.data.batches import map_tensors
from iacv_torch.errors import IACVError


class Ranks:
    def __init__(self, distributed: bool, device: torch.device) -> None:
        self.count = dist.get_world_size() if distributed else 1
        self.rank = dist.get_rank() if distributed else 0
        self._device = device

    def shard_start(self, total: int, rank: int) -> int:
        return total * rank // self.count

    def any(self, flag: bool) -> bool:
        if self.count == 1:
            return flag
        flags = torch.tensor(int(flag), device=self._device)
        dist.all_reduce(flags)
        return bool(flags)

    def gather(self, value: Any, everywhere: bool = True) -> list[Any]:
        """Each rank's `value`. Unless `everywhere`, ranks other than 0 get only their own."""
        if self.count == 1:
            return [value]
        value = map_tensors(lambda tensor: tensor.cpu(), value)
        values: list[Any] = [None] * self.count
        if everywhere:
            dist.all_gather_object(values, value)
        else:
            dist.gather_object(value, None if self.rank else values)
        return values if everywhere or not self.rank else [value]

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error on one rank is raised on all, so that none is left waiting."""
        error = None
        try:
            yield
        except Exception as caught:
            error = caught
        if self.any(error is not None):
            # All raise the same kind, so that all take the same way out.
            kind = type(error) if isinstance(error, IACVError) else IACVError
            reports = self.gather(error and (kind.__name__, str(error)))
            rank = next(rank for rank, report in enumerate(reports) if report is not None)
            if rank == self.rank and error:
                raise error
            name, message = reports[rank]
            raise getattr(errors, name, IACVError)(f"On rank {rank}: {message}")

    def lend(self, stacks: Sequence[Tensor], source: int, length: int) -> list[Tensor]:
        """The `source` rank's stacks, which have `length` rows."""
        if source != self.rank:
            stacks = [stack.new_empty(length, *stack.shape[1:]) for stack in stacks]
        for stack in stacks if self.count > 1 else ():
            dist.broadcast(stack, source)
        return list(stacks)

    def mean(self, tensors: Sequence[Tensor], to: int | None = None) -> list[Tensor]:
        """The mean over ranks, everywhere or only on the rank `to`."""
        if self.count == 1:
            return list(tensors)
        return self._sum([(tensor / self.count).contiguous() for tensor in tensors], to)

    def from_first(self, tensors: Sequence[Tensor], to: int) -> list[Tensor]:
        """Rank 0's tensors, on the rank `to`: DDP keeps rank 0's buffers."""
        if self.count == 1:
            return list(tensors)
        return self._sum([t.new_zeros(t.shape).add_(0 if self.rank else t) for t in tensors], to)

    def _sum(self, tensors: list[Tensor], to: int | None) -> list[Tensor]:
        for tensor in tensors:
            dist.all_reduce(tensor) if to is None else dist.reduce(tensor, to)
        return tensors
