"""A module that averages the outputs of several members.

The shadows are trained models, and `Results.ensemble` offers their average as a final model. A
`forward` may return any nesting of tensors, arrays, dicts, tuples and dataclasses, so the average
is taken leaf by leaf and keeps that structure. `members` builds the members from the shadows.
"""

import builtins
import copy
import dataclasses
from collections.abc import Iterable, Mapping, MutableMapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Self

from iacv_torch.data.batches import map_tensors
from iacv_torch.errors import IACVError


class Ensemble(nn.Module):
    """Calls each of `members`, and returns the mean of what they return."""

    shares: list[builtins.float] | None = None  # each member's in the mean, unless they are equal

    def __init__(
        self, members: Iterable[nn.Module], shares: list[builtins.float] | None = None
    ) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        self.shares = shares
        self.eval()

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        outputs = []
        for member in self.members:
            # Each member gets a copy of the inputs, since it may edit them in place.
            copied_args, copied_kwargs = map_tensors(Tensor.clone, (args, kwargs))
            outputs.append(member(*copied_args, **copied_kwargs))
        return _mean(outputs, self.shares)

    def train(self, mode: bool = True) -> Self:
        # Only set the flags: some layers' `train` writes to frozen weights, which members share.
        for module in self.modules():
            module.training = mode
        return self

    # nn.Module's versions of these methods don't call the members' overrides. A LightningModule
    # relies on its overrides to keep `device` and `dtype` up to date.
    def to(self, *args: Any, **kwargs: Any) -> Self:
        return self._on_each("to", *args, **kwargs)

    def cpu(self) -> Self:
        return self._on_each("cpu")

    def cuda(self, device: Any = None) -> Self:
        return self._on_each("cuda", device)

    def half(self) -> Self:
        return self._on_each("half")

    def float(self) -> Self:
        return self._on_each("float")

    def double(self) -> Self:
        return self._on_each("double")

    def _on_each(self, method: str, *args: Any, **kwargs: Any) -> Self:
        for member in self.members:
            getattr(member, method)(*args, **kwargs)
        return self


def _mean(values: list[Any], shares: list[float] | None) -> Any:
    """Average the members' outputs, one in each of `values`, and keep their structure.

    Floating-point leaves are averaged. Any other leaf, such as class numbers, has no mean: it is
    returned if all members agree on it, and raises IACVError if they don't.
    """
    first = values[0]
    if isinstance(first, Tensor) and all(value.shape == first.shape for value in values):
        if first.is_floating_point() or first.is_complex():
            if shares:
                return sum(share * value for share, value in zip(shares, values, strict=True))
            return torch.stack(values).mean(0)
        if all(torch.equal(value, first) for value in values):
            return first
    elif isinstance(first, float | np.floating | np.ndarray):
        if np.asarray(first).dtype.kind == "f":
            return np.average(values, 0, shares).astype(np.asarray(first).dtype)
        if all(np.array_equal(value, first) for value in values):
            return first
    elif isinstance(first, Mapping):
        means = copy.copy(first) if isinstance(first, MutableMapping) else {}
        for key in first:
            means[key] = _mean([value[key] for value in values], shares)
        return means
    elif isinstance(first, list | tuple):
        if all(len(value) == len(first) for value in values):
            kind: Any = type(first)
            items = [_mean(list(each), shares) for each in zip(*values, strict=True)]
            return kind(*items) if hasattr(first, "_fields") else kind(items)
    elif _is_decoder_cache(first):
        return None  # cached keys and values are valid only for the member that made them
    elif dataclasses.is_dataclass(first) and not isinstance(first, type):
        record = copy.copy(first)
        for field in dataclasses.fields(first):
            parts = [getattr(value, field.name) for value in values]
            object.__setattr__(record, field.name, _mean(parts, shares))
        return record
    elif not isinstance(first, Tensor) and all(value == first for value in values):
        return first
    what = f"{first.dtype} tensor" if isinstance(first, Tensor) else type(first).__name__
    raise IACVError(
        f"forward returns a {what} that differs between the members and has no mean. Return "
        "scores of a fixed shape, or call each of the ensemble's members yourself."
    )


def _is_decoder_cache(value: Any) -> bool:
    """Whether `value` is a key-value cache of the `transformers` library."""
    return any(kind.__module__ == "transformers.cache_utils" for kind in type(value).__mro__)
