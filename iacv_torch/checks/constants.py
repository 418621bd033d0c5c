"""Knows which of a module's tensors and arrays can't have learned from the samples.

All shadows share those that they don't train or carry. One is *constant* if it has the values that
it had when the training began, or if it is a *table*: something that a step makes from neither the
batch nor the weights, such as position codes for each length. Any other is a *suspect*, if it is
rich enough to have learned something.

A validation on `held_out` must use no suspect. It may come long after the fit, in another process,
so what is known here goes into the saved state.
"""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from iacv_torch.checks.flow import Flow
from iacv_torch.checks.holdings import SKETCHED, Values, holdings, sketch_of
from iacv_torch.checks.shared_state import SCHEDULED_VALUES, could_have_learned
from iacv_torch.data.batches import copy_batch
from iacv_torch.results.recognition import gap_between
from iacv_torch.signatures import sketches
from iacv_torch.step.device_losses import guarded_losses
from iacv_torch.step.outputs import under
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns
from iacv_torch.tolerances import SAME_VALUE


class Constants:
    """Those of `module`. Until `note` or `load` is called, it knows of none."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self._at_start: dict[str, tuple[int, Tensor]] = {}  # each one's size and sketch
        self._tables: set[str] = set()  # their names, as `_holder_of` gives them
        self._tried: set[str] = set()  # likewise, all that `find_tables` has looked at
        self._is_loaded = False

    def note(self) -> None:
        """Take the present values of any new tensors for their start. Call before any step."""
        if self._is_loaded:  # what is new since that start may have learned
            return
        new = {n: v for n, v in self._candidates(()).items() if n not in self._at_start}
        self._at_start |= {n: (math.prod(new[n].shape), s) for n, s in _sketches(new).items()}

    def suspects(self, lent: Collection[Tensor]) -> dict[str, Values]:
        """Return them by name. Of the `lent` tensors, each shadow has its own."""
        found = {
            n: v for n, v in self._candidates(lent).items() if _holder_of(n) not in self._tables
        }
        return {
            name: found[name]
            for name, sketch in _sketches(found).items()
            if not self._is_as_at_start(name, found[name], sketch) and _is_rich(found[name], sketch)
        }

    def find_tables(self, reruns: Reruns, real: RealStep) -> None:
        """Find the tables that a real step has made, by running it again if it left a suspect."""
        lent = reruns.model.own_tensors()
        if not (untried := set(map(_holder_of, self.suspects(lent))) - self._tried):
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
        for name, values in self.suspects(lent).items():
            (tables if flow.sources_of(values) == set() else others).add(_holder_of(name))
        self._tables |= tables - others

    def state(self) -> dict[str, Any]:
        return {"at_start": dict(self._at_start), "tables": sorted(self._tables)}

    def load(self, state: Mapping[str, Any]) -> None:
        if state["at_start"]:
            self._at_start, self._is_loaded = dict(state["at_start"]), True
        self._tables.update(state["tables"])

    def _candidates(self, lent: Collection[Tensor]) -> dict[str, Values]:
        own = set(map(id, lent))
        return {
            name: values
            for name, values, _ in holdings(self.module)
            if id(values) not in own
            if math.prod(values.shape)
            > (1 if isinstance(values, nn.Parameter) else SCHEDULED_VALUES)
        }

    def _is_as_at_start(self, name: str, values: Values, sketch: Tensor) -> bool:
        if name not in self._at_start:
            return False
        size, before = self._at_start[name]
        if size != math.prod(values.shape):  # a table that has grown begins as it did
            return len(before.unique()) > 2 and sketch[:1].equal(before[:1])
        # An average of a frozen weight may be off by its rounding.
        return sketch.equal(before) or gap_between({"": sketch}, {"": before}) <= SAME_VALUE


def _holder_of(name: str) -> str:
    """Return the name without positions in containers, which a step fills as it goes."""
    return re.sub(r"\[\d+\]", "", name)


def _sketches(found: Mapping[str, Values]) -> dict[str, Tensor]:
    """Return those of the floats, on the host. A device is read only once."""
    tensors = {name: one for name, one in found.items() if isinstance(one, Tensor)}
    taken = dict(zip(tensors, sketches(list(tensors.values()), SKETCHED), strict=True))
    taken |= {name: sketch_of(one) for name, one in found.items() if name not in tensors}
    return {name: one for name, one in taken.items() if len(one)}


def _is_rich(values: Values, sketch: Tensor) -> bool:
    """Whether it varies enough to have learned. A grid, as of a metric's thresholds, doesn't."""
    if values.ndim > 1 and len(sketch.unique()) > 1:  # two values will do, as in binary codes
        return True
    steps = sketch.diff()
    is_grid = values.ndim == 1 and bool(steps[0]) and torch.allclose(steps, steps[0], rtol=1e-3)
    return not is_grid and could_have_learned(values if isinstance(values, Tensor) else sketch)
