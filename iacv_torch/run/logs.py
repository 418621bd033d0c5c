"""The names under which results are logged, and what TensorBoard draws beside the scalars.

Users' checkpoints and schedulers monitor these keys, so they must not change.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from iacv_torch.results.record import Row

# Where early stopping, checkpoints and schedulers keep scores, in Lightning and the others.
_REMEMBERED = {
    *("best_score", "best_model_score", "kth_value", "best_k_models"),
    *("best", "best_metric", "dynamic_threshold_"),
}


def logged_values(row: Row, prefix: str) -> dict[str, float]:
    """A row of the history by its logged keys, such as "iacv/loo_loss"."""
    named = {key: row[key] for key in row if key not in ("step", "epoch", "metrics")}
    return {f"{prefix}/{key}": value for key, value in named.items()}


def flat_values(row: Row, prefix: str) -> dict[str, float]:
    """The same for a trainer without slashes: "loo_loss", after any `prefix` but the default."""
    start = "" if prefix == "iacv" else f"{prefix}_"
    values = logged_values(row, prefix)
    return {start + key.removeprefix(f"{prefix}/"): value for key, value in values.items()}


@dataclass(frozen=True)
class Rescoring:
    """The history under the folds that a run has given up, and under those that it goes on with.

    Fewer folds give a higher loss. A monitor that remembers its best value would take that step for
    a turn of the curve, so it is given the new folds' value for the same evaluation.
    """

    old: list[Row]
    new: list[Row]

    def apply(self, monitor: Any, key: str) -> None:
        """Update what a trainer's object remembers of the value that it knows as `key`."""
        names = [name for name in (self.old[0] if self.old else ()) if key.endswith(name)]
        if not names:
            return
        name = max(names, key=len)
        for attribute in _REMEMBERED & vars(monitor).keys():
            known = getattr(monitor, attribute)
            if isinstance(known, dict):
                known.update({at: self._moved(value, name) for at, value in known.items()})
            elif known is not None:
                setattr(monitor, attribute, self._moved(known, name))

    def _moved(self, value: Any, name: str) -> Any:
        pairs = [(old[name], new[name]) for old, new in zip(self.old, self.new, strict=True)]
        pairs = [pair for pair in pairs if math.isfinite(sum(pair))]
        old, new = min(pairs, key=lambda pair: abs(pair[0] - float(value)), default=(0, 0))
        return value - old + new


def lay_out_charts(writer: Any, estimates: Mapping[str, str]) -> None:
    """Have TensorBoard draw both losses in one chart. `estimates` names each prefix's curve.

    TensorBoard keeps one layout for a run, so give it the prefixes of all front ends that log
    there.
    """
    charts = {
        f"{prefix}: training and {estimate} loss": [
            "Multiline",
            [f"^{re.escape(prefix)}/losses$"],
        ]
        for prefix, estimate in estimates.items()
    }
    writer.add_custom_scalars({"IACV": charts})


def draw_losses(writer: Any, prefix: str, row: Row, losses: Tensor | None, step: int) -> None:
    """Add both losses to one chart, and a histogram of the samples' held-out `losses`."""
    # TensorBoard has one colour for each run, and this makes a run of each curve.
    both = {"training": row["train_loss"], "held-out": row["loo_loss"]}
    writer.add_scalars(f"{prefix}/losses", both, step)
    if losses is not None:
        finite = losses[losses.isfinite()].double()
        writer.add_histogram(f"{prefix}/loo_losses", finite, step, bins=50)
