"""Where a batch's tensors keep their rows."""

from dataclasses import dataclass

SHARED, UNMAPPED = -1, -2


@dataclass(frozen=True)
class Layout:
    """For each tensor of a batch: the axis that runs over samples, `SHARED` or `UNMAPPED`."""

    axes: list[int]
