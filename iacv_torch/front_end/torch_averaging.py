"""Describes torch's `AveragedModel` for a run. A front end adds the `connect` of `Averaging`."""

from typing import Any

from torch import Tensor, nn
from torch.optim.swa_utils import get_swa_avg_fn

_ELEMENTWISE_HOMES = ("torch.optim.swa_utils", "callbacks.stochastic_weight_avg")


class TorchAveraging:
    ends_with_statistics_pass = False

    def __init__(self, averaged_model: Any) -> None:
        self.model = averaged_model
        self.roots = roots_of(averaged_model.multi_avg_fn or averaged_model.avg_fn)
        self.blends_buffers: bool = averaged_model.use_buffers
        self._started = False

    @property
    def started(self) -> bool:
        self._started = self._started or bool(self.model.n_averaged)  # read until it is true
        return self._started

    def values(self) -> dict[str, Tensor]:
        module = self.model.module
        return dict(module.named_buffers(remove_duplicate=False)) | weights_of(module)

    def blend(self, averages: list[Tensor], latest: list[Tensor]) -> None:
        model = self.model
        count = model.n_averaged.to(averages[0].device)
        if model.multi_avg_fn is None:
            return blend_each(model.avg_fn or get_swa_avg_fn(), averages, latest, count)
        for dtype in dict.fromkeys(average.dtype for average in averages):
            alike = ([t for t in tensors if t.dtype == dtype] for tensors in (averages, latest))
            model.multi_avg_fn(*alike, count)


def roots_of(function: Any) -> tuple[object, ...]:
    """`Averaging.roots` for an averaging function: none for a stock one, which is elementwise."""
    is_stock = function is None or str(function.__module__).endswith(_ELEMENTWISE_HOMES)
    return () if is_stock else (function,)


def blend_each(function: Any, averages: list[Tensor], latest: list[Tensor], count: Tensor) -> None:
    for average, value in zip(averages, latest, strict=True):
        average.copy_(function(average, value, count))


def weights_of(module: nn.Module) -> dict[str, Tensor]:
    return {name: parameter.detach() for name, parameter in module.named_parameters()}
