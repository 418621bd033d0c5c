"""Makes ModelCheckpoint's `best_model_path` hold the weights that IACV has restored.

A ModelCheckpoint without a monitor calls its latest file the best. Once IACV has restored the best
weights, loading that file would give the last ones back. So a new file is written at the end of the
fit, with the best weights as its `state_dict`.

That file must still resume the run, and the optimizer's state and the shadows belong to the last
weights. So it holds those that differ, under an extra key, and `load_for_resuming` puts them back.
"""

import copy
import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import proxy

import torch

from iacv_torch.callback import _lightning
from iacv_torch.data.batches import map_tensors
from iacv_torch.results.record import Row

Checkpoint = dict[str, Any]

_LATEST = "iacv_latest_weights"
# The keys of a checkpoint that hold weights. WeightAveraging adds "current_model_state", and loads
# it into the module even for `Trainer.test`.
_WEIGHTS = {"state_dict", "current_model_state"}


def load_for_resuming(load: Callable[..., Checkpoint], *args: Any, **kwargs: Any) -> Checkpoint:
    """Wrap the strategy's `load_checkpoint`, so that a fit resumes from the last weights.

    A checkpoint that `BestCheckpoints` did not write is returned unchanged.
    """
    checkpoint = load(*args, **kwargs)
    for key, weights in checkpoint.pop(_LATEST, {}).items():
        checkpoint[key] = copy.copy(checkpoint[key])  # both keys may hold one dict
        checkpoint[key].update(weights)
    return checkpoint


@contextmanager
def writing_best(trainer: Any, best: Row) -> Iterator[None]:
    """Restore the best weights inside this. All ranks must."""
    checkpoints = BestCheckpoints(trainer, best)
    yield
    checkpoints.write()


class BestCheckpoints:
    """Writes the best weights for each ModelCheckpoint that has no monitor.

    Construct it before the best weights are restored, so that it can copy the last ones, and call
    `write` afterwards. All ranks must do both. `best` is the history's row for the best evaluation.
    """

    def __init__(self, trainer: Any, best: Row) -> None:
        self._trainer = trainer
        kind = _lightning.sibling(trainer, "callbacks").ModelCheckpoint
        self._savers = [
            saver
            for saver in trainer.checkpoint_callbacks
            if isinstance(saver, kind) and saver.monitor is None and saver.save_top_k
            if not trainer.fast_dev_run
        ]
        self._superseded = []
        for saver in self._savers:
            previous = saver.best_model_path
            saver.best_model_path = self._path(saver, best)
            if previous != saver.best_model_path and self._may_replace(saver, previous):
                self._superseded.append(previous)
        self._latest: Checkpoint = {}
        if not all(saver.save_weights_only for saver in self._savers):
            dump = _lightning.dump_checkpoint(trainer, weights_only=False)
            self._latest = dict(dump)
            for key in dump.keys() & {*_WEIGHTS, "callbacks"}:
                self._latest[key] = map_tensors(lambda t: t.to("cpu", copy=True), dump[key])

    def write(self) -> None:
        """Save the model's present weights to each `best_model_path`, and delete replaced files."""
        trainer, latest = self._trainer, self._latest
        for saver in self._savers:
            checkpoint = _lightning.dump_checkpoint(trainer, weights_only=True)
            if not saver.save_weights_only:
                best = checkpoint["state_dict"]
                last = {key: _differing(latest[key], best) for key in latest.keys() & _WEIGHTS}
                restored = dict.fromkeys(last, best)
                checkpoint = latest | checkpoint | restored | {_LATEST: last}
            trainer.strategy.save_checkpoint(checkpoint, saver.best_model_path)
            if trainer.is_global_zero:
                for logger in trainer.loggers:
                    logger.after_save_checkpoint(proxy(saver))
        for path in self._superseded:
            trainer.strategy.remove_checkpoint(path)
        if self._savers:
            trainer.strategy.barrier("IACVCallback.best_checkpoint")

    def _path(self, saver: Any, best: Row) -> str:
        """Return the path for the best weights.

        It is the saver's present best path if the user named that file and it may be replaced.
        Otherwise it is "best-{epoch}-{step}", with a version number if another file has that name.
        """
        previous = saver.best_model_path
        if saver.filename and self._may_replace(saver, previous):
            return previous  # the user chose this name, and may open the file by it
        when = {key: torch.tensor(best[key]) for key in ("epoch", "step")}
        for version in itertools.chain([None], itertools.count(saver.STARTING_VERSION)):
            path = saver.format_checkpoint_name(when, "best-{epoch}-{step}", version)
            if path == previous or not saver.file_exists(path, self._trainer):
                break
        return path

    def _may_replace(self, saver: Any, path: str) -> bool:
        """Whether the file at `path` may be overwritten or deleted.

        The saver must keep only one file, and this one must lie in its directory. The file that the
        fit resumed from is kept. So is a file that "last.ckpt" may link to.
        """
        if not path or saver.save_top_k != 1 or saver.save_last == "link":
            return False
        resumed = os.path.realpath(path) == os.path.realpath(self._trainer.ckpt_path or "")
        return not resumed and path.startswith(os.path.join(saver.dirpath, ""))


def _differing(weights: Checkpoint, others: Checkpoint) -> Checkpoint:
    """Those of `weights` that `others` don't have too, as they have a frozen backbone."""

    def is_same(one: Any, other: Any) -> bool:
        if not all(isinstance(t, torch.Tensor) and t.layout == torch.strided for t in (one, other)):
            return False
        return torch.equal(one, other.cpu())

    return {name: one for name, one in weights.items() if not is_same(one, others.get(name))}
