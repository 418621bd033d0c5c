"""The tables and the picture of the benchmark on stopping."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.common import print_row
from benchmarks.stopping.tasks import TASKS
from benchmarks.stopping.ways import WAYS

MODEL, ENSEMBLE = WAYS.index("IACV model"), WAYS.index("IACV ensemble")

Trials = dict[str, list[dict]]  # by task, then by seed


def gathered(trials: Trials, key: str) -> np.ndarray:
    """(tasks, seeds, ways), and NaN where a way has no such figure."""
    rows = [[[way[key] for way in t["ways"].values()] for t in task] for task in trials.values()]
    return np.array(rows, dtype=float)


def excess(trials: Trials, key: str) -> np.ndarray:
    """The logarithm of the test loss over that of the full fit's best epoch."""
    best = np.array([[trial["best"] for trial in task] for task in trials.values()])
    return np.log(gathered(trials, key) / best[..., None])


def over_tasks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each way's mean and its standard error. Seeds share their data, so tasks are the units."""
    means = values.mean(1)
    spread = means.std(0, ddof=1) if len(means) > 1 else means[0] * np.nan
    return means.mean(0), spread / np.sqrt(len(means))


def percent(logs: np.ndarray) -> list[str]:
    pairs = zip(*over_tasks(logs), strict=True)
    return cells(pairs, lambda p: f"{100 * np.expm1(p[0]):+.1f} ± {100 * np.exp(p[0]) * p[1]:.1f}")


def cells(values: object, text: Callable) -> list[str]:
    return ["–" if np.isnan(np.ravel(value)[0]) else text(value) for value in values]


def print_columns(columns: dict[str, list[str]], ways: list[str] = WAYS) -> None:
    print_row("", *columns, header=True)
    for row in zip(ways, *columns.values(), strict=True):
        print_row(*row)
    print()


def print_tables(trials: Trials) -> None:
    raw, calibrated = excess(trials, "loss"), excess(trials, "calibrated")
    print(f"{raw.shape[0]} tasks, {raw.shape[1]} seeds. Geometric means; ± is over tasks.\n")
    columns = {
        "Test loss over the best epoch's, %": percent(raw),
        "Calibrated": percent(calibrated),
    }
    for way in (MODEL, ENSEMBLE):
        paired = calibrated - calibrated[..., [way]]
        columns[f"Over {WAYS[way]}, paired, %"] = percent(paired)
        columns[f"Tasks that {WAYS[way]} wins–loses"] = [
            f"{(gaps > 1e-6).sum()}–{(gaps < -1e-6).sum()}" for gaps in paired.mean(1).T
        ]
    seconds = gathered(trials, "seconds")
    times = np.exp(np.log(seconds / seconds[..., [WAYS.index("No stopping")]]).mean((0, 1)))
    print_columns(columns | {"CPU time, in unstopped fits": cells(times, "{:.1f}".format)})

    classifies = np.array([task[0]["classifies"] for task in trials.values()])
    error, coverage = gathered(trials, "error"), 100 * gathered(trials, "coverage")
    optimism = np.log(gathered(trials, "reported") / gathered(trials, "loss"))
    for rows, name, values, text, region in (
        (classifies, "Accuracy, %", 100 * (1 - error), "{:.1f}", "sets"),
        (~classifies, "RMSE, in standard deviations", error, "{:.3f}", "intervals"),
    ):
        if rows.any():
            covered = zip(*over_tasks(coverage[rows]), strict=True)
            print_columns(
                {
                    f"{name} ({rows.sum()} tasks)": cells(values[rows].mean((0, 1)), text.format),
                    f"90% {region} cover, %": cells(covered, "{0[0]:.1f} ± {0[1]:.1f}".format),
                    "Reported loss over the test loss, %": percent(optimism[rows]),
                }
            )

    print_estimates(trials)
    print_row("Calibrated, over the best epoch, %", "Kind", "Samples", "Plan", *WAYS, header=True)
    for (name, task), means in zip(trials.items(), 100 * np.expm1(calibrated.mean(1)), strict=True):
        about = TASKS[name].kind, TASKS[name].samples, task[0]["plan"]
        print_row(name, *about, *cells(means, "{:+.1f}".format))


def print_search(trials: Trials) -> None:
    ways, calibrated = list(next(iter(trials.values()))[0]["ways"]), excess(trials, "calibrated")
    grid = ways.index("Grid by hand")
    print(f"{calibrated.shape[0]} tasks, {calibrated.shape[1]} seeds.\n")
    seconds = gathered(trials, "seconds")
    times = np.exp(np.log(seconds / seconds[..., [grid]]).mean((0, 1)))
    columns = {
        "Calibrated, over the untuned best epoch, %": percent(calibrated),
        "Over bagging, paired, %": percent(calibrated - calibrated[..., [0]]),
        "Over the grid by hand, paired, %": percent(calibrated - calibrated[..., [grid]]),
        "CPU time, over the grid's": cells(times, "{:.2f}".format),
    }
    print_columns(columns, ways)
    print_estimates(trials)


def print_estimates(trials: Trials) -> None:
    """`best_score` and `estimate()` of each of IACV's runs, against its test loss."""
    titles = "`best_score` over the test loss, %", "`estimate()`", "95% intervals hold it, %"
    print_row("", *titles, header=True)
    for name in next(iter(trials.values()))[0]["estimates"]:
        found = np.array([[trial["estimates"][name] for trial in task] for task in trials.values()])
        tested, reported, value, low, high = np.moveaxis(found, -1, 0)
        errors = np.log(np.stack([reported, value], -1) / tested[..., None])
        held = "{:.0f} ± {:.0f}".format(*over_tasks(100 * ((low <= tested) & (tested <= high))))
        print_row(name, *percent(errors), held)
    print()


def draw(trials: Trials, path: Path) -> None:
    from matplotlib.figure import Figure

    logs, rows = excess(trials, "calibrated"), np.arange(len(WAYS))
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    ax = figure.subplots()
    ax.set_xscale("symlog", linthresh=20, linscale=2)
    ax.axvline(0, color="0.3", linewidth=0.8)
    for offset, task in zip(np.linspace(0.1, 0.3, len(logs)), logs.mean(1), strict=True):
        ax.plot(100 * np.expm1(task), rows + offset, ".", color="0.7", markersize=4)
    for row, mean, error in zip(rows, *over_tasks(logs), strict=True):
        colour = "C1" if row >= MODEL else "C0"
        low, value, high = 100 * np.expm1([mean - error, mean, mean + error])
        ax.errorbar(value, row, xerr=[[value - low], [high - value]], fmt="o", color=colour)
        ax.text(value, row - 0.17, f"{value:+.1f}%", ha="center", color=colour, fontsize=9)
    (left, right), ticks = ax.get_xlim(), (-50, -20, -10, 0, 10, 20, 50, 100, 200, 500, 1000)
    ticks = [tick for tick in ticks if left <= tick <= right]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_yticks(rows, [way.replace("`", "") for way in WAYS])
    ax.set_ylim(len(WAYS) - 0.4, -0.7)
    ax.set_xlabel("Test loss above the best epoch in hindsight, % (lower is better)")
    ax.set_title(
        f"Geometric mean ± standard error over {len(logs)} tasks (grey), with {logs.shape[1]} "
        "seeds each.\nClassifiers are calibrated wherever samples were held out.",
        fontsize=10,
    )
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)
