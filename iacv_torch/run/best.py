"""The real model, and its shadows, as they were at the best evaluation."""

from typing import Any

import torch
from torch import Tensor

from iacv_torch.results.members import member_folds, sketch
from iacv_torch.sandbox.step_state import LARGEST_COPIED
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import Cohort
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.shadows.states import take

_UNASKED_SHARE = 1 / 16  # of max_memory, for members that no setting has made room for


class BestWeights:
    """A run that restores keeps all shadows, so that a later fit can go on from them.

    Any other keeps the ensemble's `members` in the same form, if they are small.
    """

    def __init__(self, model: TrackedModel, settings: Settings, ranks: Ranks) -> None:
        self._model, self._settings, self._ranks = model, settings, ranks
        self.weights: dict[str, Tensor] = {}
        self.buffers: dict[str, Tensor] = {}
        self.shadows: list[dict[str, Any]] = []
        self._members: dict[str, Any] = {}

    def save(self, cohorts: list[Cohort], reserved: int) -> None:
        """`reserved` is what the run takes of `max_memory`. All ranks call this."""
        self.forget()  # before the new copies are made
        if self._settings.restores:
            self.weights, self.buffers = self._real()
            self.shadows = [
                {key: _copies(part) for key, part in cohort.bank.tensors().items()}
                for cohort in cohorts
            ]
            return
        cohort, rows = cohorts[0], _member_rows(cohorts[0])
        stacks = cohort.bank.tensors()
        each = sum(stack[:1].nbytes for part in stacks.values() for stack in part.values())
        limit = self._settings.max_memory
        large = each * (len(rows) + 1) > min(limit - reserved, limit * _UNASKED_SHARE)
        if self._settings.keeps_best or not self._ranks.any(large):
            weights, buffers = self._real()
            index = torch.tensor(rows, dtype=torch.long)
            mine = {key: {n: s[index] for n, s in part.items()} for key, part in stacks.items()}
            self._members = {"weights": weights, "buffers": buffers, "shadows": [mine]}

    def forget(self) -> None:
        self.weights, self.buffers, self.shadows, self._members = {}, {}, [], {}

    def add_unfrozen(self) -> None:
        """Call before an update. A weight that was frozen at the best epoch still has its value."""
        kept, weights = self.weights or self._members.get("weights"), self._model.weights
        if kept and len(kept) < len(weights):
            kept = _copies({name: weights[name] for name in weights.keys() - kept.keys()}) | kept
            if self._members:
                self._members["weights"] = kept
            else:
                self.weights = kept

    def members_state(self, cohorts: list[Cohort], everywhere: bool) -> dict[str, Any]:
        if not self._members or not cohorts:
            return {}
        gathered = cohorts[0].gathered(self._members["shadows"][0], everywhere)
        return self._members | {"shadows": [gathered]}

    def load_members(self, state: dict[str, Any], cohort: Cohort) -> None:
        self._members = {}
        if state:
            first = sum(fold < cohort.shard.start for fold in member_folds(cohort.total))
            mine = take(state["shadows"][0], slice(first, first + len(_member_rows(cohort))))
            self._members = state | {"shadows": [mine]}

    def frozen(self) -> dict[str, Tensor]:
        """Sketches of the tensors that the members take from the model."""
        model = self._model
        own = model.weights.keys() | model.carried.keys()
        buffers = {name: table[key] for name, (table, key) in model.buffer_places().items()}
        large = {name: value for name, value in buffers.items() if value.numel() > LARGEST_COPIED}
        tensors = large | dict(model.module.named_parameters())
        return {name: sketch(tensor) for name, tensor in tensors.items() if name not in own}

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

    def _real(self) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        model = self._model
        return _copies(model.weights), {
            name: table[key].detach().clone()
            for name, (table, key) in (model.buffer_places() | model.carried).items()
            if name in model.carried or table[key].numel() <= LARGEST_COPIED
        }


def _member_rows(cohort: Cohort) -> list[int]:
    """In this rank's bank."""
    start, stop = cohort.shard.start, cohort.shard.stop
    return [fold - start for fold in member_folds(cohort.total) if start <= fold < stop]


def _copies(tensors: dict[str, Any]) -> dict[str, Tensor]:
    return {name: tensor.detach().clone() for name, tensor in tensors.items()}
