"""Recognizes tensors and arrays by their values, wherever they lie and in any later process.

It keeps a small signature of each. Signatures are saved, so the way that they are computed must not
change.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from iacv_torch.checks.holdings import Holding, Values, spread_of
from iacv_torch.results.recognition import gap_between
from iacv_torch.signatures import digest, read_at_once
from iacv_torch.tolerances import SAME_BLEND, SAME_VALUE

_SKETCHED, _BLENDED = 64, 1 << 14  # elements


class Signature(NamedTuple):
    """What is kept of some values."""

    name: str
    size: int
    sketch: Tensor  # a few of the elements
    blend: Tensor  # sums of many more, which show a few new rows in a long queue


class KnownValues:
    """A set of signatures, which starts with those of an earlier `state`."""

    def __init__(self, state: Iterable[tuple[Any, ...]] = ()) -> None:
        self.by_name: dict[str, Signature] = {}
        self._by_value: dict[tuple[int, int], list[Signature]] = defaultdict(list)
        self._sizes: set[int] = set()
        self._keep(map(Signature._make, state))

    def add(self, found: Sequence[Holding]) -> None:
        self._keep(signatures_of(found))

    def unknown_among(self, found: Sequence[Holding]) -> list[Holding]:
        """Return those whose present values were never added."""
        to_read = [one for one in found if one.name in self.by_name or one.size in self._sizes]
        pairs = zip(to_read, signatures_of(to_read), strict=True)
        known = {id(one) for one, signature in pairs if self._knows(signature)}
        return [one for one in found if id(one) not in known]

    def state(self) -> list[tuple[Any, ...]]:
        return [tuple(one) for alike in self._by_value.values() for one in alike]

    def _keep(self, signatures: Iterable[Signature]) -> None:
        for one in signatures:
            self.by_name[one.name] = one
            self._by_value[one.size, digest(one.sketch)].append(one)
            self._sizes.add(one.size)

    def _knows(self, now: Signature) -> bool:
        same = self._by_value.get((now.size, digest(now.sketch)), ())
        if any(_blends_agree(now, before) for before in same):
            return True
        before = self.by_name.get(now.name)
        return before is not None and _is_rounded(now, before)


def _is_rounded(now: Signature, before: Signature) -> bool:
    """Whether it is off only by rounding, as after a cast, or an average of a frozen weight."""
    is_close = gap_between({"": now.sketch}, {"": before.sketch}) <= SAME_VALUE
    return is_close and now.size == before.size and _blends_agree(now, before)


def _blends_agree(now: Signature, before: Signature) -> bool:
    if now.blend.equal(before.blend):
        return True
    largest = torch.cat([now.sketch, now.blend]).nan_to_num(0, 0, 0).abs().max()
    return bool((now.blend - before.blend).nan_to_num(0).abs().max() <= SAME_BLEND * largest)


def signatures_of(found: Sequence[Holding]) -> list[Signature]:
    """Return the signature of each, on the host. A device is read only once."""
    pairs = [(spread_of(one.values, _SKETCHED), _blend(one.values)) for one in found]
    parts = read_at_once([part for pair in pairs for part in pair])
    return [
        Signature(one.name, one.size, sketch, blend)
        for one, sketch, blend in zip(found, parts[::2], parts[1::2], strict=True)
    ]


def _blend(values: Values) -> Tensor:
    """Fold many elements into a few sums, with signs that alternate so that a mean cancels."""
    if math.prod(values.shape) < _SKETCHED:  # the sketch has them all
        return torch.zeros(1, dtype=torch.float32, device="cpu")
    spread = spread_of(values, _BLENDED).nan_to_num_(0, 0, 0)
    padded = pad(spread, (0, -len(spread) % (2 * _SKETCHED)))
    even, odd = padded.view(-1, 2, _SKETCHED).sum(0)
    return (even - odd) / math.sqrt(len(padded) / _SKETCHED)
