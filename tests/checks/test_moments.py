"""When the checks are called, and what follows from their findings."""

from itertools import count

import pytest

from iacv_torch import IACVError, IACVWarning
from iacv_torch.checks.gradient import GradientCheck
from iacv_torch.checks.moments import Checks
from iacv_torch.results.results import record_of
from tests.kit import Module, classes, mlp, shuffled, watched


def run(**settings):
    return watched(Module(mlp()), shuffled(classes(8)), 4, folds=2, **settings)


def test_the_moments_come_in_the_documented_order(monkeypatch):
    calls = []
    for name in [name for name in vars(Checks) if name.startswith(("at_", "before_", "after_"))]:
        monkeypatch.setattr(Checks, name, lambda *_, name=name: calls.append(name))
    run()
    update, evaluation = ["before_reading", "after_reading"], ["before_evaluation", "at_evaluation"]
    rehearsal = ["at_evaluation"]
    step = ["before_step", "after_step"]
    expected = [*update, *rehearsal, "at_start", *step, *update, *step, *evaluation, *update]
    assert calls[: len(expected)] == expected


def test_a_change_of_meaning_warns_once_and_restarts_each_time(monkeypatch):
    def change(scores):
        return "Look again." if scores.epoch in (1, 2) else None

    monkeypatch.setattr("iacv_torch.checks.moments.change_of_meaning", change)
    with pytest.warns(IACVWarning, match="Look again") as caught:
        callback = run(min_delta=10)
    assert sum(warning.category is IACVWarning for warning in caught) == 1
    assert record_of(callback).best_index == 2


def test_an_error_refuses_at_the_start_and_later_ends_the_curve(monkeypatch):
    def fail_after(updates):
        calls = count()

        def check(*_):
            if next(calls) >= updates:
                raise IACVError("No more.")

        monkeypatch.setattr(GradientCheck, "check", check)

    fail_after(0)
    with pytest.raises(IACVError, match="No more"):
        run()
    fail_after(3)
    with pytest.warns(IACVWarning, match="stopped tracking after 3 steps.*No more"):
        assert len(run().history) == 1
