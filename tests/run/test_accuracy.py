"""The default curve against exact leave-one-out on real tables, and the benchmarks' own code."""

import pytest

from benchmarks import accuracy, tasks
from benchmarks.stopping_tasks import Task
from benchmarks.stopping_ways import trial
from iacv_torch import IACVCallback


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        *((f"{table}, MLP", 0) for table in ("Breast cancer", "Wine", "Diabetes")),
        *(("Breast cancer 500, MLP", seed) for seed in range(2)),  # too large for leave-one-out
    ],
)
def test_default_is_within_8_percent_up_to_twice_the_best_epoch(name, seed):
    assert accuracy.errors(accuracy.TASKS[name], seed, IACVCallback())[0] < 0.08


def test_no_way_of_stopping_the_same_run_beats_its_best_epoch():
    def diabetes():
        return tasks.load("diabetes")

    found = trial(Task("Table", diabetes, 50, lr=0.05, epochs=8, patience=2), seed=0)
    # The others train other models.
    ways = ["Holdout, then refit", "5-fold CV, then refit", "No stopping", "IACV model"]
    assert min(found["ways"][way]["loss"] for way in ways) >= found["best"]
