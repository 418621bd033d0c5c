"""What a validation on `held_out` takes, against the same validation on an ordinary set.

Both run inside a fit with five folds, on as many samples and at the same batch size. Only the
validation loop is timed, so IACV's own evaluation is in neither.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import pytorch_lightning as pl
from torch.utils.data import DataLoader

from benchmarks import workloads
from benchmarks.common import print_row
from benchmarks.speed.race import Entrant, race
from benchmarks.workloads import Workload
from iacv_torch import IACVCallback, IACVWarning, held_out

FOLDS, BATCH = 5, 32
CASES: list[tuple[str, Workload, int]] = [  # each with its epochs
    ("MLP 64-64-10, n=200", partial(workloads.network, 200), 60),
    ("MLP 64-64-10, n=1024", partial(workloads.network, 1024), 30),
    ("BatchNorm CNN, n=192", partial(workloads.batch_norm_cnn, 192), 20),
    ("BatchNorm CNN, n=1024", partial(workloads.batch_norm_cnn, 1024), 8),
    ("ResNet-18, n=192", partial(workloads.resnet18, 192), 10),
]


class Stopwatch(pl.Callback):
    """Times each pass of the loop. IACV has made its evaluation before that."""

    def __init__(self) -> None:
        self.seconds: list[float] = []
        self.batches = 0

    def on_train_start(self, trainer: Any, module: Any) -> None:
        loop = trainer.fit_loop.epoch_loop.val_loop
        loop.run = partial(self._timed, loop.run)

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        self.batches = trainer.num_val_batches[0]

    def _timed(self, run: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        result = run()
        self.seconds.append(time.perf_counter() - start)
        return result


def main() -> None:
    warnings.filterwarnings("ignore", "The samples of a validation loader", IACVWarning)
    print_row("", "Ordinary", "Its batches", "`held_out`", "Its batches", "Ratio", header=True)
    for title, workload, epochs in CASES:
        entrants, watches = [], [Stopwatch(), Stopwatch()]
        for mark, watch in zip((lambda loader: loader, held_out), watches, strict=True):
            model, loader = workload()
            val = mark(DataLoader(loader.dataset, BATCH))
            entrants.append(Entrant(model, loader, [IACVCallback(folds=FOLDS), watch], val))
        race(entrants, epochs)
        ordinary, ours = (median(watch.seconds) for watch in watches)
        cells = (f"{ordinary * 1e3:.1f} ms", watches[0].batches, f"{ours * 1e3:.1f} ms")
        print_row(title, *cells, watches[1].batches, f"{ours / ordinary:.2f}×")


if __name__ == "__main__":
    main()
