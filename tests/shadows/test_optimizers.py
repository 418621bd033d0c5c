"""The user's optimizer, schedule, accumulation and clipping, replayed on the shadows."""

import inspect
from functools import partial

import pytest
import torch
from torch import nn, optim
from torch.utils.data import TensorDataset

from iacv_torch import IACVError
from iacv_torch.optim import ProximalSGD
from tests.kit import Module, adam, classes, mlp, shuffled, watched
from tests.oracle import check_against_refits, entropies, mean_of

pytestmark = pytest.mark.usefixtures("float64")

FIRST_ORDER = [
    kind
    for _, kind in inspect.getmembers(optim, inspect.isclass)
    if kind not in (optim.Optimizer, optim.LBFGS, optim.SparseAdam)
]


def check(optimizer, net=None, dataset=None, **options):
    module = Module(net or mlp(), optimizer=optimizer)
    loader = shuffled(dataset or classes(9))
    return check_against_refits(module, loader, mean_of(entropies), entropies, **options)


@pytest.mark.parametrize("kind", FIRST_ORDER, ids=lambda kind: kind.__name__)
def test_every_first_order_optimizer(kind):
    net = nn.Sequential(nn.Linear(4, 6, bias=False), nn.Tanh(), nn.Linear(6, 3, bias=False))
    check(lambda m: kind(m.parameters(), lr=0.05), net, epochs=3)


def test_sparse_adam():
    dataset = TensorDataset(torch.randperm(27).view(9, 3) % 11, torch.randint(3, (9,)))
    net = nn.Sequential(nn.Embedding(11, 1, sparse=True), nn.Flatten())
    check(lambda m: optim.SparseAdam(m.parameters(), lr=0.05), net, dataset)


class Normalized(optim.SGD):
    """Not elementwise, though its parent is. It keeps a count in its groups, and draws noise."""

    def step(self, closure=None):
        loss = closure() if closure else None
        for group in self.param_groups:
            size = sum(p.grad.norm() for p in group["params"])
            group["travelled"] = group.get("travelled", 1.0) + size.item()
            for p in group["params"]:
                p.data = (
                    p.data - group["lr"] * p.grad / group["travelled"] + 0.01 * torch.randn_like(p)
                )
        return loss


def scheduled(module, schedule, interval):
    optimizer = optim.SGD(module.parameters(), 0.1, momentum=0.8)
    return {
        "optimizer": optimizer,
        "lr_scheduler": {"scheduler": schedule(optimizer), "interval": interval},
    }


def group_lasso(weights, lr):
    return weights * (1 - 0.3 * lr / weights.norm()).clamp(min=0)


def branching(weights, lr):
    return weights / weights.norm() if weights.norm() > 1 else weights


VARIANTS = {
    "momentum": lambda m: optim.SGD(
        m.parameters(), 0.1, momentum=0.9, dampening=0.2, weight_decay=0.1
    ),
    "nesterov": lambda m: optim.SGD(m.parameters(), 0.1, momentum=0.9, nesterov=True, foreach=True),
    "amsgrad": lambda m: optim.Adam(m.parameters(), 0.05, amsgrad=True, weight_decay=0.1),
    "fused": lambda m: optim.AdamW(m.parameters(), torch.tensor(0.05), fused=True),
    "centered": lambda m: optim.RMSprop(m.parameters(), 0.01, momentum=0.5, centered=True),
    "groups": lambda m: optim.AdamW(
        [
            {"params": m.net[2].parameters(), "lr": 0.1},
            {"params": m.net[0].parameters(), "weight_decay": 0.5},
        ]
    ),
    "one cycle": partial(
        scheduled, schedule=lambda o: optim.lr_scheduler.OneCycleLR(o, 0.5, 8), interval="step"
    ),
    "by epoch": partial(
        scheduled, schedule=lambda o: optim.lr_scheduler.StepLR(o, 1, 0.5), interval="epoch"
    ),
    "unknown": lambda m: Normalized(m.parameters(), 0.3),
    "lasso": lambda m: ProximalSGD(m.parameters(), 0.2, l1=0.1),
    "group lasso": lambda m: ProximalSGD(m.parameters(), 0.2, prox=group_lasso),
    "branching prox": lambda m: ProximalSGD(m.parameters(), 0.2, prox=branching),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_options_groups_and_schedules(name):
    check(VARIANTS[name])


@pytest.mark.parametrize("optimizer", [VARIANTS["momentum"], adam], ids=["sgd", "adam"])
@pytest.mark.parametrize("accumulate", [1, 2])
@pytest.mark.parametrize("algorithm", ["norm", "value"])
def test_clipping_and_accumulation(optimizer, accumulate, algorithm):
    limit = {"norm": 0.4, "value": 0.05}[algorithm]
    clip = getattr(nn.utils, f"clip_grad_{algorithm}_")
    trainer = {
        "gradient_clip_val": limit,
        "gradient_clip_algorithm": algorithm,
        "accumulate_grad_batches": accumulate,
    }
    check(optimizer, trainer=trainer, accumulate=accumulate, clip=lambda ps: clip(ps, limit))


class TwoPasses(optim.SGD):
    def step(self, closure):
        closure()
        return super().step(closure)


@pytest.mark.parametrize("kind", [optim.LBFGS, TwoPasses])
def test_several_passes_in_a_step_are_refused(kind):
    with pytest.raises(IACVError, match=f"{kind.__name__} evaluates the loss several times"):
        watched(Module(mlp(), optimizer=lambda m: kind(m.parameters())), shuffled(classes()))
