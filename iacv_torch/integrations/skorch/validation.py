"""Runs a net's validation over the data set that `train_split` has marked `held_out`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from iacv_torch.data.batches import map_tensors, tensors_in
from iacv_torch.data.marked import HeldOutDataset, HeldOutLoader
from iacv_torch.errors import Leak
from iacv_torch.front_end.patches import Patches
from iacv_torch.front_end.validation import CrossValidation
from iacv_torch.run._wrappers import WrappedLoader
from iacv_torch.run.lending import Lender


class Validation:
    """Lends shadows to one fit's validation, whose data set it learns from the net's split."""

    def __init__(self, net: Any, patches: Patches) -> None:
        self._net, self._patches = net, patches
        self._data: Any = None
        self._own: CrossValidation | None = None
        patches.wrap(net, "get_split_datasets", self._split)

    @property
    def is_held_out(self) -> bool:
        return isinstance(self._data, HeldOutDataset)

    def loaders(self, make: Callable[..., Any]) -> list[Any]:
        """Return the validation's DataLoader, with its mark. `make` is the net's `get_iterator`."""
        if self._data is None:
            return []
        inner = WrappedLoader(make(getattr(self._data, "unmarked", self._data), False)).inner
        return [HeldOutLoader(inner) if self.is_held_out else inner]

    def iterator(self, make: Callable[..., Any], data: Any, training: bool, lender: Lender) -> Any:
        """Wraps `get_iterator`. Only the fit's own loop gets shadows, and no callback's."""
        if data is not self._data or not self.is_held_out or self._own:
            return make(data, training=training)
        iterator = make(data.unmarked, training=False)
        loader = WrappedLoader(iterator)
        own = self._own = CrossValidation(loader.inner)

        def run_epoch(run: Callable[..., None], given: Any, *args: Any, **kwargs: Any) -> None:
            if given is not iterator:
                return run(given, *args, **kwargs)
            own.begin(lender)
            with loader.routed(own.indices) as routed:
                run(routed, *args, **kwargs)
            own.end()

        self._patches.wrap(self._net, "run_single_epoch", run_epoch)
        self._patches.wrap(self._net, "validation_step", self._step)
        self._patches.wrap(self._net, "notify", self._notify)
        for name, callback in self._net.callbacks_:
            if not getattr(callback, "on_train", True) and hasattr(callback, "_scoring"):
                self._follow_scorer(name, callback)
        return iterator

    def _follow_scorer(self, name: str, scorer: Any) -> None:
        of_net = getattr(self._net, "use_caching", "auto")
        if not (scorer.use_caching if of_net == "auto" else of_net):
            raise Leak(
                f"With use_caching=False, {name} predicts anew with the real weights, which train "
                "on the held_out() samples. Leave caching on, and it gets held-out predictions."
            )
        self._patches.wrap(scorer, "_scoring", self._score)
        if hasattr(scorer, "get_test_data"):
            self._patches.wrap(scorer, "get_test_data", self._in_order)
        self._patches.hide_from_pickles(scorer)

    def _in_order(self, get: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Give a scorer its cached labels and predictions in the data set's order."""
        assert self._own
        data, labels, batches = get(*args, **kwargs)
        order = np.argsort([sample for batch in self._own.indices.batches for sample in batch])
        outputs = list(zip(*map(tensors_in, batches), strict=False))  # each as in all batches
        if not outputs or _joined(outputs[0]).shape[:1] != order.shape:
            return data, labels, batches
        joined = (
            one[order] if one.shape[:1] == order.shape else one for one in map(_joined, outputs)
        )
        whole = map_tensors(lambda _: next(joined), batches[0])
        return data, labels[order] if np.shape(labels)[:1] == order.shape else labels, [whole]

    def _split(self, split: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        training, self._data = split(*args, **kwargs)
        return training, self._data

    def _step(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        assert self._own
        with self._own.batch((args, kwargs)):
            output = step(*args, **kwargs)
        return output | {"loss": output["loss"] * math.nan} if self._own.is_worthless else output

    def _notify(self, notify: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        assert self._own
        with self._own.afterwards():
            notify(*args, **kwargs)

    def _score(self, score: Callable[..., float], *args: Any, **kwargs: Any) -> float:
        assert self._own
        return math.nan if self._own.is_worthless else score(*args, **kwargs)


def _joined(parts: tuple[Tensor, ...]) -> Tensor:
    """Concatenate one output's batches. Where no one could, as for scalars, return the first."""
    are_alike = all(part.dim() and part.shape[1:] == parts[0].shape[1:] for part in parts)
    return torch.cat(parts) if are_alike else parts[0]
