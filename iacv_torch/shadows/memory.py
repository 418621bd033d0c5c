"""The memory that shadows hold, whichever engine steps them."""

import gc
from dataclasses import dataclass

import torch
from torch import optim

from iacv_torch.errors import IACVError, format_bytes
from iacv_torch.optim import ProximalSGD
from iacv_torch.sandbox.model import WatchedModel
from iacv_torch.settings import Settings

_RESULTS_PER_SAMPLE = 640


@dataclass(frozen=True)
class ShadowMemory:
    model: WatchedModel
    settings: Settings
    samples: int
    ranks: int
    clips: bool
    extra_copies: int = 0  # of each shadow, where the run averages its weights

    @property
    def weight_bytes(self) -> int:
        return sum(weight.nbytes for weight in self.model.weights.values())

    def on_one_rank(self, shadows: int) -> int:
        return -(-shadows // self.ranks)

    def held(self, shadows: int) -> int:
        """On one rank, without an engine's working memory."""
        best, visiting = self.settings.restores, 3 * (self.ranks > 1)
        copies = 2 + _optimizer_copies(self.model.optimizer) + best + self.clips + visiting
        buffers = sum(value.nbytes for value in self.model.buffer_values())
        each = copies * self.weight_bytes + (2 + best) * buffers
        each += self.extra_copies * (self.weight_bytes + buffers)
        count = self.on_one_rank(shadows) + self.on_one_rank(min(self.settings.audit, shadows))
        return count * each + 4 * self.weight_bytes + _RESULTS_PER_SAMPLE * self.samples

    def require(self, least: int, shadows: int) -> None:
        if least > (limit := self.settings.max_memory):
            count = self.model.weight_count
            raise IACVError(
                f"IACV needs {format_bytes(least)} for {shadows} shadows of {count:,} parameters, "
                f"but max_memory is {format_bytes(limit)}. Raise max_memory, use fewer folds, or "
                "freeze the backbone and train the head."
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
