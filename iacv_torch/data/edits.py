"""Notices that a batch was changed on its way from the loader to the step.

IACV loads batches of its own, and they must be prepared as the real ones are. A hook or a training
loop that normalizes or mixes the real batch would break that unseen. So a front end makes a
`Delivery` when a batch is handed over, and later compares it with what the step gets.
"""

from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import version_if_any
from iacv_torch.data.batches import tensors_in


class Delivery:
    """A batch's tensors as they were handed over.

    Writes are noticed by the tensors' version counters. A `thorough` one keeps copies too, and so
    also notices writes through NumPy or `.data`.
    """

    def __init__(self, batch: Any, thorough: bool) -> None:
        self._tensors = tensors_in(batch)
        self._versions = list(map(version_if_any, self._tensors))
        self._copies = [tensor.clone() for tensor in self._tensors] if thorough else None

    def became_other(self, batch: Any) -> bool:
        """Whether a recorded tensor was written to, or `batch` has a tensor with new values.

        Moving a tensor to another device or dtype doesn't count, and nor does dropping one.
        """
        if self._versions != list(map(version_if_any, self._tensors)):
            return True
        if self._copies and not all(map(same_values, self._copies, self._tensors)):
            return True
        known = set(map(id, self._tensors))
        return not all(
            id(tensor) in known or any(same_values(old, tensor) for old in self._tensors)
            for tensor in tensors_in(batch)
        )

    def is_intact(self, batch: Any) -> bool:
        """Whether `batch` holds the very same tensors in the same order, all unchanged."""
        same = list(map(id, tensors_in(batch))) == list(map(id, self._tensors))
        return same and not self.became_other(batch)


def same_values(old: Tensor, new: Tensor) -> bool:
    """Whether `old`, cast to the dtype of `new`, equals it exactly. NaN equals itself."""
    if old.shape != new.shape:
        return False
    old, new = old.to_dense().to(new.dtype).cpu(), new.to_dense().cpu()
    if old.equal(new):
        return True
    return new.is_floating_point() and torch.allclose(old, new, rtol=0, atol=0, equal_nan=True)
