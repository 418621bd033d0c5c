"""The manual's table of penalties gives scikit-learn's weights, and its refits' losses."""

import pytest
import torch
from sklearn import linear_model as sk
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVTracker
from iacv_torch.optim import ProximalSGD
from tests.kit import close

N = 30
TIGHT = {"fit_intercept": False, "tol": 1e-12, "max_iter": 100_000}
BINARY = F.binary_cross_entropy_with_logits
# scikit-learn's model for a number of rows, the loss, and the optimizer's penalty.
ROWS = {
    "ridge": (lambda n: sk.Ridge(4, **TIGHT), F.mse_loss, {"weight_decay": 2 * 4 / N}),
    "lasso": (lambda n: sk.Lasso(0.1 * N / n, **TIGHT), F.mse_loss, {"l1": 2 * 0.1}),
    "logistic": (
        lambda n: sk.LogisticRegression(C=0.2, **TIGHT),
        BINARY,
        {"weight_decay": 1 / (0.2 * N)},
    ),
    "poisson": (
        lambda n: sk.PoissonRegressor(alpha=0.3 * N / n, **TIGHT),
        F.poisson_nll_loss,
        {"weight_decay": 0.3},
    ),
}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", ROWS)
def test_the_converged_model_and_a_shadow_are_scikit_learns(name):
    (theirs, loss, penalty), x = ROWS[name], torch.randn(N, 2)
    y, model = (x[:, 0] + torch.randn(N) > 0).double(), nn.Linear(2, 1, bias=False)
    optimizer = (ProximalSGD if "l1" in penalty else torch.optim.SGD)(
        model.parameters(), 0.4, **penalty
    )
    loader, settings = DataLoader(TensorDataset(x, y), N), {"folds": "loo", "method": "exact"}
    tracker = IACVTracker(
        model, optimizer, lambda m, b: loss(m(b[0])[:, 0], b[1]), loader, **settings
    )
    for _ in range(120):
        optimizer.zero_grad()
        tracker.step((x, y), range(N)).backward()
        optimizer.step()
    tracker.evaluate()
    for ours, rows in ((model, slice(None)), (tracker.shadow(0), slice(1, None))):
        weights = theirs(len(y[rows])).fit(x[rows].numpy(), y[rows].numpy()).coef_
        close(ours.weight.detach().flatten(), torch.from_numpy(weights).flatten(), 1e-5)
