"""A loss that changes after many steady evaluations is scored as it is, at the very next one."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from iacv_torch import IACVTracker
from tests.kit import classes, close

pytestmark = pytest.mark.usefixtures("float64")

STEPS, CHANGES_AT = 24, 21


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = nn.Linear(4, 3)
        self.register_buffer("temperature", torch.ones(()))
        self.factor_in_eval_mode = 1.0


def step(net, batch):
    logits = net.head(batch[0]) / net.temperature
    return F.cross_entropy(logits * (1 if net.training else net.factor_in_eval_mode), batch[1])


def write_buffer(net, value):
    net.temperature.fill_(value)


def set_number(net, value):
    net.factor_in_eval_mode = value


def curve_under(method, schedule):
    torch.manual_seed(0)
    net = Net()
    optimizer = torch.optim.SGD(net.parameters(), 0.1)
    tracker = IACVTracker(net, optimizer, step, DataLoader(classes(12), 12), method=method, folds=3)
    for number in range(STEPS):
        schedule(net, 1.0 if number < CHANGES_AT else 1.005)
        for batch in tracker.batches():
            optimizer.zero_grad()
            tracker.step(batch).backward()
            optimizer.step()
        tracker.evaluate()
    return [row["loo_loss"] for row in tracker.history]


@pytest.mark.parametrize("schedule", [write_buffer, set_number])
def test_a_schedule_that_has_long_written_the_same_value(schedule):
    close(curve_under("exact", schedule), curve_under("refit", schedule))


def test_a_buffer_that_only_counts_for_a_log_keeps_the_papers_rule():
    def counting(net, batch):
        net.seen += F.one_hot(batch[1], 3).sum(0)
        return step(net, batch)

    def first_loss(step):
        torch.manual_seed(0)
        net, loader = Net(), DataLoader(classes(12), 6)
        net.register_buffer("seen", torch.zeros(3))
        optimizer = torch.optim.SGD(net.parameters(), 0.1)
        tracker = IACVTracker(net, optimizer, step, loader, method="hessian")
        for batch in tracker.batches():
            optimizer.zero_grad()
            tracker.step(batch).backward()
            optimizer.step()
        return tracker.evaluate()["loo_loss"]

    close(first_loss(counting), first_loss(step))
