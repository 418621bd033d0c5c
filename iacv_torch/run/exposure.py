"""Remembers which samples weights have trained on, without leaving a mark on the model."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from iacv_torch._torch import WeakTensorMap
from iacv_torch.data.fingerprint import same_data

Data = tuple[int, list[float]]  # a data set's size and fingerprint

ALREADY_TRAINED = (
    "IACV is starting new shadows on a model that has already trained on these samples. Every "
    "shadow has thus seen its fold, and the curve will be too low. Start from fresh weights, or "
    "go on with the earlier shadows: keep the same callback (in a plain loop, load the earlier "
    "tracker's state_dict) and leave the weights as they ended."
)
_SKETCHED = 256  # elements of each parameter
_GROWTH = 1.1
_TELLING_SHARE = 0.1  # of all elements; a few may look trained by chance


@dataclass
class _Past:
    data: list[Data]
    start: Tensor
    end: Tensor

    def lingers_in(self, now: Tensor) -> bool:
        """Weights that were reset are back at the start, or far from both ends."""
        if now.shape != self.end.shape:
            return False
        return bool(now.dist(self.end) < min(now.dist(self.start), self.end.norm() / 2))


_pasts = WeakTensorMap()  # by parameter


class Exposure:
    def __init__(self, module: nn.Module, data: Data) -> None:
        self._module, self._data = module, data
        self._pasts: list[tuple[Tensor, _Past]] = []
        self._noted_at = 0

    def begin(self) -> bool:
        """Call before the first update. Says whether the weights have trained on this data."""
        if self._pasts:
            return False
        parameters, seen = list(self._module.parameters()), 0
        for parameter, now in zip(parameters, _sketches(parameters), strict=True):
            past = _pasts.get(parameter)
            if past is None or not past.lingers_in(now):
                past = _Past([], now, now)
            if any(n == self._data[0] and same_data(f, self._data[1]) for n, f in past.data):
                seen += parameter.numel()
            elif parameter.requires_grad:
                past = _Past([*past.data, self._data], past.start, past.end)
            self._pasts.append((parameter, past))
        return seen > _TELLING_SHARE * sum(parameter.numel() for parameter in parameters)

    def state(self) -> dict[str, list[Tensor]]:
        """For a model that comes back as another object: from a file, or from another process."""
        pasts = dict(self._pasts)
        named = {n: p for n, p in self._module.named_parameters() if p in pasts and p.requires_grad}
        ends = _sketches(list(named.values()))
        return {n: [pasts[p].start, end] for (n, p), end in zip(named.items(), ends, strict=True)}

    def recall(self, data: Data, state: dict[str, list[Tensor]]) -> None:
        for name, parameter in self._module.named_parameters():
            if name in state and parameter not in _pasts:
                _pasts[parameter] = _Past([data], *state[name])

    def note_now_and_then(self, steps: int) -> None:
        """For a loop that may never say that it has ended."""
        if steps > _GROWTH * self._noted_at:
            self._noted_at = steps
            self.note()

    def note(self) -> None:
        """Remember the weights as they are now."""
        sketches = _sketches([parameter for parameter, _ in self._pasts])
        for (parameter, past), now in zip(self._pasts, sketches, strict=True):
            _pasts[parameter] = _Past(past.data, past.start, now)


def _sketches(parameters: list[Tensor] | list[nn.Parameter]) -> list[Tensor]:
    parts = [
        p.detach().flatten()[:: 1 + p.numel() // _SKETCHED].real.float()
        if p.layout == torch.strided and not nn.parameter.is_lazy(p) and not p.is_meta
        else torch.empty(0)
        for p in parameters
    ]
    if len({part.device for part in parts}) != 1:
        return [part.to("cpu", copy=True) for part in parts]
    return list(torch.cat(parts).cpu().split([len(part) for part in parts]))  # one read
