"""Runs the user's code without leaving a mark."""

import io
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics import Metric

from iacv_torch._torch import silence_metric
from iacv_torch.sandbox.randomness import GENERATORS, RandomState, bookmark
from iacv_torch.sandbox.step_state import LARGEST_COPIED

_LONGEST_SEARCHED = 256
# Their objects belong to the process or to other threads, and must not be rolled back.
_NOT_SEARCHED = (sys.stdlib_module_names - {"types", "argparse", "collections"}) | {
    *("lightning", "pytorch_lightning", "lightning_fabric", "tensorboard", "tensorboardX"),
    *("wandb", "mlflow", "comet_ml", "neptune", "tqdm", "rich", "pandas", "pyarrow", "h5py"),
    "iacv_torch",
}


@contextmanager
def sandbox(roots: list[Any], device: torch.device) -> Iterator[None]:
    """On leaving, all that can be reached from `roots`, and the random state, is as it was."""
    snapshot = _Snapshot(roots)
    random_state = RandomState(device)
    try:
        with redirect_stdout(io.StringIO()):
            for metric in snapshot.metrics:
                silence_metric(metric)
            yield
    finally:
        snapshot.restore()
        random_state.restore()


class _Snapshot:
    def __init__(self, roots: list[Any]) -> None:
        self.metrics: list[Metric] = []
        self._undo: list[Callable[[], Any]] = []
        seen: set[int] = set()
        stack = list(roots)
        while stack:
            value = stack.pop()
            if not isinstance(value, str | int | float | None) and id(value) not in seen:
                seen.add(id(value))
                stack.extend(self._save(value))

    def restore(self) -> None:
        for undo in self._undo:
            undo()

    def _save(self, value: Any) -> Any:
        """Note how to put `value` back, and return what it holds."""
        keep = self._undo.append
        if isinstance(value, dict):
            keep(partial(_restore_dict, value, dict(value)))
            return value.values() if len(value) <= _LONGEST_SEARCHED else ()
        if isinstance(value, list | set | deque):
            keep(partial(_refill, value, list(value)))
        if isinstance(value, list | tuple | deque):
            return value if len(value) <= _LONGEST_SEARCHED else ()
        if isinstance(value, nn.Parameter):
            keep(partial(setattr, value, "grad", value.grad))
        elif isinstance(value, Tensor):
            plain = value.layout == torch.strided and not value.is_inference()
            if plain and value.numel() <= LARGEST_COPIED:
                keep(partial(_restore_tensor, value, value.detach().clone()))
        elif isinstance(value, np.ndarray):
            if value.flags.writeable and value.size <= LARGEST_COPIED:
                keep(partial(np.copyto, value, value.copy()))
        elif isinstance(value, GENERATORS):
            keep(bookmark(value))
        elif _is_searched(value):
            if isinstance(value, Metric):
                self.metrics.append(value)
            return [vars(value)]
        return ()


def _is_searched(value: Any) -> bool:
    if isinstance(value, nn.Module | torch.utils.data.Dataset):
        return True
    home = type(value).__module__ or ""
    if home.startswith(("torch.optim", "torch.distributed", "torch._", "torch.utils.tensorboard")):
        return False
    foreign = home.partition(".")[0] in _NOT_SEARCHED
    return not foreign and not isinstance(value, type) and hasattr(value, "__dict__")


def _restore_dict(table: dict[Any, Any], saved: dict[Any, Any]) -> None:
    if table or saved:
        for key in table.keys() - saved.keys():
            del table[key]
        for key, value in saved.items():
            if key not in table or table[key] is not value:
                table[key] = value


def _refill(container: Any, items: list[Any]) -> None:
    if list(map(id, container)) != list(map(id, items)):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(items)


def _restore_tensor(tensor: Tensor, saved: Tensor) -> None:
    # Expanded and read-only tensors can't be written to, and have not changed.
    if tensor.shape == saved.shape and 0 not in tensor.stride() and not torch.equal(tensor, saved):
        tensor.data.copy_(saved)
