"""Keeps a run's state beside the files of skorch's `Checkpoint`, and finds it again.

A pickle of the net names its state's file. The file of parameters names nothing, so its state is
known by the epoch in the history that is loaded with it.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from skorch.callbacks import Checkpoint, LoadInitState, TrainEndCheckpoint

from iacv_torch.errors import IACVError
from iacv_torch.front_end import files
from iacv_torch.run.saved import State
from iacv_torch.settings import Settings


def savers_of(net: Any) -> list[Any]:
    """Return the `Checkpoint`s that the net's callbacks save or load by."""
    found = []
    for _, callback in net.callbacks_:
        saver = callback.checkpoint if isinstance(callback, LoadInitState) else callback
        if isinstance(saver, TrainEndCheckpoint):
            saver = getattr(saver, "checkpoint_", None)
        if isinstance(saver, Checkpoint) and saver not in found:
            found.append(saver)
    return found


def save_with_state(
    saver: Any, net: Any, settings: Settings, state: State, save: Callable[[str | None], None]
) -> None:
    """Write the state, call `save` with the file for a pickle to name, and drop older states."""
    paths, prefix = _paths(saver, net) if state else {}, settings.prefix
    if settings.embed_state:
        paths.pop("f_pickle", None)
    written = {kind: files.write_beside(path, prefix, state) for kind, path in paths.items()}
    save(written.get("f_pickle"))
    for kind, path in paths.items():
        files.remove(file for file in files.files_beside(path, prefix) if file != written[kind])


def saved_state(net: Any, prefix: str) -> State | None:
    """Return the state that was saved at the net's last epoch, if any `Checkpoint` has one."""
    paths = filter(None, (_paths(saver, net).get("f_params") for saver in savers_of(net)))
    unreadable = None
    for file in (file for path in paths for file in files.files_beside(path, prefix)):
        try:
            state = files.read(file)
        except IACVError as error:  # a kill may have cut it off before its checkpoint was written
            unreadable = error
            continue
        if state["at"][1] == len(net.history) - 1:
            return state
    if unreadable:
        raise unreadable
    return None


def folders_of(net: Any) -> list[str]:
    """Return the folders in which `saved_state` looks."""
    return [os.path.join(saver.dirname, files.FOLDER) for saver in savers_of(net)]


def _paths(saver: Any, net: Any) -> dict[str, str]:
    """The files from which a fit can go on, as the saver names them at the net's last epoch."""
    row = net.history[-1]
    weights = saver.f_params or getattr(saver, "f_module", None)
    patterns = {"f_params": weights, "f_pickle": saver.f_pickle}
    return {
        kind: os.path.join(
            saver.dirname,
            saver.fn_prefix
            + pattern.format(net=net, last_epoch=row, last_batch=row["batches"][-1]),
        )
        for kind, pattern in patterns.items()
        if isinstance(pattern, str)
    }
