"""Runs Lightning's validation or test loop over the loaders that are marked `held_out`.

The loan is around the module's own step, inside DDP's wrapper. That sends rank 0's buffers to the
others at a pass's first step, and those must be the real ones.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from iacv_torch.callback import _lightning
from iacv_torch.data.marked import HeldOutDataset, HeldOutLoader, with_mark_outside
from iacv_torch.errors import IACVError
from iacv_torch.front_end.patches import Patches
from iacv_torch.front_end.validation import CrossValidation
from iacv_torch.run.lending import Lender


class Validation:
    """Lends shadows to the batches of marked loaders, during one call of the Trainer.

    `lender` gives None until a fit has begun to train. `loaded` is told of a checkpoint that is
    being tested: its path, and its callbacks' states.
    """

    def __init__(
        self,
        trainer: Any,
        stage: str,
        lender: Callable[[], Lender | None],
        loaded: Callable[[str, dict[str, Any]], None],
    ) -> None:
        self._trainer, self._lender, self._patches = trainer, lender, Patches()
        self._loaded = loaded
        self._loop = _lightning.evaluation_loop(trainer, stage)
        self._step_name = "test_step" if stage == "test" else "validation_step"
        self._marked: list[tuple[HeldOutLoader, CrossValidation]] = []
        self._by_number: dict[int, CrossValidation] = {}  # among the loop's loaders
        self._patches.wrap(trainer.strategy, "process_dataloader", self._route)
        self._patches.wrap(self._loop, "setup_data", self._begin)
        self._patches.wrap(self._loop, "on_run_end", self._end)
        self._patches.wrap(trainer.strategy, self._step_name, self._step)
        self._after_step = ExitStack()  # closed once the step's batch has had its hooks
        _lightning.wrap_batches(self._loop, self._patches, self._batch)
        _lightning.wrap_totals(self._loop, self._patches, self._totals)
        self._patches.wrap(trainer, "save_checkpoint", self._save)
        if stage != "fit":
            self._patches.wrap(trainer.strategy, "load_checkpoint", self._load)
        self._blanks = False  # whether what is logged on marked loaders becomes NaN

    def close(self) -> None:
        """Give the Trainer its methods back, and the marked loaders in place of ours."""
        self._patches.undo()
        marks = {id(own.loader): mark for mark, own in self._marked}
        _lightning.map_loaders(self._loop, lambda loader: marks.get(id(loader), loader))

    def _load(self, load: Callable[..., Any], path: Any, *args: Any, **kwargs: Any) -> Any:
        checkpoint = load(path, *args, **kwargs)
        self._loaded(str(path), checkpoint.get("callbacks") or {})
        return checkpoint

    def _route(self, process: Callable[[Any], Any], loader: Any) -> Any:
        trainer, loader = self._trainer, process(loader)
        if trainer.training:
            return loader
        loader = with_mark_outside(loader)
        if isinstance(loader, HeldOutDataset):
            raise IACVError("Under Lightning, mark the loader: held_out(DataLoader(samples, 64)).")
        if not isinstance(loader, HeldOutLoader):
            return loader
        own = CrossValidation(loader.unmarked, trainer.global_rank, trainer.world_size)
        type(own.loader).iacv_mark = loader  # type: ignore[attr-defined]
        self._marked.append((loader, own))
        return own.loader

    def _begin(self, set_up: Callable[[], None]) -> None:
        """Start a pass, and count its batches anew, which Lightning does only for the first."""
        set_up()
        places = {id(one): number for number, one in enumerate(_lightning.loaders_in(self._loop))}
        self._marked = [pair for pair in self._marked if id(pair[1].loader) in places]
        self._by_number = {places[id(own.loader)]: own for _, own in self._marked}
        if self._by_number and not _lightning.is_sequential(self._loop):
            raise IACVError(
                "held_out() needs batches of its own. Give the loaders as a list, or use the mode "
                '"sequential".'
            )
        lender = self._lender() if self._by_number else None
        for number, own in self._by_number.items():
            own.begin(lender)
            own.length = _lightning.recount_batches(self._loop, number)

    def _end(self, end_pass: Callable[[], Any]) -> Any:
        try:
            return end_pass()
        finally:
            for own in self._by_number.values():
                own.end()

    def _batch(self, step_and_hooks: Callable[..., None], *arguments: Any) -> None:
        with self._after_step:
            step_and_hooks(*arguments)

    def _totals(self, compute: Callable[[], None]) -> None:
        with ExitStack() as checks:
            for own in self._by_number.values():
                checks.enter_context(own.afterwards())
            compute()

    def _step(self, step: Callable[..., Any], *arguments: Any) -> Any:
        own = self._by_number and self._by_number.get(_lightning.loader_number(self._trainer))
        if not own:
            return step(*arguments)
        if own.is_worthless and not self._blanks:
            self._blanks = True
            _lightning.edit_logged_values(self._loop, self._patches, self._blanked)

        def with_shadow(method: Callable[..., Any], *arguments: Any) -> Any:
            with own.batch(arguments):
                return method(*arguments)

        # Only for this call, since Lightning reads the step's signature in between.
        patches = Patches()
        try:
            patches.wrap(self._trainer.lightning_module, self._step_name, with_shadow)
            output = step(*arguments)
        finally:
            patches.undo()
        self._after_step.enter_context(own.afterwards())
        return output

    def _save(self, save: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        with ExitStack() as real_weights:
            for own in self._by_number.values():
                real_weights.enter_context(own.paused())
            save(*args, **kwargs)

    def _blanked(self, values: dict[str, Any]) -> dict[str, Any]:
        """Once the curve has ended, all that may come from a marked loader is NaN."""
        numbers = range(len(_lightning.loaders_in(self._loop)))
        plain = tuple(f"/dataloader_idx_{n}" for n in numbers if n not in self._by_number)
        blank = {key: value * math.nan for key, value in values.items() if not key.endswith(plain)}
        for config in self._trainer.lr_scheduler_configs:
            if config.monitor in blank and hasattr(config.scheduler, "patience"):
                self._patches.set(config.scheduler, "patience", math.inf)  # as `publishing` does
        return values | blank


def validation_loaders(trainer: Any) -> list[Any]:
    """Return those of a fit as the user gave them. It may run the user's code."""
    loaders = _lightning.loaders_in(_lightning.evaluation_loop(trainer, "fit"))
    if not loaders and trainer.enable_validation:  # the first pass may be some epochs away
        loaders = _lightning.request_validation_loaders(trainer)
    return [with_mark_outside(getattr(loader, "iacv_mark", loader)) for loader in loaders]
