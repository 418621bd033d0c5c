"""`shadow`, `influence` and `cross_val_predict`, against plain refits."""

import copy
import pickle

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from sklearn.model_selection import ShuffleSplit
from torch import nn
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback, IACVError
from tests.kit import Module, adam, classes, close, fit, mlp, stock, watched
from tests.oracle import refitted

pytestmark = pytest.mark.usefixtures("float64")
N = 40  # more than an ensemble has members
NEW = classes(5, seed=7).tensors[0].double()
STOPS_AFTER_TWO = {"min_delta": 9, "warmup": 1}


class Net(Module):
    def __init__(self, *middle):
        torch.manual_seed(0)
        super().__init__(mlp(4, 3, *middle), optimizer=adam)

    def forward(self, x, scale=1):
        return self.net(x) * scale


def inputs():
    return classes(N).tensors[0]


def loader():
    return DataLoader(classes(N), 20)


@torch.no_grad()
def check(iacv, start, epochs, **options):
    def trained(left_out):
        with torch.enable_grad():
            return refitted(start, loader(), left_out, epochs).eval()

    ids = torch.atleast_2d(iacv.fold_ids)
    masks = [(ids == k).any(0) for k in range(ids.max() + 1)]
    model, refits = trained(torch.zeros(N, dtype=torch.bool)), list(map(trained, masks))
    changes = torch.stack([one(NEW) - model(NEW) for one in refits])
    close(iacv.influence(lambda m: m(NEW), **options), changes, 1e-7)
    close(iacv.shadow(len(refits) - 1, **options)(NEW), refits[-1](NEW), 1e-7)
    pairs = zip(masks, refits, strict=True)
    each = torch.stack([one(-inputs()).where(mask[:, None], torch.nan) for mask, one in pairs])
    close(iacv.cross_val_predict(-inputs(), batch_size=3, **options), each.nanmean(0), 1e-7)


@pytest.mark.parametrize(
    ("method", "folds"),
    [("exact", "loo"), ("refit", 3), ("exact", ShuffleSplit(3, test_size=8, random_state=0))],
)
@pytest.mark.parametrize("patience", [None, 2])
def test_they_are_of_the_models_evaluation_also_after_a_resume(method, folds, patience):
    start = Net(nn.BatchNorm1d(6))
    settings = {"method": method, "folds": folds, "patience": patience, **STOPS_AFTER_TWO}
    saver = ModelCheckpoint(".", "last")
    first = IACVCallback(**settings)
    fit(copy.deepcopy(start), loader(), first, saver, epochs=3, enable_checkpointing=True)
    iacv = watched(copy.deepcopy(start), loader(), 4, {"ckpt_path": "last.ckpt"}, **settings)
    check(iacv, start, 2 if patience else 4)
    check(iacv, start, 2, best=True)
    close(iacv.cross_val_predict(inputs()), iacv.loo_predictions, 1e-7)


def test_they_follow_weights_that_the_user_loads():
    saver = ModelCheckpoint(".", "best", monitor="iacv/loo_loss")
    module, iacv = Net(), IACVCallback(folds=3, **STOPS_AFTER_TWO)
    every = ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    fit(module, loader(), iacv, saver, every, epochs=4, enable_checkpointing=True)
    module.load_state_dict(torch.load("epoch=1.ckpt")["state_dict"])
    check(iacv, Net(), 2)
    module.load_state_dict(torch.load("epoch=0.ckpt")["state_dict"])
    with pytest.raises(IACVError, match="not those of the best evaluation or of the latest"):
        iacv.shadow(0)


def test_a_searchs_winner_has_all_its_shadows():
    start = Net()
    start.make_optimizer = lambda m: torch.optim.Adam(m.parameters(), 1e-6)
    iacv = watched(start, loader(), 2, folds="loo", search={"lr": [0.02]}, patience=5)
    assert iacv.best_params == {"lr": 0.02} and iacv.best_epoch == 1
    check(iacv, Net(), 2)


def test_an_average_has_the_shadows_averages():
    module, iacv = Net(), IACVCallback(folds=3)
    fit(module, loader(), iacv, stock("EMAWeightAveraging")(decay=0.7), epochs=3)
    close(iacv.cross_val_predict(inputs()), iacv.loo_predictions, 1e-7)


def test_asking_changes_nothing_and_each_call_has_the_same_draws():
    module = Net()
    module.net[0].requires_grad_(False)
    iacv = watched(module, loader(), folds=3)
    before = copy.deepcopy((module.state_dict(), torch.get_rng_state(), iacv.shadow_parameters()))
    assert not iacv.influence(lambda m: torch.rand(2) + m.net[0].bias.sum()).any()
    assert iacv.influence(lambda m: m.net[2].bias.zero_().sum().item()).shape == (3,)
    shadow = iacv.shadow(0)
    for weight in shadow.parameters():
        weight.data.zero_()
    close((module.state_dict(), torch.get_rng_state(), iacv.shadow_parameters()), before, 0)
    assert type(shadow) is Net and not shadow.training and module.training


def test_inputs_may_be_arrays_tuples_or_dicts():
    iacv = watched(Net(), loader(), folds=3)
    twice, doubled = torch.full((N, 1), 2.0), 2 * iacv.loo_predictions
    close(iacv.cross_val_predict(inputs().float().numpy()), iacv.loo_predictions, 1e-6)
    close(iacv.cross_val_predict((inputs(), twice)), doubled, 1e-7)
    close(iacv.cross_val_predict({"scale": twice.numpy(), "x": inputs()}), doubled, 1e-7)


def test_what_cannot_be_asked_is_named():
    iacv = watched(module := Net(), loader(), folds=3)
    for ask, error, message in [
        (lambda: iacv.shadow(3), IndexError, "from 0 to 2"),
        (lambda: iacv.influence(NEW), TypeError, "function of the module"),
        (lambda: iacv.influence(lambda m: (m(NEW), 1)), TypeError, "not a tuple"),
        (lambda: iacv.cross_val_predict(NEW), IACVError, "5 rows, and the training set has 40"),
        (lambda: iacv.cross_val_predict(loader()), TypeError, "not a DataLoader"),
        (lambda: pickle.loads(pickle.dumps(iacv)).shadow(0), IACVError, "embed_state=True"),
    ]:
        with pytest.raises(error, match=message):
            ask()
    (loaded := IACVCallback()).load_state_dict(iacv.state_dict())
    with pytest.raises(IACVError, match="without their model"):
        loaded.shadow(0)
    close(loaded.shadow(0, module)(NEW), iacv.shadow(0)(NEW), 0)


def test_best_shadows_without_room_are_refused_with_the_way_out():
    def run(memory):
        module = Module(nn.Sequential(nn.Linear(4, 2000), nn.Linear(2000, 3)))
        settings = {"method": "refit", "folds": 2, "max_memory": memory, **STOPS_AFTER_TWO}
        return watched(module, loader(), 3, **settings)

    assert run("3MB").shadow(1, best=True)
    with pytest.raises(IACVError, match=r"were kept.*patience.*larger max_memory"):
        run("2MB").shadow(1, best=True)
