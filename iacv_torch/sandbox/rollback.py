"""What a sandbox does on entry and on exit, apart from taking its snapshot.

Changes to objects can be undone afterwards, which `rolled_back` does. Output can't: a printed line,
a logged value or a metric's message to other ranks has to be prevented. `process` and `exchanges`
see to most of that, and `Muting` switches off the rest. The rollback also runs when the user's code
raises.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import silence_metric
from iacv_torch.errors import IACVError, RunChanged
from iacv_torch.sandbox.bulk import record_all
from iacv_torch.sandbox.holders import has_values, record_object
from iacv_torch.sandbox.randomness import RandomState
from iacv_torch.sandbox.records import ObjectRecord
from iacv_torch.sandbox.snapshot import AlwaysRestored, Snapshot
from iacv_torch.sandbox.watcher import Watcher


@dataclass(frozen=True)
class Muting:
    """How a front end silences the user's code. Its `muted` context may yield one of these.

    Each of `overrides` is a table, such as a module's `__dict__`, and the entries that it gets,
    such as a `log` that does nothing. `evaluating` makes the context in which all scoring runs.
    """

    overrides: Sequence[tuple[dict[str, Any], dict[str, Any]]] = ()
    evaluating: Callable[[], AbstractContextManager[Any]] = nullcontext

    def apply(self, snapshot: Snapshot) -> None:
        """Set the overrides, and keep the metrics in `snapshot` from synchronizing."""
        for table, values in self.overrides:
            table.update(values)
        for metric in snapshot.special.metrics:
            silence_metric(metric)

    def lift(self) -> None:
        """Remove the overrides. The metrics are left to the rollback."""
        for table, values in self.overrides:
            for key in values:
                table.pop(key, None)  # the rollback brings back any of the user's own


@contextmanager
def rolled_back(
    watcher: Watcher, snapshot: Snapshot, others: list[Any], device: torch.device
) -> Iterator[None]:
    """On exit, restore `snapshot`, the parameters' gradients and the global random state.

    `others` are further objects to restore, with all that they hold. Inside, the parameters start
    without gradients, which saves copying those. What can't be restored raises `RunChanged`.
    """
    parameters = snapshot.special.parameters
    gradients = [parameter.grad for parameter in parameters]
    records = record_all(others, (), _record_to_restore)
    random_state = RandomState(device)
    try:
        for parameter in parameters:
            parameter.grad = None
        yield
    finally:
        try:
            watcher.restore(snapshot)
        except IACVError as error:
            raise RunChanged(str(error)) from None
        finally:
            for record in [record for record in records.values() if record.changed()]:
                record.undo()
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = gradient
            random_state.restore()


def _record_to_restore(value: Any) -> ObjectRecord:
    is_on_device = isinstance(value, Tensor) and not value.is_cpu and has_values(value)
    return AlwaysRestored(value) if is_on_device else record_object(value)
