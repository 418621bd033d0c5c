"""Warns of samples that begin to train in mid-run. The curve is right, but doesn't cover them."""

import torch

from iacv_torch.checks.protocol import Check, Notice, Update
from iacv_torch.data.samples import SampleSource


class NewSamplesCheck(Check):
    """Finds samples that the sampler didn't draw at the start, and that so have no fold."""

    def __init__(self, data: SampleSource) -> None:
        self._has_fold = torch.zeros(data.size, dtype=torch.bool).index_fill_(0, data.rows, True)
        self._all_have = len(data.rows) == data.size

    def at_update(self, update: Update) -> Notice | None:
        if self._all_have or all(self._has_fold[one.real.indices].all() for one in update.readings):
            return None
        return Notice(
            "The sampler now draws samples that it held out at the start. They train every shadow, "
            "but have no fold, so the curve covers only the others. To score all, have the sampler "
            "draw each sample from the start, however rarely."
        )
