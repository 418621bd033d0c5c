"""A new check needs only the protocol."""

import pytest

from iacv_torch import IACVError, IACVWarning
from iacv_torch.checks.protocol import Check, Notice
from iacv_torch.results.results import record_of
from tests.kit import Module, classes, mlp, shuffled, watched


def run_with(monkeypatch, check, **settings):
    monkeypatch.setattr("iacv_torch.checks.standard.AuditCheck", lambda: check)
    return watched(Module(mlp()), shuffled(classes(8)), 4, folds=2, **settings)


def test_the_hooks_come_in_the_documented_order(monkeypatch):
    calls = []
    hooks = [name for name in vars(Check) if name.startswith(("at_", "before_", "after_"))]
    noting = {name: lambda *_, name=name: calls.append(name) for name in hooks}
    run_with(monkeypatch, type("Noting", (Check,), noting)())
    update, evaluation = ["before_update", "at_update"], ["before_evaluation", "at_evaluation"]
    rehearsal = ["at_evaluation"]
    step = ["before_step", "after_step"]
    expected = [*update, *rehearsal, "at_start", *step, *update, *step, *evaluation, *update]
    assert calls[: len(expected)] == expected


def test_a_notice_warns_once_and_restarts_each_time(monkeypatch):
    class Restarting(Check):
        def at_evaluation(self, scores):
            return Notice("Look again.", restarts=True) if scores.epoch in (1, 2) else None

    with pytest.warns(IACVWarning, match="Look again") as caught:
        callback = run_with(monkeypatch, Restarting(), min_delta=10)
    assert sum(warning.category is IACVWarning for warning in caught) == 1
    assert record_of(callback).best_index == 2


def test_an_error_refuses_at_the_start_and_later_ends_the_curve(monkeypatch):
    class Failing(Check):
        def __init__(self, updates):
            self.left = updates

        def at_update(self, update):
            self.left -= 1
            if self.left < 0:
                raise IACVError("No more.")

    with pytest.raises(IACVError, match="No more"):
        run_with(monkeypatch, Failing(0))
    with pytest.warns(IACVWarning, match="stopped tracking after 3 steps.*No more"):
        assert len(run_with(monkeypatch, Failing(3)).history) == 1
