"""Warnings about set-ups under which the curve is right, but covers or promises less than usual."""

import torch
from torch import nn

from iacv_torch.checks.protocol import Check, Notice, Update
from iacv_torch.data.samples import SampleSource
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.step.outputs import Step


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


class CudnnDropoutCheck(Check):
    """Finds the one random generator that the sandbox can't restore."""

    def __init__(self, model: TrackedModel) -> None:
        self._model = model

    def at_start(self, step: Step) -> Notice | None:
        if self._model.device.type != "cuda" or not torch.backends.cudnn.enabled:
            return None
        layers = (m for m in self._model.module.modules() if isinstance(m, nn.RNNBase))
        if not any(layer.dropout and layer.num_layers > 1 for layer in layers):
            return None
        return Notice(
            "cuDNN keeps an RNN's dropout state where IACV can't put it back, so this run draws "
            "other masks than it would unwatched. For identical runs, stack RNNs of one layer, "
            "with nn.Dropout."
        )
