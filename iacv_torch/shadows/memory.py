"""Estimates the memory that the shadows need, and holds it to the user's budget.

Each shadow needs several copies of the tracked weights: the weights themselves, a gradient, the
optimizer's state, and more under some settings. They are counted before the shadows are allocated,
so that a run that can't fit is refused with advice, and doesn't run out of memory later. An
engine's working memory is not counted here: each engine adds that itself.
"""

import gc
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn, optim

from iacv_torch.data.folds import USUAL_FOLDS
from iacv_torch.errors import TooLarge, format_bytes
from iacv_torch.optim import ProximalSGD
from iacv_torch.sandbox.bulk import is_bulk
from iacv_torch.sandbox.holders import has_values
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.machine import spare_bytes

_RESULTS_PER_SAMPLE = 640  # bytes
_FEW_FOLDS = 3
WORKING_COPIES = 3  # under `refit`: the real weights set aside, their gradient, and a shadow's


@dataclass(frozen=True)
class ShadowMemory:
    """The memory that a run needs on each rank, as a function of the number of shadows.

    `samples` is the size of the data set, `ranks` is the number of processes, and `clips` says
    whether gradients are clipped. In every method, `shadows` is the total over all ranks.
    """

    model: TrackedModel
    settings: Settings
    samples: int
    ranks: int
    clips: bool
    extra_copies: int = 0  # of each shadow, where the run averages its weights
    on_host: bool = False  # whether the shadows live there, though the model is on a device
    ranks_here: int = 1  # those that share this machine's memory
    copied: int = 0  # the bytes of the sandbox's copies, which give way to the shadows alone
    other_settings: int = 0  # in a search; each has the shadows again, and a full copy
    spare: int = 0  # the spare folds, which have all of that again
    repeats: int = 1  # each has results for all samples
    is_unfreezing: bool = False  # whether more weights have begun to train during the fit

    @property
    def weight_bytes(self) -> int:
        return sum(weight.nbytes for weight in self.model.weights.values())

    @cached_property
    def state_bytes(self) -> int:
        """Of the module's tensors that the sandbox copies whatever its allowance.

        Those are its buffers and attributes, and the frozen parameters that are too small to count
        as bulk. The others give way to the shadows.
        """
        tensors = {table[key] for table, key in self.model.state_places().values()}
        copied = (one for one in tensors if has_values(one))
        return sum(t.nbytes for t in copied if not (isinstance(t, nn.Parameter) and is_bulk(t)))

    def on_one_rank(self, shadows: int) -> int:
        """Return the most shadows that any one rank holds."""
        return -(-shadows // self.ranks)

    def held(self, shadows: int) -> int:
        """Return the bytes that one rank holds for shadows, audits and per-sample results."""
        # These count copies of the weights, for each shadow. The first two are weight and gradient.
        best, clipped = int(self.settings.keeps_best), int(self.clips)
        exchanged = 3 if self.ranks > 1 else 0  # while shadows are lent between ranks
        in_optimizer = max(map(_optimizer_copies, self.model.optimizers))
        copies = 2 + in_optimizer + best + clipped + exchanged
        if any(weight.element_size() < 4 for weight in self.model.weights.values()):
            copies += 3 + best + clipped  # weights and gradients are kept in 32 bits
        buffers = sum(value.nbytes for value in self.model.buffer_values())
        each = copies * self.weight_bytes + (2 + best) * buffers
        each += self.extra_copies * (self.weight_bytes + buffers)
        # The checks keep copies of the real weights and their gradient, the null shadow, and the
        # best weights as of their last thorough look.
        total = (6 + in_optimizer + self.settings.restores) * self.weight_bytes + self.state_bytes
        for folds in filter(None, (shadows, self.spare)):
            count = self.on_one_rank(folds) + self.on_one_rank(min(self.settings.audit, folds))
            count += self.other_settings * (self.on_one_rank(folds) + 1)
            rows = self.samples * self.repeats * (1 + self.other_settings)
            total += count * each + _RESULTS_PER_SAMPLE * rows
        return total

    def limit(self, shadows: int) -> int:
        """Return the bytes that one rank may use for this many shadows.

        The limit is `max_memory`. If the user has not set that, and there are at most
        `USUAL_FOLDS` shadows, the limit rises to what the machine can spare.
        """
        if self.settings.memory_is_fixed or shadows > USUAL_FOLDS:
            return self.settings.max_memory
        return max(self.settings.max_memory, self._free_bytes())

    def needs_host(self, shadows: int) -> bool:
        """Whether to keep the shadows in CPU memory, because they don't fit on the model's device.

        Never true with several ranks, with weight averaging, or if the user has set `max_memory`.
        """
        if self.model.device.type == "cpu" or self.ranks > 1 or self.extra_copies:
            return False
        return not self.settings.memory_is_fixed and self.held(shadows) > self.limit(shadows)

    def require(self, least: int, shadows: int) -> None:
        """Raise `TooLarge`, with ways to fit, if `least` bytes exceed the limit for `shadows`.

        `least` is all that the run needs: `held(shadows)` plus the engine's working memory.
        """
        if least <= self.settings.max_memory:
            return
        limit = self.limit(shadows)
        if least <= limit:
            return
        bound = "max_memory is" if limit == self.settings.max_memory else "the machine can spare"
        each = f" in each of {1 + self.other_settings} settings" if self.other_settings else ""
        raise TooLarge(
            f"IACV needs {format_bytes(least)} for {shadows} shadows of "
            f"{self.model.weight_count:,} parameters{each}, but {bound} {format_bytes(limit)}. To "
            f"fit, {', or '.join(self._ways_to_fit(least, shadows))}."
        )

    def _ways_to_fit(self, least: int, shadows: int) -> list[str]:
        """What has begun to unfreeze may go on to, so the advice then allows for every weight."""
        model, ways = self.model, []
        growth = 1 + model.frozen_count / model.weight_count if self.is_unfreezing else 1
        free = self._free_bytes()
        if not free or least * growth <= free:  # some devices can't tell
            ways.append(f'set max_memory="{math.ceil(least * growth / (1 << 20))}MiB"')
        # With few shadows the run may take the other engine.
        working = max(least - self.held(shadows), WORKING_COPIES * self.weight_bytes)
        most = min(shadows - 1, _FEW_FOLDS) if self.is_unfreezing else shadows - 1
        fewer = (k for k in range(most, 0, -1) if self.held(k) + working <= self.limit(k))
        if count := next(fewer, 0):
            way = f"use folds={count}" if count > 1 else "use max_shadows=1"
            if count > 1 and isinstance(self.settings.folds, Tensor):
                way += " with the labels as groups"
            ways.append(way)
        if self.other_settings:
            ways.append("search fewer settings")
        if len({name.rpartition(".")[0] for name in model.weights}) > 1:
            ways.append("freeze the backbone and train the head")
        return ways or ["train fewer weights"]

    def _free_bytes(self) -> int:
        device = self.model.device
        free = spare_bytes(torch.device("cpu") if self.on_host else device)
        return free // (self.ranks_here if device.type == "cpu" else 1)


def free_device(device: torch.device) -> None:
    """Collect garbage, so that a finished run's tensors leave the accelerator at once.

    Call it after dropping the run, whose reference cycles would keep them alive for a while.
    """
    if device.type != "cpu":
        gc.collect()


def _optimizer_copies(optimizer: optim.Optimizer) -> int:
    """Return the size of the optimizer's state and temporaries, in copies of the weights."""

    def uses(option: str) -> bool:
        return any(group.get(option) for group in optimizer.param_groups)

    if type(optimizer) in (optim.SGD, ProximalSGD):
        return sum(map(uses, ("momentum", "nesterov", "weight_decay", "l1", "prox")))
    if type(optimizer) in (optim.Adam, optim.AdamW):
        return 3 if uses("amsgrad") else 2
    return 5  # a guess for any other optimizer
