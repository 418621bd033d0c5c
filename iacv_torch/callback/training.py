"""A Trainer's fit, described for a run."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from iacv_torch.callback._lightning import sibling, transferred
from iacv_torch.engines.steps import Step
from iacv_torch.run.run import Training


def training_of(trainer: Any) -> Training:
    return Training(
        trainer.lightning_module,
        trainer.optimizers[0],
        trainer.train_dataloader,
        distributed=trainer.world_size > 1,
        prepare=partial(transferred, trainer),
        muted=partial(_muted, trainer),
    )


def step_of(trainer: Any, *rest: Any) -> Step:
    """The module's step, without the strategy's wrappers. `rest` follows the batch."""

    def step(batch: Any) -> Any:
        with trainer.precision_plugin.train_step_context():
            return trainer.lightning_module.training_step(batch, *rest)

    return step


@contextmanager
def _muted(trainer: Any) -> Iterator[None]:
    loggers, should_stop = trainer.loggers, trainer.should_stop
    for module in trainer.lightning_module.modules():
        if hasattr(type(module), "log_dict"):  # the sandbox takes these away again
            vars(module).update(dict.fromkeys(("log", "log_dict", "print"), _nothing))
    schedulers = [
        (vars(c.scheduler), dict(vars(c.scheduler))) for c in trainer.lr_scheduler_configs
    ]
    try:
        trainer.loggers = [sibling(trainer, "loggers.logger").DummyLogger() for _ in loggers]
        yield
    finally:
        trainer.loggers, trainer.should_stop = loggers, should_stop
        for attributes, before in schedulers:  # some steps advance their scheduler
            attributes.update(before)


def _nothing(*_: Any, **__: Any) -> None:
    pass
