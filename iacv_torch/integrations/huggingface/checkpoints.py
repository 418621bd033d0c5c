"""Keeps a run's state in a file with each of the Trainer's checkpoints.

The state is written before any file of the Trainer's, to `_iacv/` beside the checkpoint. So if that
fails, the Trainer has neither begun a new folder nor rotated an old one out. It then moves into the
folder, unless `hub_strategy` uploads that: every upload passes over a name with an underscore.
"""

from __future__ import annotations

import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from iacv_torch.errors import IACVError
from iacv_torch.front_end import files
from iacv_torch.front_end.patches import Patches
from iacv_torch.run.saved import START_AGAIN, State
from iacv_torch.settings import Settings
from iacv_torch.shadows.ranks import Ranks

# The hooks in which the Trainer looks whether SIGTERM has asked for a checkpoint.
_SIGNAL_HOOKS = ("on_step_begin", "on_pre_optimizer_step", "on_step_end", "on_epoch_end")


def saved_state(checkpoint: str, prefix: str) -> State:
    """Return the state that was saved with this checkpoint."""
    inside, beside = _places(Path(checkpoint), prefix)
    if not inside.exists() and not beside.exists():
        raise IACVError(
            f"There is no IACV state for this checkpoint: {inside} is missing. The run began "
            f"without this callback or with another prefix, or the file was lost. {START_AGAIN}"
        )
    return files.read(str(inside if inside.exists() else beside))


class Checkpoints:
    """`state` gives the run's state, whole on rank 0 or, if it is told so, on every rank."""

    def __init__(
        self, trainer: Any, settings: Settings, patches: Patches, state: Callable[[bool], State]
    ) -> None:
        self._trainer, self._settings, self._state = trainer, settings, state
        self._output = Path(trainer.args.output_dir)  # that has the latest checkpoint
        self.is_preempted = False  # whether SIGTERM has had its checkpoint, and ends the training
        # No hook is told the folder, and none is called for the checkpoint on SIGTERM.
        patches.wrap(trainer, "save_model", self._save_model)
        for callback in trainer.callback_handler.callbacks:
            if manager := getattr(callback, "jit_manager", None):
                self._ranks = Ranks(trainer.args.world_size > 1, trainer.args.device)
                for hook in _SIGNAL_HOOKS:
                    patches.wrap(callback, hook, self._once_any_rank_asks(manager))

    def remove_stale(self) -> None:
        """Delete the states that lie beside checkpoints which the Trainer has rotated out."""
        if not self._trainer.args.should_save:
            return
        for folder in (self._output / files.FOLDER).glob("checkpoint-*/"):
            is_gone = not (self._output / folder.name).exists()
            if folder.is_dir() and (is_gone or not any(folder.iterdir())):
                shutil.rmtree(folder, ignore_errors=True)  # another node may be at it too
        with suppress(OSError):  # it is in use, or was never made
            (self._output / files.FOLDER).rmdir()

    def _save_model(
        self, save: Callable[..., None], output_dir: Any = None, *args: Any, **kwargs: Any
    ) -> None:
        options, name = self._trainer.args, f"checkpoint-{self._trainer.state.global_step}"
        if not (output_dir and Path(output_dir).name == name and kwargs.get("_internal_call")):
            return save(output_dir, *args, **kwargs)
        state, self._output = self._state(options.save_on_each_node), Path(output_dir).parent
        if not options.should_save:
            return save(output_dir, *args, **kwargs)
        inside, beside = _places(Path(output_dir), self._settings.prefix)
        unfinished = beside.with_suffix(f".rank{options.process_index}")
        files.write(str(unfinished), state)
        save(output_dir, *args, **kwargs)
        is_uploaded = options.hub_strategy in ("checkpoint", "all_checkpoints")
        if options.push_to_hub and is_uploaded and not self._settings.embed_state:
            inside.unlink(missing_ok=True)
            unfinished.replace(beside)
        else:
            inside.parent.mkdir(exist_ok=True)
            unfinished.replace(inside)

    def _once_any_rank_asks(self, manager: Any) -> Callable[..., None]:
        """The signal reaches each rank at another moment, and all must save together."""

        def hook(original: Callable[..., None], *args: Any, **kwargs: Any) -> None:
            if self._ranks.any(manager.is_checkpoint_requested):
                manager.is_checkpoint_requested = True
                original(*args, **kwargs)
                self.is_preempted = True
                self.remove_stale()

        return hook


def _places(checkpoint: Path, prefix: str) -> tuple[Path, Path]:
    name = f"{prefix.replace('/', '_')}_state.pt"
    return checkpoint / name, checkpoint.parent / files.FOLDER / checkpoint.name / name
