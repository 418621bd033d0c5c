"""How far the default curve lies from exact leave-one-out, on real data."""

import argparse
from statistics import median

import torch

from benchmarks.common import fit, print_row
from benchmarks.tasks import TASKS, Task
from iacv_torch import IACVCallback


def curve(callback: IACVCallback) -> torch.Tensor:
    return torch.tensor([row["loo_loss"] for row in callback.history])


def errors(task: Task, seed: int) -> tuple[float, float, str]:
    """The relative error at the best epoch and at worst up to twice that, and the plan."""
    default, exact = IACVCallback(), IACVCallback(method="exact", folds="loo", prefix="exact")
    fit(*task.start(task.split(seed)[0], seed), task.epochs, default, exact)
    best = int(curve(exact).argmin())
    relative = (curve(default) / curve(exact) - 1).abs()
    plan = default._record.plan
    assert plan
    return (
        float(relative[best]),
        float(relative[: 2 * (best + 1)].max()),
        f"{plan.method}, {plan.count}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cnn", action="store_true", help="include the CNN, which is slow")
    arguments = parser.parse_args()
    columns = "At the best epoch", "Up to twice the best epoch", "Same, worst seed"
    print_row("Task", "Rule, shadows", *columns, header=True)
    for name, task in TASKS.items():
        if arguments.cnn or "CNN" not in name:
            at_best, worst, plans = zip(
                *(errors(task, s) for s in range(arguments.seeds)), strict=True
            )
            print_row(
                name, plans[0], *(f"{v:.1%}" for v in (median(at_best), median(worst), max(worst)))
            )


if __name__ == "__main__":
    main()
