"""Draws an experiment's figure, laid out as in the paper.

Each case has a row of three panels: the approximation error, the relative CV error and the running
time, against the step. A method's line is its median over the trials, in a band between the
quartiles. The figure is made without pyplot, so it needs no display.
"""

from pathlib import Path

from matplotlib.figure import Figure

from iacv_torch.experiments.config import Experiment
from iacv_torch.experiments.tables import Quartiles, curve

_TITLES = {"gd": "Gradient descent", "sgd": "SGD", "proxgd": "Proximal gradient descent"}
_MEASURES = {
    "approximation_error": "Approximation error",
    "relative_cv_error": "Relative CV error",
    "seconds": "Running time (s)",
}
# Each method's label, colour and line style. Dashes keep a line visible where it lies on another,
# as one-step Newton does on the jackknife at first, and later on IACV.
_LINES = {
    "iacv": ("IACV", "black", "-"),
    "ij": ("Infinitesimal jackknife", "#0072B2", "-"),
    "ns": ("One-step Newton", "#D55E00", "--"),
    "baseline": ("No leave-out", "#009E73", ":"),
    "exact": ("Exact LOO", "#CC79A7", "-."),
}


def draw(experiment: Experiment, rows: list[Quartiles], path: Path) -> None:
    """Draw the figure from the experiment's quartiles `rows`, and save it to `path`."""
    cases = experiment.cases
    figure = Figure(figsize=(11, 1 + 2.8 * len(cases)), layout="constrained")
    grid = figure.subplots(len(cases), len(_MEASURES), sharey="col", squeeze=False)
    handles = {}
    for case, panels in zip(cases, grid, strict=True):
        for (measure, title), panel in zip(_MEASURES.items(), panels, strict=True):
            for method, (label, color, dashes) in _LINES.items():
                points = curve(rows, case.label, measure, method)
                if not points:
                    continue
                steps, lower, median, upper = zip(
                    *((p.step, p.lower, p.median, p.upper) for p in points), strict=True
                )
                panel.fill_between(steps, lower, upper, color=color, alpha=0.18, linewidth=0)
                (handles[label],) = panel.plot(steps, median, dashes, color=color, linewidth=1.8)
            panel.set(xscale="log", yscale="log", xlabel="Step")
            panel.tick_params(axis="x", which="minor", labelbottom=False)
            panel.set_title(f"{title}, {case.label}", fontsize=10)
            panel.grid(alpha=0.25)
            panel.margins(x=0)
    figure.suptitle(
        f"{_TITLES[experiment.algorithm]}, p={experiment.features}: "
        f"median and quartiles of {experiment.trials} trials"
    )
    figure.legend(
        handles.values(), handles, loc="outside lower center", ncols=len(handles), frameon=False
    )
    figure.savefig(path, dpi=100)
