"""The curve against exact leave-one-out on real tables, and the benchmarks' own code."""

import pytest

from benchmarks import accuracy, tasks
from benchmarks.stopping.tasks import Task
from benchmarks.stopping.ways import trial
from iacv_torch import IACVCallback


@pytest.mark.parametrize("name", ["Breast cancer 500, MLP", "Diabetes 400, MLP"])
def test_128_folds_are_within_8_percent_up_to_twice_the_best_epoch(name):
    assert accuracy.errors(accuracy.TASKS[name], 0, IACVCallback(folds=128))[0] < 0.08


def test_no_way_of_stopping_the_same_run_beats_its_best_epoch():
    def diabetes():
        return tasks.load("diabetes")

    found = trial(Task("Table", diabetes, 50, lr=0.05, epochs=8, patience=2), seed=0)
    # The others train other models.
    ways = ["Holdout, then refit", "5-fold CV, then refit", "No stopping", "IACV model"]
    assert min(found["ways"][way]["loss"] for way in ways) >= found["best"]
