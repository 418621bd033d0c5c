"""Notices that a batch was changed on its way from the loader to the step."""

from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import version
from iacv_torch.data.batches import tensors_in


class Delivery:
    """A batch as it was handed over. A `thorough` one also sees writes through NumPy or `.data`."""

    def __init__(self, batch: Any, thorough: bool) -> None:
        self._tensors = tensors_in(batch)
        self._versions = list(map(version, self._tensors))
        self._copies = [tensor.clone() for tensor in self._tensors] if thorough else None

    def became_other(self, batch: Any) -> bool:
        """Moving a tensor to a device or another type doesn't count."""
        if self._versions != list(map(version, self._tensors)):
            return True
        if self._copies and not all(map(same_values, self._copies, self._tensors)):
            return True
        known = set(map(id, self._tensors))
        return not all(
            id(tensor) in known or any(same_values(old, tensor) for old in self._tensors)
            for tensor in tensors_in(batch)
        )

    def is_intact(self, batch: Any) -> bool:
        same = list(map(id, tensors_in(batch))) == list(map(id, self._tensors))
        return same and not self.became_other(batch)


def same_values(old: Tensor, new: Tensor) -> bool:
    if old.shape != new.shape:
        return False
    old, new = old.to_dense().to(new.dtype).cpu(), new.to_dense().cpu()
    return old.equal(new) or (new.is_floating_point() and torch.allclose(old, new, 0, 0, True))
