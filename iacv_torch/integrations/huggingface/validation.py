"""Runs the Trainer's evaluation loop over a data set that is marked `held_out`.

The loop takes all batches but the last for full ones, and gathers results in the order of the
batches. Ours go fold by fold, and any may be short. So losses are cut to their batch's size, and
results are put back into the data set's order. Under DDP each rank evaluates all samples.

The wrappers outlast the training, since no hook comes before a later `evaluate()`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from torch.utils.data import IterableDataset
from transformers import EvalPrediction

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.batches import map_leaves
from iacv_torch.data.marked import HeldOutDataset, HeldOutLoader, only_for_steps
from iacv_torch.errors import IACVError
from iacv_torch.front_end.patches import Patches
from iacv_torch.front_end.validation import CrossValidation
from iacv_torch.run._wrappers import WrappedLoader
from iacv_torch.run.lending import Lender


class Validation:
    """Lends shadows to the Trainer's evaluations, if its `eval_dataset` has a marked data set."""

    def __init__(self, trainer: Any, lender: Callable[[], Lender]) -> None:
        self._trainer, self._lender, self.patches = trainer, lender, Patches()
        self._latest: dict[int, tuple[Any, CrossValidation]] = {}  # by the id of the user's data
        sets = _by_name(trainer.eval_dataset).values()
        if any(isinstance(one, HeldOutLoader) for one in sets):
            raise IACVError("Under Hugging Face, mark the data set: held_out(samples).")
        if any(isinstance(one, HeldOutDataset) for one in sets):
            self.patches.wrap(trainer, "get_eval_dataloader", self._eval_loader)
            self.patches.wrap(trainer, "get_test_dataloader", _test_loader)
            self.patches.wrap(trainer, "evaluation_loop", self._loop)

    def loaders(self) -> list[Any]:
        """Return the evaluation's DataLoaders, with their marks. It runs the user's code."""
        found: list[Any] = []
        for name, data in _by_name(self._trainer.eval_dataset).items():
            if isinstance(data, HeldOutDataset):
                loader = self._trainer.get_eval_dataloader(name).unmarked
                found.append(HeldOutLoader(WrappedLoader(loader).inner))
            elif hasattr(data, "__len__") and not isinstance(data, IterableDataset):
                try:
                    found.append(WrappedLoader(self._trainer.get_eval_dataloader(name)).inner)
                except Exception as error:  # the Trainer may never evaluate it
                    raise_unless_the_users(error)
        return found

    def _eval_loader(self, make: Callable[..., Any], eval_dataset: Any = None) -> Any:
        trainer, given = self._trainer, self._trainer.eval_dataset
        name = None if eval_dataset is given else eval_dataset
        if not (name is None or isinstance(name, str)):
            return _test_loader(make, eval_dataset)
        data = _by_name(given).get(name)
        if not isinstance(data, HeldOutDataset):
            return make(eval_dataset)
        try:  # the Trainer keeps a loader with persistent workers by this name
            trainer.eval_dataset = data.unmarked if name is None else {name: data.unmarked}
            return _Marked(make(data.unmarked if eval_dataset is data else name), data.unmarked)
        finally:
            trainer.eval_dataset = given

    def _loop(self, loop: Callable[..., Any], loader: Any, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(loader, _Marked):
            return loop(loader, *args, **kwargs)
        wrapped, patches = WrappedLoader(loader.unmarked), Patches()
        own = self._cross_validation(loader.data, wrapped.inner)
        own.begin(self._lender())
        try:
            gathering = _Gathering(self._trainer, own, patches)
            with wrapped.routed(own.indices) as routed:
                output = loop(routed, *args, **kwargs)
        finally:
            patches.undo()
            own.end()
            self._trainer.callback_handler.eval_dataloader = _ForCallbacks(loader.unmarked)
        if own.is_worthless:
            output.metrics.update(dict.fromkeys(output.metrics, math.nan))
            scheduler = getattr(self._trainer.lr_scheduler, "scheduler", self._trainer.lr_scheduler)
            if hasattr(scheduler, "patience"):  # it would cut a sound run's rate to nothing
                self.patches.set(scheduler, "patience", math.inf)
            return output._replace(predictions=None)
        predictions, labels = map(gathering.in_order, (output.predictions, output.label_ids))
        return output._replace(predictions=predictions, label_ids=labels)

    def _cross_validation(self, data: Any, loader: Any) -> CrossValidation:
        """Return the pass over `loader`, which is a new one each time unless workers persist."""
        _, before = self._latest.get(id(data), (None, None))
        if before and vars(before.original) is vars(loader):
            return before
        own = CrossValidation(loader)
        own.is_checked = bool(before and before.is_checked)
        self._latest[id(data)] = data, own
        return own


class _Marked(HeldOutLoader):
    """A loader that the Trainer has made of the user's `data`."""

    def __init__(self, loader: Any, data: Any) -> None:
        super().__init__(loader)
        self.data = data


class _ForCallbacks(HeldOutLoader):
    """The loop hands its loader on to the callbacks, which may draw an example from it."""

    def __iter__(self) -> Iterator[Any]:
        return only_for_steps(iter(self.unmarked), steps=lambda: 0)


class _Gathering:
    """One pass of the loop. It lends the shadows, and notes which samples each batch has."""

    def __init__(self, trainer: Any, own: CrossValidation, patches: Patches) -> None:
        self._own, self._joins_batches = own, trainer.args.eval_do_concat_batches
        self._batches: list[list[int]] = []
        self._losses_are_next = False
        patches.wrap(trainer, "prediction_step", self._step)
        patches.set(trainer, "gather_function", self._gather)
        self._is_by_batch = trainer.args.batch_eval_metrics
        if trainer.compute_metrics:
            patches.set(trainer, "compute_metrics", partial(self._metrics, trainer.compute_metrics))

    def in_order(self, results: Any) -> Any:
        """Return what the loop has gathered in the data set's order."""
        order = np.argsort([sample for batch in self._batches for sample in batch])
        if self._joins_batches or results is None:
            return map_leaves(
                lambda array: array[order] if len(array) == len(order) else array,
                results,
                np.ndarray,
            )
        # A list of batches, which becomes one of batches with a single sample.
        rows = [
            map_leaves(itemgetter(slice(row, row + 1)), result, np.ndarray)
            for result, batch in zip(results, self._batches, strict=True)
            for row in range(len(batch))
        ]
        return [rows[at] for at in order]

    def _step(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with self._own.batch((args, kwargs)) as samples:
            output = step(*args, **kwargs)
        self._batches.append(samples)
        self._losses_are_next = output[0] is not None
        return output

    def _gather(self, values: Any) -> Any:
        """Cut the loss to its batch's size. The loop has repeated it as for a full batch."""
        are_losses, self._losses_are_next = self._losses_are_next, False
        return values[: len(self._batches[-1])] if are_losses else values

    def _metrics(self, compute: Callable[..., Any], given: Any, **kwargs: Any) -> Any:
        if not self._is_by_batch:
            parts = ("predictions", "label_ids", "inputs", "losses")
            given = EvalPrediction(**{p: self.in_order(getattr(given, p)) for p in parts})
        with self._own.afterwards():
            return compute(given, **kwargs)


def _test_loader(make: Callable[[Any], Any], test_dataset: Any) -> Any:
    if not isinstance(test_dataset, HeldOutDataset):
        return make(test_dataset)
    return _Marked(make(test_dataset.unmarked), test_dataset.unmarked)


def _by_name(data: Any) -> Mapping[str | None, Any]:
    """Return the Trainer's evaluation sets. A single one has no name."""
    if data is None:
        return {}
    return data if isinstance(data, Mapping) else {None: data}
