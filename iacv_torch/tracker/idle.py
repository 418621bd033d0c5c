"""Notices that a loop trains with another optimizer than the tracker's.

That happens when a notebook's cell makes a new one. The tracker's hooks then never fire, and the
run would wait for its first update forever.
"""

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from iacv_torch.errors import IACVError

_MOST_CHANGES = 1  # the loop may load or clamp the weights once, without any update


class IdleOptimizer:
    """Counts how often the module's weights change between steps, without an update."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._updates, self._changes = -1, 0
        self._norms: list[Tensor] = []

    def error(self, updates: int) -> IACVError | None:
        """Call before each step, with the number of updates so far, until the run has begun."""
        weights = [p for p in self._module.parameters() if p.requires_grad and not is_lazy(p)]
        before = self._norms
        self._norms = [torch.linalg.vector_norm(p.detach()).nan_to_num() for p in weights]
        if updates != self._updates:
            self._updates, self._changes = updates, 0
        elif not all(map(torch.equal, before, self._norms)):
            self._changes += 1
        if self._changes <= _MOST_CHANGES:
            return None
        return IACVError(
            "The weights keep changing, but the tracker's optimizer never steps. If the loop uses "
            "another optimizer, make a new IACVTracker with that one, and with new weights."
        )
