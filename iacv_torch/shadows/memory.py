"""The memory that shadows hold, whichever engine steps them."""

import gc
import math
from dataclasses import dataclass

import torch
from torch import Tensor, optim

from iacv_torch.data.folds import FEWEST_FOLDS
from iacv_torch.errors import IACVError, format_bytes
from iacv_torch.optim import ProximalSGD
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.machine import spare_bytes

_RESULTS_PER_SAMPLE = 640


@dataclass(frozen=True)
class ShadowMemory:
    model: TrackedModel
    settings: Settings
    samples: int
    ranks: int
    clips: bool
    extra_copies: int = 0  # of each shadow, where the run averages its weights
    on_host: bool = False  # whether the shadows live there, though the model is on a device

    @property
    def weight_bytes(self) -> int:
        return sum(weight.nbytes for weight in self.model.weights.values())

    def on_one_rank(self, shadows: int) -> int:
        return -(-shadows // self.ranks)

    def held(self, shadows: int) -> int:
        """On one rank, without an engine's working memory."""
        best, visiting = self.settings.keeps_best, 3 * (self.ranks > 1)
        copies = 2 + _optimizer_copies(self.model.optimizer) + best + self.clips + visiting
        if any(weight.element_size() < 4 for weight in self.model.weights.values()):
            copies += 3 + best + self.clips  # weights and gradients are kept in 32 bits
        buffers = sum(value.nbytes for value in self.model.buffer_values())
        each = copies * self.weight_bytes + (2 + best) * buffers
        each += self.extra_copies * (self.weight_bytes + buffers)
        count = self.on_one_rank(shadows) + self.on_one_rank(min(self.settings.audit, shadows))
        return count * each + 4 * self.weight_bytes + _RESULTS_PER_SAMPLE * self.samples

    def limit(self, shadows: int) -> int:
        """Unless the user has set it, the fewest shadows may take what the machine can spare."""
        settings, device = self.settings, self.model.device
        if settings.memory_is_fixed or shadows > FEWEST_FOLDS:
            return settings.max_memory
        spare = spare_bytes(torch.device("cpu") if self.on_host else device)
        sharing = self.ranks if device.type == "cpu" else 1
        return max(settings.max_memory, spare // sharing)

    def needs_host(self, shadows: int) -> bool:
        """Whether the device is short of memory for these shadows, and they could do without it."""
        if self.model.device.type == "cpu" or self.ranks > 1 or self.extra_copies:
            return False
        return not self.settings.memory_is_fixed and self.held(shadows) > self.limit(shadows)

    def require(self, least: int, shadows: int) -> None:
        if least <= self.settings.max_memory or least <= (limit := self.limit(shadows)):
            return
        working = least - self.held(shadows)
        fewer = (k for k in range(shadows - 1, 0, -1) if self.held(k) + working <= self.limit(k))
        ways = ["freeze the backbone and train the head"]
        if count := next(fewer, 0):
            as_folds = count > 1 and not isinstance(self.settings.folds, Tensor)
            ways.insert(0, f"use {'folds' if as_folds else 'max_shadows'}={count}")
        bound = f"the machine can spare {format_bytes(limit)}"
        if limit == self.settings.max_memory:
            bound = f"max_memory is {format_bytes(limit)}"
            ways.insert(0, f'set max_memory="{math.ceil(least / (1 << 20))}MiB"')
        raise IACVError(
            f"IACV needs {format_bytes(least)} for {shadows} shadows of "
            f"{self.model.weight_count:,} parameters, but {bound}. To fit, {', or '.join(ways)}."
        )


def free_device(device: torch.device) -> None:
    """Call when a run has been dropped: reference cycles would keep its tensors for a while."""
    if device.type != "cpu":
        gc.collect()


def _optimizer_copies(optimizer: optim.Optimizer) -> int:
    """Its state and its temporaries, in copies of the weights."""

    def uses(option: str) -> bool:
        return any(group.get(option) for group in optimizer.param_groups)

    if type(optimizer) in (optim.SGD, ProximalSGD):
        return sum(map(uses, ("momentum", "nesterov", "weight_decay", "l1", "prox")))
    return 2 + uses("amsgrad") if type(optimizer) in (optim.Adam, optim.AdamW) else 5
