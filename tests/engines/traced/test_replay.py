"""A replayed and simplified computation equals the one that `torch.func` runs."""

import pytest
import torch
from torch import nn

from iacv_torch.trace.graph import kernels
from iacv_torch.trace.graph.replay import Replayed
from tests.kit import Module, classes, close, shuffled, watched

pytestmark = pytest.mark.usefixtures("float64")

NETS = {
    "dense": (lambda: nn.Sequential(nn.Linear(8, 20), nn.ReLU(), nn.Linear(20, 10)), (8,)),
    "convolution": (
        lambda: nn.Sequential(nn.Conv1d(2, 3, 2), nn.Tanh(), nn.Flatten(), nn.Linear(9, 10)),
        (2, 4),
    ),
}


@pytest.mark.parametrize("name", NETS)
@pytest.mark.parametrize("method", ["hessian", "linearized", "exact"])
def test_replay_equals_plain_torch_func(name, method, monkeypatch):
    def run():
        torch.manual_seed(0)
        make, shape = NETS[name]
        return watched(Module(make()), shuffled(classes(48, shape), 16), 3, method=method, folds=16)

    calls, product = [], kernels.stack_times_shared
    monkeypatch.setattr(
        kernels, "stack_times_shared", lambda *args: calls.append(1) or product(*args)
    )
    fast = run()
    monkeypatch.setattr(Replayed, "_record", lambda self, groups: None)
    plain = run()
    assert calls or method == "exact"  # its layers share no operand past the first
    close(fast.shadow_parameters(), plain.shadow_parameters(), 1e-12)
    close(fast.history, plain.history, 1e-12)


@pytest.mark.parametrize("shape", [(8, 6, 21, 19), (8, 3, 30, 30), (5, 3, 40, 40), (32, 25, 25)])
@pytest.mark.parametrize("options", [{}, {"stride": 2, "padding": 1, "ceil_mode": True}])
def test_replayed_max_pooling_keeps_values_and_ties(shape, options, monkeypatch):
    def pooled(tensors):
        values, pull_back = torch.func.vjp(nn.MaxPool2d(3, **options), tensors[0])
        return [[values, *pull_back(values + 1)]]

    calls, pool = [], kernels.max_pool
    monkeypatch.setattr(kernels, "max_pool", lambda *args: calls.append(1) or pool(*args))
    images = torch.randn(shape).round()
    close(Replayed(pooled)(None, [images]), pooled([images]), 0)
    assert calls


def test_memory_is_reused_only_where_nothing_else_reads_it():
    def function(tensors):
        x, w = tensors
        twice_read, viewed, output = x @ w, x @ w.T, x.T @ w
        chain = ((x * 2 + w).relu() * w[:1]).tanh()
        return [
            [twice_read.relu() + twice_read, viewed.T * viewed.relu(), output, output + 1, chain]
        ]

    tensors, replayed = [torch.randn(4, 4), torch.randn(4, 4)], Replayed(function, outermost=True)
    before = [tensor.clone() for tensor in tensors]
    for _ in range(2):
        close(replayed(None, tensors), function(before), 0)


def test_python_runs_only_until_it_is_recorded():
    calls = []
    double = Replayed(lambda tensors: calls.append(1) or [[2 * tensors[0] + torch.arange(2)]])
    results = [double(None, [torch.full((2,), float(value))])[0][0].tolist() for value in range(4)]
    assert results == [[0, 1], [2, 3], [4, 5], [6, 7]] and len(calls) == 1


def test_a_function_that_reads_values_is_never_replayed():
    scale = Replayed(lambda tensors: [[tensors[0] * tensors[0].item()]])
    assert [scale(None, [torch.tensor(value)])[0][0] for value in range(4)] == [0, 1, 4, 9]


@pytest.mark.parametrize("shape", [(8, 32, 10), (4, 2, 32, 10)])
@pytest.mark.parametrize("axis", [-1, 2, 1])
def test_a_softmax_over_few_classes_keeps_its_value_and_its_gradient(shape, axis):
    def function(scores, seeds):
        value, pull_back = torch.func.vjp(lambda z: z.log_softmax(axis), scores[0])[:2]
        return [[value, *pull_back(seeds[0])]]

    scores, seeds = ([torch.randn(shape, dtype=torch.float64)] for _ in range(2))
    close(Replayed(function)(None, scores, seeds), function(scores, seeds))
