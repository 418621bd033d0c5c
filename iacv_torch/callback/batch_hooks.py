"""Repeats, on our own batches, what `on_train_batch_start` hooks do to the real ones.

Lightning calls those hooks between the loader and the step, and one may edit the batch in place.
Most only log, and running them again would be waste. So they are watched, and are repeated from the
first batch on which one is seen to edit.
"""

from collections.abc import Callable
from typing import Any

from iacv_torch.callback._lightning import sibling, transferred
from iacv_torch.data.edits import Delivery
from iacv_torch.front_end.patches import Patches
from iacv_torch.schedule import Schedule

_NOT_THE_USERS = ("pytorch_lightning", "lightning", "iacv_torch")


class BatchHooks:
    def __init__(self, trainer: Any, patches: Patches, schedule: Schedule) -> None:
        self._trainer, self._schedule = trainer, schedule
        self._preparing = False
        self._delivery: Delivery | None = None
        self._batch_index = 0
        self._repeated = False
        bar = sibling(trainer, "callbacks").ProgressBar
        holders = [c for c in trainer.callbacks if not isinstance(c, bar)]
        self._holders = [h for h in (*holders, trainer.lightning_module) if _has_own_hook(h)]
        if self._holders:
            patches.wrap(trainer.strategy, "batch_to_device", self._note)

    @property
    def exist(self) -> bool:
        """Whether the user has any such hook."""
        return bool(self._holders)

    def have_edited(self, batch: Any, batch_index: int) -> bool:
        """Call with the batch that the real step gets."""
        self._batch_index = batch_index
        delivery, self._delivery = self._delivery, None
        return delivery is not None and not delivery.is_intact(batch)

    def repeat(self) -> None:
        self._repeated = True

    def prepare(self, batch: Any) -> Any:
        """A collated batch as `training_step` would get it."""
        trainer, module = self._trainer, self._trainer.lightning_module
        try:
            self._preparing = True
            batch = transferred(trainer, batch)
        finally:
            self._preparing = False
        for holder in self._holders if self._repeated else ():
            context = () if holder is module else (trainer, module)
            holder.on_train_batch_start(*context, batch, self._batch_index)
        return batch

    def _note(self, transfer: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        batch = transfer(*arguments, **options)
        if self._trainer.training and not self._repeated and not self._preparing:
            on_host = self._trainer.strategy.root_device.type == "cpu"  # where comparing is cheap
            self._delivery = Delivery(batch, thorough=on_host or self._schedule.is_thorough)
        return batch


def _has_own_hook(holder: Any) -> bool:
    home = getattr(holder.on_train_batch_start, "__module__", None) or ""
    return home.partition(".")[0] not in _NOT_THE_USERS
