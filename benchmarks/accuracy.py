"""How far the curve lies from exact leave-one-out, on real data."""

import argparse
from dataclasses import replace
from statistics import median

import torch

from benchmarks import tasks
from benchmarks.common import fit, mlp, plan_of, print_row
from benchmarks.tasks import Task
from iacv_torch import IACVCallback

NEAR = 0.08
TASKS = tasks.TASKS | {
    "Iris, MLP": Task("iris", lambda: mlp(4, 32, 3), 140, 1e-2, 150),
    "Breast cancer 500, MLP": replace(tasks.TASKS["Breast cancer, MLP"], samples=500, epochs=50),
    "Diabetes 400, MLP": replace(tasks.TASKS["Diabetes, MLP"], samples=400, epochs=50),
    "Digits 512, MLP": replace(tasks.TASKS["Digits, MLP"], samples=512, epochs=60),
    "Digits 1024, MLP": replace(tasks.TASKS["Digits, MLP"], samples=1024, epochs=50),
}


def curve(callback: IACVCallback) -> torch.Tensor:
    return torch.tensor([row["loo_loss"] for row in callback.history])


def errors(task: Task, seed: int, *callbacks: IACVCallback) -> list[float]:
    """Each callback's largest relative error, up to twice the best epoch."""
    truth = IACVCallback(method="exact", folds="loo", prefix="truth")
    fit(*task.start(task.split(seed)[0], seed), task.epochs, truth, *callbacks)
    until = 2 * (int(curve(truth).argmin()) + 1)
    return [float((curve(each) / curve(truth) - 1)[:until].abs().max()) for each in callbacks]


def cell(found: tuple[float, ...]) -> str:
    return f"{median(found):.1%} ({max(found):.1%}), {sum(error < NEAR for error in found)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", choices=TASKS, nargs="+", metavar="TASK")
    parser.add_argument("--cnn", action="store_true", help="include the CNN, which is slow")
    arguments = parser.parse_args()
    columns = "Default", "`folds=32`", '`method="linearized"`'
    print_row("Task", "Samples", "Rule, shadows", *columns, header=True)
    for name in arguments.only or [name for name in TASKS if arguments.cnn or "CNN" not in name]:
        found = []
        for seed in range(arguments.seeds):
            default = IACVCallback()
            fewer = IACVCallback(folds=32, prefix="fewer")
            linearized = IACVCallback(method="linearized", folds="loo", prefix="linearized")
            found.append(errors(TASKS[name], seed, default, fewer, linearized))
        print_row(name, TASKS[name].samples, plan_of(default), *map(cell, zip(*found, strict=True)))


if __name__ == "__main__":
    main()
