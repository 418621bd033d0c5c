"""Plots the training and held-out losses of a run.

The held-out curve has a band of one standard error, and a line marks the best evaluation.
matplotlib is an optional dependency, so it is imported only when a new figure is needed.
"""

from typing import Any

import numpy as np

from iacv_torch.errors import IACVError
from iacv_torch.results.record import Record


def draw(record: Record, ax: Any) -> Any:
    """Draw the history on the matplotlib axes `ax`, or on new ones if None. Return the figure.

    The x axis counts epochs, or optimizer steps if an epoch has several evaluations.
    """
    if not record.history:
        raise IACVError("There is nothing to plot before the first evaluation. Train first.")
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as missing:
            raise ImportError("plot() needs matplotlib: pip install matplotlib") from missing
        ax = pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")[1]

    def column(key: str) -> np.ndarray:
        return np.array([row[key] for row in record.history])

    unit = "epoch" if np.all(np.diff(column("epoch")) > 0) else "step"
    time, loss, error = column(unit), column("loo_loss"), column("loo_stderr")
    ax.plot(time, column("train_loss"), color="tab:gray", label="training loss")
    ax.plot(time, loss, color="tab:blue", label=f"{record.estimate} loss")
    band = {"color": "tab:blue", "alpha": 0.2, "linewidth": 0, "label": "± one standard error"}
    ax.fill_between(time, loss - error, loss + error, **band)
    if record.best_index is not None:
        best = time[record.best_index]
        ax.axvline(best, color="tab:red", linestyle="--", label=f"best {unit}: {best}")
    ax.set(xlabel=unit, ylabel="loss")
    ax.legend(frameon=False)
    return ax.figure
