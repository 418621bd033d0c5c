"""A search against separate fits, and what the results make of it."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback, ModelCheckpoint
from sklearn.model_selection import TimeSeriesSplit
from torch import nn, optim
from torch.nn import functional as F
from torch.optim.lr_scheduler import ExponentialLR, LambdaLR, OneCycleLR, ReduceLROnPlateau
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy

from iacv_torch import IACVCallback, IACVError, IACVWarning
from iacv_torch.optim import ProximalSGD
from tests.kit import (
    Module,
    classes,
    close,
    cross_entropy,
    curve,
    fit,
    mlp,
    numbers,
    squared_error,
    stock,
    watched,
)

pytestmark = pytest.mark.usefixtures("float64")
both = pytest.mark.parametrize("method", ["exact", "refit"])


class Net(Module):
    def forward(self, x):
        return self.net(x)


def searched(net, optimizer, data, search, step=cross_entropy, epochs=3, trainer=None, **settings):
    module = Net(copy.deepcopy(net), step, optimizer)
    return module, watched(module, DataLoader(data, 8), epochs, trainer, search=search, **settings)


def hold_to_separate_fits(net, optimizer, search, data=None, **settings):
    """`optimizer(module, **setting)` has the user's own setting as its defaults."""
    data, settings = data or classes(24), {"patience": 9, "folds": 3} | settings
    module, run = searched(net, optimizer, data, search, **settings)
    for result in run.search_results:
        separate = partial(optimizer, **result["params"])
        expected, alone = searched(net, separate, data, None, **settings)
        close(result["history"], alone.history, 1e-7)
        if result["params"] == run.best_params:
            close(module.state_dict(), expected.state_dict(), 1e-7)
            close(run.loo_losses, alone.loo_losses, 1e-7)
    close(run.best_score, min(result["best_score"] for result in run.search_results))
    return run


def in_groups(kind, schedule, module, lr=1e-4, weight_decay=0.01):
    groups = [
        {"params": module.net[0].parameters(), "lr": lr / 2, "weight_decay": 0},
        {"params": module.net[1:].parameters()},
    ]
    optimizer = kind(groups, lr=lr, weight_decay=weight_decay)
    return [optimizer], [{"scheduler": schedule(optimizer, lr), "interval": "step"}]


def adamw(module, lr=1e-4, weight_decay=0.0, betas=(0.9, 0.999)):
    return optim.AdamW(module.parameters(), lr, betas, weight_decay=weight_decay)


@both
@pytest.mark.parametrize(
    ("kind", "schedule"),
    [
        (partial(optim.SGD, momentum=0.9), lambda made, lr: ExponentialLR(made, 0.9)),
        (optim.AdamW, lambda made, lr: OneCycleLR(made, [lr / 2, lr], 9)),
        (optim.Adafactor, lambda made, lr: LambdaLR(made, lambda step: step / 9)),
    ],
    ids=["SGD", "one cycle", "from zero, and not elementwise"],
)
def test_each_setting_equals_a_separate_fit(method, kind, schedule):
    net, search = mlp(4, 3, nn.BatchNorm1d(6)), {"lr": [0.03], "weight_decay": [0, 0.5]}
    net[0].bias = None  # under BatchNorm its gradient is rounding, which the optimizer magnifies
    optimizer, trainer = partial(in_groups, kind, schedule), {"gradient_clip_val": 0.5}
    run = hold_to_separate_fits(net, optimizer, search, method=method, trainer=trainer)
    assert run.best_params["lr"] == 0.03


@both
def test_forward_validation_metrics_and_a_list_of_settings(method):
    search = [{"lr": np.float64(0.02), "betas": [0.5, 0.9]}, {"weight_decay": 2}, {"lr": 1e-4}]
    settings = {"folds": TimeSeriesSplit(2), "metrics": MulticlassAccuracy(3), "method": method}
    run = hold_to_separate_fits(mlp(), adamw, search, classes(36), **settings)
    assert len(run.search_results) == 3


def test_under_min_delta_the_winner_is_restored_at_its_own_best():
    for min_delta in (0.03, 0.06, 0.1):
        settings = {"min_delta": min_delta, "epochs": 6, "folds": 2, "patience": 9}
        run = searched(mlp(), adamw, classes(48), {"lr": [0.01]}, **settings)[1]
        winner = run.search_results[run.history[run.best_epoch]["setting"]]
        assert (winner["best_epoch"], winner["best_score"]) == (run.best_epoch, run.best_score)


def test_a_second_fit_under_another_rate_does_not_pass_for_the_first():
    module, run = searched(mlp(), adamw, classes(24), {"lr": [0.01]}, folds=2)
    module.make_optimizer = partial(adamw, lr=1e-3)
    with pytest.raises(IACVError, match="already trained"):
        fit(module, DataLoader(classes(24), 8), run)
    module.net = mlp()
    fit(module, DataLoader(classes(24), 8), run)
    assert [result["lr"] for result in run.search_results] == [1e-3, 0.01]


def test_weight_averaging():
    averaging = stock("EMAWeightAveraging")
    net, data, runs = mlp(), classes(24), []
    for lr, search in ((1e-4, {"lr": [0.02]}), (0.02, None)):
        module = Module(copy.deepcopy(net), optimizer=partial(adamw, lr=lr))
        callback = IACVCallback(folds=3, patience=9, search=search)
        fit(module, DataLoader(data, 8), callback, averaging(decay=0.5), epochs=3)
        runs.append([callback.best_score, module.state_dict()])
    close(*runs, 1e-7)


def lasso(module, l1=0.0):
    return ProximalSGD(module.parameters(), 0.3, l1)


def logistic(module, batch):
    return F.binary_cross_entropy_with_logits(module.net(batch[0])[:, 0], batch[1].double())


@pytest.mark.parametrize("method", ["hessian", "linearized"])
def test_a_rule_is_centred_on_each_settings_full_copy(method):
    settings = {"step": logistic, "folds": "loo", "method": method}
    data = classes(40, count=2)
    hold_to_separate_fits(nn.Linear(4, 1), lasso, {"l1": [0.02, 0.1]}, data, **settings)


@both
def test_without_restoring_the_real_run_is_the_users(method):
    net, data, states = mlp(4, 3, nn.BatchNorm1d(6), nn.Dropout(0.3)), classes(24), []
    for search in (None, {"lr": [0.02]}):
        torch.manual_seed(0)
        module, run = searched(net, adamw, data, search, method=method, folds=3)
        states.append([module.state_dict(), torch.get_rng_state(), run.loo_losses])
    close(*states, 1e-12)
    close(states[0][:2], states[1][:2], 0)
    curves = [[row["loo_loss"] for row in result["history"]] for result in run.search_results]
    assert curve(run) == list(map(min, *curves)) and 1 in curve(run, "setting")


def bounded(module, batch):
    """It raises on NaN."""
    return F.binary_cross_entropy(module.net(batch[0])[:, 0].sigmoid(), (batch[1] > 0).double())


@both
@pytest.mark.parametrize("step", [squared_error, bounded])
def test_a_setting_that_diverges_harms_no_other(method, step):
    def sgd(module):
        return optim.SGD(module.parameters(), 0.01, weight_decay=0.1)

    net, settings = mlp(4, 1), {"step": step, "method": method, "folds": 3, "patience": 9}
    module, run = searched(net, sgd, numbers(24), {"lr": [1e200, 0.05, 300]}, **settings)
    expected, sound = searched(net, sgd, numbers(24), {"lr": [0.05]}, **settings)
    assert [bool(result["dropped"]) for result in run.search_results] == [False, True, False, True]
    close([curve(run), module.state_dict()], [curve(sound), expected.state_dict()])
    assert "Dropped out" in run.summary() and len(run.plot().axes[0].lines) == 7


class Scaled(optim.SGD):
    """Keeps a running value in its groups, as Prodigy and schedule-free optimizers do."""

    def step(self, closure=None):
        loss = closure() if closure else None
        for group in self.param_groups:
            group["total"] = group.get("total", 0) + group["lr"]
            for weight in group["params"]:
                weight.data.sub_(weight.grad * group["lr"] / (1 + group["total"]))
        return loss


@both
@pytest.mark.parametrize("kind", [optim.AdamW, Scaled])
def test_a_search_resumes(method, kind):
    optimizer = partial(in_groups, kind, lambda made, lr: ExponentialLR(made, 0.9))
    net, loader, runs = mlp(), DataLoader(classes(24), 8), []
    settings = {"search": {"lr": [0.05, 1e9]}, "folds": 3, "method": method, "patience": 9}
    for start in (None, "saved/epoch=1.ckpt"):
        module, run = Net(copy.deepcopy(net), optimizer=optimizer), IACVCallback(**settings)
        saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
        fit(module, loader, run, saver, epochs=4, ckpt_path=start, enable_checkpointing=True)
        outputs = run.ensemble()(loader.dataset.tensors[0])
        histories = [result["history"] for result in run.search_results]
        runs.append([histories, module.state_dict(), outputs, run.estimate()])
    close(*runs)
    with pytest.raises(IACVError, match="comes from a run with search="):
        watched(module, loader, 4, {"ckpt_path": start}, **settings | {"search": {"lr": [0.2]}})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"search": {"dropout": [0.1]}}, "'dropout', which the optimizer's groups lack.*lr"),
        ({"search": {"betas": [0.9, 0.99]}}, "tuples of one length"),
        ({"search": {"betas": [(1.5, 0.9)]}}, "which AdamW refuses: Invalid beta"),
        ({"search": {"lr": range(1, 60)}, "max_memory": "1MiB"}, "60 settings.*search fewer"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(IACVError, match=message):
        watched(Module(mlp(), optimizer=adamw), DataLoader(classes(24), 8), **settings)


@pytest.mark.parametrize(
    ("kind", "key", "message"),
    [
        (optim.Adagrad, "initial_accumulator_value", "Only the optimizer's constructor"),
        (partial(optim.SGD, lr=0), "lr", "own lr, which is 0"),
    ],
)
def test_an_option_that_a_value_would_not_replace_is_refused(kind, key, message):
    with pytest.raises(IACVError, match=message):
        searched(mlp(), lambda module: kind(module.parameters()), classes(24), {key: [0.1]})


def test_groups_with_other_betas_keep_below_the_searched_ones():
    def optimizer(module, betas=(0.9, 0.999)):
        first = {"params": module.net[0].parameters(), "betas": (betas[0] / 2, betas[1] * 0.9)}
        return optim.Adam([first, {"params": module.net[1:].parameters()}], 0.02, betas)

    run = hold_to_separate_fits(mlp(), optimizer, {"betas": [(0.8, 0.99)]})
    assert run.search_results[0]["betas"] == (0.9, 0.999)


@pytest.mark.parametrize(("key", "start"), [("momentum", 0.5), ("weight_decay", 0)])
def test_a_setting_drops_out_where_a_hook_leaves_no_proportion_to_keep(key, start):
    def rise(trainer, _):
        trainer.optimizers[0].param_groups[0][key] = 0.95

    module = Module(mlp(), optimizer=lambda m: optim.SGD(m.parameters(), 0.1, **{key: start}))
    run = IACVCallback(folds=2, search={key: [0.9]})
    fit(module, DataLoader(classes(24), 8), run, LambdaCallback(on_train_epoch_end=rise))
    own, other = run.search_results
    assert (len(own["history"]), len(other["history"])) == (2, 1)
    assert f"{key} has risen from {start} to 0.95" in other["dropped"]


def test_a_checkpoint_by_the_curve_is_said_not_to_be_the_winner():
    run, saver = IACVCallback(search={"lr": [0.02]}), ModelCheckpoint(monitor="iacv/loo_loss")
    with pytest.warns(IACVWarning, match="trained under your own setting"):
        fit(Module(mlp()), DataLoader(classes(24), 8), run, saver, enable_checkpointing=True)


def test_a_plateau_of_the_real_model_is_warned_of():
    def step(module, batch):
        module.log("loss", loss := cross_entropy(module, batch))
        return loss

    def optimizer(monitor, module):
        schedule = {"scheduler": ReduceLROnPlateau(made := adamw(module)), "monitor": monitor}
        return [made], [schedule]

    searched(mlp(), partial(optimizer, "iacv/loo_loss"), classes(24), {"lr": [0.02]}, step)
    with pytest.warns(IACVWarning, match="when your own setting stalls"):
        searched(mlp(), partial(optimizer, "loss"), classes(24), {"lr": [0.02]}, step)


def test_the_restored_winner_does_not_resume():
    module, settings = Module(mlp(), optimizer=adamw), {"search": {"lr": [0.02]}, "patience": 9}
    loader = DataLoader(classes(24), 8)
    fit(module, loader, IACVCallback(**settings)).save_checkpoint("winner.ckpt")
    with pytest.raises(IACVError, match="start anew with best_params"):
        watched(module, loader, 4, {"ckpt_path": "winner.ckpt"}, **settings)


@pytest.mark.parametrize(
    ("search", "message"),
    [
        ({key: range(1, 999) for key in ("lr", "eps", "weight_decay")}, "over 'lr', 'eps'"),
        ({"lr": range(10**15)}, "over 'lr'"),
        ([{"lr": 0.1}] * 1001, ""),
    ],
)
def test_a_huge_search_is_refused_by_its_keys(search, message):
    with pytest.raises(ValueError, match=f"more than 1,000 settings ?{message}"):
        IACVCallback(search=search)


@pytest.mark.parametrize(
    "search", [{}, {"lr": torch.tensor(0.1)}, {"lr": 0.1}, {"lr": []}, {"lr": [-1]}, ["lr"], "lr"]
)
def test_a_malformed_search_fails_in_the_constructor(search):
    with pytest.raises(ValueError, match="search"):
        IACVCallback(search=search)


def test_the_ensemble_blends_settings_by_their_held_out_predictions():
    data, search = numbers(48), {"lr": [0.01, 0.1], "weight_decay": [0, 3]}
    settings = {"step": squared_error, "epochs": 6, "folds": 3, "patience": 9}
    _, run = searched(mlp(4, 1), adamw, data, search, **settings)
    ensemble, (x, y) = run.ensemble(), data.tensors
    assert len(ensemble.members) > 3 and sum(ensemble.shares) == pytest.approx(1)
    pairs = zip(ensemble.shares, ensemble.members, strict=True)
    parts = torch.stack([share * member(x)[:, 0] for share, member in pairs]).detach()
    close(ensemble(x)[:, 0].detach(), parts.sum(0))
    held_out = 3 * parts.view(-1, 3, 48).sum(0)[run.fold_ids, torch.arange(48)]
    assert F.mse_loss(held_out, y) < run.best_score
    radius = run.predict_interval(torch.zeros(1), best=True)[1].item()
    close(radius, (held_out - y).abs().kthvalue(45).values.item(), 1e-7)


def test_the_estimate_allows_for_the_choice_of_setting():
    """On labels of noise no setting is better than a coin."""
    gaps = []
    for seed in range(4):
        x = torch.randn(40, 20, generator=torch.Generator().manual_seed(seed))
        data, search = TensorDataset(x, torch.arange(40) % 2), {"lr": np.geomspace(0.03, 3, 8)}
        settings = {"metrics": {"hits": MulticlassAccuracy(2)}, "epochs": 1, "folds": 2}
        _, run = searched(mlp(20, 2), adamw, data, search, **settings)
        gaps.append(run.estimate().value - run.best_score)
    assert min(gaps) >= 0 and max(gaps) > 1e-3  # with one evaluation, only a setting was chosen


def test_the_summary_names_an_edge():
    net, data = mlp(), classes(24)
    at_edge = searched(net, adamw, data, {"lr": [1e-3]})[1].summary()
    assert "lr=0.001, of 2 settings" in at_edge and "try larger values" in at_edge
    assert "Edge" not in searched(net, adamw, data, {"lr": [0.02, 30]})[1].summary()
