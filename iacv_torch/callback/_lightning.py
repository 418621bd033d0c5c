"""Every private Lightning name that the package uses. tests/test_private_names.py covers each."""

import importlib
import importlib.util
import sys
from contextlib import suppress
from typing import Any


def callback_bases() -> tuple[type, ...]:
    """The two packages have separate class trees, and a Trainer wants its own."""
    # Importing either package points the messages of both at its own logger. Keep the user's.
    logger = getattr(sys.modules.get("lightning_utilities.core.rank_zero"), "log", None)
    chosen = "pytorch_lightning" in sys.modules or "lightning.pytorch" in sys.modules
    bases = [importlib.import_module("pytorch_lightning").Callback]
    if importlib.util.find_spec("lightning"):
        with suppress(ImportError):  # another project of that name
            bases.append(importlib.import_module("lightning.pytorch").Callback)
    if chosen and logger:
        vars(sys.modules["lightning_utilities.core.rank_zero"])["log"] = logger
    return tuple(dict.fromkeys(bases))


def sibling(trainer: Any, module: str) -> Any:
    """That submodule of whichever package `trainer` comes from."""
    homes = [kind.__module__ for kind in type(trainer).__mro__]
    unified = any(home.startswith("lightning.pytorch.") for home in homes)
    return importlib.import_module(
        f"{'lightning.pytorch' if unified else 'pytorch_lightning'}.{module}"
    )


def transferred(trainer: Any, batch: Any) -> Any:
    """A collated batch as `training_step` would get it."""
    batch = trainer.precision_plugin.convert_input(batch)
    batch = trainer.lightning_module._on_before_batch_transfer(batch, dataloader_idx=0)
    return trainer.strategy.batch_to_device(batch, dataloader_idx=0)


def checkpoint_interval(callback: Any) -> int:
    """The steps between a ModelCheckpoint's looks at its monitor; 0 if it goes by epochs."""
    return getattr(callback, "_every_n_train_steps", 0)


def dump_checkpoint(trainer: Any, weights_only: bool) -> dict[str, Any]:
    """What `save_checkpoint` would write. Its tensors are the live ones."""
    return trainer._checkpoint_connector.dump_checkpoint(weights_only)


def average_model(callback: Any) -> Any:
    """Of a WeightAveraging or a StochasticWeightAveraging."""
    return callback._average_model


def swa_function(callback: Any) -> Any:
    return callback._avg_fn


def first_iterator(trainer: Any) -> Any:
    """The iterator that the Trainer has made of its one training loader."""
    return trainer.fit_loop._combined_loader._iterator.iterators[0]


def replace_loader(trainer: Any, loader: Any) -> None:
    combined = trainer.fit_loop._combined_loader
    combined.flattened = [loader]
    combined._iterator.iterables, combined._iterator.iterators = [loader], [iter(loader)]
