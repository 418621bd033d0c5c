"""A shadow's BatchNorm sees its kept rows alone: against refits on batches without the fold."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback
from tests.engines.traced.test_models import Net, momentum
from tests.kit import Module, classes, close, curve, fit, mlp, shuffled, watched
from tests.oracle import check_against_refits, entropies, without_the_fold


def before_head(width, *layers):
    return nn.Sequential(*layers, nn.Tanh(), nn.Flatten(), nn.Linear(width, 3))


def tokens(formula):
    parts = {"first": nn.Linear(4, 5), "norm": nn.BatchNorm1d(5), "out": nn.Linear(5, 3)}
    return lambda: Net(lambda m, x: m.out(formula(m, m.first(x)).tanh()), **copy.deepcopy(parts))


def functional(net, hidden):
    norm = net.norm
    statistics = norm.running_mean, norm.running_var
    return F.batch_norm(hidden[:, 0], *statistics, norm.weight, norm.bias, net.training, 0.3)


def with_class_token(net, hidden):
    token = net.first.bias.expand(len(hidden), 1, 5)
    return net.norm(torch.cat([token, hidden], 1).mT).tanh().mean(2)


def instances(**options):
    return before_head(6, nn.Conv1d(3, 2, 2), nn.InstanceNorm1d(2, **options))


def frozen(net):
    return nn.Sequential(net.requires_grad_(False), nn.Linear(3, 3))


# name: (the network, the shape of a sample)
NETWORKS = {
    "1d": (lambda: mlp(4, 3, nn.BatchNorm1d(6), nn.Linear(6, 6), nn.BatchNorm1d(6)), (4,)),
    "2d": (lambda: before_head(32, nn.Conv2d(1, 2, 2), nn.BatchNorm2d(2)), (1, 5, 5)),
    "3d": (lambda: before_head(16, nn.Conv3d(1, 2, 1), nn.BatchNorm3d(2)), (1, 2, 2, 2)),
    "cumulative": (lambda: mlp(4, 3, nn.BatchNorm1d(6, momentum=None, affine=False)), (4,)),
    "on the inputs": (lambda: before_head(4, nn.BatchNorm1d(4, affine=False)), (4,)),
    "frozen": (lambda: frozen(mlp(4, 3, nn.BatchNorm1d(6, momentum=None))), (4,)),
    "functional": (tokens(functional), (3, 4)),
    "flattened": (tokens(lambda m, h: m.norm(h.flatten(0, 1)).view_as(h)[:, 0]), (3, 4)),
    "rows last": (tokens(lambda m, h: m.norm(h.permute(1, 2, 0))[0].T), (3, 4)),
    "class token": (tokens(with_class_token), (3, 4)),
    "instances": (lambda: instances(affine=True), (3, 4)),
    "running instances": (lambda: instances(track_running_stats=True), (3, 4)),
    "frozen instances": (lambda: frozen(instances(track_running_stats=True)), (3, 4)),
}
FOR_REFIT = ("rows last", "running instances", "frozen instances")
# Of batches of four, the first shadow keeps none, one, and all rows.
FOLDS = [0, 0, 0, 0, 0, 0, 0, 1, 1, 2, 2, 1]


@pytest.mark.parametrize("name", NETWORKS)
def test_shadows_equal_refits_without_the_fold(name, float64):
    make, shape = NETWORKS[name]
    module = Module(make().double(), optimizer=momentum)
    loader, loss = DataLoader(classes(12, shape), 4), without_the_fold(entropies)
    settings = {"folds": FOLDS, "method": "auto" if name in FOR_REFIT else "exact"}
    check_against_refits(module, loader, loss, entropies, settings=settings)


def test_a_last_batch_of_one_image(float64):
    module = Module(NETWORKS["2d"][0](), optimizer=momentum)
    loader = shuffled(classes(5, (1, 5, 5)))
    check_against_refits(module, loader, without_the_fold(entropies), entropies)


@pytest.mark.parametrize("name", ["2d", "on the inputs", "frozen", "instances"])
def test_approximate_rules_use_the_kept_rows(name, float64):
    make, shape = NETWORKS[name]
    start = Module(make(), optimizer=lambda m: torch.optim.SGD(m.parameters(), 1e-4))
    found = []
    for method in ("exact", "linearized", "hessian"):
        module, loader = copy.deepcopy(start), DataLoader(classes(12, shape), 4)
        callback = watched(module, loader, 1, method=method, folds=FOLDS)
        shadows = callback.shadow_parameters().items()
        offsets = torch.cat([(w - module.get_parameter(n)).flatten() for n, w in shadows])
        found.append((offsets, callback.loo_losses))
    for offsets, losses in found[1:]:
        assert (offsets - found[0][0]).norm() < 1e-2 * found[0][0].norm()
        close(losses, found[0][1], 1e-5)


@pytest.mark.parametrize("affine", [True, False])
def test_mixed_precision_stays_near_full_precision(affine):
    start = Module(mlp(4, 3, nn.BatchNorm1d(6, affine=affine)))
    curves = [
        curve(watched(copy.deepcopy(start), DataLoader(classes(24), 8), 2, trainer, folds=3))
        for trainer in ({}, {"precision": "bf16-mixed"})
    ]
    close(*curves, 1e-2)


def test_a_checkpoint_without_a_frozen_layers_statistics_resumes():
    def problem():
        return Module(frozen(mlp(4, 3, nn.BatchNorm1d(6)))), DataLoader(classes(24), 8)

    fit(*problem(), IACVCallback(folds=3, patience=9, embed_state=True)).save_checkpoint("old.ckpt")
    checkpoint = torch.load("old.ckpt", weights_only=False)
    state = checkpoint["callbacks"]["IACVCallback[iacv]"]
    for shadows in (*state["shadows"], *state["best"]["shadows"]):
        assert shadows["buffers"]
        shadows["buffers"] = {}
    torch.save(checkpoint, "old.ckpt")
    resumed = watched(*problem(), 4, {"ckpt_path": "old.ckpt"}, folds=3, patience=9)
    assert len(curve(resumed)) == 4 and resumed.loo_losses.isfinite().all()
