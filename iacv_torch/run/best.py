"""The real model, and its shadows, as they were at the best evaluation."""

from typing import Any

import torch
from torch import Tensor

from iacv_torch.sandbox.model import WatchedModel
from iacv_torch.sandbox.step_state import LARGEST_COPIED
from iacv_torch.shadows.cohort import Cohort


class BestWeights:
    """The shadows are kept so that a later fit can go on from the restored weights."""

    def __init__(self, model: WatchedModel) -> None:
        self._model = model
        self.weights: dict[str, Tensor] = {}
        self.buffers: dict[str, Tensor] = {}
        self.shadows: list[dict[str, Any]] = []

    def save(self, cohorts: list[Cohort]) -> None:
        model = self._model
        self.weights = _copies(model.weights)
        self.buffers = {
            name: table[key].detach().clone()
            for name, (table, key) in (model.buffer_places() | model.carried).items()
            if name in model.carried or table[key].numel() <= LARGEST_COPIED
        }
        self.shadows.clear()  # before the new copies are made
        self.shadows = [
            {"offsets": _copies(cohort.bank.offsets), "buffers": _copies(cohort.bank.buffers)}
            for cohort in cohorts
        ]

    def forget(self) -> None:
        self.weights, self.buffers, self.shadows = {}, {}, []

    def add_unfrozen(self) -> None:
        """Call before an update. A weight that was frozen at the best epoch still has its value."""
        if self.weights and len(self.weights) < len(self._model.weights):
            self.weights = _copies(self._model.weights) | self.weights

    @torch.no_grad()
    def restore(self) -> None:
        parameters, places = self._model.weights, self._model.state_places()
        for name, value in self.weights.items():
            parameters[name].copy_(value)
        for name, value in self.buffers.items():
            table, key = places[name]
            if table[key].shape != value.shape:
                table[key] = value.to(table[key].device, copy=True)
            elif not torch.equal(table[key].cpu(), value.cpu()):  # expanded ones can't be written
                table[key].copy_(value)


def _copies(tensors: dict[str, Any]) -> dict[str, Tensor]:
    return {name: tensor.detach().clone() for name, tensor in tensors.items()}
