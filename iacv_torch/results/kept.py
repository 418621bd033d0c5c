"""Finds, in a saved state, the shadows that go with some weights of the model.

A state may have shadows for several: the latest weights, their average, the best ones, and the best
of each searched setting. What is *kept* of each is a dict with the model's tracked "weights", its
"buffers" unless they are the present ones, and a list of "shadows" that begins with the folds'.
"""

import math
from collections.abc import Iterator
from typing import Any

from iacv_torch.results.recognition import Sketches, gap_between, sketches_of
from iacv_torch.shadows.states import as_saved, count_in
from iacv_torch.tolerances import SAME_WEIGHTS

Kept = dict[str, Any]


def kept_for(state: dict[str, Any], weights: Sketches) -> Kept | None:
    """Return what has a shadow of every fold for these `weights`, if anything does."""
    gaps = [(gap_between(weights, sketches_of(one["weights"])), one) for one in _kept_in(state)]
    gap, found = min(gaps, key=lambda pair: pair[0], default=(math.inf, None))
    return found if gap <= SAME_WEIGHTS else None


def _kept_in(state: dict[str, Any]) -> Iterator[Kept]:
    if not (plan := state["record"]["plan"]):
        return
    latest = {"weights": state["weights"], "buffers": {}, "shadows": state["shadows"]}
    found = [latest, state["best"], state["members"], *state["searched"]]
    if state["shadows"] and (averages := state["shadows"][0]["averages"]):
        weights = {name: stack for name, stack in averages.items() if name in state["average"]}
        buffers = {name: stack for name, stack in averages.items() if name not in weights}
        shadows = [as_saved(weights, buffers, relative=False)]
        found.append(latest | {"weights": state["average"], "shadows": shadows})
    for one in found:
        if one and one["shadows"] and count_in(one["shadows"][0]) > plan["fold_ids"].max():
            yield one
