"""The tracker, fitted to a Trainer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch.utils.data import DataLoader

from iacv_torch.callback._lightning import sibling, transferred
from iacv_torch.errors import IACVError
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.tracker import saved
from iacv_torch.tracker.indexing import checked_loader
from iacv_torch.tracker.settings import Settings
from iacv_torch.tracker.tracker import IACVTracker


class TrainerTracker(IACVTracker):
    def __init__(self, trainer: Any, settings: Settings) -> None:
        self._trainer, self._clip = trainer, Clipping()
        self._loader = trainer.train_dataloader
        module, optimizer = trainer.lightning_module, trainer.optimizers[0]
        self._begin(module, optimizer, self._loader, settings, trainer.world_size > 1)

    def go_on_from(self, state: dict[str, Any] | None, resumed: bool) -> None:
        """Take up a checkpoint's shadows, or those of the last fit if they still apply."""
        trained = self._trainer.global_step > 0
        with self._guarded():
            if trained and (state is None or (self._trainer.ckpt_path and not resumed)):
                raise IACVError(
                    f"This run is at step {self._trainer.global_step}, but there is no IACV state "
                    f"for it: it began without this callback, or with another prefix. "
                    f"{saved.START_AGAIN}"
                )
        if state and resumed and trained:
            self._load(state, with_optimizer=True)
        elif state and self._parts.concerns(state):
            self._load(state, with_optimizer=False, with_history=trained)

    def watch_step(self, run: Callable[[], Any], arguments: tuple[Any, ...], indices: Any) -> Any:
        trainer, (batch, *rest) = self._trainer, arguments

        def again(batch: Any) -> Any:
            with trainer.precision_plugin.train_step_context():
                return trainer.lightning_module.training_step(batch, *rest)

        self._clip = Clipping()
        return self._watch(run, again, batch, indices, 1 / trainer.accumulate_grad_batches)

    def note_clipping(self, limit: float, algorithm: str) -> None:
        if limit > 0:
            self._clip = Clipping(value=limit) if algorithm == "value" else Clipping(norm=limit)

    def check_unchanged(self) -> None:
        """Lightning may rebuild the optimizer or the loader in the middle of a fit."""
        loader: DataLoader = self._trainer.train_dataloader
        replaced = self._trainer.optimizers[0] is not self._subject.optimizer
        if not self._following or (loader is self._loader and not replaced):
            return
        self._loader = loader
        with self._guarded():
            if replaced:
                raise IACVError("The optimizer was replaced. Keep one, and add parameter groups.")
            if not self._parts.has_same_samples(checked_loader(loader)):
                raise IACVError(
                    "The reloaded DataLoader holds other samples, or the same in another order. "
                    "Keep one data set, and choose among its samples with a sampler."
                )

    def end_update(self) -> None:
        """A GradScaler may have skipped the update that the noted batches were for."""
        self._parts.follower.forget_batches()

    def _prepare(self, batch: Any) -> Any:
        return transferred(self._trainer, batch)

    @contextmanager
    def _muted(self) -> Iterator[None]:
        trainer = self._trainer
        loggers, should_stop = trainer.loggers, trainer.should_stop
        for module in self._subject.module.modules():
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
