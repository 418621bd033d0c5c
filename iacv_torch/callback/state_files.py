"""Has Lightning keep the IACV state beside each checkpoint that it writes, and remove it with that.

No hook is told a checkpoint's path. So the plugin that writes the files is wrapped, and stays so
after the fit, for `Trainer.save_checkpoint`. It runs on rank 0 alone and, under
`AsyncCheckpointIO`, in the thread that writes.
"""

import os
import zipfile
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import fsspec

from iacv_torch.front_end import files
from iacv_torch.run.saved import entry_of, is_entry, record_from_state

Checkpoint = dict[str, Any]

_MARKS = "iacv_kept_beside"  # the prefix of each callback whose state moves out, by its key


def keep_beside(checkpoint: Checkpoint, key: str, prefix: str) -> None:
    """Mark the state under this callback's `key`, for the wrapped plugin to move out."""
    if (state := checkpoint["callbacks"].get(key)) and not is_entry(state):
        checkpoint.setdefault(_MARKS, {})[key] = prefix


def wrap_plugin(trainer: Any) -> None:
    """Wrap the Trainer's `CheckpointIO`, unless that has been done."""
    plugin = trainer.strategy.checkpoint_io
    while inner := getattr(plugin, "checkpoint_io", None):
        plugin = inner
    if getattr(plugin.save_checkpoint, "func", None) is not save_checkpoint:
        plugin.save_checkpoint = partial(save_checkpoint, plugin.save_checkpoint)
        plugin.remove_checkpoint = partial(remove_checkpoint, plugin.remove_checkpoint)


# A pickled Trainer names these two.


def save_checkpoint(
    save: Callable[..., None], checkpoint: Checkpoint, path: Any, *args: Any, **kwargs: Any
) -> None:
    """Write the marked states, then the checkpoint with their entries, then drop older states."""
    entries = {}
    try:
        for key, prefix in checkpoint.get(_MARKS, {}).items():
            state = checkpoint["callbacks"][key]
            file = files.write_beside(str(path), prefix, state)
            entries[key] = entry_of(record_from_state(state), None, file)
        if entries:
            callbacks = checkpoint["callbacks"] | entries
            checkpoint = {key: part for key, part in checkpoint.items() if key != _MARKS}
            checkpoint["callbacks"] = callbacks
        save(checkpoint, path, *args, **kwargs)
    except BaseException:
        if not files.exists(str(path)):  # or else it may need either state
            files.remove(entry["file"] for entry in entries.values())
        raise
    _remove_unneeded(str(path), keep=[entry["file"] for entry in entries.values()])


def remove_checkpoint(remove: Callable[[Any], None], path: Any) -> None:
    was_there = files.exists(str(path))  # or else another thread may be about to write it
    remove(path)
    if was_there:
        _remove_unneeded(str(path))


def _remove_unneeded(path: str, keep: Collection[str] = ()) -> None:
    """Delete the states that were written for `path`, unless a copy of it still names them."""
    old = [file for file in files.files_beside(path) if file not in keep]
    copies = list(map(_pickle_in, files.possible_copies(path))) if old else []
    files.remove(f for f in old if not any(os.path.basename(f).encode() in one for one in copies))


def _pickle_in(path: str) -> bytes:
    """Return the part of a checkpoint that has its text, without reading its tensors."""
    try:
        with fsspec.open(path, "rb", expand=False) as file, zipfile.ZipFile(file) as archive:
            return b"".join(archive.read(n) for n in archive.namelist() if n.endswith("data.pkl"))
    except (OSError, zipfile.BadZipFile):  # it is no checkpoint, or a link to one that is gone
        return b""
