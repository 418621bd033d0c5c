"""ProximalSGD as an optimizer, and on the shadows."""

import io

import numpy as np
import pytest
import torch
from sklearn.linear_model import ElasticNet
from torch import nn
from torch.nn import functional as F

from iacv_torch.optim import ProximalSGD
from tests.kit import (
    Module,
    classes,
    close,
    numbers,
    reference,
    reference_curve,
    shuffled,
)
from tests.oracle import check_against_refits, entropies, mean_of

pytestmark = pytest.mark.usefixtures("float64")


def with_gradient(weights, gradient):
    parameter = nn.Parameter(torch.tensor(weights))
    parameter.grad = torch.tensor(gradient)
    return parameter


def ridge(weights, lr):
    return weights / (1 + 0.3 * lr)


def group_lasso(weights, lr):
    return weights * (1 - 0.3 * lr / weights.norm(dim=0, keepdim=True)).clamp(min=0)


def box(weights, lr):
    return weights.clamp(-0.2, 0.2)


def ball_in_numpy(weights, lr):
    values = weights.numpy()
    return torch.from_numpy(values / max(1.0, np.linalg.norm(values) / 0.5))


def test_each_group_has_its_own_settings():
    a, b = (with_gradient([1.0, -1.0, 0.1], [1.0, 1.0, 0.0]) for _ in range(2))
    idle = nn.Parameter(torch.ones(2))
    groups = [{"params": [a, idle]}, {"params": [b], "lr": 0.5, "l1": 0.0, "prox": box}]
    ProximalSGD(groups, lr=0.1, l1=2.0).step()
    close(a.tolist(), [0.7, -0.9, 0.0])
    close(b.tolist(), [0.2, -0.2, 0.1])
    assert idle.tolist() == [1.0, 1.0]


def test_a_schedule_scales_the_threshold_too():
    weights = with_gradient([4.0], [1.0])
    optimizer = ProximalSGD([weights], lr=1.0, l1=1.0)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.25)
    for expected in (2.0, 1.5, 1.375):
        optimizer.step()
        schedule.step()
        assert weights.item() == expected


def test_it_solves_the_elastic_net_through_a_closure():
    x, y = numbers(40, 6).tensors
    weights = nn.Parameter(torch.zeros(6))
    optimizer = ProximalSGD([weights], lr=0.3, l1=0.15, prox=ridge)

    def closure():
        optimizer.zero_grad()
        loss = F.mse_loss(x @ weights, y) / 2
        loss.backward()
        return loss

    losses = [optimizer.step(closure).item() for _ in range(200)]
    oracle = ElasticNet(0.45, l1_ratio=1 / 3, fit_intercept=False, tol=1e-14).fit(x, y).coef_
    close(weights.tolist(), oracle.tolist())
    close(losses[0], y.square().mean().item() / 2)
    assert 0 < (weights == 0).sum() < 6


def test_state_loads_under_weights_only_and_keeps_the_prox():
    saved = ProximalSGD([nn.Parameter(torch.ones(1))], lr=0.5, l1=0.2, prox=lambda w, lr: w)
    file = io.BytesIO()
    torch.save(saved.state_dict(), file)
    assert saved.param_groups[0]["prox"] is not None
    weights = with_gradient([2.0], [1.0])
    loaded = ProximalSGD([weights], lr=9.0, prox=ridge)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    loaded.step()
    close(weights.item(), 1.4 / 1.15)


@pytest.mark.parametrize("bad", [{"lr": -1}, {"l1": -1}, {"l1": float("nan")}, {"prox": "lasso"}])
def test_bad_settings_are_named(bad):
    weights = nn.Parameter(torch.ones(1))
    for params, settings in (([weights], bad), ([{"params": [weights]} | bad], {})):
        with pytest.raises((ValueError, TypeError), match=f"{next(iter(bad))} must be"):
            ProximalSGD(params, **settings)


@pytest.mark.parametrize(("method", "column"), [("hessian", "cv_iacv"), ("exact", "cv_exact")])
def test_the_authors_proxgd_figures_through_a_trainer(method, column):
    figures = reference()
    lr, l1 = figures["lr"], figures["proxgd"]["l1"]
    losses = reference_curve(method, lambda m: ProximalSGD(m.parameters(), lr, l1=l1))
    close(losses, figures["proxgd"][column])


@pytest.mark.parametrize("batch_size", [4, 13])
@pytest.mark.parametrize(
    "settings",
    [
        {"l1": 0.1},
        {"l1": 0.1, "prox": ridge},
        *({"prox": p} for p in (group_lasso, box, ball_in_numpy)),
    ],
    ids=["lasso", "elastic net", "group lasso", "box", "numpy"],
)
def test_each_shadow_takes_its_own_proximal_step(settings, batch_size):
    module = Module(
        nn.Linear(4, 3), optimizer=lambda m: ProximalSGD(m.parameters(), 0.4, **settings)
    )
    check_against_refits(module, shuffled(classes(), batch_size), mean_of(entropies), entropies)
