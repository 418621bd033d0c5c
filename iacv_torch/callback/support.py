"""The Trainer set-ups that are refused or warned of, as far as they show before training starts.

All problems are reported at once, so that the user need not find them one by one.
"""

import inspect
from typing import Any

from iacv_torch.callback._lightning import sibling
from iacv_torch.checks.pruning import WHY_NOT_PRUNING
from iacv_torch.errors import IACVError
from iacv_torch.settings import Settings

_SHARDING = ("FSDP", "DeepSpeed", "ModelParallel", "XLA")


def check_setup(trainer: Any, module: Any) -> None:
    """Report every problem that is known before training starts."""
    problems = []
    names = [kind.__name__ for kind in type(trainer.strategy).__mro__]
    if any(word in name for name in names for word in _SHARDING):
        problems.append(
            f"IACV needs whole weights in each process, which {names[0]} doesn't give. "
            'Use one device, or strategy="ddp".'
        )
    if "dataloader_iter" in inspect.signature(module.training_step).parameters:
        problems.append(
            "IACV can't tell which samples a step takes from dataloader_iter. "
            "Have training_step take (batch, batch_idx)."
        )
    if problems:
        raise IACVError("\n".join(problems))


def pruning_caveat(trainer: Any, settings: Settings) -> str | None:
    """Return a warning if the Trainer will prune, or raise if that would stop the run."""
    kind = sibling(trainer, "callbacks").ModelPruning
    if not any(isinstance(callback, kind) for callback in trainer.callbacks):
        return None
    ends = "IACV's curve will end when ModelPruning first prunes"
    if settings.patience is not None:
        raise IACVError(f"{ends}, and patience would stop the run there. {WHY_NOT_PRUNING}")
    return f"{ends}. {WHY_NOT_PRUNING}"
