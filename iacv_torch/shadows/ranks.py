"""Communication between the processes (ranks) of a data-parallel run.

Each rank holds a share of the shadows, but a shadow's gradient needs every rank's batch. So ranks
exchange shadows, gradients and scores. Every method that communicates is a collective: all ranks
must call it, in the same order, or the run hangs. With one process nothing is sent, so callers need
no separate code for that case.
"""

import pickle
import socket
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from iacv_torch import errors
from iacv_torch._torch import default_store
from iacv_torch.data.batches import map_tensors
from iacv_torch.errors import IACVError, was_found_late
from iacv_torch.sandbox.exchanges import among_ranks

MEETING_SECONDS = 10.0
PIECE_BYTES = 4 << 20  # bytes that a rank sends at once, when objects are gathered
_NO_WAITING = nullcontext()


class Ranks:
    """The collectives that IACV uses. `count` is the number of ranks, and `rank` is this one."""

    def __init__(self, distributed: bool, device: torch.device) -> None:
        self.count = dist.get_world_size() if distributed else 1
        self.rank = dist.get_rank() if distributed else 0
        self._device = device
        hosts = self.gather((socket.gethostname(), uuid.uuid4().hex))
        self.on_this_machine = sum(host == hosts[self.rank][0] for host, _ in hosts)
        self._run_id = hosts[0][1]

    def shard_start(self, total: int, rank: int) -> int:
        """Return the first of `rank`'s items, when `total` items are split evenly and in order."""
        return total * rank // self.count

    def any(self, flag: bool) -> bool:
        """Whether `flag` is true on any rank."""
        if self.count == 1:
            return flag
        flags = torch.tensor(int(flag), device=self._device)
        with among_ranks():
            dist.all_reduce(flags)
        return bool(flags)

    def gather(self, value: Any, everywhere: bool = True) -> list[Any]:
        """Return each rank's `value`, in the order of the ranks.

        With several ranks, tensors are moved to the CPU. If `everywhere` is false, only rank 0 gets
        the whole list, and each other rank gets `[value]`.
        """
        if self.count == 1:
            return [value]
        value = map_tensors(lambda tensor: tensor.cpu(), value)
        data, start = pickle.dumps(value), 0
        received: list[list[bytes]] = [[] for _ in range(self.count)]
        # NCCL sends objects through the device, which could not hold the shadows of all ranks.
        while not start or self.any(start < len(data)):
            pieces: list[Any] = [None] * self.count
            with among_ranks():
                if everywhere:
                    dist.all_gather_object(pieces, data[start : start + PIECE_BYTES])
                else:
                    dist.gather_object(
                        data[start : start + PIECE_BYTES], None if self.rank else pieces
                    )
            for parts, piece in zip(received, pieces, strict=True):
                parts.append(piece)
            start += PIECE_BYTES
        if self.rank and not everywhere:
            return [value]
        return [pickle.loads(b"".join(received.pop(0))) for _ in range(self.count)]

    def together(self) -> AbstractContextManager[None]:
        """If the body raises on any rank, raise on all, so that none waits for it for ever.

        The lowest rank that failed raises its original error, with `RunChanged` before any other
        kind. The others raise an IACVError that names that rank.
        """
        return _NO_WAITING if self.count == 1 else self._raising_on_all()

    @contextmanager
    def _raising_on_all(self) -> Iterator[None]:
        error = None
        try:
            yield
        except Exception as caught:
            error = caught
        if self.any(error is not None):
            # The other ranks raise the same class of IACVError, so that all handle it alike.
            kind = type(error) if isinstance(error, IACVError) else IACVError
            reports = self.gather(
                (kind.__name__, str(error), was_found_late(error)) if error else None
            )
            failed = [rank for rank, report in enumerate(reports) if report is not None]
            rank = min(failed, key=lambda rank: reports[rank][0] != errors.RunChanged.__name__)
            if rank == self.rank and error:
                raise error
            name, message, is_late = reports[rank]
            echo = getattr(errors, name, IACVError)(f"On rank {rank}: {message}")
            echo.is_late = is_late
            raise echo

    def all_arrive(self, place: str) -> bool:
        """Whether all ranks call this with the same `place`, within a few seconds of each other.

        It is no collective, and is safe where the others may be gone, or elsewhere in the run. All
        that call it get the same answer.
        """
        if self.count == 1:
            return True
        store, key = default_store(), f"iacv/{self._run_id}/{place}"
        deadline = time.monotonic() + MEETING_SECONDS
        try:
            arrived = store.add(key, 1)
            while arrived < self.count and time.monotonic() < deadline:
                time.sleep(0.01)
                arrived = store.add(key, 0)
            # The first to decide does so for all.
            verdict = store.compare_set(f"{key}/verdict", "", str(arrived == self.count))
        except RuntimeError:  # the store has gone with rank 0
            return False
        return bool(verdict == b"True")

    def lend(self, stacks: Sequence[Tensor], source: int, length: int) -> list[Tensor]:
        """Broadcast the `source` rank's stacks, which hold `length` shadows, and return them.

        On the other ranks, `stacks` only gives the dtypes, devices and trailing shapes.
        """
        if source != self.rank:
            stacks = [stack.new_empty(length, *stack.shape[1:]) for stack in stacks]
        if self.count > 1:
            with among_ranks():
                for stack in stacks:
                    dist.broadcast(stack, source)
        return list(stacks)

    def mean(self, tensors: Sequence[Tensor], to: int | None = None) -> list[Tensor]:
        """Return each tensor's mean over the ranks.

        If `to` is given, the result is valid only on that rank.
        """
        if self.count == 1:
            return list(tensors)
        return self._sum([(tensor / self.count).contiguous() for tensor in tensors], to)

    def from_first(self, tensors: Sequence[Tensor], to: int) -> list[Tensor]:
        """Return rank 0's `tensors`. The result is valid only on the rank `to`.

        This is for the shadows' buffers, since DDP gives the real model the buffers of rank 0.
        """
        if self.count == 1:
            return list(tensors)
        # The other ranks contribute zeros, so the sum is rank 0's value.
        return self._sum([t.new_zeros(t.shape).add_(0 if self.rank else t) for t in tensors], to)

    @among_ranks()
    def _sum(self, tensors: list[Tensor], to: int | None) -> list[Tensor]:
        for tensor in tensors:
            if to is None:
                dist.all_reduce(tensor)
            else:
                dist.reduce(tensor, to)
        return tensors
