"""The Lightning callback."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from torch import nn
from torchmetrics import Metric, MetricCollection

from iacv_torch.callback import handover
from iacv_torch.callback._lightning import callback_bases
from iacv_torch.callback.fit import Fit
from iacv_torch.callback.running import module_being_fitted
from iacv_torch.callback.support import check_setup
from iacv_torch.results.record import Record
from iacv_torch.results.results import Results
from iacv_torch.run.exposure import Exposure
from iacv_torch.run.saved import current, on_host, record_from_state
from iacv_torch.settings import Settings, whole
from iacv_torch.shadows.memory import free_device

if TYPE_CHECKING:
    from pytorch_lightning import Callback
else:
    Callback = type("Callback", callback_bases(), {"__module__": __name__})


class IACVCallback(Results, Callback):
    """Tracks approximate leave-one-out (LOO) loss during training, logs it, and can stop the run.

    With no arguments it watches and logs, and changes nothing.

    Args:
        method: The rule for the shadows' gradients: "auto", "hessian", "linearized", "exact"
            or "refit".
        folds: "auto", "loo", a count, or one group label per sample.
        patience: Stop after this many evaluations without improvement.
        min_delta: An improvement must be larger than this.
        warmup: This many first evaluations neither count as best nor use up patience.
        restore_best_weights: With patience, end on the best evaluation's weights and buffers.
        every_n_steps: Evaluate at this interval of optimizer steps, not at each epoch's end.
        metrics: torchmetrics to compute on the held-out predictions.
        monitor: What picks the best evaluation: "loo_loss", or "loo_" and a metric's name.
        mode: "min" or "max". By default, the direction that the metric declares.
        loss_fn: `(module, batch) -> per-sample losses`, to score by in place of the step.
        audit: Follow this many shadows in a more exact way as well, and warn if they disagree.
        max_memory: The most memory to take, in bytes or like "2GiB". "auto" is 2 GiB, or what
            the machine can spare if five shadows need more.
        max_shadows: Follow only this many of the folds. The other samples are never held out.
        init_fn: `() -> a new module`. Each shadow starts from its own, which helps `ensemble`.
        prefix: The start of each logged key.
    """

    _originals: tuple[handover.Address, ...] = ()  # the callbacks that this one was copied from
    _borrowed = False  # whether the results are those of a copy
    _serving = False  # in a test, a validation or a prediction
    _exposure: Exposure | None = None

    def __init__(
        self,
        *,
        method: str = "auto",
        folds: Any = "auto",
        patience: int | None = None,
        min_delta: float = 0.0,
        warmup: int = 0,
        restore_best_weights: bool = True,
        every_n_steps: int | None = None,
        metrics: Metric | MetricCollection | list[Metric] | dict[str, Metric] | None = None,
        monitor: str = "loo_loss",
        mode: str | None = None,
        loss_fn: Callable[[Any, Any], Any] | None = None,
        audit: int = 0,
        max_memory: int | str = "auto",
        max_shadows: int | None = None,
        init_fn: Callable[[], nn.Module] | None = None,
        prefix: str = "iacv",
    ) -> None:
        self._settings = Settings(
            method=method,
            folds=folds,
            patience=patience,
            min_delta=min_delta,
            warmup=warmup,
            restore_best_weights=restore_best_weights,
            metrics=metrics,
            monitor=monitor,
            mode=mode,
            loss_fn=loss_fn,
            audit=audit,
            max_memory=max_memory,
            init_fn=init_fn,
            max_shadows=max_shadows,
        )
        if not isinstance(prefix, str) or not prefix.strip("/ "):
            raise ValueError(f'prefix must be a name such as "iacv", not {prefix!r}.')
        self._prefix = prefix.rstrip("/")
        self._interval = None if every_n_steps is None else whole("every_n_steps", every_n_steps, 1)
        self._record = Record()
        self._state: dict[str, Any] | None = None  # of a checkpoint, or of the last fit
        self._resumed = False
        self._fit: Fit | None = None
        self._home = handover.register(self._receive)

    @property
    def state_key(self) -> str:
        return f"IACVCallback[{self._prefix}]"

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._serving = stage != "fit"
        if stage == "fit" or self._module is None:
            self._module = pl_module
        if stage == "fit":
            self._close()
            check_setup(trainer, pl_module)
            self._fit = Fit(trainer, self._prefix, self._interval, self._finish_if_skipped)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        assert self._fit
        resumed, self._resumed = self._resumed, False
        self._fit.start(self._settings, self._state, resumed)
        assert self._fit.run
        self._state, self._record, self._borrowed = None, self._fit.run.record, False

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        assert self._fit
        self._fit.begin_batch(batch_idx)

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        assert self._fit
        self._fit.after_averaging("on_train_batch_end", self, self._fit.end_batch)

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        if self._fit and not trainer.sanity_checking:
            self._fit.refresh()

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        assert self._fit
        self._fit.after_averaging("on_train_epoch_end", self, self._fit.end_epoch)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        assert self._fit and self._fit.run
        self._fit.finish()
        self._state = self._fit.final_state
        assert self._state
        handover.send_home(trainer, self._home, self._state)
        self._share(self._state)
        self._exposure = self._fit.run.exposure
        self._close()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._serving = False
        if self._fit and self._fit.run and self._state is None:
            self._state = on_host(self._fit.run.state_when_interrupted())
            self._fit.run.exposure.note()
            self._share(self._state)
        self._close()

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if self._exposure:  # only now have all callbacks had their last word on the weights
            self._exposure.note()
        self._exposure, self._serving = None, False
        self._close()
        if stage == "fit":
            free_device(trainer.strategy.root_device)

    def state_dict(self) -> dict[str, Any]:
        if self._fit and self._fit.run:
            return self._fit.run.state()
        return self._state or {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # A checkpoint that is only being tested must not replace the results of the whole run.
        if state_dict and not (self._serving and self._record.history):
            self._keep(state_dict)
            self._resumed = not self._serving

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fit": None, "_exposure": None, "_module": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._originals = (*self._originals, self._home)
        self._home = handover.home_of_copy(self._receive, self._home)
        self._state = self._state and current(self._state)

    def _finish_if_skipped(self, trainer: Any) -> None:
        """Lightning calls no training hook for a checkpoint that has reached `max_epochs`."""
        if self._resumed and self._settings.restores and self in trainer.callbacks:
            self.on_train_start(trainer, trainer.lightning_module)
            self.on_train_end(trainer, trainer.lightning_module)

    def _receive(self, state: dict[str, Any], from_copy: bool) -> None:
        if not from_copy:
            self._keep(state)
            self._module = module_being_fitted()
            self._share(state)
        elif not self._fit and (self._borrowed or not self._record.history):
            self._keep(state)
            self._module, self._borrowed = module_being_fitted(), True

    def _share(self, state: dict[str, Any]) -> None:
        """Some frameworks train with a copy of the callback that the user holds."""
        for address in self._originals:
            handover.deliver(address, state, from_copy=True)

    def _keep(self, state: dict[str, Any]) -> None:
        state, self._borrowed = current(state), False
        self._record, self._state = record_from_state(state), state

    def _not_copied(self, module: nn.Module) -> list[Any]:
        with suppress(RuntimeError, AttributeError):  # it has no Trainer
            trainer: Any = module.trainer
            return [self, trainer, *trainer.optimizers, *trainer.loggers]
        return [self]

    def _whole_state(self) -> dict[str, Any] | None:
        return self._fit.run.state(everywhere=True) if self._fit and self._fit.run else self._state

    def _close(self) -> None:
        if self._fit:
            self._fit.close()
        self._fit = None
