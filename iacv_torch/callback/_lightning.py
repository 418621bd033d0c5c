"""Every use of Lightning's private names, kept in one place.

Private names can change in any release, so no other module may use them, and
tests/test_private_names.py checks what we assume of each. This module also hides that Lightning
ships as two packages, `pytorch_lightning` and `lightning.pytorch`, whose classes are unrelated.
"""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from iacv_torch.front_end.patches import Patches


def callback_bases() -> tuple[type, ...]:
    """Return the `Callback` class of each installed Lightning package.

    A Trainer expects callbacks of its own package, so `IACVCallback` inherits from them all.
    """
    # Importing either package sends the messages of both to that package's logger. If the user
    # has already imported one, put its logger back afterwards.
    logger = getattr(sys.modules.get("lightning_utilities.core.rank_zero"), "log", None)
    already_imported = "pytorch_lightning" in sys.modules or "lightning.pytorch" in sys.modules
    bases = [importlib.import_module("pytorch_lightning").Callback]
    if importlib.util.find_spec("lightning"):
        with suppress(ImportError):  # an unrelated project may be installed under that name
            bases.append(importlib.import_module("lightning.pytorch").Callback)
    if already_imported and logger:
        vars(sys.modules["lightning_utilities.core.rank_zero"])["log"] = logger
    return tuple(dict.fromkeys(bases))


def sibling(trainer: Any, module: str) -> Any:
    """Import the submodule `module`, such as "callbacks", from the package of `trainer`."""
    class_modules = [kind.__module__ for kind in type(trainer).__mro__]
    unified = any(home.startswith("lightning.pytorch.") for home in class_modules)
    return importlib.import_module(
        f"{'lightning.pytorch' if unified else 'pytorch_lightning'}.{module}"
    )


def transferred(trainer: Any, batch: Any) -> Any:
    """Return a collated batch as `training_step` would get it, after casts and transfer hooks."""
    batch = trainer.precision_plugin.convert_input(batch)
    batch = trainer.lightning_module._on_before_batch_transfer(batch, dataloader_idx=0)
    return trainer.strategy.batch_to_device(batch, dataloader_idx=0)


def checkpoint_interval(callback: Any) -> int:
    """Return a ModelCheckpoint's `every_n_train_steps`, or 0 if `callback` has none."""
    return getattr(callback, "_every_n_train_steps", 0)


def before_timed_checkpoint(callback: Any, patches: Patches, action: Callable[[], None]) -> None:
    """Do `action` just before a ModelCheckpoint that goes by the clock reads the metrics.

    All ranks get there together, since rank 0's clock decides.
    """

    def act_first(read: Callable[..., Any], trainer: Any) -> Any:
        action()
        return read(trainer)

    if getattr(callback, "_train_time_interval", None) is not None:
        patches.wrap(callback, "_monitor_candidates", act_first)


def dump_checkpoint(trainer: Any, weights_only: bool) -> dict[str, Any]:
    """Return the dict that `save_checkpoint` would write. Its tensors are not copies."""
    return trainer._checkpoint_connector.dump_checkpoint(weights_only)


def average_model(callback: Any) -> Any:
    """Return the averaged model of a WeightAveraging or StochasticWeightAveraging callback."""
    return callback._average_model


def swa_function(callback: Any) -> Any:
    """Return the function by which a StochasticWeightAveraging callback updates its average."""
    return callback._avg_fn


def first_iterator(trainer: Any) -> Any:
    """Return the iterator that the Trainer has made of its only training loader."""
    return trainer.fit_loop._combined_loader._iterator.iterators[0]


def restore_loader(trainer: Any) -> None:
    """Give the Trainer the user's training loader again, in place of our stand-in."""
    map_loaders(trainer.fit_loop, lambda one: getattr(one, "iacv_original", one))


def replace_loader(trainer: Any, loader: Any) -> None:
    """Make the Trainer read from `loader`, in place of the training loader that it has started."""
    combined = trainer.fit_loop._combined_loader
    combined.flattened = [loader]
    combined._iterator.iterables, combined._iterator.iterators = [loader], [iter(loader)]


def evaluation_loop(trainer: Any, stage: str) -> Any:
    """Return the loop that validates in the `stage` "fit", or that is "validate" or "test"."""
    if stage == "fit":
        return trainer.fit_loop.epoch_loop.val_loop
    return trainer.test_loop if stage == "test" else trainer.validate_loop


def loaders_in(loop: Any) -> list[Any]:
    """Return the loaders that a loop has set up so far."""
    return [] if loop._combined_loader is None else loop._combined_loader.flattened


def map_loaders(loop: Any, function: Callable[[Any], Any]) -> None:
    """Give a loop the `function` of each of its loaders in that one's place."""
    if loop._combined_loader is not None:
        loop._combined_loader.flattened = list(map(function, loaders_in(loop)))


def request_validation_loaders(trainer: Any) -> list[Any]:
    """Ask the user's code for the validation loaders of a fit, without setting them up."""
    given = evaluation_loop(trainer, "fit")._data_source.dataloader()
    kind = sibling(trainer, "utilities").CombinedLoader
    return list((given if isinstance(given, kind) else kind(given)).flattened)


def is_sequential(loop: Any) -> bool:
    """Whether an evaluation loop goes over its loaders one after the other."""
    return bool(loop._is_sequential)


def recount_batches(loop: Any, number: int) -> int:
    """Have an evaluation loop take, and return, a loader's present length within its limit."""
    parse = sibling(loop.trainer, "trainer.connectors.data_connector")._parse_num_batches
    limit = getattr(loop.trainer, f"limit_{loop._stage.dataloader_prefix}_batches")
    loop._max_batches[number] = parse(loop._stage, len(loaders_in(loop)[number]), limit)
    return int(loop._max_batches[number])


def wrap_batches(loop: Any, patches: Patches, wrapper: Callable[..., Any]) -> None:
    """Wrap an evaluation loop's work on one batch: the step, and the hooks around it."""
    patches.wrap(loop, "_evaluation_step", wrapper)


def wrap_totals(loop: Any, patches: Patches, wrapper: Callable[..., Any]) -> None:
    """Wrap what an evaluation loop computes after its batches, before any callback monitors it.

    That is each logged metric's `compute`, and the hooks for the end of the epoch.
    """
    patches.wrap(loop, "_store_dataloader_outputs", wrapper)
    patches.wrap(loop, "_on_evaluation_epoch_end", wrapper)


def loader_number(trainer: Any) -> int:
    """Return the number of the loader whose batch is being evaluated."""
    return trainer._results.dataloader_idx or 0


def edit_logged_values(
    loop: Any, patches: Patches, edit: Callable[[dict[str, Any]], dict[str, Any]]
) -> None:
    """Have loggers, callbacks and the progress bar get `edit` of what is logged in this loop."""

    def edited(read: Callable[..., Any], *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {reader: edit(values) for reader, values in read(*args, **kwargs).items()}

    patches.wrap(loop._results, "metrics", edited)
