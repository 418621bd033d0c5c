"""How a LightningModule's step is run again: at the Trainer's precision, and unnoticed.

A rerun calls `training_step` itself, past the strategy's wrappers, so DDP never sees it. Meanwhile
the module's `log` and `print` do nothing, and the Trainer has dummy loggers.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from iacv_torch.callback._lightning import sibling
from iacv_torch.sandbox.own_train import ModeSwitch
from iacv_torch.sandbox.rollback import Muting
from iacv_torch.sandbox.step_state import set_modes
from iacv_torch.settings import Settings
from iacv_torch.step.outputs import Step


def step_of(trainer: Any, *rest: Any) -> Step:
    """The module's step, without the strategy's wrappers. `rest` follows the batch."""

    def step(batch: Any) -> Any:
        with trainer.precision_plugin.train_step_context():
            return trainer.lightning_module.training_step(batch, *rest)

    return step


def at_precision(trainer: Any, settings: Settings) -> Settings:
    """With a `loss_fn` that computes in the same types as the step."""
    if settings.loss_fn:
        settings = copy.copy(settings)
        settings.loss_fn = partial(_at_precision, trainer, settings.loss_fn)
    return settings


def _at_precision(trainer: Any, loss_fn: Any, module: Any, batch: Any) -> Any:
    with trainer.precision_plugin.train_step_context():
        return loss_fn(module, batch)


def holders_of_state(trainer: Any) -> tuple[Any, ...]:
    """The sandbox passes over Lightning's own objects, so those that hold the user's are opened."""
    functions = sibling(trainer, "callbacks").LambdaCallback
    callbacks = [vars(c) if isinstance(c, functions) else c for c in trainer.callbacks]
    data = [] if trainer.datamodule is None else [trainer.datamodule, vars(trainer.datamodule)]
    schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
    return *data, *callbacks, *schedulers


@contextmanager
def muted(trainer: Any) -> Iterator[Muting]:
    """Inside, the step logs nothing, and can't stop the Trainer."""
    loggers, should_stop = trainer.loggers, trainer.should_stop
    silent = dict.fromkeys(("log", "log_dict", "print"), _nothing)
    modules = trainer.lightning_module.modules()
    overrides = [(vars(module), silent) for module in modules if hasattr(type(module), "log_dict")]
    try:
        trainer.loggers = [sibling(trainer, "loggers.logger").DummyLogger() for _ in loggers]
        yield Muting(overrides, partial(_validating, trainer))
    finally:
        trainer.loggers, trainer.should_stop = loggers, should_stop


def validation_modes(trainer: Any) -> ModeSwitch | None:
    """Return what sets the layers' modes for a validation, if the module has its own hook."""
    is_overridden = sibling(trainer, "utilities.model_helpers").is_overridden
    if not is_overridden("on_validation_model_eval", trainer.lightning_module):
        return None

    @contextmanager
    def switched() -> Iterator[None]:
        modes = {layer: layer.training for layer in trainer.model.modules()}  # with any wrapper
        try:
            trainer.lightning_module.on_validation_model_eval()
            yield
        finally:
            set_modes(modes)

    return switched


@contextmanager
def _validating(trainer: Any) -> Iterator[None]:
    """Turns off any augmentation that `trainer.training` guards."""
    stage = trainer.state.stage
    try:
        trainer.validating = True
        yield
    finally:
        trainer.state.stage = stage


def _nothing(*_: Any, **__: Any) -> None:
    pass
