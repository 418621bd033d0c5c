"""Knows which of the user's tensors and arrays can't have learned from the samples.

All shadows share those that they don't train or carry. One is *constant* if its values were there
when the fit began, or if it is a *table*: something that a step makes from neither the batch nor
the weights, such as position codes for each length. Any other is a *suspect*.

Neither the training step (`shared_state`) nor a validation on `held_out` (`validation`) may use a
suspect that `could_have_learned`. The latter may come long after the fit, in another process, so
what is known here goes into the saved state.
"""

import math
from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from iacv_torch.checks.flow import RANDOM, Flow
from iacv_torch.checks.holdings import Holding, by_stem, has_memory, holdings, spread_of
from iacv_torch.checks.known import KnownValues
from iacv_torch.data.batches import copy_batch
from iacv_torch.sandbox.values import span
from iacv_torch.step.device_losses import guarded_losses
from iacv_torch.step.outputs import under
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns

_SCHEDULED_VALUES = 16  # distinct ones, in a vector that is taken for a schedule


class Constants:
    """The constants that `module` and other `roots` lead to, once `note` or `load` is called."""

    def __init__(self, module: nn.Module, roots: Sequence[Any] = ()) -> None:
        self._module, self._roots = module, roots
        self.known = KnownValues()
        # Each of these has names as `Holding.stem` gives them.
        self._tables: set[str] = set()
        self._tried: set[str] = set()  # all that `find_tables` has looked at
        self.made_by_steps: set[str] = set()  # those of them that a training step writes to

    def note(self) -> "Constants":
        """Take all present values for constants. Call when the fit begins."""
        self.known.add(self.suspects(()))
        return self

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Take what is made inside for constants too. It is for a step before any training."""
        before = {one.stem for one in self.suspects(())}
        yield
        self.known.add([one for one in self.suspects(()) if one.stem not in before])

    def holdings(self) -> Iterator[Holding]:
        return holdings(self._module, self._roots)

    def suspects(self, lent: Collection[Tensor]) -> list[Holding]:
        """Return what is no constant, apart from the shadows' own `lent` tensors."""
        own = set(map(id, lent))
        shared = (one for one in self.holdings() if id(one.values) not in own and one.size > 1)
        changed = self.known.unknown_among([one for one in shared if one.stem not in self._tables])
        return _without_views(changed, lent) if changed else []

    def find_tables(self, reruns: Reruns, real: RealStep) -> None:
        """Find the tables that a real step has made, by running it again if it left a suspect."""
        suspects = self.suspects(reruns.model.own_tensors())
        if not (untried := could_have_learned(o for o in suspects if o.stem not in self._tried)):
            return
        self._tried.update(one.stem for one in untried)
        with reruns.session(), guarded_losses(reruns.model.device):
            real.start.install()
            batch, lent = copy_batch(real.batch), reruns.model.own_tensors()
            flow = Flow(batch, lent, before := self.suspects(lent))
            reruns.run(under(flow, real.step), batch, real.start)
            left = self.suspects(reruns.model.own_tensors())
            self.note_tables(flow, left)
            old = {id(one.values) for one in before if not flow.has_written(one.values)}
            self.made_by_steps.update(one.stem for one in left if id(one.values) not in old)

    def note_tables(self, flow: Flow, suspects: Sequence[Holding]) -> None:
        """Trust those that the step in this `flow` has just made from none of its sources."""
        others = {one.stem for one in suspects if flow.sources_of(one.values) != set()}
        # A placeholder of zeros, or a queue that starts at random, vouches for nothing later.
        tables = could_have_learned(one for one in suspects if one.stem not in others)
        self._tables.update(one.stem for one in tables)
        self.known.add([one for one in suspects if flow.sources_of(one.values) == {RANDOM}])

    def state(self) -> dict[str, Any]:
        return {"known": self.known.state(), "tables": sorted(self._tables)}

    def load(self, state: Mapping[str, Any]) -> None:
        """Go by an earlier fit's start, since what is new by now may have learned from that fit."""
        if state["known"]:
            self.known = KnownValues(state["known"])
        self._tables.update(state["tables"])


def could_have_learned(suspects: Iterable[Holding]) -> list[Holding]:
    """Return those that are richer than a schedule's few numbers, class weights or a grid."""
    return [one for together in by_stem(suspects) if _are_rich(together) for one in together]


def _without_views(found: list[Holding], lent: Collection[Tensor]) -> list[Holding]:
    """Drop views of lent tensors, such as `weight.detach().numpy()`, which follow each shadow."""
    spans = sorted(span(one) for one in lent if has_memory(one) and one.numel())

    def is_view(address: int) -> bool:
        before = bisect_right(spans, (address, math.inf))
        return before > 0 and address < spans[before - 1][1]

    return [one for one in found if not is_view(span(one.values)[0])]


def _are_rich(together: list[Holding]) -> bool:
    """Whether they vary enough. Several vectors in a container count as the rows of a matrix."""
    for one in together:
        if isinstance(one.values, nn.Parameter):
            return True
        spread = spread_of(one.values)
        distinct = len(spread.unique())
        if len(together) > 1 or one.size not in one.values.shape:
            if distinct > 1:  # two values will do, as in binary codes
                return True
        elif distinct > _SCHEDULED_VALUES:
            steps = spread.diff()
            return not torch.allclose(steps, steps[0], rtol=1e-3)
    return False
