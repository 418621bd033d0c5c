"""The rival estimators against the authors' figures, closed forms and other solvers."""

import copy

import pytest
import torch
from scipy.optimize import lsq_linear
from sklearn.linear_model import Lasso
from torch import nn
from torch.autograd.functional import hessian, jacobian
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVError, IACVTracker
from iacv_torch.baselines import Baselines, approximation_error, estimators, relative_cv_error
from iacv_torch.optim import ProximalSGD
from tests.kit import classes, close, numbers, reference

pytestmark = pytest.mark.usefixtures("float64")


def logistic(model, batch):
    return F.binary_cross_entropy_with_logits(model(batch[0]).squeeze(), batch[1], reduction="none")


def half_squares(model, batch):
    return (model(batch[0])[:, 0] - batch[1]) ** 2 / 2


def entropies(model, batch):
    return F.cross_entropy(model(batch[0]), batch[1], reduction="none")


def ridge(model):
    return parameters_to_vector(model.parameters()).square().sum()


def flat(shadows):
    return torch.cat([stack.flatten(1) for stack in shadows.values()], 1)


@pytest.mark.parametrize("algorithm", ["gd", "proxgd"])
def test_every_column_of_the_authors_figures(algorithm):
    figures = reference()
    expected, lr = figures[algorithm], figures["lr"]
    decay, l1 = expected.pop("weight_decay", 0.0), expected.pop("l1", 0.0)
    data = torch.tensor(figures["X"]), torch.tensor(figures["y"]).double()
    runs = {}
    for name, method in {"iacv": "hessian", "exact": "exact"}.items():
        model = nn.Linear(5, 1, bias=False)
        nn.init.zeros_(model.weight)
        optimizer = (
            ProximalSGD(model.parameters(), lr, l1)
            if l1
            else torch.optim.SGD(model.parameters(), lr, weight_decay=decay)
        )
        loader = DataLoader(TensorDataset(*data), 60)
        runs[name] = (
            optimizer,
            IACVTracker(
                model,
                optimizer,
                lambda m, b: logistic(m, b).sum(),
                loader,
                method=method,
                folds="loo",
            ),
        )
    rivals = Baselines(model, logistic, data, penalty=lambda m: decay / 2 * ridge(m), l1=l1)
    found = {column: [] for column in expected}
    for step in range(1, 101):
        for optimizer, tracker in runs.values():
            optimizer.zero_grad()
            tracker.step(data, range(60)).backward()
            optimizer.step()
        if step not in figures["steps"]:
            continue
        estimates = {name: tracker.shadow_parameters() for name, (_, tracker) in runs.items()} | {
            "ns": rivals.newton_step(),
            "ij": rivals.infinitesimal_jackknife(metric="full"),
            "baseline": rivals.no_leave_out(),
        }
        for name, shadows in estimates.items():
            found[f"cv_{name}"].append(rivals.held_out_losses(shadows).mean().item())
            if name != "exact":
                found[f"err_{name}"].append(approximation_error(shadows, estimates["exact"]))
    for column, values in expected.items():
        # The authors stop their inner solver after 60 iterations, and ours converges.
        unconverged = l1 and column.endswith(("_ns", "_ij"))
        close(found[column], values, 1e-6 if unconverged else 1e-9)


def test_a_network_away_from_any_minimum_against_dense_formulas(monkeypatch):
    monkeypatch.setattr(estimators, "_CHUNK", 4 * 19**2)  # several chunks, the last a short one
    x, y = classes(9).tensors
    model = nn.Sequential(nn.Linear(4, 2), nn.Tanh(), nn.Linear(2, 3))
    theta, class_weights = parameters_to_vector(model.parameters()).detach(), torch.rand(3) + 0.5

    def losses(w):
        hidden = torch.tanh(x @ w[:8].view(2, 4).T + w[8:10])
        logits = hidden @ w[10:16].view(3, 2).T + w[16:]
        return -logits.log_softmax(1)[range(9), y] * class_weights[y]

    def without(i):
        return lambda w: losses(w)[torch.arange(9) != i].sum() + w.square().sum()

    rivals = Baselines(
        model,
        lambda m, b: F.cross_entropy(m(b["x"]), b["y"], class_weights, reduction="none"),
        {"x": x, "y": y, "source": "a file"},
        penalty=ridge,
    )
    newton, jackknife = rivals.newton_step(), flat(rivals.infinitesimal_jackknife())
    held_out, full = rivals.held_out_losses(newton), hessian(without(-1), theta)
    for i in range(9):
        gradient = jacobian(without(i), theta)
        expected = theta - hessian(without(i), theta).inverse() @ gradient
        close(flat(newton)[i], expected)
        close(jackknife[i], theta - full.inverse() @ gradient)
        close(held_out[i], losses(expected)[i])


def lasso(x, y, l1):
    solver = Lasso(l1 / len(x), fit_intercept=False, tol=1e-14, max_iter=100_000)
    return torch.tensor(solver.fit(x.numpy(), y.numpy()).coef_)


def test_proximal_forms_against_scikit_learns_lasso():
    x, y = numbers(20).tensors
    model = nn.Linear(4, 1, bias=False)
    theta = model.weight.detach()[0]
    rivals = Baselines(model, half_squares, (x, y), l1=3.0)
    newton, papers = flat(rivals.newton_step()), flat(rivals.infinitesimal_jackknife())
    authors = flat(rivals.infinitesimal_jackknife(metric="full"))
    for i in range(20):
        a, b = x[torch.arange(20) != i], y[torch.arange(20) != i]
        # In the metric AᵀA, the proximal step from a point is the lasso with targets A·point.
        point = theta - (x.T @ x).inverse() @ a.T @ (a @ theta - b)
        close(newton[i], lasso(a, b, 3.0))
        close(papers[i], lasso(a, a @ point, 3.0))
        close(authors[i], lasso(x, x @ point, 3.0))
    assert (newton == 0).any() and (papers - authors).abs().max() > 1e-3


@pytest.mark.parametrize(
    "box",
    [lambda w, lr: w.clamp(-0.3, 0.3), lambda w, lr: torch.tensor(w.numpy().clip(-0.3, 0.3))],
    ids=["torch", "numpy"],
)
def test_a_users_prox_against_scipys_bounded_least_squares(box):
    x, y = numbers(12, 3).tensors
    newton = flat(Baselines(nn.Linear(3, 1), half_squares, (x, y), prox=box).newton_step())
    design = torch.cat([x, torch.ones(12, 1)], 1)
    for i in range(12):
        keep = torch.arange(12) != i
        oracle = lsq_linear(design[keep].numpy(), y[keep].numpy(), (-0.3, 0.3), "bvls")
        close(newton[i], torch.tensor(oracle.x))
    assert (newton.abs() == 0.3).any()


class LastPosition(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer, self.head = layer, nn.Linear(2, 3)

    def forward(self, x):
        output = self.layer(x)
        return self.head((output[0] if isinstance(output, tuple) else output)[:, -1])


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize(
    "layer",
    [
        lambda: nn.LSTM(2, 2, batch_first=True),
        lambda: nn.TransformerEncoderLayer(2, 2, 2, batch_first=True),
    ],
    ids=["lstm", "attention"],
)
def test_a_newton_step_cancels_the_gradient_to_first_order(layer):
    x, y = classes(4, (3, 2)).tensors
    model = LastPosition(layer())
    shadow = Baselines(model, entropies, (x, y), penalty=ridge).newton_step()

    def gradient_at(fraction):
        moved = copy.deepcopy(model).eval()
        for name, weights in moved.named_parameters():
            weights.data.lerp_(shadow[name][0], fraction)
        loss = entropies(moved, (x[1:], y[1:])).sum() + ridge(moved)
        return parameters_to_vector(torch.autograd.grad(loss, list(moved.parameters())))

    close((gradient_at(1e-6) - gradient_at(-1e-6)) / 2e-6, -gradient_at(0.0), 1e-6)


def test_the_model_is_read_in_eval_mode_and_left_alone():
    x, y = numbers().tensors
    model = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Dropout(), nn.Linear(3, 1))
    model[:3].requires_grad_(False)
    model[0].eval()
    state, random_state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    shadows = Baselines(model, half_squares, (x, y)).newton_step()
    assert [m.training for m in model] == [False, True, True, True]
    assert list(shadows) == ["3.weight", "3.bias"] and model[3].weight.grad is None
    assert torch.equal(torch.get_rng_state(), random_state)
    close(model.state_dict(), state, 0)
    features = torch.cat([model.eval()[:3](x), torch.ones(13, 1)], 1)
    close(flat(shadows)[0], features[1:].pinverse() @ y[1:])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["newton_step", "infinitesimal_jackknife"])
def test_a_singular_hessian_is_refused_and_the_remedy_works(method, dtype):
    x, y = (part.to(dtype) for part in numbers(200).tensors)
    x[:, 3] = 0.3 * x[:, 0] - 0.7 * x[:, 1]
    model = nn.Linear(4, 1).to(dtype)
    with pytest.raises(IACVError, match=r"Hessian.* is singular.*penalty="):
        getattr(Baselines(model, half_squares, (x, y)), method)()
    shadows = getattr(Baselines(model, half_squares, (x, y), penalty=ridge), method)()
    assert shadows["weight"].dtype == dtype and flat(shadows).abs().max() < 2


def test_the_sample_that_a_feature_rests_on_is_named():
    x, y = numbers().tensors
    x[:, 3] = torch.arange(13) == 7
    with pytest.raises(IACVError, match="without sample 7 is singular"):
        Baselines(nn.Linear(4, 1), half_squares, (x, y)).newton_step()


@pytest.mark.parametrize(
    ("loss_fn", "options", "message"),
    [
        (lambda m, b: half_squares(m, b).mean(), {}, 'reduction="none"'),
        (lambda m, b: half_squares(m, b) / len(b[0]), {}, "changes with the rest of the batch"),
        (lambda m, b: half_squares(m, b) / 0, {}, "not finite"),
        (lambda m, b: -half_squares(m, b), {"l1": 1.0}, "negative eigenvalue"),
    ],
)
def test_objectives_without_an_answer_are_refused(loss_fn, options, message):
    with pytest.raises(IACVError, match=message):
        Baselines(nn.Linear(4, 1), loss_fn, numbers().tensors, **options).newton_step()


def test_bad_arguments_are_named():
    model, data = nn.Linear(4, 1), numbers().tensors
    rivals = Baselines(model, half_squares, data)
    with pytest.raises(ValueError, match="l1 must be"):
        Baselines(model, half_squares, data, l1=-1)
    with pytest.raises(TypeError, match="penalty must be a function"):
        Baselines(model, half_squares, data, penalty=0.1)
    with pytest.raises(ValueError, match="metric must be"):
        rivals.infinitesimal_jackknife("loo")
    with pytest.raises(ValueError, match="one shadow per sample"):
        rivals.held_out_losses({name: s[:5] for name, s in rivals.no_leave_out().items()})
    with pytest.raises(IACVError, match="at most 4,096 parameters"):
        Baselines(nn.Linear(4, 1000), half_squares, data).newton_step()
    with pytest.raises(IACVError, match="Unfreeze"):
        Baselines(model.requires_grad_(False), half_squares, data).newton_step()


def test_the_two_error_measures():
    exact = {"w": torch.ones(2, 1, 2), "b": torch.zeros(2)}
    estimate = {"b": torch.tensor([2.0, 0.0]), "w": torch.tensor([[[2.0, 3.0]], [[4.0, 5.0]]])}
    assert approximation_error(estimate, exact) == (3 + 5) / 2
    assert relative_cv_error(torch.tensor([0.0, 3.0]), torch.tensor([3.0, 1.0])) == 0.25
    with pytest.raises(ValueError, match="same parameters and shadows"):
        approximation_error({name: stack[:1] for name, stack in estimate.items()}, exact)
    with pytest.raises(ValueError, match="zero"):
        relative_cv_error(1.0, 0.0)
