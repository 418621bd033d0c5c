"""Evaluations that come a few steps apart skip the sentinel, and still follow the loss."""

from unittest.mock import Mock

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from iacv_torch import IACVTracker
from tests.kit import classes, close

pytestmark = pytest.mark.usefixtures("float64")

STEPS = 44


class Net(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.frozen = nn.Sequential(nn.Linear(4, width), nn.Linear(width, 4)).requires_grad_(False)
        self.head, self.spy = nn.Linear(4, 3), Mock()
        self.register_buffer("shift", torch.zeros(3))
        self.factor, self.offset = 1.0, 0.0
        self.calls = 0  # which makes the layer's attributes change at every step


def step(net, batch):
    net.spy(net.training)
    net.calls += 1
    logits = net.factor * net.head(net.frozen(batch[0]))
    if not net.training:
        logits = logits * (1 + net.offset) + net.shift
    return F.cross_entropy(logits, batch[1])


def run(method, edit=None, edited_at=(), width=4):
    torch.manual_seed(0)
    net = Net(width)
    optimizer = torch.optim.SGD(net.head.parameters(), 0.1)
    tracker = IACVTracker(net, optimizer, step, DataLoader(classes(12), 12), method=method, folds=3)
    losses, reruns = [], []
    for number in range(STEPS):
        if number in edited_at:
            edit(net)
        for batch in tracker.batches():
            optimizer.zero_grad()
            tracker.step(batch).backward()
            optimizer.step()
        before = net.spy.call_count
        losses.append(tracker.evaluate()["loo_loss"])
        reruns.append(net.spy.call_count - before)
    return losses, reruns


def set_factor(net):
    net.factor *= 1.005


def set_offset(net):
    net.offset += 0.005


def write_buffer(net):
    net.shift[0] += 0.005


def write_frozen(net):
    net.frozen[1].weight.mul_(1.005)


def test_steady_evaluations_seldom_run_the_step():
    losses, reruns = run("exact")
    assert all(reruns[:16]) and sum(map(bool, reruns[-16:])) == 2
    close(losses, run("refit")[0])


@pytest.mark.filterwarnings("ignore:The step reads frozen.1.weight")
@pytest.mark.parametrize(
    ("edit", "width"), [(set_factor, 4), (write_buffer, 4), (write_frozen, 4), (write_frozen, 9000)]
)
def test_a_change_that_training_meets_is_scored_at_once(edit, width):
    edited_at = 28, 31, 41
    close(run("exact", edit, edited_at, width)[0], run("refit", edit, edited_at, width)[0])


def test_a_number_that_only_eval_mode_reads_is_followed_within_eight_steps_and_then_at_once():
    edited_at = 26, 38
    ours, right = (run(method, set_offset, edited_at)[0] for method in ("exact", "refit"))
    close(ours[:26], right[:26])
    close(ours[26 + 7 :], right[26 + 7 :])
