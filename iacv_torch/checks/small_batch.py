"""Runs the step on a few fixed samples, for checks that ask what its loss depends on."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import Tensor

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.batches import copy_batch
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.step.outputs import Step
from iacv_torch.step.rerun import Reruns

_ROWS = 16


class SmallBatch:
    """Always the same `size` samples, as they were first loaded. Use it inside a session."""

    def __init__(self, reruns: Reruns) -> None:
        self._reruns = reruns
        self._indices = reruns.data.spread(min(_ROWS, reruns.data.batch_size))
        self.size = len(self._indices)
        self._batch: Any = None

    def loss(
        self, step: Step, start: StepState, carried: Mapping[str, Tensor] = {}, seed: int = 0
    ) -> Tensor | None:
        """Return the step's loss in the module's present modes. None if it gives none."""
        reruns = self._reruns
        try:
            if self._batch is None:
                self._batch = reruns.data.load(self._indices, seed=0)
            return reruns.loss(step, partial(copy_batch, self._batch), start, carried, seed)
        except Exception as error:  # scoring says what is wrong, if it meets this too
            raise_unless_the_users(error)
            return None
