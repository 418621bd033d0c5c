"""How far the default curve lies from exact leave-one-out, on real data."""

import argparse
from statistics import median

import torch

from benchmarks.common import fit, plan_of, print_row
from benchmarks.tasks import TASKS, Task
from iacv_torch import IACVCallback


def curve(callback: IACVCallback) -> torch.Tensor:
    return torch.tensor([row["loo_loss"] for row in callback.history])


def errors(task: Task, seed: int, *callbacks: IACVCallback) -> list[tuple[float, float]]:
    """Each callback's relative error at the best epoch, and at worst up to twice that epoch."""
    truth = IACVCallback(method="exact", folds="loo", prefix="truth")
    fit(*task.start(task.split(seed)[0], seed), task.epochs, truth, *callbacks)
    best = int(curve(truth).argmin())
    relative = [(curve(callback) / curve(truth) - 1).abs() for callback in callbacks]
    return [(float(error[best]), float(error[: 2 * (best + 1)].max())) for error in relative]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cnn", action="store_true", help="include the CNN, which is slow")
    arguments = parser.parse_args()
    columns = "At the best epoch", "Up to twice that epoch", 'Same, with `method="exact"`'
    print_row("Median (worst seed)", "Rule, shadows", *columns, header=True)
    for name, task in TASKS.items():
        if "CNN" in name and not arguments.cnn:
            continue
        found = []
        for seed in range(arguments.seeds):
            default, exact = IACVCallback(), IACVCallback(method="exact", prefix="exact")
            ours, theirs = errors(task, seed, default, exact)
            found.append((*ours, theirs[1]))
        cells = (f"{median(column):.1%} ({max(column):.1%})" for column in zip(*found, strict=True))
        print_row(name, plan_of(default), *cells)


if __name__ == "__main__":
    main()
