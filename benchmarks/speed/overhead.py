"""What IACV takes beyond the shadows' arithmetic: at each step, and at the start."""

import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import FrameType
from typing import IO, Any

import pytorch_lightning as pl

import iacv_torch
from benchmarks import workloads
from benchmarks.common import fit, plan_of, print_row
from benchmarks.speed.by_hand import Copies, PapersRule, Stacked
from benchmarks.speed.race import Entrant, race
from benchmarks.workloads import Workload
from iacv_torch import IACVCallback

_PACKAGE = str(Path(iacv_torch.__file__).parent)
_STEADY_STEP = 40  # no scheduled check comes at this one, and no evaluation in the MLP's fit

# A title, the workload, its epochs, IACV's arguments, and the same shadows by hand.
Case = tuple[str, Workload, int, dict[str, Any], Callable[[], pl.Callback]]
_MLP, _LOO = partial(workloads.network, 1024), {"folds": "loo"}
_REFIT = {"folds": 3, "method": "refit"}, partial(Copies, 3, folds=3)
CASES: list[Case] = [
    ("Logistic GD, n=1000", partial(workloads.logistic, 1000, 20, True), 300, _LOO, PapersRule),
    ("Logistic GD, n=20000", partial(workloads.logistic, 20000, 50, True), 100, _LOO, PapersRule),
    ("MLP 64-64-10", _MLP, 20, {"folds": 32}, partial(Stacked, 32)),
    ("MLP 64-64-10", _MLP, 20, {"folds": 4}, partial(Stacked, 4)),
    ("BatchNorm CNN", partial(workloads.batch_norm_cnn, 192), 15, *_REFIT),
    ("Deep and thin CNN", partial(workloads.thin_cnn, 192), 15, *_REFIT),
]


def calls_in_a_step(method: str) -> int:
    """Count the calls of IACV's Python functions in one step, comprehensions included."""
    # IACV would watch a counter or a closure, like any other state, and that takes calls too.
    with tempfile.TemporaryFile() as tally:
        counting = pl.callbacks.LambdaCallback(on_train_batch_end=partial(_switch, tally))
        fit(*_MLP(), 2, IACVCallback(folds=4, method=method), counting)
        return tally.tell()


def _switch(tally: IO[bytes], trainer: Any, *_: Any) -> None:
    sys.setprofile(partial(_note, tally) if trainer.global_step == _STEADY_STEP else None)


def _note(tally: IO[bytes], frame: FrameType, event: str, _: Any) -> None:
    if event == "call" and frame.f_code.co_filename.startswith(_PACKAGE):
        tally.write(b".")


def main() -> None:
    fit(*workloads.network(64), 1, IACVCallback())  # torch imports much of itself on first use
    columns = "Rule, shadows", "Plain step", "With IACV", "By hand", "IACV over by hand"
    print_row("", *columns, "IACV's start, in plain steps", header=True)
    for title, workload, epochs, arguments, by_hand in CASES:
        callback = IACVCallback(**arguments)
        entrants = [Entrant(*workload(), used) for used in ([], [callback], [by_hand()])]
        plain, ours, theirs = race(entrants, epochs)
        step = plain.epoch / len(entrants[0].loader)
        ratios = ours.over(plain), theirs.over(plain), ours.over(theirs)
        start = (ours.first - ours.epoch) / step
        print_row(title, plan_of(callback), f"{step * 1e3:.1f} ms", *ratios, f"{start:.0f}")
    traced, refit = map(calls_in_a_step, ("exact", "refit"))
    print(f"\nCalls in a step of the MLP with 4 folds: {traced} under exact, {refit} under refit.")


if __name__ == "__main__":
    main()
