"""Time and memory, as ratios within one run. Run it on an idle machine."""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from statistics import median
from typing import Any
from unittest import mock

import pytorch_lightning as pl
from torch.utils.data import DataLoader

from benchmarks import memory, networks, peers, workloads
from benchmarks.common import fit, plan_of, print_row
from benchmarks.workloads import Workload
from iacv_torch import IACVCallback
from iacv_torch.run.stepper import ShadowStepper


@dataclass(frozen=True)
class Effort:
    repeats: int  # of the small fits, whose median counts
    share: float  # of each row's epochs

    def epochs(self, usual: int) -> int:
        return max(2, round(usual * self.share))


Cells = tuple[Any, ...]
Row = Callable[[Effort], Cells]


class EpochClock(pl.Callback):
    def __init__(self) -> None:
        self.ticks: list[float] = []

    def on_train_epoch_start(self, *_: Any) -> None:
        self.ticks.append(time.perf_counter())

    def typical(self) -> float:
        return median(b - a for a, b in zip(self.ticks, self.ticks[1:], strict=False))


def epoch_seconds(workload: Workload, epochs: int, *callbacks: pl.Callback) -> float:
    fit(*workload(), epochs, clock := EpochClock(), *callbacks)
    return clock.typical()


def watched(workload: Workload, epochs: int, **settings: Any) -> tuple[float, str]:
    """Seconds for a whole fit with the callback, and its rule and shadows."""
    return fit(*workload(), epochs, callback := IACVCallback(**settings)), plan_of(callback)


def against_folds(title: str, workload: Workload, usual: int, folds: int | str = 5) -> Row:
    def row(effort: Effort) -> Cells:
        epochs = effort.epochs(usual)
        model, loader = workload()
        first: Any = [next(iter(loader))]
        fit(model, DataLoader(first, None), 1)  # kernels are set up on first use
        plain = fit(*workload(), epochs)
        crossed = plain + peers.five_folds_seconds(workload, epochs)
        ours, plan = watched(workload, epochs, folds=folds)
        one = watched(workload, epochs, folds=5, max_shadows=1)[0]
        ratios = crossed / plain, ours / plain, ours / crossed, one / plain
        return title, epochs * len(loader), plan, f"{plain:.1f} s", *map(times, ratios)

    return row


def medians(
    workload: Workload, epochs: int, repeats: int, **settings: Any
) -> tuple[float, float, str]:
    """Seconds without and with the callback, taken in turn, and its rule and shadows."""
    runs = [
        (fit(*workload(), epochs), *watched(workload, epochs, **settings)) for _ in range(repeats)
    ]
    return median(run[0] for run in runs), median(run[1] for run in runs), runs[0][2]


def against_plain(title: str, workload: Workload, usual: int, folds: int | str = "auto") -> Row:
    def row(effort: Effort) -> Cells:
        epochs = effort.epochs(usual)
        plain, ours, plan = medians(workload, epochs, effort.repeats, folds=folds)
        crossed = plain + peers.five_folds_seconds(workload, epochs)
        return title, epochs, plan, f"{plain:.1f} s", times(ours / plain), times(crossed / plain)

    return row


def against_hand(effort: Effort) -> Cells:
    epochs, workload = effort.epochs(80), partial(workloads.network, 256)
    plain, ours, plan = medians(workload, epochs, effort.repeats, folds="loo")
    by_hand = median(peers.stacked_mlps_seconds(256, epochs) for _ in range(effort.repeats))
    seconds = (f"{value:.1f} s" for value in (plain, ours - plain, by_hand))
    return "MLP 64-64-10, n=256", plan, *seconds, times((ours - plain) / by_hand)


def against_exact(n: int, p: int, effort: Effort) -> Cells:
    workload, epochs = partial(workloads.logistic, n, p, True), effort.epochs(100)
    spent: list[float] = []

    def timed(name: str) -> Any:
        original = getattr(ShadowStepper, name)

        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = original(*arguments)
            spent.append(time.perf_counter() - start)
            return result

        return mock.patch.object(ShadowStepper, name, call)

    with timed("gradients"), timed("step_shadows"):
        added = epoch_seconds(workload, epochs, IACVCallback(folds="loo"))
    added -= epoch_seconds(workload, epochs)
    update = median(spent[::2]) + median(spent[1::2])
    exact = peers.exact_step_seconds(n, p, steps=max(3, 10**8 // n**2))
    cells = [(f"{ours * 1e3:.2f} ms", f"{exact / ours:.1f}×") for ours in (update, added)]
    return f"n={n}, p={p}", f"{exact * 1e3:.1f} ms", *cells[0], *cells[1]


def scaling(title: str, make: Callable[[int], Any], usual: int, effort: Effort) -> Cells:
    """Loading a large table in one batch would hide what is added, so that comes free."""
    sizes, epochs = [partial(make, n) for n in (5000, 50_000)], effort.epochs(usual)
    plain = [epoch_seconds(workload, epochs) for workload in sizes]
    small, large = (
        epoch_seconds(workload, epochs, IACVCallback()) - seconds
        for workload, seconds in zip(sizes, plain, strict=True)
    )
    return title, f"{large / small:.1f}×", f"{plain[1] / plain[0]:.1f}×"


def against_real_mlp(effort: Effort) -> Cells:
    title = "RealMLP of pytabkit, n=1024"
    if not find_spec("pytabkit"):
        return title, "pytabkit is not installed", ""
    peers.real_mlp_seconds(64, 1, folds=1)
    one, five = (peers.real_mlp_seconds(1024, effort.epochs(32), folds) for folds in (1, 5))
    return title, f"{one:.1f} s", times(five / one)


def times(ratio: float) -> str:
    return f"{ratio:.2f}×"


def texts(make: Callable[[], Any], n: int, batch_size: int, lr: float) -> Workload:
    return partial(workloads.texts, make, n, batch_size, lr)


def ragged(make: Callable[[], Any]) -> Workload:
    return partial(workloads.ragged_texts, make, 480)


_AGAINST_FOLDS = (
    "Steps | Rule, shadows | Plain fit | 5-fold CV | With IACV | IACV over CV | `max_shadows=1`"
)
TABLES: dict[str, dict[str, Row]] = {
    f"Five folds | {_AGAINST_FOLDS}": {
        "minilm": against_folds("MiniLM in full", texts(networks.MiniLM, 80, 8, 2e-5), 3),
        "lora": against_folds(
            "MiniLM with LoRA", texts(partial(networks.MiniLM, lora=True), 80, 8, 2e-4), 4
        ),
        "resnet18": against_folds("resnet18 at 32×32", partial(workloads.resnet18, 320), 3),
        "transformer": against_folds(
            "Small transformer", texts(networks.SmallTransformer, 640, 32, 1e-3), 6
        ),
        "batch-norm": against_folds("BatchNorm CNN", partial(workloads.batch_norm_cnn, 960), 7),
    },
    f"Default arguments | {_AGAINST_FOLDS}": {
        "shapes": against_folds("Varying shapes", ragged(networks.SmallTransformer), 4, "auto"),
        "packed": against_folds("Packed LSTM", ragged(networks.PackedLSTM), 6, "auto"),
    },
    "Whole fit | Epochs | Rule, shadows | Plain fit | With IACV | 5-fold CV": {
        "logistic": against_plain(
            "Logistic GD, n=1000, p=20", partial(workloads.logistic, 1000, 20), 300, "loo"
        ),
        "mlp": against_plain("MLP 64-64-10, n=1024", partial(workloads.network, 1024), 40, 32),
        "frozen": against_plain(
            "Head on a frozen CNN, n=512", partial(workloads.on_backbone, 512), 16
        ),
    },
    "Leave-one-out | Rule, shadows | Plain fit | IACV adds | Shadows by hand | Ratio": {
        "by-hand": against_hand
    },
    "Logistic GD | Exact LOO step | Shadow update | Faster by | All that IACV adds | Faster by": {
        f"exact-{n}": partial(against_exact, n, p)
        for n, p in ((1000, 20), (5000, 50), (20_000, 50))
    },
    "From 5000 to 50,000 samples | Time that IACV adds | Time without IACV": {
        "scaling-mlp": partial(scaling, "MLP 64-64-10", workloads.network, 4),
        "scaling-logistic": partial(
            scaling, "Logistic GD, p=20", lambda n: workloads.logistic(n, 20, True), 30
        ),
    },
    "Peer | Single fit | Five folds at once": {"realmlp": against_real_mlp},
}


def main() -> None:
    names = [*(name for rows in TABLES.values() for name in rows), "memory"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=names, nargs="+", default=names, help="rows to measure")
    parser.add_argument("--repeats", type=int, default=3, help="of the small fits")
    parser.add_argument("--epochs", type=float, default=1.0, help="a factor on each row's epochs")
    arguments = parser.parse_args()
    effort = Effort(arguments.repeats, arguments.epochs)
    fit(*workloads.network(64), 1, IACVCallback())  # torch imports much of itself on first use
    for header, rows in TABLES.items():
        if chosen := [row for name, row in rows.items() if name in arguments.only]:
            print_row(*header.split(" | "), header=True)
            for row in chosen:
                print_row(*row(effort))
            print()
    if "memory" in arguments.only:
        memory.report()


if __name__ == "__main__":
    main()
