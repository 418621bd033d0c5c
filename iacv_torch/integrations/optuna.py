"""Lets Optuna prune a Lightning fit by the held-out curve.

Optuna's own callback reports when a validation loop ends, and these fits have none. This one reads
the history of the `IACVCallback` before each batch. By then every hook of the last step and epoch
has run, so the order of the callbacks doesn't matter.
"""

from __future__ import annotations

from typing import Any

import optuna

from iacv_torch.callback.callback import Callback, IACVCallback
from iacv_torch.errors import IACVError
from iacv_torch.results.results import settings_of

__all__ = ["PruningCallback"]


class PruningCallback(Callback):
    """Reports each evaluation to an Optuna trial, and raises `TrialPruned` when its pruner says.

    A report's step is the evaluation's number from 0, which by default is its epoch. A fit that has
    come to its end is never pruned.

    Args:
        trial: The trial that the objective was given.
        monitor: A key that an `IACVCallback` of the same Trainer logs.
    """

    def __init__(self, trial: optuna.trial.BaseTrial, monitor: str = "iacv/loo_loss") -> None:
        self._trial = trial
        self._prefix, _, self._key = monitor.rpartition("/")
        self._reported = 0  # evaluations

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage != "fit":
            return
        self._source(trainer)
        study = getattr(self._trial, "study", None)
        if study and self._key == "loo_loss" and study.direction.name == "MAXIMIZE":
            raise IACVError(
                "This study maximizes, so pruning by the loss would keep the worst trials. Pass "
                'PruningCallback the metric that the objective returns, as monitor="iacv/loo_...".'
            )
        if trainer.world_size > 1:
            raise IACVError(
                "PruningCallback needs the trial's own process, and this fit has several. Give "
                "each trial one device, and run trials side by side."
            )

    def on_train_batch_start(self, trainer: Any, *_: Any, **__: Any) -> None:
        if self._report(trainer) and self._trial.should_prune():
            raise optuna.TrialPruned(f"Pruned after {self._reported} evaluations.")

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._report(trainer)

    def _report(self, trainer: Any) -> bool:
        """Report the evaluations that are new, and say whether there were any."""
        new = self._source(trainer).history[self._reported :]
        for row in new:
            if not isinstance(row.get(self._key), float):
                keys = ", ".join(key for key, value in row.items() if isinstance(value, float))
                raise IACVError(f"PruningCallback monitors {self._key}, but IACV logs {keys}.")
            self._trial.report(row[self._key], self._reported)
            self._reported += 1
        return bool(new)

    def _source(self, trainer: Any) -> IACVCallback:
        for callback in trainer.callbacks:
            if isinstance(callback, IACVCallback) and self._prefix in (
                "",
                settings_of(callback).prefix,
            ):
                return callback
        raise IACVError(
            f"PruningCallback monitors {self._key}, but the Trainer has no IACVCallback with the "
            f"prefix {self._prefix or 'iacv'!r}. Add one to its callbacks."
        )
