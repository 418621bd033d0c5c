"""`held_out`, and the marks by which a front end knows the data that it was given.

A mark gives no batch by itself. A trainer that goes over it without a front end would score the
model on its own training samples, so it gets an error in their place.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

from torch.utils.data import DataLoader, Dataset, IterableDataset

from iacv_torch.data.indexing import checked_loader
from iacv_torch.errors import IACVError, Leak

_WITHOUT_SHADOWS = (
    "held_out() has no shadows to validate with here, and the model itself trains on these "
    "samples. Add IACVCallback to the trainer's callbacks. Give Lightning's fit, validate or test "
    "held_out(loader). Give Hugging Face's Trainer eval_dataset=held_out(dataset) before it "
    "trains, and evaluate afterwards. A loop of your own, or a scorer that makes a loader, gets no "
    "shadows: there, read loo_predictions."
)
_PAST_THE_STEP = (
    "A hook or a loop takes held_out() batches that it doesn't give to prediction_step or "
    "validation_step. Only there does the model have a shadow, so it would be scored on its own "
    "training samples. Move that work into the step. To only read the samples, use the loader or "
    "the data set that you gave to held_out()."
)


def held_out(data: Any) -> Any:
    """Mark the training samples as a validation set, which the trainer then cross-validates.

    Each validation batch holds samples of one fold, and meets the shadow that left them out.

    Args:
        data: The training samples in their order, prepared as for validation. Lightning takes a
            DataLoader, or the data set inside one. Hugging Face and skorch take a data set.
    """
    if isinstance(data, _Marked):
        return data
    if isinstance(data, DataLoader):
        return HeldOutLoader(checked_loader(data))
    has_indices = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    if not has_indices or isinstance(data, Mapping | IterableDataset):
        raise TypeError(
            f"held_out() takes one DataLoader or one map-style data set, not {type(data).__name__}."
        )
    return HeldOutDataset(data)


def with_mark_outside(loader: Any) -> Any:
    """Return a loader of a marked data set as a marked loader, and any other as it is.

    A library such as darts takes data sets, and builds the loaders itself.
    """
    if not isinstance(loader, DataLoader) or not isinstance(loader.dataset, HeldOutDataset):
        return loader
    plain = copy.copy(loader)
    vars(plain)["dataset"] = loader.dataset.unmarked  # a DataLoader forbids assigning it
    return held_out(plain)


class _Marked:
    """Has the length and the public attributes of what it marks, which is `unmarked`."""

    def __init__(self, data: Any) -> None:
        self.unmarked = data

    def __len__(self) -> int:
        return len(self.unmarked)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.unmarked, name)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return held_out, (self.unmarked,)


class HeldOutLoader(_Marked):
    """A marked loader. It is no DataLoader, so Lightning gives it no DistributedSampler."""

    def __iter__(self) -> Iterator[Any]:
        # Only at the first batch, since Lightning tries `iter` before any callback sees a loader.
        return iter(_refuse, None)


class HeldOutDataset(_Marked, Dataset):
    """A marked data set. A trainer may read its samples and `map` it, but gets no batches."""

    def __getitem__(self, index: Any) -> Any:
        return self.unmarked[index]

    def __getitems__(self, indices: list[int]) -> NoReturn:
        _refuse()

    def __getattr__(self, name: str) -> Any:
        found = super().__getattr__(name)

        def keeping_the_mark(*args: Any, **kwargs: Any) -> Any:
            result = found(*args, **kwargs)
            return held_out(result) if isinstance(result, type(self.unmarked)) else result

        return keeping_the_mark if callable(found) else found

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Trainers tokenize, and name in a model card, only what is a `datasets.Dataset`."""
        return type(self.unmarked) if hasattr(self.unmarked, "column_names") else HeldOutDataset


def only_for_steps(batches: Iterator[Any], steps: Callable[[], int]) -> Iterator[Any]:
    """Pass on marked `batches`, but raise if they are gone over while the count of `steps` stands.

    A hook may peek at one, and Accelerate loads one ahead.
    """
    before, count = steps(), 0
    for count, batch in enumerate(batches, 1):
        if count > 2 and steps() == before:
            raise Leak(_PAST_THE_STEP)
        yield batch
    if count > 1 and steps() == before:
        raise Leak(_PAST_THE_STEP)


def _refuse() -> NoReturn:
    raise IACVError(_WITHOUT_SHADOWS)
