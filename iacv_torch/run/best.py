"""The real model, and its shadows, as they were at the best evaluation.

Only tracked weights and small buffers are copied. Frozen weights and large buffers are taken to
stay as they are, and sketches of them are saved so that `ensemble` can tell if they haven't.
"""

import sys
from bisect import bisect_left
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from iacv_torch.results.members import MOST_MEMBERS, SKETCHED, member_folds
from iacv_torch.sandbox.step_state import LARGEST_COPIED
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import FullCopy, ShadowGroup, ShadowStack
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.shadows.states import as_saved, count_in, join, take
from iacv_torch.signatures import sketch


class BestWeights:
    """A run that restores keeps all shadows, so that a later fit can go on from them.

    Any other keeps those of its folds as `members`, in the same form. Where `max_memory` has no
    room for all of them, it keeps those that the ensemble takes, or else none.
    """

    def __init__(self, model: TrackedModel, settings: Settings, ranks: Ranks) -> None:
        self._model, self._settings, self._ranks = model, settings, ranks
        self.weights: dict[str, Tensor] = {}
        self._buffers: dict[str, Tensor] = {}
        self._shadows: list[dict[str, Any]] = []
        self._members: dict[str, Any] = {}
        self._confirmed: tuple[dict[str, Tensor], dict[str, Tensor]] = {}, {}  # weights, buffers
        self._most = sys.maxsize  # members that there is room for

    def make_room(self, folds: int, reserved: int) -> int:
        """Settle how many members are kept, and return the bytes that this adds to `reserved`.

        That is what the run takes of `max_memory` without them. All ranks call this.
        """
        if self._settings.keeps_best:  # `reserved` has them
            return 0
        each = sum(t.nbytes for t in (*self._model.weight_values(), *self._model.buffer_values()))
        for count in (folds, min(folds, MOST_MEMBERS)):
            size = each * (1 + -(-count // self._ranks.count))
            if not self._ranks.any(reserved + size > self._settings.max_memory):
                self._most = count
                return size
        self._most = 0
        return 0

    def save(self, stacks: dict[ShadowGroup, ShadowStack]) -> None:
        """Keep the module as it is now, and the `stacks` that were scored."""
        self.forget()  # before the new copies are made
        if self._settings.restores:
            self.save_model(None)
            self._shadows = [self._copied(stack, torch.clone) for stack in stacks.values()]
        elif self._most:
            self.save_members(*next(iter(stacks.items())))

    def save_model(self, centre: FullCopy | None) -> None:
        """Keep, for `restore`, the module as it is now, or else this full copy."""
        self.weights, self._buffers = self._copy_of_model(centre)

    def save_members(self, group: ShadowGroup, stack: ShadowStack) -> None:
        """Keep the shadows of `stack` that there is room for, and the model that they go with."""
        self._members = {}
        weights, buffers = self._copy_of_model(stack.centre)
        if self._most >= group.fold_count:
            members = self._copied(stack, torch.clone)
        else:
            rows = torch.tensor(member_folds(group.fold_count)) - group.shard.start
            rows = rows[(rows >= 0) & (rows < stack.count)]
            members = self._copied(stack, lambda values: values[rows])
        self._members = {"weights": weights, "buffers": buffers, "shadows": [members]}

    def save_buffers(self) -> None:
        """Keep the module's buffers as they are now, in place of those that were saved."""
        if self.weights:
            self._buffers = self._real_buffers()
        elif self._members:
            self._members = self._members | {"buffers": self._real_buffers()}

    def forget(self) -> None:
        self.weights, self._buffers, self._shadows, self._members = {}, {}, [], {}

    def confirm(self) -> None:
        """Keep the model's best weights so far for `go_back`, whatever is saved later."""
        self._confirmed = self.weights, self._buffers

    def go_back(self) -> None:
        """Take the weights of the last `confirm` for the best. Their shadows are gone."""
        self.forget()
        self.weights, self._buffers = self._confirmed

    def add_unfrozen(self, weights: Mapping[str, Tensor]) -> None:
        """Call before `weights` change. Those frozen at the best epoch still have their values."""
        copies: dict[str, Tensor] = {}

        def completed(kept: dict[str, Tensor]) -> dict[str, Tensor]:
            if not kept or not (new := weights.keys() - kept.keys()):
                return kept
            copies.update(_copies({name: weights[name] for name in new - copies.keys()}))
            return {name: copies[name] for name in new} | kept

        self.weights = completed(self.weights)
        self._confirmed = completed(self._confirmed[0]), self._confirmed[1]
        if self._members:
            self._members["weights"] = completed(self._members["weights"])

    def state(self, with_shadows: bool, everywhere: bool) -> dict[str, Any]:
        """Its part of the saved state, with the shadows of all ranks on rank 0 or `everywhere`."""
        members = self.members(everywhere) if with_shadows else {}
        shadows = [self._gathered(part, everywhere) for part in self._shadows if with_shadows]
        best = {"weights": self.weights, "buffers": self._buffers, "shadows": shadows}
        return {"members": members, "frozen": self._frozen(), "best": best}

    def members(self, everywhere: bool) -> dict[str, Any]:
        """What `save_members` has kept, gathered from all ranks."""
        if not self._members:
            return {}
        shadows = self._gathered(self._members["shadows"][0], everywhere)
        return self._members | {"shadows": [shadows]}

    def load(self, state: dict[str, Any], groups: list[ShadowGroup]) -> None:
        """There are no `groups` once the curve has ended. Rank 0 then takes all that was kept."""
        best = state["best"]
        self.weights, self._buffers = best["weights"], best["buffers"]
        self._shadows = [
            take(part, groups[number].shard if groups else self._all_or_none())
            for number, part in enumerate(best["shadows"])
        ]
        self.load_members(state["members"], groups[0] if groups else None)

    def load_members(self, members: dict[str, Any], group: ShadowGroup | None) -> None:
        self._members, mine = {}, self._all_or_none()
        if members and group:
            folds = member_folds(group.fold_count, count_in(members["shadows"][0]))
            mine = slice(
                bisect_left(folds, group.shard.start), bisect_left(folds, group.shard.stop)
            )
        if members:
            self._members = members | {"shadows": [take(members["shadows"][0], mine)]}

    def _all_or_none(self) -> slice:
        return slice(0 if self._ranks.rank else None)

    def _gathered(self, part: dict[str, Any], everywhere: bool) -> dict[str, Any]:
        return join(self._ranks.gather(part, everywhere))

    def _frozen(self) -> dict[str, Tensor]:
        """Sketches of the tensors that the members take from the model."""
        model = self._model
        tracked = model.weights.keys() | model.carried.keys()
        buffers = {name: table[key] for name, (table, key) in model.buffer_places().items()}
        large = {name: value for name, value in buffers.items() if value.numel() > LARGEST_COPIED}
        tensors = large | dict(model.module.named_parameters())
        return {
            name: sketch(tensor, SKETCHED)
            for name, tensor in tensors.items()
            if name not in tracked
        }

    @torch.no_grad()
    def restore(self) -> None:
        model = self._model
        parameters = dict(model.module.named_parameters()) | model.optimized() | model.weights
        places = model.state_places()
        for name, value in self.weights.items():
            parameters[name].copy_(value)
        for name, value in self._buffers.items():
            if name not in places:  # it has become a weight, or is gone
                if name in parameters:
                    parameters[name].copy_(value)
                continue
            table, key = places[name]
            if table[key].shape != value.shape:
                table[key] = value.to(table[key].device, copy=True)
            elif not torch.equal(table[key].cpu(), value.cpu()):  # expanded ones can't be written
                table[key].copy_(value)

    def _copied(self, stack: ShadowStack, copy: Callable[[Tensor], Tensor]) -> dict[str, Any]:
        weights = dict(zip(self._model.weights, map(copy, stack.weights), strict=True))
        buffers = dict(zip(self._model.carried, map(copy, stack.buffers), strict=True))
        return as_saved(weights, buffers, stack.relative)

    def _copy_of_model(
        self, centre: FullCopy | None
    ) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        weights, buffers = _copies(self._model.weights), self._real_buffers()
        if centre:
            for kept, value in zip(weights.values(), centre.weights, strict=True):
                kept.copy_(value)
            buffers |= _copies(dict(zip(self._model.carried, centre.buffers, strict=True)))
        return weights, buffers

    def _real_buffers(self) -> dict[str, Tensor]:
        model = self._model
        return {
            name: table[key].detach().clone()
            for name, (table, key) in (model.buffer_places() | model.carried).items()
            if isinstance(table[key], Tensor)  # a hook may have cleared it
            if name in model.carried or table[key].numel() <= LARGEST_COPIED
        }


def _copies(tensors: dict[str, Any]) -> dict[str, Tensor]:
    return {name: tensor.detach().clone() for name, tensor in tensors.items()}
