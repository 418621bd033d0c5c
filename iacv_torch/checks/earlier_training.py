"""Refuses new shadows on weights that have already trained on these samples.

Such shadows have seen their folds, and nothing in the curve would show it. So the process remembers
its runs, which leaves no mark on a model, and recognizes their weights in two ways:

- A parameter is still *near* where its last training ended. Sketches of where that began and ended
  tell it from one that has been reset.
- A parameter has *exactly* the values of some evaluation or checkpoint, as after loading the best.
  That holds for a copy of the model too.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from torch import Tensor, nn

from iacv_torch._torch import WeakTensorMap
from iacv_torch.data.fingerprint import same_but_for_one, same_data
from iacv_torch.errors import Leak
from iacv_torch.results.recognition import Sketches, sketches_of
from iacv_torch.signatures import digest, sketch, sketches

_SKETCHED = 256  # elements of each parameter
_GROWTH = 1.1  # of the count of updates, from one note to the next
_TELLING_SHARE = 0.1  # of the trained weights or the samples; a few may look familiar by chance
_REMEMBERED_RUNS = 256


@dataclass(frozen=True, eq=False)
class Data:
    """A data set. The `digests` of its samples hold only within one process."""

    size: int
    fingerprint: list[float]
    digests: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    has_labels: bool = False

    def overlaps(self, earlier: "Data") -> bool:
        if self.size == earlier.size and same_data(self.fingerprint, earlier.fingerprint):
            return True
        if self.is_transformed(earlier.size, earlier.fingerprint):
            return True
        known = np.isin(self.digests, earlier.digests).sum()
        return bool(known > _TELLING_SHARE * len(self.digests))

    def is_transformed(self, size: int, fingerprint: list[float]) -> bool:
        """Whether these are an earlier set's samples in their order, with other inputs."""
        return (
            self.has_labels
            and self.size == size
            and same_but_for_one(self.fingerprint, fingerprint)
        )


@dataclass(frozen=True)
class _Past:
    data: list[Data]
    start: Tensor
    end: Tensor

    def lingers_in(self, now: Tensor) -> bool:
        """Weights that were reset are back at the start, or far from both ends."""
        if now.shape != self.end.shape:
            return False
        end = self.end.cpu()
        return bool(now.dist(end) < min(now.dist(self.start), end.norm() / 2))


_pasts = WeakTensorMap()  # by parameter
# Of each run: its data, and the digests of the weights that it has scored and of its fresh ones.
_scored: deque[tuple[Data, set[int], set[int]]] = deque(maxlen=_REMEMBERED_RUNS)


def note_weights(parameters: Iterable[Tensor]) -> None:
    """Remember these parameters' present values as those that their training has ended on."""
    known = [parameter for parameter in parameters if parameter in _pasts]
    for parameter, now in zip(known, sketches(known, _SKETCHED), strict=True):
        _pasts[parameter] = replace(_pasts[parameter], end=now)


class EarlierTrainingCheck:
    def __init__(self, module: nn.Module, data: Data) -> None:
        self._module, self.data = module, data
        self._pasts: dict[Tensor, _Past] = {}  # with this run's data, from its first update on
        self._first: set[int] = set()  # the digests of the weights that this run began with
        self._scored: set[int] = set()  # and of those that it has scored since
        self._continues = False
        self._updates = self._noted_at = 0

    def resume(self) -> None:
        """The run goes on with saved shadows, which have not seen their folds."""
        self._continues = True

    def recall(self, data: Data, state: dict[str, list[Tensor]]) -> None:
        """Learn of an earlier run on `data` from its `state`, whose shadows are not used."""
        for name, parameter in self._module.named_parameters():
            if name in state and parameter not in _pasts:
                _pasts[parameter] = _Past([data], *state[name])

    def state(self) -> dict[str, list[Tensor]]:
        """For a model that comes back as another object: from a file, or from another process."""
        named = {
            name: parameter
            for name, parameter in self._module.named_parameters()
            if parameter in self._pasts and parameter.requires_grad
        }
        ends = sketches(list(named.values()), _SKETCHED)
        return {
            n: [self._pasts[p].start, end] for (n, p), end in zip(named.items(), ends, strict=True)
        }

    def before_update(self) -> None:
        if self._pasts:
            self._updates += 1
            self.note_now_and_then()
            return
        digests = _digests(sketches_of(dict(self._module.named_parameters())))
        self._first = set(digests)
        exact = [digests[one] for one in sorted(self._scored_before())]
        if (trained := self._begin() or exact) and not self._continues:
            self._pasts = {}  # this run adds nothing to their past
            raise Leak(
                f"This model has already trained on these samples ({trained[0]} has, for one), so "
                "every new shadow would have seen its fold. Start from fresh weights, or go on "
                "with the earlier shadows: keep the same callback (in a plain loop, load the "
                "earlier tracker's state_dict), the data in its order, and the weights as it left "
                "them, which under patience are the best. To train on without a curve, remove IACV."
            )
        _scored.append((self.data, self._scored, set() if self._continues else self._first))

    def _scored_before(self) -> set[int]:
        """Of the digests that this run begins with, those that training on its data has given.

        A bias before BatchNorm moves by rounding alone, so a resumed run may score its fresh value.
        """
        found: set[int] = set()
        for data, scored, _ in _scored:
            if (known := scored & self._first) and self.data.overlaps(data):
                found |= known
        for data, _, fresh in _scored:
            if found & fresh and self.data.overlaps(data):
                found -= fresh
        return found

    def note_scored(self, weights: list[Sketches]) -> None:
        """Remember the weights of an evaluation or a checkpoint, which the user may load again."""
        self._scored.update(*(_digests(one).keys() - self._first for one in weights))

    def note(self) -> None:
        """Remember that the present weights have trained on this data."""
        for parameter, past in self._pasts.items():
            _pasts[parameter] = past
        note_weights(self._pasts)

    def note_now_and_then(self) -> None:
        """Like `note`, at growing intervals, since a plain loop may never say that it has ended."""
        if self._updates > _GROWTH * self._noted_at:
            self._noted_at = self._updates
            for parameter, past in self._pasts.items():
                _pasts[parameter] = replace(past, end=sketch(parameter, _SKETCHED))

    def _begin(self) -> list[str]:
        """Add this run to each parameter's past. Returns those that have had its data, if many."""
        named = {parameter: name for name, parameter in self._module.named_parameters()}
        parameters, seen = list(named), []
        overlaps = cache(self.data.overlaps)
        for parameter, now in zip(parameters, sketches(parameters, _SKETCHED), strict=True):
            past = _pasts.get(parameter)
            if past is None or not past.lingers_in(now):
                past = _Past([], now, now)
            if any(map(overlaps, past.data)):
                seen.append(parameter)
            if parameter.requires_grad:
                past = replace(past, data=[*past.data, self.data])
            self._pasts[parameter] = past
        trained = sum(parameter.numel() for parameter in parameters if parameter.requires_grad)
        is_telling = sum(parameter.numel() for parameter in seen) > _TELLING_SHARE * trained
        return [named[parameter] for parameter in seen if is_telling]


def _digests(weights: Sketches) -> dict[int, str]:
    """Return the names by their digests. One of few values, as of zeros, could recur by chance."""
    return {
        digest(one): name
        for name, one in weights.items()
        if len(set(one.tolist())) > max(1, len(one) / 2)
    }
