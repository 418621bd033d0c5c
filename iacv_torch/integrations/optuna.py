"""Lets Optuna prune a fit by the held-out curve, under Lightning, Hugging Face or skorch.

Optuna's own callbacks report when a validation loop ends, and a fit may have none. This one reads
the history of the `IACVCallback` before each batch. By then every hook of the last step and epoch
has run, so the order of the callbacks doesn't matter.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import optuna

from iacv_torch.callback.callback import Callback
from iacv_torch.errors import IACVError
from iacv_torch.results.results import Results, settings_of

__all__ = ["PruningCallback"]


class PruningCallback(Callback):
    """Reports each evaluation to an Optuna trial, and raises `TrialPruned` when its pruner says.

    A report's step is the evaluation's number from 0, which by default is its epoch. A fit that has
    come to its end is never pruned.

    Args:
        trial: The trial that the objective was given.
        monitor: A key that an `IACVCallback` of the same trainer logs.
    """

    def __init__(self, trial: optuna.trial.BaseTrial, monitor: str = "iacv/loo_loss") -> None:
        self._trial, self._monitor = trial, monitor
        self._source: Results | None = None
        self._key = ""  # the monitor's, in the history
        self._reported = 0  # evaluations

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """Lightning's first hook."""
        if stage == "fit":
            self._begin(trainer.callbacks, trainer.world_size)

    def on_train_begin(self, first: Any, *_: Any, **__: Any) -> None:
        """The first hook of skorch, which gives the net, and of Hugging Face's Trainer."""
        if hasattr(first, "callbacks_"):
            return self._begin((callback for _, callback in first.callbacks_), ranks=1)
        from iacv_torch.integrations.huggingface.callback import running_trainer

        self._begin(running_trainer()[0].callback_handler.callbacks, first.world_size)

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        if self._report() and self._trial.should_prune():
            raise optuna.TrialPruned(f"Pruned after {self._reported} evaluations.")

    on_step_begin = on_batch_begin = on_train_batch_start  # of Hugging Face, and of skorch

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self._report()

    def initialize(self) -> PruningCallback:
        """skorch calls this and `set_params` on each callback."""
        return self

    def set_params(self, **params: Any) -> PruningCallback:
        if params:
            raise ValueError("PruningCallback has no parameters to set. Make a new one.")
        return self

    def __getattr__(self, name: str) -> Callable[..., None]:
        """All other hooks do nothing. Lightning's are inherited."""
        if not name.startswith("on_") or name == "on_train":
            raise AttributeError(name)
        return lambda *_, **__: None

    def _begin(self, callbacks: Iterable[Any], ranks: int) -> None:
        before, found, name = self._monitor.removeprefix("eval_").rpartition("loo_")
        if "/" in self._monitor:  # as Lightning logs it
            before, _, self._key = self._monitor.rpartition("/")
        else:
            before, self._key = before.removesuffix("_"), found + name
        ours = [one for one in callbacks if isinstance(one, Results)]
        self._source = next((one for one in ours if before in ("", settings_of(one).prefix)), None)
        if self._source is None:
            raise IACVError(
                f"PruningCallback monitors {self._key}, but the trainer has no IACVCallback with "
                f"the prefix {before or 'iacv'!r}. Add one to its callbacks."
            )
        study = getattr(self._trial, "study", None)
        if study and self._key == "loo_loss" and study.direction.name == "MAXIMIZE":
            raise IACVError(
                "This study maximizes, so pruning by the loss would keep the worst trials. Pass "
                'PruningCallback the metric that the objective returns, as monitor="iacv/loo_...".'
            )
        if ranks > 1:
            raise IACVError(
                "PruningCallback needs the trial's own process, and this fit has several. Give "
                "each trial one device, and run trials side by side."
            )

    def _report(self) -> bool:
        """Report the evaluations that are new, and say whether there were any."""
        assert self._source
        new = self._source.history[self._reported :]
        for row in new:
            if not isinstance(row.get(self._key), float):
                keys = ", ".join(key for key, value in row.items() if isinstance(value, float))
                raise IACVError(f"PruningCallback monitors {self._key}, but IACV logs {keys}.")
            self._trial.report(row[self._key], self._reported)
            self._reported += 1
        return bool(new)
