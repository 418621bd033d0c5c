"""Plots the training and held-out losses of a run, and any metric that it monitors.

The held-out loss has a band of one standard error, and a line marks the best evaluation. matplotlib
is an optional dependency, so it is imported only when a plot is drawn.
"""

from functools import partial
from typing import Any

import numpy as np

from iacv_torch.errors import IACVError
from iacv_torch.results.record import Record
from iacv_torch.results.summary import in_words

_DASHES = ("-", "--", ":", "-.")  # for the settings of a search, once the colours have run out


def draw(record: Record, ax: Any) -> Any:
    """Draw the history on the matplotlib axes `ax`, or on new ones if None. Return the figure.

    The x axis counts epochs, or optimizer steps if an epoch has several evaluations. A metric gets
    a panel of its own, or a second y axis on the given `ax`.
    """
    if not record.history:
        raise IACVError("There is nothing to plot before the first evaluation. Train first.")

    def column(key: str) -> np.ndarray:
        return np.array([row[key] for row in record.history])

    ax, metric_ax = _axes(ax, has_metric=record.monitor != "loss")
    unit = "epoch" if np.all(np.diff(column("epoch")) > 0) else "step"
    time, loss, error = column(unit), column("loo_loss"), column("loo_stderr")
    ax.plot(time, column("train_loss"), color="tab:gray", label="training loss")
    whose = " of the leader" if record.searched else ""
    ax.plot(time, loss, color="tab:blue", label=f"{record.estimate} loss{whose}")
    band = {"color": "tab:blue", "alpha": 0.2, "linewidth": 0, "label": "± one standard error"}
    ax.fill_between(time, loss - error, loss + error, **band)
    ax.set(xlabel=unit, ylabel="loss")
    if metric_ax:
        name = f"{record.estimate} {record.monitor}"
        metric_ax.plot(time, column(f"loo_{record.monitor}"), color="tab:green", label=name)
        metric_ax.set_xlabel(unit)
        metric_ax.set_ylabel(name, color="tab:green")
    for one in filter(None, (ax, metric_ax)) if record.best_index is not None else ():
        best = record.chosen[unit]
        one.axvline(best, color="tab:red", linestyle="--", label=f"best {unit}: {best}")
    ax.legend(edgecolor="none", framealpha=0.9)
    if record.searched:
        _draw_settings(record, unit, metric_ax or ax)
    vars(ax.figure)["_repr_mimebundle_"] = partial(_close_if_inline, ax.figure)
    return ax.figure


def _draw_settings(record: Record, unit: str, ax: Any) -> None:
    """The monitored value of each setting. Their losses may lie orders of magnitude apart."""
    from matplotlib import colormaps

    key, colours = f"loo_{record.monitor}", colormaps["tab10"].colors[1:]  # type: ignore[attr-defined]
    for number, own in enumerate(record.searched):
        points = ([row[name] for row in own.history] for name in (unit, key))
        lap, colour = divmod(number, len(colours))
        style = {"color": colours[colour], "linestyle": _DASHES[lap % len(_DASHES)], "zorder": 1}
        label = in_words(record, number)
        if number == record.winner:
            label, style = f"{label} (winner)", style | {"marker": ".", "zorder": 3}
        elif own.failure:
            label, style = f"{label} (dropped out)", style | {"marker": "x"}
        ax.plot(*points, linewidth=0.8, label=label, **style)
    if key == "loo_loss" and min(row[key] for row in record.history) > 0:
        ax.set_yscale("log", nonpositive="mask")
    ax.legend(fontsize="x-small", edgecolor="none", loc="upper left", bbox_to_anchor=(1, 1))


def _axes(ax: Any, has_metric: bool) -> tuple[Any, Any]:
    """Those for the losses, and those for the metric or None."""
    if ax is not None:
        return ax, ax.twinx() if has_metric else None
    try:
        from matplotlib import pyplot
    except ImportError as missing:
        raise ImportError("plot() needs matplotlib: pip install matplotlib") from missing
    if not has_metric:
        return pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")[1], None
    return tuple(pyplot.subplots(1, 2, sharex=True, figsize=(9.6, 3.8), layout="constrained")[1])


def _close_if_inline(figure: Any, **_: Any) -> None:
    """A notebook calls this as it shows the figure. At the cell's end it shows all open ones."""
    from matplotlib import get_backend, pyplot

    if "inline" in get_backend():
        pyplot.close(figure)
