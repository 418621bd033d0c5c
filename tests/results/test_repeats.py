"""Repeated and overlapping splits, scores by fold, and functions as metrics, against refits."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from sklearn import model_selection as sk
from sklearn.metrics import accuracy_score, roc_auc_score
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, Subset

from iacv_torch import IACVCallback, IACVError, compare, held_out
from iacv_torch.results.calibration import fit_temperature
from tests.kit import (
    Module,
    adam,
    classes,
    close,
    curve,
    fit,
    mlp,
    numbers,
    shuffled,
    squared_error,
    watched,
)
from tests.oracle import Diary, entropies, lookup, mean_of, refit
from tests.validation.task import Validated, loaders, logged

pytestmark = pytest.mark.usefixtures("float64")
N = 30
TWICE = sk.RepeatedStratifiedKFold(n_splits=3, n_repeats=2, random_state=0)
SPLITS = {
    "repeated": TWICE,
    "shuffled": sk.ShuffleSplit(4, test_size=9, random_state=0),
    "shuffled, with unused rows": sk.ShuffleSplit(3, train_size=15, test_size=6, random_state=0),
    "listed": [(range(10, N), range(10)), (range(20), range(20, N)), (range(5), range(5, N))],
}


def margin(logits, target):
    return logits.gather(1, target[:, None]).mean().item()


def repeats_of(splits):
    repeats = [[]]
    for number, (_, test) in enumerate(splits):
        if any(set(test) & set(splits[other][1]) for other in repeats[-1]):
            repeats.append([])
        repeats[-1].append(number)
    return repeats


@pytest.mark.parametrize("method", ["exact", "refit"])
@pytest.mark.parametrize("name", SPLITS)
def test_every_result_equals_refits(name, method):
    (x, y), folds = (data := classes(N)).tensors, SPLITS[name]
    start, diary = Module(mlp(), optimizer=adam), Diary(lookup(data))
    iacv = IACVCallback(method=method, folds=folds, metrics=margin, audit=1)
    fit(copy.deepcopy(start), shuffled(data, 8), iacv, diary)

    splits = folds if name == "listed" else list(folds.split(x, y))
    repeats = repeats_of(splits)
    ids, logits = torch.full((len(repeats), N), -1), torch.full((len(repeats), N, 3), math.nan)
    for repeat, numbers_ in enumerate(repeats):
        for number in numbers_:
            train, test = map(list, splits[number])
            left_out = ~torch.isin(torch.arange(N), torch.tensor(train))
            net = refit(start, diary.steps, left_out, mean_of(entropies)).net
            ids[repeat, test], logits[repeat, test] = number, net(x[test]).detach()
    losses = F.cross_entropy(logits.mT, y.expand(len(repeats), N), reduction="none")
    margins = logits[:, torch.arange(N), y]

    row = iacv.history[-1]
    assert len(repeats) > 1 and iacv.fold_ids.equal(ids) and row["audit_error"] < 1e-7
    close(iacv.loo_losses, losses.nanmean(0), 1e-7)
    close(iacv.loo_predictions, logits.nanmean(0), 1e-7)
    for key, values in (("loo_loss", losses), ("loo_margin", margins)):
        close(row[key], values.nanmean(1).mean().item(), 1e-7)
        by_fold = torch.stack([values[ids == k].mean() for k in range(len(splits))])
        close(iacv.fold_scores(key), by_fold, 1e-7)
        assert iacv.estimate(key).low < row[key] < iacv.estimate(key).high
    if name == "repeated":
        close(row["loo_stderr"], losses.mean(0).std().item() / N**0.5, 1e-7)
        assert "2×3-fold CV loss" in iacv.summary()


@pytest.mark.parametrize(("method", "linear"), [("hessian", True), ("refit", False)])
def test_one_split_taken_thrice_is_worth_no_more_than_once(method, linear):
    def run(times):
        torch.manual_seed(0)
        module = Module(nn.Linear(4, 3) if linear else mlp(), optimizer=adam)
        folds = list(sk.KFold(3).split(range(N))) * times
        return watched(module, DataLoader(classes(N), 10), 3, method=method, folds=folds)

    def results(iacv):
        logits = classes(200, seed=5).tensors[0][:, :3]
        numbers_ = [curve(iacv), curve(iacv, "loo_stderr"), list(iacv.estimate())]
        return numbers_, iacv.calibrate(logits), iacv.predict_set(logits, 0.8)

    once, thrice = run(1), run(3)
    close(results(thrice), results(once), 1e-7)
    close(results(pickle.loads(pickle.dumps(thrice))), results(once), 1e-7)
    close(list(compare(thrice, once)), [0.0, 0.0], 1e-7)
    with pytest.raises(IACVError, match=f"there are {N}"):
        thrice.predict_set(torch.zeros(1, 3), 0.98)


def test_calibration_takes_each_repeats_own_predictions():
    (x, y), module = classes(N).tensors, Module(mlp(), optimizer=adam)
    iacv = watched(module, shuffled(classes(N), 8), 3, folds=TWICE)
    logits = [iacv.shadow(k).net(x[(iacv.fold_ids == k).any(0)]).detach() for k in range(6)]
    target = F.one_hot(torch.cat([y[(iacv.fold_ids == k).any(0)] for k in range(6)])).double()
    temperature = 1 / iacv.calibrate(torch.tensor([[1.0, 0, 0]]))[0, 0].item()
    close(temperature, fit_temperature(torch.cat(logits), target), 0.03)  # it smooths a little less


def test_repeats_resume_search_and_keep_whole_ones_under_max_shadows():
    start, loader = Module(mlp(), optimizer=adam), DataLoader(classes(N), 10)
    settings = {"folds": TWICE, "search": {"lr": [0.1]}}
    fit(copy.deepcopy(start), loader, IACVCallback(**settings)).save_checkpoint("half.ckpt")
    resumed = watched(copy.deepcopy(start), loader, 4, {"ckpt_path": "half.ckpt"}, **settings)
    faster = Module(
        copy.deepcopy(start.net), optimizer=lambda m: torch.optim.Adam(m.parameters(), 0.1)
    )
    for own, module in zip(resumed.search_results, (copy.deepcopy(start), faster), strict=True):
        expected = curve(watched(module, loader, 4, folds=TWICE))
        close([row["loo_loss"] for row in own["history"]], expected, 1e-7)
    assert len(resumed.ensemble().members) >= 6
    few = watched(copy.deepcopy(start), loader, 1, folds=TWICE, max_shadows=3)
    assert few.fold_ids.equal(resumed.fold_ids[0])


def test_a_coupled_loss_takes_the_first_repeats_error():
    def step(module, batch):
        outputs = module.net(batch[0])[:, 0]
        return (outputs - outputs.mean() - batch[1]).square().mean()

    def run(repeats):
        torch.manual_seed(0)
        folds = sk.RepeatedKFold(n_splits=3, n_repeats=repeats, random_state=0)
        return watched(Module(mlp(4, 1), step), DataLoader(numbers(N), 5), folds=folds)

    once, twice = run(1), run(2)
    close(curve(twice, "loo_stderr"), curve(once, "loo_stderr"), 1e-7)
    close(twice.fold_scores()[:3], once.fold_scores(), 1e-7)
    close(curve(twice)[-1], twice.fold_scores().mean().item(), 1e-7)


def test_held_out_validates_the_first_repeat():
    (train, val), module = loaders(), Validated()
    iacv = IACVCallback(folds=sk.RepeatedKFold(n_splits=2, n_repeats=2, random_state=0))
    trainer = fit(module, train, iacv, val=held_out(val))
    close(logged(trainer)["val_loss"], iacv.fold_scores()[:2].mean().item(), 1e-6)
    again = trainer.validate(module, held_out(val), verbose=False)[0]
    close(again["val_loss"], iacv.fold_scores()[:2].mean().item(), 1e-6)


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_a_folds_loss_weighs_its_samples_as_the_step_does(method):
    weight, y = torch.tensor([1.0, 5, 0.3]), classes(N).tensors[1]
    module = Module(mlp(), lambda m, b: F.cross_entropy(m.net(b[0]), b[1], weight))
    iacv = watched(module, shuffled(classes(N), 8), method=method, folds=3)
    masks = [iacv.fold_ids == k for k in range(3)]
    expected = [F.cross_entropy(iacv.loo_predictions[mask], y[mask], weight) for mask in masks]
    close(iacv.fold_scores(), torch.stack(expected), 1e-7)
    with pytest.raises(ValueError, match="has loo_loss, and no 'auc'"):
        iacv.fold_scores("auc")


def test_functions_give_numbers_or_dicts_and_are_monitored_by_a_mode():
    def several(logits, target):
        return {"accuracy": accuracy_score(target, logits.argmax(1)), "rows": len(target)}

    metrics = {
        "auc": lambda p, t: roc_auc_score(t, p.softmax(1), multi_class="ovr"),
        "own": several,
    }
    with pytest.raises(ValueError, match='mode="min" or "max"'):
        IACVCallback(metrics=metrics, monitor="loo_auc")
    # Sorted by class, and too many for a rehearsal of the first few to meet all classes.
    data = Subset(classes(600), classes(600).tensors[1].argsort().tolist())
    settings = {"metrics": metrics, "monitor": "loo_auc", "mode": "max", "method": "refit"}
    iacv = watched(Module(mlp()), shuffled(data, 64), folds=2, **settings)
    y, row = classes(600).tensors[1].sort().values, iacv.history[-1]
    close(row["loo_auc"], metrics["auc"](iacv.loo_predictions, y), 1e-9)
    close(row["loo_own_accuracy"], several(iacv.loo_predictions, y)["accuracy"], 1e-9)
    assert row["loo_own_rows"] == 600 and iacv.best_score == max(curve(iacv, "loo_auc"))


@pytest.mark.parametrize(
    ("metrics", "error", "message"),
    [
        ([lambda p, t: 0], ValueError, "lambda has no name"),
        ([margin, margin], ValueError, "one name"),
        ({"auc": "roc_auc"}, TypeError, "function of"),
        ({"all": lambda p, t: np.zeros(2)}, IACVError, "several numbers"),
        ({"bad": lambda p, t: 1 / 0}, IACVError, "bad rejected.*ZeroDivision"),
    ],
)
def test_a_bad_function_is_named(metrics, error, message):
    with pytest.raises(error, match=message):
        watched(Module(mlp(4, 1), squared_error), shuffled(numbers()), metrics=metrics)
