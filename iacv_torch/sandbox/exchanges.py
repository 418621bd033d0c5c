"""Keeps reruns from exchanging tensors with other ranks, which would not answer.

Each rank reruns the step for other shadows, and another number of times. So inside a sandbox a
collective returns at once, as if this rank were the only one to speak. That suits a value which
only serves a log line. `checks.exchanges` refuses a loss that depends on one.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from iacv_torch._torch import GATHERING_COLLECTIVES, IN_PLACE_COLLECTIVES
from iacv_torch.sandbox.process import replaced

_ours: list[None] = []  # not empty while IACV itself communicates


@contextmanager
def among_ranks() -> Iterator[None]:
    """IACV's own collectives go inside this, and are then real in a sandbox too."""
    _ours.append(None)
    try:
        yield
    finally:
        _ours.pop()


class Exchanges:
    """`count` is how many collectives the user's code has called in sandboxes."""

    def __init__(self) -> None:
        self.count = 0
        self._shift = 0

    @contextmanager
    def kept_local(self) -> Iterator[None]:
        with ExitStack() as stand_ins:
            if dist.is_available() and dist.is_initialized():
                group = dist.ProcessGroup
                for name in {*IN_PLACE_COLLECTIVES, *GATHERING_COLLECTIVES} & vars(group).keys():
                    stand_in = partial(self._call, name, getattr(group, name))
                    stand_ins.enter_context(replaced(group, name, stand_in))
            yield

    @contextmanager
    def with_other_answers(self) -> Iterator[None]:
        """Inside, each collective's result is larger by one."""
        self._shift = 1
        try:
            yield
        finally:
            self._shift = 0

    def _call(self, name: str, real: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if _ours:
            return real(*args, **kwargs)
        self.count += 1
        results = _tensors(args[1:2])
        for result in results:
            if name in GATHERING_COLLECTIVES:
                own = _tensors(args[2:3])[0].detach().flatten()
                repeats = -(-result.numel() // max(1, len(own)))
                result.data.copy_(own.repeat(repeats)[: result.numel()].view_as(result))
            # Python objects travel as bytes, which must still unpickle.
            if self._shift and result.dtype not in (torch.uint8, torch.bool):
                result.data.add_(self._shift)
        return _Done(results)


class _Done:
    """The handle of a collective that has finished."""

    def __init__(self, results: list[Tensor]) -> None:
        self._results = results

    def wait(self, *_: Any, **__: Any) -> bool:
        return True

    def is_completed(self) -> bool:
        return True

    def get_future(self) -> Any:
        future: Any = torch.futures.Future()
        future.set_result(self._results)
        return future


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if isinstance(value, Tensor) else []
