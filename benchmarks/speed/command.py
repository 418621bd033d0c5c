"""Times, as ratios within one run. Run it on an idle machine."""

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
from sklearn.model_selection import RepeatedKFold
from torch.utils.data import DataLoader

from benchmarks import networks, workloads
from benchmarks.common import fit, plan_of, print_row
from benchmarks.speed import peers
from benchmarks.speed.by_hand import Copies, PapersRule, Stacked
from benchmarks.speed.race import Entrant, Timing, race
from benchmarks.workloads import Workload
from iacv_torch import IACVCallback
from iacv_torch.run.shadows import Shadows


@dataclass(frozen=True)
class Effort:
    share: float  # of each row's epochs
    device: str

    def epochs(self, usual: int) -> int:
        return max(2, round(usual * self.share))


Cells = tuple[Any, ...]
Row = Callable[[Effort], Cells]


def timings(
    workload: Workload,
    epochs: int,
    *callbacks: pl.Callback,
    crossed: bool = False,
    device: str = "cpu",
) -> list[Timing]:
    """Of a plain fit, then of one with each callback, and last of 5-fold CV with its final fit."""
    model, loader = workload()
    first: Any = [next(iter(loader))]
    fit(model, DataLoader(first, None), 1, device=device)  # kernels are set up on first use
    fits = [Entrant(*workload()), *(Entrant(*workload(), [callback]) for callback in callbacks)]
    found = race(fits + (peers.five_folds(workload) if crossed else []), epochs, device)
    return found[: len(fits)] + [sum(found[len(fits) :], found[0])] * crossed


def against_folds(title: str, workload: Workload, usual: int) -> Row:
    def row(effort: Effort) -> Cells:
        epochs = effort.epochs(usual)
        ours = (
            IACVCallback(),
            IACVCallback(folds=5),
            IACVCallback(folds=5, max_shadows=1),
            IACVCallback(folds=2),
        )
        copies = Copies(5), Copies(1), Copies(2, folds=2)
        plain, default, five, one, two, five_by_hand, one_by_hand, two_by_hand, crossed = timings(
            workload, epochs, *ours, *copies, crossed=True, device=effort.device
        )
        assert [*map(plan_of, ours)] == ["refit, 3", "refit, 5", "refit, 1", "refit, 2"]
        ratios = [timing.over(crossed) for timing in (default, five, five_by_hand)]
        ratios += [timing.over(plain) for timing in (one, one_by_hand, two, two_by_hand)]
        steps = epochs * len(workload()[1])
        return title, steps, f"{plain.whole:.1f} s", times(crossed.whole / plain.whole), *ratios

    return row


def against_plain(
    title: str, workload: Workload, usual: int, folds: int | str, by_hand: Callable[[], pl.Callback]
) -> Row:
    def row(effort: Effort) -> Cells:
        epochs, callback = effort.epochs(usual), IACVCallback(folds=folds)
        plain, *watched, crossed = timings(workload, epochs, callback, by_hand(), crossed=True)
        ratios = times(crossed.whole / plain.whole), *(timing.over(plain) for timing in watched)
        return title, epochs, plan_of(callback), f"{plain.whole:.1f} s", *ratios

    return row


def with_defaults(title: str, workload: Workload, usual: int) -> Row:
    def row(effort: Effort) -> Cells:
        callback = IACVCallback()
        plain, ours, crossed = timings(
            workload, effort.epochs(usual), callback, crossed=True, device=effort.device
        )
        ratios = ours.over(plain), ours.over(crossed)
        return title, plan_of(callback), f"{plain.whole:.1f} s", *ratios

    return row


def searching(title: str, workload: Workload, usual: int, **settings: Any) -> Row:
    def row(effort: Effort) -> Cells:
        callback = IACVCallback(**settings)
        plain, ours, crossed = timings(
            workload, effort.epochs(usual), callback, crossed=True, device=effort.device
        )
        count = len(callback.search_results)
        by_hand = times(1 + count * (crossed.whole / plain.whole - 1))
        return title, count, plan_of(callback), f"{plain.whole:.1f} s", ours.over(plain), by_hand

    return row


def repeating(effort: Effort) -> Cells:
    """By hand, five repeats are five times the folds of one, and a final fit."""
    workload = partial(workloads.network, 256)
    callback = IACVCallback(folds=RepeatedKFold(n_splits=5, n_repeats=5, random_state=0))
    plain, ours, crossed = timings(workload, effort.epochs(80), callback, crossed=True)
    by_hand = plain.whole + 5 * (crossed.whole - plain.whole)
    ratios = ours.over(plain), times(by_hand / plain.whole), times(ours.whole / by_hand)
    return "MLP 64-64-10, n=256", plan_of(callback), f"{plain.whole:.1f} s", *ratios


def against_exact(n: int, p: int, effort: Effort) -> Cells:
    workload, epochs = partial(workloads.logistic, n, p, True), effort.epochs(300)
    spent: list[float] = []

    def clocked(name: str) -> Any:
        original = getattr(Shadows, name)

        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = original(*arguments)
            spent.append(time.perf_counter() - start)
            return result

        return mock.patch.object(Shadows, name, call)

    with clocked("gradients"), clocked("step"):
        plain, ours, theirs = timings(workload, epochs, IACVCallback(folds="loo"), PapersRule())
    update = median(spent[::2]) + median(spent[1::2])
    exact = peers.exact_step_seconds(n, p, steps=max(3, 10**8 // n**2))
    steps = update, ours.epoch - plain.epoch, theirs.epoch - plain.epoch
    cells = (f"{step * 1e3:.2f} ms ({exact / step:.1f}×)" for step in steps)
    return f"n={n}, p={p}", f"{exact * 1e3:.1f} ms", *cells


def scaling(title: str, make: Callable[[int], Any], usual: int, effort: Effort) -> Cells:
    """Loading a large table in one batch would hide what is added, so that comes free."""
    fits = [Entrant(*make(n), used) for n in (5000, 50_000) for used in ([], [IACVCallback()])]
    small, small_watched, large, large_watched = (t.epoch for t in race(fits, effort.epochs(usual)))
    added = (large_watched - large) / (small_watched - small)
    return title, f"{added:.1f}×", f"{large / small:.1f}×"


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
    "Steps | Plain fit | 5-fold CV | The default, over CV | `folds=5`, over CV | By hand | "
    "`max_shadows=1`, over plain | By hand | `folds=2`, over plain | By hand"
)
_AGAINST_PLAIN = "Epochs | Rule, shadows | Plain fit | 5-fold CV | With IACV | By hand"
TABLES: dict[str, dict[str, Row]] = {
    f"`refit` | {_AGAINST_FOLDS}": {
        "minilm": against_folds("MiniLM in full", texts(networks.MiniLM, 80, 8, 2e-5), 3),
        "lora": against_folds(
            "MiniLM with LoRA", texts(partial(networks.MiniLM, lora=True), 80, 8, 2e-4), 4
        ),
        "resnet18": against_folds("resnet18 at 32×32", partial(workloads.resnet18, 320), 3),
        "transformer": against_folds(
            "Small transformer", texts(networks.SmallTransformer, 640, 32, 1e-3), 6
        ),
        "batch-norm": against_folds("BatchNorm CNN", partial(workloads.batch_norm_cnn, 960), 7),
        "shapes": against_folds("Varying shapes", ragged(networks.SmallTransformer), 4),
        "packed": against_folds("Packed LSTM", ragged(networks.PackedLSTM), 6),
    },
    f"Traced | {_AGAINST_PLAIN}": {
        "logistic": against_plain(
            "Logistic GD, n=1000, p=20",
            partial(workloads.logistic, 1000, 20),
            300,
            "loo",
            PapersRule,
        ),
        "mlp": against_plain(
            "MLP 64-64-10, n=1024", partial(workloads.network, 1024), 40, 32, partial(Stacked, 32)
        ),
        "by-hand": against_plain(
            "MLP 64-64-10, n=256", partial(workloads.network, 256), 80, "loo", partial(Stacked, 256)
        ),
        "frozen": against_plain(
            "Head on a frozen CNN, n=512",
            partial(workloads.on_backbone, 512),
            16,
            32,
            partial(Stacked, 32),
        ),
    },
    "Defaults | Rule, shadows | Plain fit | Over the plain fit | Over 5-fold CV": {
        "default-mlp": with_defaults("MLP 64-64-10, n=256", partial(workloads.network, 256), 80),
        "default-tiny": with_defaults("MLP 64-64-10, n=48", partial(workloads.network, 48), 200),
        "default-gru": with_defaults("GRU, 24 steps, n=256", partial(workloads.recurrent, 256), 30),
        "default-head": with_defaults(
            "Head on a frozen CNN, n=512", partial(workloads.on_backbone, 512), 8
        ),
    },
    "Search | Settings | Rule, shadows | Plain fit | With IACV | 5-fold CV of each": {
        "search-mlp": searching(
            "MLP 64-64-10, n=512",
            partial(workloads.network, 512),
            60,
            folds=5,
            search={"lr": [3e-4, 1e-3, 3e-3], "weight_decay": [0, 1e-3, 1e-2, 1e-1]},
        ),
        "search-lasso": searching(
            "Logistic lasso, n=1000, p=20",
            partial(workloads.lasso, 1000, 20),
            200,
            folds="loo",
            search={"l1": [0, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50]},
        ),
    },
    "5 × 5 folds | Rule, shadows | Plain fit | With IACV | By hand | IACV over by hand": {
        "repeats": repeating
    },
    "Logistic GD | Exact LOO step | Shadow update | All that IACV adds | The rule by hand": {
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
# The other tables' peers are written for the CPU.
ON_ANY_DEVICE = [
    name
    for header, rows in TABLES.items()
    if header.startswith(("`refit`", "Defaults", "Search"))
    for name in rows
]


def main() -> None:
    names = [name for rows in TABLES.values() for name in rows]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=names, nargs="+", help="rows to measure")
    parser.add_argument("--epochs", type=float, default=1.0, help="a factor on each row's epochs")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    arguments = parser.parse_args()
    effort = Effort(arguments.epochs, arguments.device)
    allowed = names if effort.device == "cpu" else ON_ANY_DEVICE
    arguments.only = arguments.only or allowed
    if others := set(arguments.only) - set(allowed):
        parser.error(f"these rows are for the CPU alone: {', '.join(sorted(others))}")
    # torch imports much of itself on first use
    fit(*workloads.network(64), 1, IACVCallback(), device=effort.device)
    for header, rows in TABLES.items():
        if chosen := [row for name, row in rows.items() if name in arguments.only]:
            print_row(*header.split(" | "), header=True)
            for row in chosen:
                print_row(*row(effort))
            print()
