"""Keeps a run's state in a file with each of the Trainer's checkpoints.

The state holds the training labels, so it must not reach the Hub. The Trainer uploads no folder of
a checkpoint, unless `hub_strategy` asks for that. In that case the file goes into a folder beside
it whose name begins with an underscore, which every upload passes over.
"""

from __future__ import annotations

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from iacv_torch.run.patches import Patches
from iacv_torch.run.saved import State

_UNSHARED = "_iacv"


def saved_state(checkpoint: str, prefix: str) -> State:
    """The state that was saved with this checkpoint. It is empty if there is none."""
    for path in _places(Path(checkpoint), prefix):
        if path.exists():
            return torch.load(path, map_location="cpu", weights_only=True)
    return {}


class Checkpoints:
    def __init__(self, trainer: Any, prefix: str, patches: Patches) -> None:
        self._trainer, self._prefix = trainer, prefix
        self._folder = Path(trainer.args.output_dir)  # of the latest checkpoint
        patches.wrap(trainer, "save_model", self._note_folder)  # no hook is told it

    def write(self, state: State) -> None:
        """Call when the Trainer has saved a checkpoint."""
        args = self._trainer.args
        if not self._trainer.is_world_process_zero():
            return
        inside, beside = _places(self._folder, self._prefix)
        is_uploaded = args.push_to_hub and args.hub_strategy in ("checkpoint", "all_checkpoints")
        path = beside if is_uploaded else inside
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(state, path)
        for folder in beside.parent.parent.glob("checkpoint-*"):
            if not (self._folder.parent / folder.name).exists():  # the Trainer has rotated it out
                shutil.rmtree(folder)

    def _note_folder(
        self,
        save_model: Callable[..., None],
        output_dir: str | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        if output_dir and Path(output_dir).name == f"checkpoint-{self._trainer.state.global_step}":
            self._folder = Path(output_dir)
        save_model(output_dir, *args, **kwargs)


def _places(checkpoint: Path, prefix: str) -> tuple[Path, Path]:
    name = f"{prefix.replace('/', '_')}_state.pt"
    return checkpoint / name, checkpoint.parent / _UNSHARED / checkpoint.name / name
