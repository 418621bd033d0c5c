"""The paper's theorems, seen in the tracker's shadows."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import RidgeCV
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVTracker
from iacv_torch.baselines import Baselines, approximation_error
from iacv_torch.experiments.sgd import PoissonBatchSampler
from iacv_torch.optim import ProximalSGD
from tests.kit import close, numbers

pytestmark = pytest.mark.usefixtures("float64")


def logistic(model, batch):
    return F.binary_cross_entropy_with_logits(model(batch[0])[:, 0], batch[1], reduction="none")


def half_squares(model, batch):
    return (model(batch[0])[:, 0] - batch[1]) ** 2 / 2


def labelled(n):
    x = torch.randn(n, 4)
    return x, torch.bernoulli(torch.sigmoid(x @ torch.tensor([1.0, -0.5, 0.0, 0.0])))


def track(data, batches, lr, losses=logistic, decay=0.0, l1=0.0):
    """IACV along these batches: its tracker, and the baselines at the weights that it ends on."""
    model = nn.Linear(4, 1, bias=False)
    nn.init.zeros_(model.weight)
    optimizer = (
        ProximalSGD(model.parameters(), lr, l1)
        if l1
        else torch.optim.SGD(model.parameters(), lr, weight_decay=decay)
    )
    loader = DataLoader(TensorDataset(*data), len(data[0]))
    tracker = IACVTracker(
        model, optimizer, lambda m, b: losses(m, b).sum(), loader, method="hessian", folds="loo"
    )
    for rows in batches:
        optimizer.zero_grad()
        tracker.step([part[rows] for part in data], rows).backward()
        optimizer.step()
    rivals = Baselines(
        model, losses, data, penalty=lambda m: decay / 2 * m.weight.square().sum(), l1=l1
    )
    return tracker, rivals


def exact_loo(data, batches, lr, link=torch.sigmoid, decay=0.0, l1=0.0):
    """The oracle: all n runs, with the gradient written by hand."""
    x, y = data
    weights, keep = torch.zeros_like(x), 1 - torch.eye(len(x))
    for rows in batches:
        residuals = (link(weights @ x[rows].T) - y[rows]) * keep[:, rows]
        weights = F.softshrink(weights - lr * (residuals @ x[rows] + decay * weights), lr * l1)
    return {"weight": weights[:, None]}


def whole(n, steps):
    return [torch.arange(n)] * steps


def test_gd_error_falls_as_the_square_of_n_and_the_baselines_as_n():
    sizes, errors = [50, 100, 200, 400], []
    for n in sizes:
        trials = []
        for _ in range(5):
            run = labelled(n), whole(n, 20), 2 / n
            (tracker, rivals), exact = track(*run), exact_loo(*run)
            estimates = tracker.shadow_parameters(), rivals.no_leave_out()
            trials.append([approximation_error(shadows, exact) for shadows in estimates])
        errors.append(np.median(trials, 0))
    iacv, baseline = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    assert iacv == pytest.approx(-2, abs=0.35)
    assert baseline == pytest.approx(-1, abs=0.2)


@pytest.mark.parametrize("penalty", [{"decay": 2.0}, {"l1": 2.0}], ids=["gd", "proxgd"])
def test_iacv_tends_to_the_newton_step(penalty):
    data, gaps = labelled(80), []
    for steps in (5, 30, 250):
        tracker, rivals = track(data, whole(80, steps), 3 / 80, **penalty)
        newton = rivals.newton_step()
        gaps.append(approximation_error(tracker.shadow_parameters(), newton))
    assert gaps[0] > 1e-2 and gaps[0] > gaps[1] > gaps[2] and gaps[2] < 1e-9
    # The limit is this estimator, and not merely near all good ones.
    exact = exact_loo(data, whole(80, 250), 3 / 80, **penalty)
    assert approximation_error(newton, exact) > 1e-5
    assert approximation_error(newton, rivals.infinitesimal_jackknife()) > 1e-4
    assert (newton["weight"] == 0).any() == ("l1" in penalty)


ALGORITHMS = pytest.mark.parametrize(
    ("batch_size", "penalty"),
    [(None, {"decay": 0.5}), (40, {"decay": 0.5}), (None, {"l1": 2.0})],
    ids=["gd", "sgd", "proxgd"],
)


def early_run(data, batch_size, steps=8):
    n = len(data[0])
    if batch_size is None:
        return data, whole(n, steps), 0.5 / n
    return data, list(PoissonBatchSampler(n, batch_size, steps, seed=0)), 0.5 / batch_size


@ALGORITHMS
def test_iacv_is_exact_for_least_squares_before_convergence(batch_size, penalty):
    run = early_run(numbers(80).tensors, batch_size, steps=4)
    tracker, rivals = track(*run, half_squares, **penalty)
    exact = exact_loo(*run, link=lambda z: z, **penalty)
    close(tracker.shadow_parameters(), exact, 1e-12)
    assert approximation_error(rivals.newton_step(), exact) > 1e-2


def test_least_squares_at_convergence_gives_the_errors_of_ridgecv():
    x, y = data = numbers(50).tensors
    tracker, _ = track(data, whole(50, 100), 0.6 / 50, half_squares, decay=3.0)
    tracker.evaluate()
    oracle = RidgeCV([3.0], fit_intercept=False, store_cv_results=True).fit(x.numpy(), y.numpy())
    close(2 * tracker.loo_losses, torch.tensor(oracle.cv_results_[:, 0]))


@ALGORITHMS
def test_iacv_beats_newton_and_the_jackknife_early(batch_size, penalty):
    run = early_run(labelled(200), batch_size)
    (tracker, rivals), exact = track(*run, **penalty), exact_loo(*run, **penalty)
    cv_loss = rivals.held_out_losses(exact).mean()
    distance = approximation_error(tracker.shadow_parameters(), exact)
    cv_error = abs(tracker.evaluate()["loo_loss"] - cv_loss)
    baseline = approximation_error(rivals.no_leave_out(), exact)
    assert distance < baseline / 10
    for rival in (rivals.newton_step(), rivals.infinitesimal_jackknife()):
        assert approximation_error(rival, exact) > baseline
        assert cv_error < abs(rivals.held_out_losses(rival).mean() - cv_loss) / 10
