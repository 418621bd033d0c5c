"""Notices pruning, which picks its masks by weights that have seen every fold.

The masks of `torch.nn.utils.prune` are buffers that all shadows share, so a change to them leaks.
Pruning also trips other checks, and `cause` then gives the better explanation.
"""

import torch
from torch import Tensor, nn

from iacv_torch.errors import IACVError

WHY_NOT_PRUNING = (
    "Each shadow would need masks of its own, since those of the real model depend on every "
    "sample. Prune before the fit or after it, with torch.nn.utils.prune."
)


class PruningCheck:
    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._masks = {name: mask.bool() for name, mask in _masks(module).items()}

    def cause(self) -> str | None:
        """What has been pruned since the start, if anything."""
        now, before = _masks(self._module), self._masks
        for name in sorted(now.keys() | before.keys()):
            if name not in now or name not in before or not _same(now[name], before[name]):
                return f"The pruning of {name} changed during training. {WHY_NOT_PRUNING}"
        return None

    @torch.no_grad()
    def undo(self) -> None:
        """Give the masks their first values, under which every evaluation was made."""
        for name, mask in _masks(self._module).items():
            mask.copy_(self._masks.get(name, torch.ones(())))

    def check(self) -> None:
        if cause := self.cause():
            raise IACVError(cause)


def _masks(module: nn.Module) -> dict[str, Tensor]:
    pruned = [name[:-5] for name, _ in module.named_parameters() if name.endswith("_orig")]
    buffers = dict(module.named_buffers()) if pruned else {}
    return {name: buffers[f"{name}_mask"] for name in pruned if f"{name}_mask" in buffers}


def _same(mask: Tensor, before: Tensor) -> bool:
    return torch.equal(mask.bool().to(before.device), before)
