"""The shadows follow the update that the loop really made."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from iacv_torch import IACVError, IACVTracker
from tests.kit import Module, adam, classes, close, cross_entropy, mlp
from tests.oracle import Step, refit

both = pytest.mark.parametrize("method", ["exact", "refit"])


def tracked(module, **settings):
    optimizer = adam(module)
    loader = DataLoader(classes(24), 8)
    return IACVTracker(module, optimizer, cross_entropy, loader, folds=3, **settings), optimizer


@both
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("skipped", [0, 1])
@pytest.mark.parametrize("with_norm", [False, True])
@pytest.mark.parametrize("with_graph", [False, True])
def test_a_step_without_a_backward_pass_trains_no_shadow(skipped, with_norm, with_graph, method):
    module = Module(mlp(4, 3, *[nn.BatchNorm1d(6)] * with_norm), optimizer=adam)
    start, (tracker, optimizer), steps = copy.deepcopy(module), tracked(module, method=method), []
    for epoch in range(2):
        for number, batch in enumerate(tracker.batches()):
            steps.append(Step(torch.arange(8) + 8 * number, (*batch, number), epoch, None))
            with torch.set_grad_enabled(with_graph or number != skipped):
                loss = tracker.step(batch)
            if number != skipped:
                loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    tracker.evaluate()

    def by_hand(module, batch, keep):
        loss = cross_entropy(module, [part[keep.bool()] for part in batch[:2]]) * keep.mean()
        return None if batch[2] == skipped else 3 * loss

    for fold in range(3):
        left_out = tracker.fold_ids == fold
        refitted = refit(start, steps, left_out, by_hand, accumulate=3)
        expected = cross_entropy(refitted, classes(24)[left_out]).item()
        close(tracker.loo_losses[left_out].mean().item(), expected, 1e-6)


@both
def test_a_small_term_outside_the_step_is_refused(method):
    module = Module(mlp())
    tracker, optimizer = tracked(module, method=method)
    penalty = 1e-3 * module.net[0].weight.square().sum()
    (tracker.step(next(tracker.batches())) + penalty).backward()
    with pytest.raises(IACVError, match=r"optimizer got for net\.0\.weight"):
        optimizer.step()


@pytest.mark.usefixtures("float64")
def test_a_search_goes_by_a_scheduler_that_is_made_after_the_tracker():
    start = Module(mlp())

    def trained(peak, **settings):
        tracker, optimizer = tracked(copy.deepcopy(start), **settings)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, peak, total_steps=5)
        for batch in tracker.batches():
            optimizer.zero_grad()
            tracker.step(batch).backward()
            optimizer.step()
            schedule.step()
        tracker.evaluate()
        return tracker

    own, other = trained(0.01, search={"lr": [0.05]}).search_results
    assert (own["lr"], other["lr"]) == (0.01, 0.05)
    close(other["best_score"], trained(0.05).best_score, 1e-6)
