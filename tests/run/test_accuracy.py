"""The default curve against exact leave-one-out on real tables, and the benchmarks' own code."""

import dataclasses

import pytest

from benchmarks import accuracy, stopping
from benchmarks.tasks import TASKS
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


def test_no_way_of_stopping_the_same_run_beats_its_best_epoch(monkeypatch):
    monkeypatch.setitem(
        TASKS, "short", dataclasses.replace(TASKS["Diabetes, MLP"], epochs=8, lr=0.05)
    )
    excess = dict(
        zip(stopping.WAYS, (pair[0] for pair in stopping.trial("short", 0)[1]), strict=True)
    )
    del excess["Holdout"]  # it trains another model, on less data
    assert min(excess.values()) >= 0
