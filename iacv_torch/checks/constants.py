"""Knows which of a module's tensors can't have learned from the samples.

All shadows share the tensors that they don't train or carry. Such a tensor is *constant* if it has
the values that it had when the training began, or if it is a *table*: something that a step makes
from neither the rows nor the weights, such as position codes for each length. Any other is a
*suspect*, if it is rich enough to have learned something.

A validation on `held_out` must read no suspect. It may come long after the fit, in another process,
so what is known here goes into the saved state.
"""

from collections.abc import Collection, Mapping
from typing import Any

from torch import Tensor, nn

from iacv_torch.checks.shared_state import could_have_learned
from iacv_torch.results.members import plain_name
from iacv_torch.results.recognition import completed, gap_between, sketches_of
from iacv_torch.sandbox.places import places_in, state_tables
from iacv_torch.sandbox.step_state import Place
from iacv_torch.step.analysis import Analysis
from iacv_torch.step.carried_state import StateTrial
from iacv_torch.step.real import RealStep
from iacv_torch.tolerances import SAME_VALUE


class Constants:
    """Those of `module`. Until `note` or `load` is called, it knows of none."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._at_start: dict[str, Tensor] = {}  # a sketch of each tensor
        self.tables: set[str] = set()
        self._tried: set[str] = set()

    def note(self) -> None:
        """Take the present values of any new tensors for their start. Call before any update."""
        self._at_start = completed(self._at_start, _tensors_at(self.places()))

    def find_tables(self, analysis: Analysis, real: RealStep) -> None:
        """Try each shared tensor that this step is the first to write."""
        reruns = analysis.reruns
        if names := list(set(real.changed) - self._tried - reruns.model.carried.keys()):
            self._tried.update(names)
            with reruns.session():
                trial = StateTrial(reruns.model, reruns, real, analysis.trials(real).subsets)
                self.tables.update(map(plain_name, set(names) - set(trial.learning(names))))

    def places(self) -> dict[str, Place]:
        """Return the places of all the module's tensors."""
        return {plain_name(n): at for n, at in places_in(state_tables(self._module)).items()}

    def suspects(self, lent: Collection[Tensor]) -> dict[str, Place]:
        """Return their places. Of the `lent` tensors, each shadow has its own."""
        places = {
            name: (table, key)
            for name, (table, key) in self.places().items()
            if table[key] not in lent and name not in self.tables
        }
        tensors = _tensors_at(places)
        return {
            name: places[name]
            for name, sketch in sketches_of(tensors).items()
            if len(sketch) and _differs(sketch, self._at_start.get(name))
            if could_have_learned(tensors[name])
        }

    def state(self) -> dict[str, Any]:
        return {"at_start": dict(self._at_start), "tables": sorted(self.tables)}

    def load(self, state: Mapping[str, Any]) -> None:
        self._at_start |= state["at_start"]
        self.tables.update(state["tables"])


def _tensors_at(places: Mapping[str, Place]) -> dict[str, Tensor]:
    return {name: table[key] for name, (table, key) in places.items()}


def _differs(sketch: Tensor, before: Tensor | None) -> bool:
    """An average of a frozen weight may be off by its rounding."""
    if before is None:
        return True
    return not sketch.equal(before) and gap_between({"": sketch}, {"": before}) > SAME_VALUE
