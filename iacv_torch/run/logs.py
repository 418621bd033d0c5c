"""The names under which results are logged, and what TensorBoard draws beside the scalars.

Users' checkpoints and schedulers monitor these keys, so they must not change.
"""

import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from iacv_torch.results.record import Row


def logged_values(row: Row, prefix: str) -> dict[str, float]:
    """A row of the history by its logged keys, such as "iacv/loo_loss"."""
    named = {key: row[key] for key in row if key not in ("step", "epoch", "metrics")}
    return {f"{prefix}/{key}": value for key, value in named.items()}


def flat_values(row: Row, prefix: str) -> dict[str, float]:
    """The same for a trainer without slashes: "loo_loss", after any `prefix` but the default."""
    start = "" if prefix == "iacv" else f"{prefix}_"
    values = logged_values(row, prefix)
    return {start + key.removeprefix(f"{prefix}/"): value for key, value in values.items()}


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
