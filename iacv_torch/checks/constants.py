"""Knows which of the user's tensors and arrays can't have learned from the samples.

All shadows share those that they don't train or carry. One is *constant* if its values were there
when the fit began, or if it is a *table*: something that a step makes from neither the batch nor
the weights, such as position codes for each length. Any other is a *suspect*.

A validation on `held_out` must use no suspect that `is_rich` enough to have learned something. It
may come long after the fit, in another process, so what is known here goes into the saved state.
"""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from iacv_torch.checks.flow import Flow
from iacv_torch.checks.holdings import Holding, Values, holdings, spread_of
from iacv_torch.checks.shared_state import SCHEDULED_VALUES, could_have_learned
from iacv_torch.data.batches import copy_batch
from iacv_torch.results.recognition import gap_between
from iacv_torch.step.device_losses import guarded_losses
from iacv_torch.step.outputs import under
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns
from iacv_torch.tolerances import SAME_BLEND, SAME_VALUE

_SKETCHED, _BLENDED = 64, 1 << 14  # elements


class _Signature(NamedTuple):
    """What is known of some values. It is saved, so the way that it is computed must not change."""

    name: str
    size: int
    sketch: Tensor  # a few of the elements
    blend: Tensor  # sums of many more, which show a few new rows in a long queue


class Constants:
    """Those that `module` and the other `roots` lead to. It knows none until `note` or `load`."""

    def __init__(self, module: nn.Module, roots: Sequence[Any] = ()) -> None:
        self._module, self._roots = module, roots
        self._by_size: dict[int, list[_Signature]] = defaultdict(list)
        self._by_name: dict[str, _Signature] = {}
        self._tables: set[str] = set()  # their names, as `_attribute_of` gives them
        self._tried: set[str] = set()  # likewise, all that `find_tables` has looked at

    def note(self) -> "Constants":
        """Take all present values for constants. Call when the fit begins."""
        self._add(_signatures(self._candidates(())))
        return self

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Take what is made inside for constants too. It is for a step before any training."""
        before = {_attribute_of(one.name) for one in self.suspects(())}
        yield
        self._add(
            _signatures([o for o in self.suspects(()) if _attribute_of(o.name) not in before])
        )

    def holdings(self) -> Iterator[Holding]:
        return holdings(self._module, self._roots)

    def suspects(self, lent: Collection[Tensor]) -> list[Holding]:
        """Return them. Of the `lent` tensors, each shadow has its own."""
        suspects: list[Holding] = []
        doubtful: list[Holding] = []  # only these have to be read
        for one in self._candidates(lent):
            if _attribute_of(one.name) not in self._tables:
                is_known = one.name in self._by_name or _size(one.values) in self._by_size
                (doubtful if is_known else suspects).append(one)
        are_constant = map(self._is_constant, _signatures(doubtful))
        return suspects + [one for one, yes in zip(doubtful, are_constant, strict=True) if not yes]

    def find_tables(self, reruns: Reruns, real: RealStep) -> None:
        """Find the tables that a real step has made, by running it again if it left a suspect."""
        suspects = self.suspects(reruns.model.own_tensors())
        new = (one for one in suspects if _attribute_of(one.name) not in self._tried)
        if not (untried := {_attribute_of(one.name) for one in new if is_rich(one.values)}):
            return
        self._tried |= untried
        with reruns.session(), guarded_losses(reruns.model.device):
            real.start.install()
            batch, lent = copy_batch(real.batch), reruns.model.own_tensors()
            flow = Flow(batch, lent, self.suspects(lent))
            reruns.run(under(flow, real.step), batch, real.start)
            self.note_tables(flow, reruns.model.own_tensors())

    def note_tables(self, flow: Flow, lent: Collection[Tensor]) -> None:
        """Trust what the step in this `flow` has just made from none of its sources."""
        tables, others = set[str](), set[str]()
        for name, values, _ in self.suspects(lent):
            if flow.sources_of(values) != set():
                others.add(_attribute_of(name))
            elif is_rich(values):  # a placeholder of zeros vouches for nothing
                tables.add(_attribute_of(name))
        self._tables |= tables - others

    def state(self) -> dict[str, Any]:
        known = [tuple(one) for same_size in self._by_size.values() for one in same_size]
        return {"known": known, "tables": sorted(self._tables)}

    def load(self, state: Mapping[str, Any]) -> None:
        """Go by an earlier fit's start, since what is new by now may have learned from that fit."""
        if state["known"]:
            self._by_size.clear()
            self._by_name.clear()
            self._add(map(_Signature._make, state["known"]))
        self._tables.update(state["tables"])

    def _add(self, signatures: Iterable[_Signature]) -> None:
        for one in signatures:
            self._by_size[one.size].append(one)
            self._by_name[one.name] = one

    def _candidates(self, lent: Collection[Tensor]) -> list[Holding]:
        own = set(map(id, lent))
        return [one for one in self.holdings() if id(one.values) not in own and _has_room(one)]

    def _is_constant(self, now: _Signature) -> bool:
        if (before := self._by_name.get(now.name)) and _has_grown(now, before):
            return True
        return any(_are_alike(now, before) for before in self._by_size.get(now.size, ()))


def is_rich(values: Values) -> bool:
    """Whether it varies enough to have learned. A grid, as of a metric's thresholds, doesn't."""
    spread = spread_of(values, _BLENDED)
    if values.ndim > 1 and len(spread.unique()) > 1:  # two values will do, as in binary codes
        return True
    steps = spread.diff()
    is_grid = values.ndim == 1 and bool(steps[0]) and torch.allclose(steps, steps[0], rtol=1e-3)
    return not is_grid and could_have_learned(
        values if isinstance(values, nn.Parameter) else spread
    )


def _has_room(holding: Holding) -> bool:
    """Whether it is large enough to have learned. A few numbers are taken for a schedule."""
    is_learner = holding.is_in_estimator or isinstance(holding.values, nn.Parameter)
    return _size(holding.values) > (1 if is_learner else SCHEDULED_VALUES)


def _has_grown(now: _Signature, before: _Signature) -> bool:
    """Whether it is a table that was made anew for a longer input, and so begins as it did."""
    varies = now.size != before.size and len(before.sketch.unique()) > 2
    return varies and now.sketch[:1].equal(before.sketch[:1])


def _are_alike(now: _Signature, before: _Signature) -> bool:
    """Under its own name a tensor may be off by rounding, as after a cast or an average."""
    if not now.sketch.equal(before.sketch):
        sketches = {"": now.sketch}, {"": before.sketch}
        if now.name != before.name or gap_between(*sketches) > SAME_VALUE:
            return False
    if now.blend.equal(before.blend):
        return True
    largest = torch.cat([now.sketch, now.blend]).nan_to_num(0, 0, 0).abs().max()
    return bool((now.blend - before.blend).nan_to_num(0).abs().max() <= SAME_BLEND * largest)


def _signatures(found: Sequence[Holding]) -> list[_Signature]:
    """Return that of each, on the host. A device is read only once."""
    parts = [
        part for one in found for part in (spread_of(one.values, _SKETCHED), _blend(one.values))
    ]
    if on_device := [part for part in parts if not part.is_cpu]:
        joined = torch.cat([part.to(on_device[0].device) for part in on_device]).cpu()
        read = iter(joined.split([len(part) for part in on_device]))
        parts = [part if part.is_cpu else next(read) for part in parts]
    return [
        _Signature(one.name, _size(one.values), sketch, blend)
        for one, sketch, blend in zip(found, parts[::2], parts[1::2], strict=True)
    ]


def _blend(values: Values) -> Tensor:
    """Fold many elements into a few sums, with signs that alternate so that a mean cancels."""
    spread = spread_of(values, _BLENDED).nan_to_num_(0, 0, 0)
    padded = nn.functional.pad(spread, (0, -len(spread) % (2 * _SKETCHED)))
    even, odd = padded.view(-1, 2, _SKETCHED).sum(0)
    return (even - odd) / math.sqrt(len(padded) / _SKETCHED)


def _size(values: Values) -> int:
    return values.size if isinstance(values, np.ndarray) else values.numel()


def _attribute_of(name: str) -> str:
    """Return the name without the keys of containers, which a step fills as it goes."""
    return re.sub(r"\[.*?\]", "", name)
