"""One stay in the sandbox: what it saves on entry, and puts back on leaving."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import silence_metric
from iacv_torch.sandbox.bulk import record_all
from iacv_torch.sandbox.randomness import RandomState
from iacv_torch.sandbox.snapshot import Snapshot
from iacv_torch.sandbox.values import Stash
from iacv_torch.sandbox.watcher import Watcher


@dataclass(frozen=True)
class Muting:
    """What a front end's `muted` context may yield."""

    overrides: Sequence[tuple[dict[str, Any], dict[str, Any]]] = ()  # a table, and what it gets
    evaluating: Callable[[], AbstractContextManager[Any]] = nullcontext  # around all scoring

    def apply(self, snapshot: Snapshot) -> None:
        for table, values in self.overrides:
            table.update(values)
        for kinds in snapshot.kinds:
            for metric in kinds.metrics:
                silence_metric(metric)

    def lift(self) -> None:
        for table, values in self.overrides:
            for key in values:
                table.pop(key, None)  # the rollback brings back any of the user's own


@contextmanager
def rolled_back(
    watcher: Watcher, snapshot: Snapshot, others: list[Any], device: torch.device
) -> Iterator[None]:
    """On leaving, `snapshot`, `others`, the gradients and the random state are as they were."""
    parameters: list[Tensor] = [p for kinds in snapshot.kinds for p in kinds.parameters]
    gradients = [parameter.grad for parameter in parameters]
    records = record_all((*others, *gradients), (), Stash())
    random_state = RandomState(device)
    try:
        with redirect_stdout(io.StringIO()):
            yield
    finally:
        watcher.restore(snapshot)
        for record in [record for record in records.values() if record.changed()]:
            record.undo()
        for parameter, gradient in zip(parameters, gradients, strict=True):
            if parameter.grad is not gradient:
                parameter.grad = gradient
        random_state.restore()
